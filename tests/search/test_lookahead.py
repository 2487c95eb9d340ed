"""Runs that part round an obstacle: the thin sheet between them is proved, and never left out."""

import numpy as np
import pytest

import overtpoly as op
from overtpoly._loop.simulation import samples_of
from overtpoly._search.budget import Budget
from overtpoly._search.cover import Cover
from overtpoly._search.lookahead import Lookahead
from overtpoly._search.state import SearchState
from overtpoly._search.tracker import Tracker
from overtpoly._verification.decide import Proving
from tests.small import assert_contains, runs, system

INF, TILT = np.inf, 0.03


def dodging(nearest, **attributes):
    """It swerves hard to the side that it is on, and brakes while it is on neither, to end at x = 0.5."""

    def steer(x):
        side = op.Controller.from_weights([[[0, 50, 50 * TILT]], [[1]]], [[0], [0]], "tanh")(x)[0]
        return [0.125 + side**2, side]

    attributes = {"equation": "update", "horizon": 4} | attributes
    moved = int(attributes["equation"] == "update")
    return system(
        lambda x, u: [moved * x[0] + u[0], moved * x[1] + u[1], moved * x[2]],
        [0, -0.2, -1],
        [0.1, 0.2, 1],
        op.Controller.from_function(steer, 3),
        specification=op.Never(op.Box([nearest, -0.1, -INF], [INF, 0.1, INF])),
        **attributes,
    )


def looked(example, slices=6):
    loop = example.loop
    cover = Cover.of(loop, loop.initial_set.lower[:, None], loop.initial_set.upper[:, None])
    goal = Proving(Tracker(loop.monitor.clauses))
    state = SearchState(loop, goal, Budget(INF), op.Job(), samples_of(loop), cover)
    lookahead = Lookahead.of(state)
    for _ in range(slices):
        if state.cover.unsettled:
            lookahead.refine()
    return state.cover


def near_the_sheet(example):
    rng = np.random.default_rng(0)
    z, off = rng.uniform(-1, 1, 3000), rng.choice([-1, 1], 3000) * 10 ** rng.uniform(-12, -1, 3000)
    return example.simulate(np.column_stack([rng.choice([0, 0.1], 3000), off - TILT * z, z]))


@pytest.mark.parametrize(
    "attributes",
    [
        {},
        {"disturbance": op.Box([-0.01, 0, 0], [0.01, 0, 0])},
        {"equation": "derivative", "integration": "continuous", "dt": 1.0},
    ],
)
def test_the_sheet_is_proved_and_its_runs_are_in_the_bounds(attributes):
    example = dodging(0.75, **attributes)
    cover, sheet = looked(example), near_the_sheet(example)
    assert not cover.unsettled
    tube = op.Tube(example.loop.time, -cover.hull[0, :3, :5], cover.hull[1, :3, :5])
    assert_contains(tube, np.concatenate([runs(example), sheet.states], axis=1), 1e-9)
    assert np.all(np.array([-sheet.inputs, sheet.inputs]).max(axis=2) <= cover.inputs + 1e-9)
    if between := cover.hull[:, :3, 5:].size:
        halfway = 0.5 * (sheet.states[:, :, 1:] + sheet.states[:, :, :-1])
        assert between == 24 and np.all(np.array([-halfway, halfway]).max(axis=2) <= cover.hull[:, :3, 5:])


def test_an_obstacle_that_only_the_sheet_meets_is_not_proved():
    example = dodging(0.59)
    x, y, _ = runs(example)
    assert not ((x >= 0.59) & (np.abs(y) <= 0.1)).any()
    x, y, _ = near_the_sheet(example).states
    assert ((x >= 0.59) & (np.abs(y) <= 0.1)).any()
    assert looked(example).unsettled


def test_verify_needs_few_cells_for_it():
    assert dodging(0.75).verify(max_cells=150_000).verdict == "verified"
