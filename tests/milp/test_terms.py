"""Terms that get no constraints. Their errors are below the solver's tolerance, so it is not used."""

import mpmath
import numpy as np
import pytest

import overtpoly as op
from overtpoly._graph import table
from overtpoly._milp.model import Model
from overtpoly._milp.terms import Terms


def assert_encloses(encode, function, lower, upper):
    model, lower, upper = Model(), np.array(lower, float), np.array(upper, float)
    x = model.variables(lower, upper)
    with np.errstate(all="ignore"):
        y = encode(Terms(model, op.ScipEncoder(), 2), x, lower, upper)
    assert not model._row_layers
    coefficients = y._over(np.arange(len(model._binary)))[0]
    free = coefficients[len(x) :]
    with mpmath.workdps(50):
        for share in map(mpmath.mpf, np.linspace(0, 1 - 1e-15, 21)):
            point = [
                low + share * width for low, width in zip(lower, x._coefficients.diagonal(), strict=True)
            ]
            rest = function(*point) - y._constant[0] - share * mpmath.fsum(coefficients[: len(x)])
            assert free[free < 0].sum() - y._error[0] <= rest <= free[free > 0].sum() + y._error[0]


@pytest.mark.parametrize(
    ("entry", "function", "lower", "upper"),
    [
        (table.SIN, mpmath.sin, 1.0, 1.0 + 1e-6),
        (table.EXP, mpmath.exp, 20.0, 20.0 + 4e-6),
        (table.TANH, mpmath.tanh, 0.1, 0.3),
        (table.RELU, lambda x: max(x, 0), -5e-7, 1.0),
        (table.RELU, lambda x: max(x, 0), -1.0, 5e-7),
        (table.ABS, abs, -3.0, -1.0),
        (table.clip(-1.0, 0.1), lambda x: min(x, 0.1), 0.1, 7.0),
    ],
)
def test_one_line_and_its_error_enclose_a_function(entry, function, lower, upper):
    assert_encloses(lambda terms, *x: terms.function(entry, *x, budget=0), function, [lower], [upper])


@pytest.mark.parametrize(("lower", "upper"), [([3, -2], [3 + 1e-6, -2 + 1e-6]), ([1e6, 1], [1e6 + 0.1, 2])])
def test_a_plane_and_its_error_enclose_a_thin_product(lower, upper):
    assert_encloses(Terms.product, lambda a, b: a * b, lower, upper)
