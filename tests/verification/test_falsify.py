"""Each of the falsifier's methods finds what the others cannot."""

import time

import numpy as np
import pytest
import sympy as sp

import overtpoly as op
from benchmarks import gym
from overtpoly._loop.simulation import samples_of
from overtpoly._verification.falsify import Falsifier
from tests.small import system

INF = np.inf


def searched(loop_system, *allowances, deadline=None):
    falsifier = Falsifier(loop_system.loop)
    falsifier.consider(samples_of(loop_system.loop))
    assert falsifier.counterexample is None
    for work in allowances:
        falsifier.search(work, deadline)
    return falsifier


def two_wells(reach=0.4):
    """Runs settle at 1 or -1, but for those within 1e-9 of the curve x = 0.3 sin(3 y), which linger."""

    def plant(x, u):
        ridge = 0.3 * sp.sin(3 * x[1])
        return [ridge + sp.tanh(3 * (x[0] - ridge)), x[1]]

    settled = op.Never(op.Box([-reach, -INF], [reach, INF]), steps=(19, 20))
    return system(plant, [-1, 0.1], [0.9, 1], equation="update", horizon=20, specification=settled)


def test_bisection_finds_the_run_between_two_basins():
    found = searched(two_wells(), 3e6).counterexample
    x, y = found.run.states[:, 0, 0]
    assert found.enclosed and abs(x - 0.3 * np.sin(3 * y)) < 1e-9


def test_the_search_repeats_however_its_work_is_given():
    whole, parts = searched(two_wells(1e-9), 3e6), searched(two_wells(1e-9), 1e5, 0, 9e5, 2e6)
    assert whole.closest == parts.closest < searched(two_wells(1e-9)).closest


def test_nothing_is_searched_after_the_deadline():
    assert searched(two_wells(), INF, deadline=time.time() - 1).closest == searched(two_wells()).closest


def test_a_staircase_is_descended_without_a_gradient():
    def plant(x, u):
        distance = sum(sp.Abs(a - b) for a, b in zip(x, (0.31, 0.72, 0.55), strict=True))
        return [sp.floor(200 * distance) if i == 0 else 0 for i in range(3)]

    away = op.Always(op.Box([0.5, -INF, -INF], [INF] * 3), steps=(1, 1))
    found = searched(system(plant, [0] * 3, [1] * 3, equation="update", horizon=1, specification=away), 5e6)
    assert found.counterexample.enclosed
    np.testing.assert_allclose(found.counterexample.run.states[:, 0, 0], [0.31, 0.72, 0.55], atol=0.005)


@pytest.mark.parametrize("integration", ["euler", "continuous"])
def test_descent_finds_the_worst_of_very_many_corners(integration):
    signs = np.where(np.random.default_rng(1).random(24) < 0.5, -1.0, 1.0)
    plant = lambda x, u: [sp.sinh(signs @ x[1:] / 24), *[0] * 24]  # noqa: E731
    below = op.Always(op.Inequality(lambda x: x[0] ** 3 <= (0.4999 * np.sinh(1)) ** 3))
    loop = system(plant, [0] + [-1] * 24, [0] + [1] * 24, specification=below, integration=integration)
    np.testing.assert_array_equal(searched(loop, 2e6).counterexample.run.states[1:, 0, 0], signs)


def test_a_long_run_that_fails_early_is_a_counterexample_within_the_time_limit():
    inside = op.Always(op.Box([-2, -0.1], [2, 2]))
    attributes = {"horizon": 50_000, "integration": "continuous", "specification": inside}
    report = system(lambda x, u: [x[1], -sp.sin(x[0])], [0.5, 0], [1, 0], **attributes).verify(time_limit=1)
    assert report.verdict == "falsified" and "time limit" in report.reason
    assert np.isfinite(report.counterexample.states).all()


def test_the_swing_up_can_linger_at_its_saddle(data):
    found = searched(gym.load("swing-up", data / "gym"), 2e6).counterexample
    assert found.enclosed and np.cos(found.run.states[0, 0, 150:]).min() < 0.95
