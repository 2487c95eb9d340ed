"""Inputs that break solvers. Each gives a sound, finite tube or a clear error."""

import numpy as np
import pytest
import sympy as sp

import overtpoly as op
from overtpoly._errors import DomainError
from tests.milp.examples import assert_contains, network, paper, swing, system

every_strategy = pytest.mark.parametrize(
    "strategy",
    [
        paper(),
        paper(op.Symbolic, enclosure="dcc", abstraction="whole", warm_start=False),
        op.HybridSymbolic(2),
    ],
    ids=["concrete", "symbolic", "relaxed"],
)


def pendulum(x, u):
    return [x[1], sp.sin(x[0]) - x[0] * x[1] + u[0]]


def step_function():
    """Rises from 0 to 1 within 1e-4."""
    return op.Controller.from_weights([[[1e4, 0], [1e4, 0]], [[1, -1]]], [[0, -1], [0]])


def far(x, u):
    return [x[1] - 1e6, sp.sin(x[0]) + 1e-6 * u[0]]


def spread(x, u):
    return [1e10 * x[1] + 1e-10 * x[0] ** 2, 1e-10 * (u[0] + sp.cos(x[0]))]


CASES = {
    "point": (pendulum, network(2, 6, 1), [0.3, 0.1], [0.3, 0.1]),
    "origin": (pendulum, network(2, 6, 1), [0, 0], [0, 0]),
    "flat": (pendulum, network(2, 6, 1), [-0.3, 0.1], [0.4, 0.1]),
    "narrow": (pendulum, network(2, 6, 1), [0.3, 0], [0.3 + 1e-12, 1e-12]),
    "far": (far, network(2, 6, 1), [1e6, 1e6], [1e6 + 0.5, 1e6 + 1e-3]),
    "spread": (spread, network(2, 6, 1), [-1, 0], [1, 1e-10]),
    "steep": (pendulum, step_function(), [-0.5, 0], [0.5, 0.1]),
    "constant": (lambda x, u: [1e7 + u[0], 3], network(2, 6, 1), [-1, -1], [1, 1]),
    "waves": (lambda x, u: [sp.sin(500 * x[0]), u[0]], network(2, 6, 1), [-9, 0], [9, 1]),
    "edge": (lambda x, u: [sp.sqrt(x[0]), sp.sqrt(x[0] ** 2 + x[1] ** 2)], network(2, 1), [0, -1], [1, 1]),
}


@every_strategy
@pytest.mark.parametrize("case", CASES)
def test_the_tube_is_sound_finite_and_near_the_runs(strategy, case):
    example = system(*CASES[case], horizon=2)
    tube = example.reach(strategy)
    widths = assert_contains(tube, example)
    assert np.all(tube.upper - tube.lower <= 2 * widths + 1e-12 * np.abs(tube.upper).max() + 1e-13)
    assert not any("discarded" in limit or "infeasible" in limit for limit in tube.statistics.limits)


@every_strategy
def test_horizon_zero_gives_the_initial_set(strategy):
    example = swing(0, specification=op.Always(op.Polytope([[1, 1]], [1.31])))
    report = example.verify(strategy)
    assert report.verdict == "verified"
    np.testing.assert_array_equal(report.reach.upper[:, 0], example.initial_set.upper)


@every_strategy
def test_overflow_gives_infinite_bounds_and_says_so(strategy):
    example = system(lambda x, u: [x[0] ** 8], network(1, 1), [2], [3], kind="update", horizon=6)
    tube = strategy.reach(example.loop, op.Job())
    assert tube.lower[0, 2] <= 2.0**64 < 3.0**64 <= tube.upper[0, 2] < np.inf
    assert np.isinf([tube.lower[0, -1], tube.upper[0, -1]]).all()
    assert tube.statistics.proved_by[1, 0, -1] == "none"
    assert any("overflow" in limit for limit in tube.statistics.limits)


@every_strategy
@pytest.mark.parametrize(
    "plant",
    [
        lambda x, u: [1 / (x[0] ** 2 - 2 * x[0] + 1.01)],  # needs splitting
        lambda x, u: [sp.log(u[0] - x[0] + 0.05)],  # needs the network's exact relation to the state
    ],
)
def test_a_domain_that_only_loose_bounds_leave_is_no_error(strategy, plant):
    absolute = op.Controller.from_weights([[[1], [-1]], [[1, 1]]], [[0, 0], [0]])
    example = system(plant, absolute, [-2], [3])
    tube = example.reach(strategy)
    assert_contains(tube, example)
    assert np.isfinite(tube.volume).all()


@every_strategy
def test_a_real_pole_is_named_and_keeps_the_steps_before(strategy):
    example = system(
        lambda x, u: [x[0] - 1, 1 / x[0]], network(2, 1), [1.9, 0], [2.2, 0], kind="update", horizon=4
    )
    with pytest.raises(DomainError, match=r"1/x.* needs a divisor that is not zero.* at step 2") as caught:
        strategy.reach(example.loop, op.Job())
    assert np.isfinite(caught.value.partial.upper[:, :3]).all()
    assert np.isinf(caught.value.partial.upper[:, 3:]).all()
