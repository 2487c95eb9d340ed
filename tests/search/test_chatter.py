import time
from types import SimpleNamespace

import numpy as np
import pytest
import sympy as sp

import overtpoly as op
from overtpoly._loop.simulation import samples_of
from overtpoly._search.budget import Budget
from overtpoly._search.chatter import Chatter
from overtpoly._search.cover import Cover
from overtpoly._search.state import SearchState
from overtpoly._search.tracker import Tracker
from overtpoly._verification.decide import Proving
from tests.small import assert_contains, runs, system


def balancing(**attributes):
    """An inverted pendulum on a lagging motor, under a relay."""
    relay = op.Controller.from_function(lambda x: [-sp.sign(4 * x[0] + 2 * x[1] + x[2] / 2)], 3)
    return system(
        lambda x, u: [x[1], sp.sin(x[0]) + x[2], 4 * u[0] - x[2]],
        [-0.02] * 3,
        [0.02] * 3,
        relay,
        **{"dt": 0.05, "horizon": 80} | attributes,
    )


def within(angle):
    return op.Box([-angle, -np.inf, -np.inf], [angle, np.inf, np.inf])


def state_of(example, budget=None):
    loop, box = example.loop, example.initial_set
    cover = Cover.of(loop, box.lower[:, None], box.upper[:, None])
    goal = Proving(Tracker(loop.monitor.clauses))
    return SearchState(loop, goal, budget or Budget(1e9), op.Job(), samples_of(loop), cover)


def one_pass(example, budget=None):
    state = state_of(example, budget)
    Chatter.of(state, samples_of(example.loop)).refine()
    return SimpleNamespace(hull=state.cover.hull, proved=not state.cover.unsettled)


@pytest.mark.parametrize("size", [0, 0.05])
def test_a_pass_holds_every_run_and_proves_nothing_without_a_property(size):
    example = balancing(horizon=60, disturbance=op.Box([0, -size, 0], [0, 2 * size, 0]))
    done, states = one_pass(example), runs(example)
    assert np.all(np.array([-states, states]).max(axis=2) <= done.hull)
    assert done.hull[:, 0].max() < 3 * np.abs(states[0]).max()
    assert not done.proved


@pytest.mark.parametrize(
    ("specification", "proved"),
    [
        (op.Always(within(0.06)), True),
        (op.Always(within(0.021)), False),
        (op.Eventually(within(0.06), steps=(30, 40)), True),
        (op.Eventually(within(1e-4), steps=(30, 40)), False),
    ],
)
def test_a_pass_proves_only_what_holds(specification, proved):
    assert one_pass(balancing(horizon=40, specification=specification)).proved == proved


@pytest.mark.parametrize("limit", [{"most_work": 1e5}, {"deadline": time.time()}])
def test_a_pass_that_is_cut_short_proves_nothing(limit):
    done = one_pass(balancing(specification=op.Always(within(1))), Budget(1e9, **limit))
    assert not done.proved
    assert np.isinf(done.hull[:, :, 10:]).all()


def test_a_loop_that_seldom_crosses_its_guard_is_left_to_branching():
    example = system(lambda x, u: [1 + sp.sign(x[0]) / 2], [-1], [0], horizon=50)
    assert Chatter.of(state_of(example), samples_of(example.loop)) is None


def test_a_relay_is_verified_by_one_cell_and_the_later_steps_are_still_bounded():
    example = balancing(horizon=130, specification=op.Always(within(0.06), steps=(0, 70)))
    report = example.verify()
    assert report.verdict == "verified"
    assert report.reach.statistics.cells < 5
    assert_contains(report.reach, runs(example))
    assert np.isfinite(report.reach.upper[:, :75]).all()
