"""The rules of a proof for all time, one at a time, where no simulated run can step in for them."""

from math import inf
from types import SimpleNamespace

import numpy as np
import pytest

import overtpoly as op
from overtpoly._job import Job
from overtpoly._search.budget import Budget
from overtpoly._sets.raster import Raster
from overtpoly._verification.forever.allowance import Allowance
from overtpoly._verification.forever.bounds import approach_tube
from overtpoly._verification.forever.clauses import truncated
from overtpoly._verification.forever.induction import Induction
from overtpoly._verification.forever.partition import _Growth
from overtpoly._verification.forever.traps import Candidate, Round, Trap, checked
from overtpoly._verification.sorting import Decided
from tests import small

FIRST_STAYS = op.Always(op.Box([-9, -inf], [9, inf]))


def induction_of(plant, lower, upper, specification, controller=None, **attributes):
    attributes = {"equation": "update", "horizon": inf, "specification": specification} | attributes
    loop = small.system(plant, lower, upper, controller, **attributes).loop
    return Induction(loop, Allowance(Budget.starting_now(1e6), Job()))


def round_of(induction, purpose):
    return Round(induction.loop, purpose.clauses, purpose.roles, induction.loop.initial_set.lower)


def cube(n):
    return Raster(-np.ones(n), np.ones(n))


def test_a_traps_bounds_hold_the_whole_way_round():
    induction = induction_of(lambda x, u: [3 * x[1], -0.1 * x[0]], [0, 0], [1, 1], FIRST_STAYS)
    trap = checked(round_of(induction, induction.keeping), Candidate(cube(2), 4), induction.allowance, 1e6)
    assert trap.lower[0] <= -3 and trap.upper[0] >= 3


def test_every_mode_in_a_cell_is_checked():
    plant = lambda x, u: [x[0] / 2 + x[1], (x[1] + 1) % 3]  # noqa: E731
    induction = induction_of(plant, [0, 0], [1, 0], FIRST_STAYS)
    lower, upper = round_of(induction, induction.keeping).starts(Raster(np.full(2, -0.5), np.full(2, 2.5)))
    assert (lower[1], upper[1]) == (0, 2)


@pytest.mark.parametrize(
    ("plant", "gain", "options", "ignored"),
    [
        (lambda x, u: [x[0] / 2 + u[0], x[1] ** 2], [1, 0], {}, True),
        (lambda x, u: [x[0] / 2 + u[0], x[1] + 1], [1, 1], {}, False),
        (
            lambda x, u: [-x[0], x[1] ** 2],
            [1, 0],
            {"equation": "derivative", "integration": "continuous"},
            False,
        ),
    ],
    ids=["unread", "seen by the controller", "escaping"],
)
def test_a_state_is_ignored_only_if_it_cannot_matter(plant, gain, options, ignored):
    controller = op.Controller.from_function(lambda x: [np.dot(gain, x)], 2)
    roles = induction_of(plant, [0, 0], [1, 1], FIRST_STAYS, controller, **options).keeping.roles
    assert roles.ignored.tolist() == [False, ignored]


def test_no_run_is_home_before_every_last_step():
    specification = op.Always(op.Box([-9], [9])) & op.Never(op.Box([0], [0.5]), steps=(3, 7))
    induction = induction_of(lambda x, u: [x[0] / 2], [0], [1], specification)
    induction.keeping.traps.append(Trap(cube(1), -np.ones(1), np.ones(1), 1, 0))
    tracker, state = induction.tracker(9, refutes=False), np.full((1, 1), 0.75)
    progress, decided = tracker.start(1), []
    for step in range(8):
        tracker.at_sample(progress, step, state, state)
        decided.append(tracker.decided(progress, step)[0])
    assert decided == [False] * 7 + [True]


@pytest.mark.parametrize(("goal", "doom"), [(op.Box([2], [3]), True), (op.Box([0.4], [0.45]), False)])
def test_a_doom_never_touches_the_goal_and_is_only_for_runs_that_missed_it(goal, doom):
    induction = induction_of(lambda x, u: [x[0] / 2], [0], [4], op.Eventually(goal))
    (purpose,) = induction.breaking
    assert (
        bool(checked(round_of(induction, purpose), Candidate(cube(1), 4), induction.allowance, 1e6)) == doom
    )
    purpose.traps.append(Trap(cube(1), -np.ones(1), np.ones(1), 1, 0))
    tracker = induction.tracker(9, refutes=True)
    progress = tracker.start(2)
    for step, (lower, upper) in enumerate([([5, 0], [6, 6]), ([0, 0], [0.1, 0.1])]):
        tracker.at_sample(progress, step, np.array([lower], dtype=float), np.array([upper], dtype=float))
    assert tracker.standing(progress, 1).broken.tolist() == [True, False]


def test_the_tube_holds_the_runs_that_a_trap_has_taken_over():
    loop = induction_of(lambda x, u: [x[0] / 2], [0], [8], op.Always(op.Box([-9], [9]))).loop
    hull = np.array([[[0.0, -1, -1]], [[8, 4, 2]]])  # the runs from below 2 have retired
    budget = Budget.starting_now(1e6)
    search = SimpleNamespace(loop=truncated(loop, 2), hull=hull, goal_met=True, budget=budget, limits=[])
    tube, _ = approach_tube(
        loop, search, [Trap(Raster(np.zeros(1), np.full(1, 2.0)), np.zeros(1), np.full(1, 2.0), 1, 0)]
    )
    assert np.all(tube.lower <= 0)


def test_only_a_verified_box_becomes_a_home_and_only_a_falsified_one_a_doom():
    induction = induction_of(lambda x, u: [x[0] ** 2], [0], [2], op.Always(op.Box([-9], [9])))
    lower, upper = np.array([[0.0, 1.5]]), np.array([[0.5, 2.0]])
    _Growth(induction).take(SimpleNamespace(parts=[Decided(lower, upper, np.array([False, True]))]))
    assert induction.good[0].holds(lower, upper).tolist() == [True, False]
    assert induction.bad[0].holds(lower, upper).tolist() == [False, True]


def test_a_delay_covers_a_whole_return():
    def turning(limit):  # from the box, |x| is at most 1, 3, 0.3, 0.9, 0.09 and so on
        stays = op.Always(op.Box([-limit, -inf], [limit, inf]))
        induction = induction_of(lambda x, u: [3 * x[1], -0.1 * x[0]], [0, 0], [1, 1], stays)
        return checked(
            round_of(induction, induction.keeping), Candidate(cube(2), 4, 2), induction.allowance, 1e6
        )

    assert 0.9 <= turning(1).upper[0] < 1 and turning(0.5) is None
