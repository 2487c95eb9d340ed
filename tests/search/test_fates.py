"""A box has a verdict, and bounds, only as far as every cell that descends from it has."""

from dataclasses import replace

import numpy as np
import pytest
import sympy as sp

import overtpoly as op
from overtpoly._search.cells import Cells
from overtpoly._search.cover import Cover
from overtpoly._search.subdivision import Plan, Subdivision
from overtpoly._search.sweep import sweep
from overtpoly._search.tracker import Tracker
from overtpoly._sets.zonotopes import Zonotopes
from overtpoly._step.folding import UNSTABLE
from tests.small import system

INF = np.inf


def loop_of(plant, specification=None, controller=None, n=1, **attributes):
    attributes = {"equation": "update", "horizon": 2, "specification": specification} | attributes
    return system(plant, [-9] * n, [9] * n, controller, **attributes).loop


def corners(*intervals):
    return np.array(intervals, dtype=float).T[:, None]


def apart(loop, boxes, **options):
    """Each box's verdict (1, -1 or 0), and the bounds on them all."""
    history = sweep(loop, *boxes, tracker=Tracker(loop.monitor.clauses, refutes=True), **options)
    verdicts = history.standing.decided * np.where(history.standing.broken, -1, 1)
    return verdicts.tolist(), history.lower[0].min(axis=1), history.upper[0].max(axis=1)


def subdivided(loop, boxes, **options):
    plan = Plan(0.1, 1e5, np.ones((1, loop.horizon + 1)), np.ones(1), **options)
    done = Subdivision(loop, Tracker(loop.monitor.clauses, refutes=True), plan)
    done.run(*boxes, lambda count: None)
    return done


def together(loop, boxes, **options):
    done = subdivided(loop, boxes, **options)
    return (1 * done.proved - done.broken).tolist(), -done.hull[0, 0], done.hull[1, 0]


WAYS = pytest.mark.parametrize("follow", [apart, together])


@WAYS
@pytest.mark.parametrize("retire", [False, True])
@pytest.mark.parametrize("sign", [-1, 1])
def test_branches_that_disagree_leave_no_verdict(follow, sign, retire):
    plant = lambda x, u: [sp.Piecewise((5 * sign, x[0] > 0), (-5 * sign, True))]  # noqa: E731
    loop = loop_of(plant, op.Always(op.Box([0], [INF]), steps=(1, 1)))
    verdicts, lower, upper = follow(loop, corners((-1, 1), (1, 2), (-2, -1)), retire=retire)
    assert verdicts == [0, sign, -sign]
    _, lower, upper = follow(loop, corners((-1, 1)), retire=retire)
    assert lower[1] <= -5 and upper[1] >= 5


@WAYS
@pytest.mark.parametrize("retire", [False, True])
@pytest.mark.parametrize("where", ["plant", "controller"])
def test_a_branch_that_is_lost_leaves_no_verdict_and_no_bounds(follow, where, retire):
    def pole(x):
        return sp.Piecewise((1 / (3 * x[0] - 1), x[0] > 0), (-1, True))

    controller = op.Controller.from_function(lambda x: [pole(x) if where == "controller" else x[0]], 1)
    plant = lambda x, u: [-2 + sp.sign(u[0]) if where == "controller" else pole(x)]  # noqa: E731
    loop = loop_of(plant, op.Always(op.Box([-INF], [INF]), steps=(0, 1)), controller, horizon=3)
    verdicts, lower, upper = follow(loop, corners((-1, 1), (-2, -1)), retire=retire)
    assert verdicts == [0, 1]
    assert np.all(lower[1:] == -INF) and np.all(upper[1:] == INF)


def test_a_cell_that_is_lost_after_its_goal_is_proved_and_has_no_bounds():
    loop = loop_of(lambda x, u: [1 / (3 * x[0] - 1)], op.Eventually(op.Box([-2], [2])), horizon=1)
    done = subdivided(loop, corners((-1, 1)))
    assert done.proved.all() and np.all(done.proved_hull[:, 0, 1] == INF)


def test_each_branch_gets_the_disturbance_of_its_own_box():
    loop = loop_of(lambda x, u: [sp.sign(x[0])], disturbance=op.Box([-9], [9]), horizon=1)
    history = sweep(loop, *corners((1, 2), (-2, -1), (3, 4)), disturbances=np.array([[[2.0], [4.0], [8.0]]]))
    np.testing.assert_allclose(history.upper[0, 1], [3, 3, 9])


def test_the_branches_of_a_box_are_merged_with_its_own_alone():
    plant = lambda x, u: [3 * x[0] % 1, x[1] + x[0]]  # noqa: E731
    lower, upper = np.array([[0, 0, 0.11], [0, 0.01, 0]]), np.array([[1, 1, 0.11], [0, 0.01, 0]])
    history = sweep(loop_of(plant, n=2, horizon=5), lower, upper)
    x = lower[:, None] + np.linspace(0.001, 0.999, 200)[:, None] * (upper - lower)[:, None]
    for step in range(6):
        assert np.all(history.lower[:, step, None] <= x + 1e-12), step
        assert np.all(x - 1e-12 <= history.upper[:, step, None]), step
        x = np.array(plant(x, None))


def test_halves_and_unions_keep_the_progress_of_their_own_cells():
    loop = loop_of(lambda x, u: x, op.Eventually(op.Box([0], [1])))
    tracker, sets = Tracker(loop.monitor.clauses), Zonotopes.of_boxes(*corners((0, 1), (2, 3)), np.arange(1))
    cells = Cells(sets, np.arange(2), tracker.start(2))
    tracker.at_sample(cells.progress, 0, sets.lower, sets.upper)
    halves = cells.split(np.ones((2, 1)), np.ones(1))[0]
    assert np.array_equal(tracker.seeking(halves.progress), halves.sets.centre[0] > 1)
    fewer, places = halves[np.arange(3)].merged(1, tracker, np.ones(1), by_origin=False)
    assert tracker.seeking(fewer.progress)[places].tolist() == [False, True, False]


def test_nothing_is_learned_of_the_neurons_once_a_cell_has_retired():
    controller = op.Controller.from_weights([[[1.0]], [[1.0]]], [[0.0], [0.0]])
    loop = loop_of(lambda x, u: x, op.Eventually(op.Box([-INF], [0])), controller)
    history = sweep(loop, *corners((-2, -1), (1, 2)), tracker=Tracker(loop.monitor.clauses), retire=True)
    assert np.all(history.phases == UNSTABLE)


def test_the_steps_that_a_verdict_does_not_need_are_unbounded_and_not_empty():
    loop = loop_of(lambda x, u: x, op.Eventually(op.Box([-9], [9])), horizon=100)
    verdicts, lower, upper = apart(loop, corners((0, 1), (1, 2)), widths=np.ones((1, 101)))
    assert verdicts == [1, 1] and (lower[-1], upper[-1]) == (-INF, INF)


def test_the_bounds_of_a_period_hold_the_peak_within_it():
    turning = lambda x, u: [-3 * x[1], 3 * x[0]]  # noqa: E731
    loop = loop_of(turning, n=2, equation="derivative", integration="continuous", dt=1, horizon=1)
    start = np.array([[1.0], [0.0]])
    done = Subdivision(loop, Tracker(), Plan(0.001, 1e5, np.ones((2, 2)), np.ones(2)))
    done.run(start, start, lambda count: None)
    assert 1 <= done.hull[1, 1, 2] < 1.1 and 1 <= sweep(loop, start, start).between_upper[1, 0, 0] < 1.1


def test_a_cover_keeps_the_bounds_of_the_boxes_that_are_done_and_of_those_that_are_not():
    cover = Cover.of(loop_of(lambda x, u: x), *corners((0, 1), (1, 2)))
    hull = np.full_like(cover.settled, 5.0)
    assert np.all(cover.narrowed(hull, [np.array([True, True])], hull - 1, INF).hull[:, :, 1:] == 4)
    some = cover.narrowed(hull, [np.array([True, False])], hull - 1, INF)
    assert some.waiting[0].boxes.lower.tolist() == [[1]] and np.all(some.hull[:, :, 1:] == 5)
    assert np.all(replace(some, waiting=(), stuck=some.waiting).hull[:, :, 1:] == 5)
    assert some.replaced(list(some.waiting), [], []).waiting == some.waiting


def test_branches_are_merged_though_a_state_has_no_scale():
    loop = loop_of(lambda x, u: [3 * x[0] % 1, x[1] + x[0]], n=2, horizon=5)
    history = sweep(loop, np.zeros((2, 1)), np.ones((2, 1)), scale=np.array([1.0, INF]))
    assert np.all(history.upper[0] < 2)
