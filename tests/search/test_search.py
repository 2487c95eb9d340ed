"""The search must keep every initial state covered at every step, however it is stopped."""

import numpy as np
import pytest
import sympy as sp

import overtpoly as op
from overtpoly._search import rounds
from overtpoly._search.bisection import Task, bound_batch
from overtpoly._search.boxes import Boxes
from overtpoly._search.cover import BoundedBoxes, shared_phases
from overtpoly._search.goal import Assessment, Goal
from overtpoly._search.history import Objectives
from overtpoly._step.folding import unknown_phases
from tests.search.examples import searched
from tests.small import random_controller, system


def test_refined_cells_tile_their_parent():
    one = np.array([0])
    parent = Boxes(np.array([[0.1], [-3.0]]), np.array([[0.7], [1e-3]]), one, one, np.array([[1.0], [0.4]]))
    cells = parent.refined(5)
    for side in range(2):
        lows, highs = np.unique(cells.lower[side]), np.unique(cells.upper[side])
        assert [*lows, parent.upper[side, 0]] == [parent.lower[side, 0], *highs]
    assert len(cells) == 32 == np.prod([len(np.unique(side)) for side in cells.lower])


def wavy(seed, integration="euler"):
    plant = lambda x, u: [x[1] + sp.sin(3 * x[0]), u[0] - x[0]]  # noqa: E731
    controller = random_controller([2, 10, 1], seed=seed)
    return system(plant, [-1, -1], [1, 1], controller, dt=0.3, horizon=6, integration=integration)


GRID = np.stack(np.meshgrid(*[np.linspace(-1, 1, 101)] * 2), -1).reshape(-1, 2)


@pytest.fixture
def small_batches(monkeypatch):
    """Many groups, of which each round takes only some."""
    monkeypatch.setattr(rounds, "_batch_size", lambda *_: 6)
    monkeypatch.setattr(rounds, "_BATCHES_IN_A_ROUND", 4)


@pytest.mark.usefixtures("small_batches")
@pytest.mark.parametrize("cells", [9, 40, 151, 400])
@pytest.mark.parametrize("seed", range(3))
def test_each_run_is_in_the_hull_of_a_group_that_stands_for_it(seed, cells):
    loop = wavy(seed)
    states = loop.simulate(GRID).states
    found = searched(loop, 0.02, cells).cover
    top = np.stack([-states, states])
    covered = top <= found.settled[:, :, None]
    for group in found.unsettled:
        inside = (
            ((group.boxes.lower.T[:, None] <= GRID) & (group.boxes.upper.T[:, None] >= GRID)).all(2).any(0)
        )
        covered |= inside[:, None] & (top <= group.hull[:, :, None])
    assert covered.all()

    for sign in (-1, 1):
        box, rest = found.survivors((int(sign > 0), 1, 6), -np.inf)
        outside = slice(None) if box is None else ~box.contains(GRID)
        assert np.all(sign * states[1, outside, 6] <= rest)


@pytest.mark.usefixtures("small_batches")
def test_the_periods_stay_covered_when_cells_are_done_with_their_later_steps():
    loop = wavy(0, "continuous")
    path = loop.simulate(GRID[::7])._dense_states[:, :, 1:].reshape(2, -1, 6, 8)
    tube = loop.reach(op.Adaptive(0.1, max_cells=200))
    assert np.all(tube.between_lower <= path.min(axis=(1, 3)))
    assert np.all(tube.between_upper >= path.max(axis=(1, 3)))


def test_a_cell_hands_over_each_period_with_the_step_that_ends_it():
    class DoneAfterStepTwo(Goal):
        def assess(self, loop, history):
            objectives = Objectives(*np.array([[0], [2], [0]]), np.ones(1))
            return Assessment(np.ones(1), objectives, np.ones(1), np.array([2]), None)

    loop = wavy(0, "continuous").loop
    cell = Boxes(np.zeros((2, 1)), np.full((2, 1), 0.01), np.array([0]), np.array([6]), np.zeros((2, 1)))
    phases = unknown_phases(loop.controller, 6)
    outcome = bound_batch(
        Task(
            loop,
            DoneAfterStepTwo(),
            cell,
            phases,
            np.full((2, 2, 13), np.inf),
            np.full(2, 9.0),
            None,
            None,
            False,
        )
    )
    steps_then_periods = [True] * 3 + [False] * 4 + [True] * 2 + [False] * 4
    assert np.isfinite(outcome.open[0].hull[1, 0]).tolist() == steps_then_periods
    assert np.isinf(outcome.closed[0].hull[1, 0]).tolist() == steps_then_periods


def test_neurons_are_stable_for_a_round_only_if_all_its_groups_agree():
    def group(phases, until):
        cells = Boxes(np.zeros((1, 1)), np.ones((1, 1)), np.array([0]), np.array([until]), np.ones((1, 1)))
        return BoundedBoxes(cells, np.zeros(0), None, np.array(phases, dtype=np.int8), 1.0, None)

    short = group([[0, 1], [0, 0]], until=1)
    long = group([[0, 0], [1, 1]], until=2)
    assert shared_phases([short, long]).tolist() == [[0, -1], [1, 1]]
