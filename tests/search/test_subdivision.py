"""Splitting, merging and retiring where cells stand lose no run, and prove nothing false."""

import numpy as np
import pytest
import sympy as sp

import overtpoly as op
from overtpoly._search.cells import Cells
from overtpoly._search.subdivision import Plan, Subdivision
from overtpoly._search.sweep import sweep
from overtpoly._search.tracker import Tracker
from overtpoly._sets.zonotopes import Zonotopes
from tests.small import assert_contains, random_controller, runs, system

INF = np.inf


def van_der_pol(x, u):
    return [x[1], (1 - x[0] ** 2) * x[1] - x[0] + u[0]]


def bouncing(x, u):
    height, speed = x[0] + 0.1 * x[1], x[1] - 0.3 + 0.1 * sp.sign(u[0])
    return [sp.Abs(height), sp.Piecewise((-0.8 * speed, height < 0), (speed, True))]


LOOPS = {
    "smooth": (van_der_pol, {"horizon": 40}),
    "continuous": (van_der_pol, {"horizon": 12, "integration": "continuous"}),
    "disturbed": (van_der_pol, {"horizon": 20, "disturbance": op.Box([0, -0.3], [0, 0.3])}),
    "jumping": (bouncing, {"horizon": 15, "equation": "update"}),
}


def example(name, **attributes):
    plant, own = LOOPS[name]
    return system(plant, [0.5, 0], [1.5, 1], random_controller([2, 6, 1], "tanh"), **own | attributes)


def subdivided(loop, tolerance, work, tracker=None, boxes=None, **plan):
    widths = np.ones((loop.nstates, loop.horizon + 1))
    plan = Plan(tolerance, work, widths, np.full(loop.nstates, 4.0), **plan)
    done = Subdivision(loop, tracker or Tracker(), plan)
    done.run(*boxes or (loop.initial_set.lower[:, None], loop.initial_set.upper[:, None]), lambda count: None)
    return done


@pytest.mark.parametrize("work", [1e5, 2e6], ids=["crowded", "roomy"])
@pytest.mark.parametrize("name", LOOPS)
def test_every_run_stays_in_the_hull_and_in_the_picture(name, work):
    loop = example(name)
    done, states, steps = subdivided(loop.loop, 0.002, work), runs(loop, 300), loop.horizon + 1
    assert done.merges > 0
    assert np.all((-done.hull[0, :, None, :steps] <= states) & (states <= done.hull[1, :, None, :steps]))
    assert (
        work < 1e6
        or name == "jumping"
        or np.all(done.hull[:, :, :steps].sum(axis=0) < 2 * np.ptp(states, axis=1) + 0.5)
    )
    centre, radius = done.shapes[: done.reached + 1, :, None].transpose(4, 0, 1, 2, 3)
    inside = np.abs(states.T[: done.reached + 1, None] - centre) <= radius + 1e-12
    assert inside.all(axis=3).any(axis=1).all()
    if name == "continuous":
        path = loop.simulate(states[:, :50, 0].T)._dense_states[:, :, 1:].reshape(2, 50, loop.horizon, -1)
        assert np.all(path.max(axis=(1, 3)) <= done.hull[1, :, steps:])


def grid(count):
    edges = np.linspace(0, 1, count + 1)
    lower, upper = (
        np.array(np.meshgrid(0.5 + side, side)).reshape(2, -1) for side in (edges[:-1], edges[1:])
    )
    return lower, upper


@pytest.mark.parametrize("kind", [op.Always, op.Eventually])
@pytest.mark.parametrize("name", ["smooth", "jumping"])
def test_a_box_has_a_verdict_only_if_all_its_runs_have_it(rng, name, kind):
    first = 5 if kind is op.Always else 12
    level = np.median(runs(example(name), 200)[0, :, 12])
    loop = example(name, horizon=12, specification=kind(op.Box([level, -INF], [INF, INF]), steps=(first, 12)))
    (lower, upper), tracker = grid(12), Tracker(loop.loop.monitor.clauses, refutes=True)
    starts = lower + rng.random((20, *lower.shape)).round(1) * (upper - lower)
    above = loop.simulate(starts.transpose(0, 2, 1).reshape(-1, 2)).states[0, :, first:] >= level
    keeps = (above.all(axis=1) if kind is op.Always else above.any(axis=1)).reshape(20, -1)

    together = subdivided(loop.loop, 0.003, 3e5, tracker, (lower, upper), retire=True)
    apart = sweep(loop.loop, lower, upper, tracker=tracker, retire=True).standing
    assert together.merges > 0 and apart.decided.any()
    for proved, broken in (
        (together.proved, together.broken),
        (apart.decided & ~apart.broken, apart.decided & apart.broken),
    ):
        assert keeps[:, proved].all() and not keeps[:, broken].any()
        assert proved.any() or broken.any() or name == "jumping"


def test_cells_merge_only_if_they_agree_on_progress_and_on_discrete_states():
    loop = example("smooth", specification=op.Eventually(op.Box([0, 0], [1, 1]))).loop
    tracker, lower = Tracker(loop.monitor.clauses), np.array([[0.1] * 6, [1, 1, 2, 2, 2, 2]])
    cells = Cells(
        Zonotopes.of_boxes(lower, lower + np.array([[0.5], [0]]), np.arange(2)),
        np.zeros(6, int),
        tracker.start(6),
    )
    cells.progress[0, 0, 4:] = 1.0
    fewer, places = cells.merged(1, tracker, np.ones(2), by_origin=False)
    assert len(fewer) == 3 and places[0] == places[1] != places[2] == places[3] != places[4] == places[5]
    assert np.array_equal(fewer.progress[0, 0, places] >= 0, cells.progress[0, 0] >= 0)
    assert np.array_equal(fewer.sets.upper[1, places], lower[1])


def test_a_pass_that_is_stopped_claims_nothing_beyond():
    loop = example("smooth", specification=op.Always(op.Box([-9, -9], [9, 9]))).loop
    done = subdivided(loop, 0.01, 1e6, Tracker(loop.monitor.clauses), deadline=0.0)
    assert not done.proved.any() and not done.broken.any()
    assert np.all(done.hull[:, :, 1:] == INF)


def test_a_lost_cell_leaves_no_bounds_and_no_proof():
    specification = op.Always(op.Box([-INF], [INF]))
    loop = system(lambda x, u: [1 / x[0]], [-1], [2], equation="update", specification=specification).loop
    done = subdivided(loop, 0.01, 1e6, Tracker(loop.monitor.clauses))
    assert not done.proved.any() and np.all(done.hull[:, :, 1:] == INF)


def test_a_limit_cycle_keeps_finite_bounds_that_bisection_loses():
    loop = system(van_der_pol, [0.5, 0], [1.5, 1], dt=0.05, horizon=300)
    tube = loop.reach(op.Adaptive(5.0))
    assert_contains(tube, runs(loop, 100))
    assert tube.gap <= 5


def test_the_steps_after_the_verdict_are_still_bounded():
    def plant(x, u):
        return [sp.Piecewise((0.9 * x[0], x[0] > 0.2), (0.5 - x[0], True))]

    goal = op.Eventually(op.Box([0], [0.35]))
    loop = system(plant, [1], [2], equation="update", horizon=150, specification=goal)
    report = loop.verify()
    assert report.verdict == "verified" and np.isfinite(report.reach.upper).all()
    assert_contains(report.reach, runs(loop, 100))
