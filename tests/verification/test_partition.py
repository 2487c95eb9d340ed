"""Partitions, against sets that are known exactly and against simulation."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from math import inf

import numpy as np
import pytest
import sympy as sp

import overtpoly as op
from overtpoly._job import Job
from overtpoly._search import rounds
from overtpoly._search.budget import Budget
from overtpoly._verification.forever.allowance import Allowance
from overtpoly._verification.forever.funnels import widen
from overtpoly._verification.forever.induction import Induction
from tests.verification.test_forever import ball, endless


def assert_divides_at(partition, edges, keeps):
    """For one state: ``keeps(x)`` is the truth, which changes only at the ``edges``."""
    lower, upper, decided = partition.lower[0], partition.upper[0], partition.verdicts != 0
    assert not any((decided & (lower < edge) & (edge < upper)).any() for edge in edges)
    assert np.array_equal(keeps(0.5 * (lower + upper))[decided], partition.verdicts[decided] > 0)


def assert_agrees(partition, system, keeps, steps):
    """Simulate two corners and the centre of every decided box."""
    decided = partition.verdicts != 0
    lower, upper = partition.lower[:, decided], partition.upper[:, decided]
    for start in (lower, upper, 0.5 * (lower + upper)):
        kept = keeps(system.simulate(start.T, steps=steps).states)
        assert np.array_equal(kept, partition.verdicts[decided] > 0)


def wells(specification, **more):
    """Two wells, at -1 and 1, with a saddle between them."""

    def roll(x, v):
        return [x + 0.2 * v, 0.8 * v + 0.2 * (sp.tanh(2 * x) / np.tanh(2) - x)]

    return endless(roll, [-2, -2], [2, 2], specification, **more)


RIGHT_WELL = op.Settles(ball(0.01, (1, 0)))


def test_a_finite_horizon_gives_the_preimage():
    goal = op.Always(op.Box([1], [2]), steps=(3, 3))
    partition = endless(lambda x: [1.5 * x], [0], [1], goal, horizon=3).partition(1e-6)
    assert partition.shares["unknown"] <= 1e-6
    assert_divides_at(partition, [1 / 1.5**3, 2 / 1.5**3], lambda x: abs(1.5**3 * x - 1.5) <= 0.5)


def test_a_region_of_attraction_ends_at_the_unstable_equilibria():
    stays = op.Always(ball(3)) & op.Settles(ball(1e-3))
    partition = endless(lambda x: [0.75 * x + x**3], [-1], [2], stays).partition(1e-4)
    assert partition.shares["unknown"] <= 1e-4
    assert_divides_at(partition, [-0.5, 0.5], lambda x: abs(x) < 0.5)
    assert partition.classify([[-0.5], [0.5]]).tolist() == ["unknown"] * 2


def test_the_other_basin_is_falsified_and_the_saddle_is_unknown(tmp_path):
    system = wells(RIGHT_WELL)
    partition = system.partition(0.06)
    assert min(partition.shares["verified"], partition.shares["falsified"]) >= 0.45
    assert partition.classify([0, 0]) == "unknown"
    assert_agrees(partition, system, lambda states: abs(states[0, :, -1] - 1) < 0.01, 400)
    partition.save(tmp_path / "wells.npz")
    assert str(op.load(tmp_path / "wells.npz")) == str(partition)
    assert "for all time" in str(partition)


def test_boxes_are_not_cut_into_slivers():
    """Bounds that blow up are nearest to home at step 0. Splitting for that step narrowed one side alone."""
    upright = op.Settles(op.systems.SwingUp.specification.region)
    system = op.systems.SwingUp(horizon=inf, specification=upright, initial_set=op.Box([1, -1], [2, 1]))
    assert system.partition(0.2, max_cells=5000).shares["verified"] >= 0.8


def test_a_start_is_falsified_if_one_disturbance_defeats_it():
    system = endless(lambda x: [0.5 * x + x**2], [0], [1], op.Always(ball(2)), disturbance=ball(0.04))
    partition = system.partition(0.01)  # under the greatest push, the unstable equilibrium is at 0.4
    assert partition.shares["unknown"] <= 0.01
    assert_divides_at(partition, [0.4], lambda x: x < 0.4)


def test_a_verified_box_is_no_home_for_a_clause_that_starts_late():
    """A start in [1, 2] leaves it in time. A run that enters it later does so too late."""
    late = op.Never(op.Box([1], [2]), steps=(2, None))
    partition = endless(lambda x: [x / 2], [0], [16], late).partition(0.001)
    assert partition.shares["unknown"] <= 0.001
    assert_divides_at(partition, [4], lambda x: x < 4)


def test_a_falsified_box_is_no_doom_for_a_run_that_has_met_its_goal():
    """Every run that meets the goal goes on into starts that miss it."""
    visits = op.Eventually(op.Box([1], [1.5])) & op.Always(ball(8))
    partition = endless(lambda x: [x / 2], [0], [4], visits).partition(0.001)
    assert partition.shares["unknown"] <= 0.001
    assert_divides_at(partition, [1, 1.5, 2, 3], lambda x: (abs(x - 1.25) < 0.25) | (abs(x - 2.5) < 0.5))


def test_a_funnel_holds_no_start_that_fails():
    def funnels(update):
        loop = endless(update, [-1], [1], op.Always(ball(2)) & op.Settles(ball(1e-6))).loop
        allowance = Allowance(Budget.starting_now(3e7), Job())
        induction = Induction(loop, allowance)
        widen(induction, induction.survey(np.array([[-1.0, 1.0]]))[0], allowance)
        return induction.funnels

    assert funnels(lambda x: [0.7 * x])[0].upper > 0.1
    (narrow,) = funnels(lambda x: [sp.Piecewise((5, sp.Abs(x - 0.0123) < 1e-9), (0.7 * x, True))])
    assert 1e-4 < narrow.upper < 0.0123


@pytest.mark.parametrize("kind", [op.Never, lambda region: op.Always(~region)], ids=["never", "always"])
def test_a_funnel_does_not_reach_over_an_obstacle(kind):
    system = endless(lambda x: [0.7 * x], [0.8], [1], kind(op.Box([0.004], [0.0042])))
    edges = np.array([0.004, 0.0042]) / 0.7**15
    assert_divides_at(system.partition(0.05), edges, lambda x: (x < edges[0]) | (x > edges[1]))


def test_a_box_across_the_edge_of_the_initial_set_is_no_home_for_the_part_outside():
    """Starts above 0.9 go to just below zero, where no run starts, and from there they fail."""

    def update(x, y):
        return [sp.Piecewise((5, x < -1e-4), (-1e-3, x > 0.9), (x / 2, True)), y / 2]

    system = endless(update, [-1, 0], [1, 1], op.Always(ball(2, (0, 0))))
    system.initial_set = system.initial_set & op.Inequality(lambda x: x[0] * (1 + x[1] ** 2) >= 0)
    assert system.partition(0.02).classify([[0.5, 0.5], [0.95, 0.5]]).tolist() == ["verified", "falsified"]


def test_worker_processes_change_nothing():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        shared = wells(RIGHT_WELL).partition(0.2, executor=executor)
    assert shared.to_csv() == wells(RIGHT_WELL).partition(0.2).to_csv()


@pytest.mark.parametrize("horizon", [40, inf])
def test_ctrl_c_gives_the_partition_so_far_and_the_bar_shows_its_share(monkeypatch, capsys, horizon):
    bound, decided = rounds.bound_batch, []

    def interrupted(task):
        if sum(decided) > 50:
            raise KeyboardInterrupt
        result = bound(task)
        decided.append(len(result.met) * hasattr(task.goal, "_ledger"))
        return result

    monkeypatch.setattr(rounds, "bound_batch", interrupted)
    system = wells(op.Settles(ball(0.5, (1, 0))), horizon=horizon)
    partition = system.partition(0, progress=True)
    assert 0 < partition.shares["unknown"] < 1
    assert "interrupted" in str(partition)
    assert f"{int(1000 * (1 - partition.shares['unknown']) + 1e-6)}/1000" in capsys.readouterr().err
    assert_agrees(
        partition, system, lambda states: (abs(states[..., -1].T - [1, 0]) <= 0.5).all(1), min(horizon, 400)
    )


def test_a_budget_leaves_more_unknown_and_says_so():
    partition = wells(RIGHT_WELL).partition(0, max_cells=300)
    assert partition.statistics.cells <= 300
    assert "max_cells" in str(partition)
