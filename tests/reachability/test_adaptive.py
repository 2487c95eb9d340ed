import numpy as np
import pytest
import sympy as sp

import overtpoly as op
from overtpoly._reachability import adaptive
from overtpoly._search import rounds
from tests.small import assert_contains, random_controller, runs, system


def pendulum(activation="relu", **attributes):
    controller = random_controller([2, 12, 12, 1], activation, output_limits=(-0.4, 0.4))
    plant = lambda x, u: [x[1], -sp.sin(x[0]) - 0.2 * x[1] + 2 * u[0]]  # noqa: E731
    return system(plant, [0.2, -0.5], [1.2, 0.5], controller, **{"horizon": 12} | attributes)


@pytest.mark.parametrize("activation", ["relu", "leaky_relu", "tanh", "sigmoid"])
@pytest.mark.parametrize("integration", ["euler", "continuous"])
def test_every_bound_is_within_tolerance_of_a_real_run(activation, integration):
    loop = pendulum(activation, integration=integration)
    tube = loop.reach(op.Adaptive(0.005))
    grid = np.stack(np.meshgrid(np.linspace(0.2, 1.2, 60), np.linspace(-0.5, 0.5, 60)), -1).reshape(-1, 2)
    states = loop.simulate(grid).states
    width = np.ptp(states, axis=1)
    assert_contains(tube, states)
    assert tube.gap <= 0.005 and not tube.statistics.limits
    assert np.all(tube.upper - states.max(axis=1) <= 0.006 * width)
    assert np.all(states.min(axis=1) - tube.lower <= 0.006 * width)
    # The attained values are real, so a fine grid comes close to them.
    assert np.all(tube.attained_upper <= states.max(axis=1) + 0.002 * width)
    assert np.all(tube.attained_lower >= states.min(axis=1) - 0.002 * width)


def test_the_gap_is_what_it_is_said_to_be():
    tube = pendulum().reach(op.Adaptive(max_cells=1))
    beyond = np.maximum(tube.upper - tube.attained_upper, tube.attained_lower - tube.lower)
    assert tube.gap == pytest.approx((beyond / (tube.attained_upper - tube.attained_lower)).max())


@pytest.mark.parametrize("cells", [1, 2, 7, 40])
def test_a_budget_of_cells_gives_a_looser_tube_that_says_so(cells):
    loop = pendulum()
    tube = loop.reach(op.Adaptive(1e-5, max_cells=cells))
    assert_contains(tube, runs(loop))
    assert tube.statistics.cells <= cells
    assert any("max_cells" in limit for limit in tube.statistics.limits)
    assert tube.gap > 1e-5


def test_a_time_limit_gives_a_sound_tube_that_says_so():
    loop = pendulum()
    tube = loop.reach(op.Adaptive(1e-9, time_limit=1e-9))
    assert_contains(tube, runs(loop))
    assert np.isfinite([tube.lower, tube.upper]).all()
    assert any("time limit" in limit for limit in tube.statistics.limits)


@pytest.mark.parametrize("after", [0, 1, 3])
def test_an_interruption_keeps_what_was_proved(monkeypatch, after):
    bound_batch, calls = rounds.bound_batch, []

    def interrupted(task):
        calls.append(task)
        if len(calls) > after:
            raise KeyboardInterrupt
        return bound_batch(task)

    monkeypatch.setattr(rounds, "bound_batch", interrupted)
    loop = pendulum()
    tube = loop.reach(op.Adaptive(1e-7))
    assert_contains(tube, runs(loop))
    assert np.isfinite(tube.upper).all() == (after > 0)
    assert any("interrupted" in limit for limit in tube.statistics.limits)


def test_worst_disturbances_are_found_and_bounded():
    # A rotation: the worst disturbance changes sign, and the exact hull is a sum of absolute values.
    noise = op.Box([0, -0.1], [0, 0.1])
    loop = system(lambda x, u: [x[1], -x[0]], [1, 0], [1, 0], disturbance=noise, dt=0.3, horizon=30)
    step = np.array([[1, 0.3], [-0.3, 1]])
    powers = [np.linalg.matrix_power(step, k) for k in range(31)]
    exact = powers[30][:, 0] + 0.03 * sum(np.abs(power[:, 1]) for power in powers[:30])
    tube = loop.reach()
    np.testing.assert_allclose(tube.upper[:, -1], exact, rtol=1e-9)
    assert np.all(tube.upper[:, -1] >= exact) and tube.gap <= 0.01


def test_the_solver_closes_what_splitting_cannot():
    # From one point, so there is nothing to split; the disturbance carries the runs across the kinks.
    fold = op.Controller.from_weights([[[1.0], [1.0]], [[-1.5, 0.5]]], [[0.0, 8.0], [-4.0]])
    loop = system(
        lambda x, u: [u[0]], [0], [0], fold, disturbance=op.Box([-1], [1]), equation="update", horizon=4
    )
    assert loop.reach(op.Adaptive(max_cells=1)).gap > 0.1
    tube = loop.reach()
    assert_contains(tube, runs(loop))
    assert tube.gap <= 0.01 and tube.statistics.solves > 0
    assert "milp" in tube.statistics.proved_by


def test_a_users_budget_goes_on_splitting_after_the_solver(monkeypatch):
    monkeypatch.setattr(adaptive, "DEFAULT_WORK", 1.0)
    monkeypatch.setattr("overtpoly._search.solver.SOLVER_WORK", 1e6)
    loop = pendulum("tanh")
    assert loop.reach(op.Adaptive(1e-4)).gap > 1e-4
    tube = loop.reach(op.Adaptive(1e-4, max_cells=10**5))
    assert tube.gap <= 1e-4 and tube.statistics.unstable_relus > 0  # a model was built on the way
    assert_contains(tube, runs(loop))


def test_only_the_side_that_matters_is_split():
    def cells(n):
        plant = lambda x, u: [sp.sin(3 * x[0]), *(-v for v in x[1:])]  # noqa: E731
        return system(plant, [0] * n, [2] * n).reach(op.Adaptive(1e-4)).statistics.cells

    assert cells(8) <= 2 * cells(1)


def test_the_shapes_for_plots_cover_every_run():
    loop = pendulum()
    shapes, states = loop.reach()._shapes, runs(loop, 100)
    centre, radius = shapes[..., :1], np.abs(shapes[..., 1:]).sum(axis=3, keepdims=True)
    inside = np.abs(states.transpose(2, 0, 1) - centre) <= radius + 1e-12
    assert inside.all(axis=2).any(axis=0).all()


@pytest.mark.parametrize(
    "options",
    [{"tolerance": 0}, {"tolerance": "1%"}, {"max_cells": 0}, {"max_cells": 10**9}, {"time_limit": -1}],
)
def test_bad_options_are_named(options):
    with pytest.raises(op.OvertPolyError, match=next(iter(options))):
        op.Adaptive(**options)
