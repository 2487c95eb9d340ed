import numpy as np
import pytest
import sympy as sp

import overtpoly as op
from overtpoly._errors import DomainError
from tests.small import assert_contains, runs, system

ARGUMENTS = [
    lambda x: x[0] - x[1] + 0.25,
    lambda x: x[0] / 2 + x[1] - 0.125,
    lambda x: 1 - x[0] ** 2 - x[1] ** 2,
    lambda x: sp.Rational(1, 4) - (x[0] + x[1]) / 3,
]


def guarded(argument, condition):
    def update(x, u):
        return [sp.Piecewise((sp.sqrt(argument(x)), condition(x)), (0, True)), x[1]]

    return system(update, [-1, -1], [1, 1], equation="update", horizon=1)


@pytest.mark.parametrize("strategy", [op.Concrete(relaxation=False), op.Adaptive(max_cells=8)])
@pytest.mark.parametrize("argument", ARGUMENTS)
def test_a_root_is_defined_where_its_own_condition_chooses_it(argument, strategy):
    example = guarded(argument, lambda x: argument(x) >= 0)
    tube = example.reach(strategy)
    assert np.isfinite(tube.upper).all()
    assert_contains(tube, runs(example))


@pytest.mark.parametrize(
    "condition",
    [lambda x: x[0] - x[1] >= -0.3, lambda x: x[0] - x[1] <= -0.25, lambda x: x[0] - 2 * x[1] >= -0.25],
)
def test_another_condition_does_not_protect_it(condition):
    with pytest.raises(DomainError, match="sqrt"):
        guarded(ARGUMENTS[0], condition).reach(op.Concrete(relaxation=False))
