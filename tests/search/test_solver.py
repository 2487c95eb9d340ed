from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import overtpoly as op
from overtpoly._milp.scip.encoder import ScipEncoder
from overtpoly._milp.unrolling import Formulation
from overtpoly._search.cover import Cover
from overtpoly._search.solver import SOLVER_WORK, Solver
from tests.milp.examples import assert_contains, network, system
from tests.search.examples import searched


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


def tubes(example, max_cells=8, *, work=SOLVER_WORK, deadline=None, executor=None):
    """After a few cells, and then after the solver."""
    search = searched(example, 0.01, max_cells)
    before = search.goal.with_evidence(search.tube())
    formulation = Formulation(search.loop, ScipEncoder(), 2, deadline)
    Solver(formulation, search.loop, search.goal, search.cover, search.bounds, work).run(op.Job(executor))
    return before, search.goal.with_evidence(search.bounds.tube(formulation.tally, before))


@pytest.mark.parametrize("example", [wide, shaken])
def test_scip_closes_what_splitting_cannot(example):
    before, after = tubes(example(), 4)
    assert_contains(after, example())
    assert after.gap < 0.02 < before.gap
    assert np.all((after.upper <= before.upper) & (after.attained_upper >= before.attained_upper))
    assert np.all((after.attained_upper <= after.upper) & (after.lower <= after.attained_lower))
    assert "milp" in after.statistics.proved_by


def test_the_solvers_optimum_is_replayed_as_a_real_run():
    before, after = tubes(wide(), max_cells=1)
    assert np.sum(after.attained_upper - after.attained_lower) > np.sum(
        before.attained_upper - before.attained_lower
    )


def test_runs_outside_the_box_that_is_solved_keep_their_bound(monkeypatch):
    def survivors(self, where, attained):
        return op.Box([0] * 10, [1] * 10), self.hull[where] - 0.01

    monkeypatch.setattr(Cover, "survivors", survivors)
    before, tube = tubes(wide(horizon=1))
    assert tube.statistics.solves > 0
    assert np.all(tube.upper >= before.upper - 0.01)


def test_the_default_strategies_use_scip_where_it_helps():
    tube = wide().reach(op.Symbolic())
    assert_contains(tube, wide())
    assert "milp" in tube.statistics.proved_by
    assert tube.gap < 2e-3


def test_a_model_that_is_too_large_is_given_up_at_once():
    example = wide(hidden=(450, 450), horizon=5)
    before, tube = tubes(example, max_cells=1)
    assert tube.statistics.solves == 0
    np.testing.assert_array_equal(tube.upper[:, 2:], before.upper[:, 2:])


def test_a_budget_is_kept_and_the_result_repeats_on_an_executor():
    serial = tubes(shaken(), 2, work=2e5)[1]
    with ThreadPoolExecutor(2) as pool:
        parallel = tubes(shaken(), 2, work=2e5, executor=pool)[1]
    assert_contains(serial, shaken())
    np.testing.assert_array_equal(serial.upper, parallel.upper)
    assert any("budget ran out" in limit for limit in serial.statistics.limits)


def test_nothing_is_solved_after_the_deadline():
    assert tubes(wide(), deadline=0.0)[1].statistics.solves == 0
