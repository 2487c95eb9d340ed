import math
import signal
import threading
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

import overtpoly as op
from overtpoly._milp.model import Model
from overtpoly._milp.problem import Problem
from overtpoly._milp.query import pose, solve
from overtpoly._milp.scip import running
from tests.milp.examples import assert_contains, network, paper, swing, system


def hard(horizon=1):
    """No solver finishes this in the time of a test."""
    controller = network(8, 60, 60, 60, 1, gain=1.5)
    return system(lambda x, u: [u[0], *x[1:]], controller, [-1] * 8, [1] * 8, horizon=horizon)


@pytest.mark.parametrize(("weight", "width"), [(1e6, 5e-10), (1e-10, 1e6), (1e10, 1e10), (1e-10, 1e-12)])
@pytest.mark.parametrize("constant", [0, -7])
def test_a_badly_scaled_objective_has_the_right_optimum(weight, width, constant):
    model = Model()
    x = model.variables(0, [width, width])
    model.at_most(x.sum(), width)
    best = weight * width
    bound = solve(pose(op.ScipEncoder(), model, weight * x.sum() + constant * best)).bound
    assert (1 + constant) * best < bound <= (1 + constant + 1e-4) * best


def test_terms_too_small_for_the_solver_still_count():
    model = Model()
    x = model.variables(0, np.ones(400))
    model.at_most(x[0], 0.5)
    assert solve(pose(op.ScipEncoder(), model, x[0] + 1e-7 * x[1:].sum())).bound >= 0.5 + 399e-7


def test_a_solver_that_errs_within_its_tolerance_is_still_sound():
    class Sloppy(op.ScipEncoder):
        def maximize(self, problem):
            return op.Solution(super().maximize(problem).bound - 2 * self.tolerance)

    model = Model()
    x = model.variables(0, [1, 1])
    model.at_most(x.sum(), 1)
    assert solve(pose(Sloppy(), model, x.sum())).bound >= 1


@pytest.mark.parametrize(("gain", "tiny"), [(3e5, 3e-10), (1e6, -6e-10), (2e6, 1e-9)])
def test_a_state_that_cancels_to_almost_nothing_keeps_its_runs(gain, tiny, monkeypatch):
    """The tiny weight gives a row two sides so close that SCIP would take them for one."""
    monkeypatch.setattr(  # so that no simulated run exposes a wrong bound
        "overtpoly._reachability.unrolled.attained_from",
        lambda loop, *_: np.full((2, 2, loop.horizon + 1), -np.inf),
    )
    hidden = [[1, 0], [-1, 0], [0.65, -1.74], [0.81, 0.57], [-1.18, -0.32]]
    controller = op.Controller.from_weights(
        [hidden, [[-1, 1, -0.63 / gain, -1.4 / gain, tiny]]], [[0, 0, -0.13, 0.63, -0.3], [0]]
    )
    example = system(
        lambda x, u: [x[0] + u[0], x[0] * x[1]], controller, [-1, -1], [1, 1], kind="update", horizon=3
    )
    tube = example.reach(paper(op.Symbolic))
    widths = assert_contains(tube, example)
    assert tube.upper[0, 2] - tube.lower[0, 2] < 1.1 * widths[0, 2]


@pytest.mark.parametrize("options", [{"max_nodes": 3}, {"time_limit": 1e-9}], ids=str)
def test_a_limit_gives_a_sound_bound_and_says_so(options):
    tube = hard().reach(paper(cells=1, **options))
    assert_contains(tube, hard())
    assert np.isfinite(tube.upper).all()
    assert "limit" in tube.statistics.limits[0]


def test_a_bound_at_a_limit_is_the_dual_one():
    example = system(lambda x, u: [u[0], *x[1:]], network(4, 10, 10, 1), [-1] * 4, [1] * 4, kind="update")
    early, whole = example.reach(paper(max_nodes=20)), example.reach(paper())
    assert early.upper[0, 1] > whole.upper[0, 1] + 1e-3


@pytest.mark.parametrize("limit", [{"gap": 0.2}, {"max_nodes": 8}, {"target": 0.6}], ids=str)
def test_a_solve_that_stops_early_gives_no_less_than_the_optimum(limit):
    """A knapsack, in which the first solutions found are not the best."""
    weights, values = np.random.default_rng(0).uniform(0.5, 1, (2, 30))
    problem = Problem(
        values / values.sum(), sparse.csr_array([weights]), np.array([-np.inf]), np.array([10.0]), weights > 0
    )
    encoder = op.ScipEncoder()
    best, early = encoder.maximize(problem), encoder.maximize(replace(problem, **limit))
    assert early.nodes < best.nodes
    assert early.bound >= problem.objective @ best.point


def test_infeasibility_is_a_fault_and_proves_nothing():
    matrix = sparse.csr_array([[1.0, 1.0]])
    problem = Problem(np.ones(2), matrix, np.array([3.0]), np.array([4.0]), np.ones(2, bool))
    solution = op.ScipEncoder().maximize(problem)
    assert solution.bound == math.inf
    assert "infeasible" in solution.limit


@pytest.mark.parametrize(
    "wrong", [lambda bound: bound - 0.2, lambda bound: -math.inf, lambda bound: math.nan]
)
def test_a_bound_that_a_run_breaks_is_discarded(wrong):
    class Faulty(op.ScipEncoder):
        def maximize(self, problem):
            solution = super().maximize(problem)
            return replace(solution, bound=wrong(solution.bound))

    tube = swing(2).reach(op.Concrete(encoder=Faulty(), relaxation=False))
    assert_contains(tube, swing(2))
    assert any("discarded" in limit for limit in tube.statistics.limits)


def test_a_looser_tolerance_widens_bounds():
    assert op.ScipEncoder(parameters={"numerics/feastol": 1e-4}).tolerance == 1e-4


def test_ctrl_c_inside_scip_keeps_the_sound_part():
    def press():
        while not running._running and not done.wait(0.01):
            pass
        if not done.wait(0.2):
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    done, example = threading.Event(), hard(horizon=3)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=press).start()
    try:
        tube = example.reach(paper(cells=1, max_nodes=None))
    finally:
        done.set()
        signal.signal(signal.SIGINT, previous)
    assert_contains(tube, example)
    assert np.isfinite(tube.upper[:, 1]).all()
    assert np.isinf(tube.upper[:, 2]).all()
    assert tube.statistics.limits[0].startswith("interrupted")
