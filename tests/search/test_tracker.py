"""What bounds on one state prove of each kind of clause, step by step."""

from dataclasses import replace

import numpy as np
import pytest

import overtpoly as op
from overtpoly._regions.monitor import compile_monitor
from overtpoly._search.tracker import Doom, Standing, Tracker
from overtpoly._step.flowpipe import Segment

UNIT = op.Box([0], [1])
IN, OUT, ACROSS = (0.25, 0.75), (2, 3), (0.5, 2)
PROVED, BROKEN, OPEN = "proved", "broken", "open"


def clause(specification):
    return compile_monitor(specification, ["x"], 3).clauses[0]


def followed(tracker, samples, arcs=()):
    """The progress of a cell with these bounds. ``arcs`` maps a period to the bulge of a path within it."""
    progress = tracker.start(1)
    for step, (low, high) in enumerate(samples):
        ends = np.array([-low, high], dtype=float).reshape(2, 1, 1)
        tracker.at_sample(progress, step, -ends[0], ends[1])
        if step in arcs:
            bulge = np.array([-arcs[step], arcs[step]], dtype=float).reshape(2, 1, 1)
            tracker.between_samples(progress, step, np.arange(1), Segment(ends, ends, bulge))
    return progress


def verdict(tracker, samples, arcs=(), *, lost=False):
    standing = tracker.standing(followed(tracker, samples, arcs), len(samples) - 1, lost=lost)
    return OPEN if not standing.decided[0] else BROKEN if standing.broken[0] else PROVED


def judging(*specifications, **options):
    return Tracker(list(map(clause, specifications)), refutes=True, **options)


ALWAYS, EVENTUALLY = op.Always(UNIT, steps=(1, 2)), op.Eventually(UNIT, steps=(1, 2))


@pytest.mark.parametrize(
    ("specification", "samples", "expected"),
    [
        (ALWAYS, [OUT, IN, (0, 1), OUT], PROVED),
        (ALWAYS, [IN, OUT, IN, IN], BROKEN),
        (ALWAYS, [IN, IN, OUT, IN], BROKEN),
        (ALWAYS, [IN, IN, (0, 1 + 1e-15), IN], OPEN),
        (ALWAYS, [IN, IN, (1, 2), IN], OPEN),
        (ALWAYS, [IN, IN, (np.nan, np.nan), IN], OPEN),
        (EVENTUALLY, [OUT, IN, OUT, OUT], PROVED),
        (EVENTUALLY, [IN, OUT, OUT, IN], BROKEN),
        (EVENTUALLY, [OUT, ACROSS, OUT, OUT], OPEN),
        (EVENTUALLY, [OUT, OUT], OPEN),
    ],
)
def test_samples(specification, samples, expected):
    assert verdict(judging(specification), samples) == expected


def test_every_clause_must_be_proved():
    assert verdict(judging(ALWAYS, EVENTUALLY), [IN, IN, ACROSS, IN]) == OPEN


@pytest.mark.parametrize(
    ("specification", "sample", "arcs", "expected"),
    [
        (ALWAYS, IN, {0: 2, 2: 2}, PROVED),
        (ALWAYS, IN, {1: 2}, BROKEN),
        (ALWAYS, IN, {1: 0.5}, OPEN),
        (ALWAYS, IN, {1: 0.75}, OPEN),  # the lowest run only touches the boundary
        (EVENTUALLY, (-0.5, -0.25), {1: 0.75}, PROVED),
        (EVENTUALLY, (-0.5, -0.25), {1: 0.4}, OPEN),
        (EVENTUALLY, (-0.5, -0.25), {1: 0.125, 0: 0.75, 2: 0.75}, BROKEN),
    ],
)
def test_the_time_between_samples(specification, sample, arcs, expected):
    assert verdict(judging(specification), [sample] * 4, arcs) == expected


def test_a_run_along_the_boundary_does_not_break_it():
    assert verdict(judging(op.Always(op.Box([-1], [0]))), [(0, 1)] * 4, {1: 0}) == OPEN


def test_a_cell_is_decided_only_once_its_clauses_are_over():
    tracker = judging(ALWAYS)
    assert [tracker.decided(followed(tracker, [IN] * (k + 1)), k)[0] for k in range(3)] == [
        False,
        False,
        True,
    ]
    assert [verdict(tracker, [IN] * (k + 1), lost=True) for k in range(3)] == [OPEN, OPEN, PROVED]


def test_cells_are_of_one_kind_only_if_they_agree_on_what_is_proved_and_on_what_is_refuted():
    tracker = judging(ALWAYS)
    assert len({tracker.kinds(followed(tracker, [IN, last])).tobytes() for last in (IN, ACROSS, OUT)}) == 3


def test_a_box_on_which_no_cell_has_reported_has_no_verdict():
    assert not Standing(np.array([np.inf]), np.zeros(1), np.zeros(1), np.array([True])).decided[0]


def endless(specification):
    return replace(clause(specification), endless=True)


def test_home_counts_only_from_its_first_step_and_after_every_goal():
    home = endless(op.Eventually(op.Box([2], [3]), steps=(2, 3)))
    tracker = Tracker([endless(op.Eventually(UNIT))], refutes=True, home=home)
    assert verdict(tracker, [IN, IN, OUT]) == PROVED
    assert verdict(tracker, [IN, OUT, IN]) == OPEN
    assert verdict(tracker, [OUT, OUT, OUT, IN]) == OPEN
    assert verdict(tracker, [OUT] * 4) == OPEN  # the goal may still come


def test_a_doom_counts_only_for_runs_that_have_missed_the_goal():
    nowhere, doom = (
        endless(op.Eventually(op.Box([8], [9]))),
        Doom(endless(op.Eventually(op.Box([2], [3]))), 0),
    )
    tracker = Tracker([endless(op.Eventually(UNIT))], refutes=True, home=nowhere, dooms=[doom])
    assert verdict(tracker, [(4, 5), OUT]) == BROKEN
    assert verdict(tracker, [ACROSS, OUT]) == OPEN
    assert verdict(tracker, [(4, 5), (2, 4)]) == OPEN


def test_a_cell_is_followed_for_the_delay_after_it_has_come_home():
    tracker = Tracker([endless(op.Always(op.Box([0], [5])))], home=endless(op.Eventually(UNIT)), delay=2)
    assert [verdict(tracker, [OUT, IN, OUT, OUT][:count]) for count in (2, 3, 4)] == [OPEN, OPEN, PROVED]
    assert not tracker.decided(followed(tracker, [OUT, IN, OUT]), 2)[0]
    early, late = (tracker.kinds(followed(tracker, samples)) for samples in ([IN, IN], [OUT, IN]))
    assert not np.array_equal(early, late)
