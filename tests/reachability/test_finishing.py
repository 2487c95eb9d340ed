from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import overtpoly as op
from overtpoly._reachability.finishing import finished_tube
from overtpoly._search.budget import Budget
from overtpoly._search.tighten import Refinement, tighten
from tests.milp.examples import assert_contains, network, system


def wide(hidden=(7,), horizon=2):
    """Has too many dimensions to split, and few enough neurons to solve."""
    controller = network(10, *hidden, 1, gain=2)
    return system(
        lambda x, u: [u[0], *x[1:]], controller, [-1] * 10, [1] * 10, kind="update", horizon=horizon
    )


def shaken():
    """No splitting of the initial set reduces the error that its disturbance causes."""
    noise = op.Box([-3, -3], [3, 3])
    return system(
        lambda x, u: [x[1], 4 * u[0]], network(2, 6, 1), [0, 0], [0, 0], horizon=4, disturbance=noise
    )


def refined(example, max_cells=8, deadline=None):
    """A few cells, as if the default budget had run out after them."""
    refinement = tighten(example.loop, op.Job(), 0.01, Budget.starting_now(np.inf, max_cells, None))
    refinement.search.budget = Budget(0.0, deadline=deadline)
    return refinement


@pytest.mark.parametrize("example", [wide, shaken])
def test_scip_closes_what_splitting_cannot(example):
    refinement = refined(example())
    before = refinement.tube()
    after = finished_tube(refinement, op.Job())
    assert_contains(after, example())
    assert after.gap < 0.02 < before.gap
    assert np.all((after.upper <= before.upper) & (after.attained_upper >= before.attained_upper))
    assert np.all((after.attained_upper <= after.upper) & (after.lower <= after.attained_lower))
    assert "milp" in after.statistics.proved_by


def test_the_solvers_optimum_is_replayed_as_a_real_run():
    refinement = refined(wide(), max_cells=1)
    before = refinement.tube()
    after = finished_tube(refinement, op.Job())
    assert np.sum(after.attained_upper - after.attained_lower) > np.sum(
        before.attained_upper - before.attained_lower
    )


def test_runs_outside_the_box_that_is_solved_keep_their_bound(monkeypatch):
    def survivors(self, row, step, sign):
        return op.Box([0] * 10, [1] * 10), (self.upper if sign > 0 else -self.lower)[row, step] - 0.01

    monkeypatch.setattr(Refinement, "survivors", survivors)
    refinement = refined(wide(horizon=1))
    tube = finished_tube(refinement, op.Job())
    assert tube.statistics.solves > 0
    assert np.all(tube.upper >= refinement.upper - 0.01)


def test_the_default_strategies_use_scip_where_it_helps():
    tube = wide().reach(op.Symbolic())
    assert_contains(tube, wide())
    assert "milp" in tube.statistics.proved_by
    assert tube.gap < 2e-3


def test_a_model_that_is_too_large_is_given_up_at_once():
    example = wide(hidden=(450, 450), horizon=5)
    refinement = refined(example, max_cells=1)
    tube = finished_tube(refinement, op.Job())
    assert tube.statistics.solves == 0
    np.testing.assert_array_equal(tube.upper[:, 2:], refinement.tube().upper[:, 2:])


def test_a_budget_is_kept_and_the_result_repeats_on_an_executor(monkeypatch):
    monkeypatch.setattr("overtpoly._reachability.finishing.SOLVER_WORK", 2e5)
    serial = finished_tube(refined(shaken()), op.Job())
    with ThreadPoolExecutor(2) as pool:
        parallel = finished_tube(refined(shaken()), op.Job(pool))
    assert_contains(serial, shaken())
    np.testing.assert_array_equal(serial.upper, parallel.upper)
    assert any("budget ran out" in limit for limit in serial.statistics.limits)


def test_nothing_is_solved_after_the_deadline():
    assert finished_tube(refined(wide(), deadline=0.0), op.Job()).statistics.solves == 0
