"""Discrete time against runs in fractions, and what a sweep records of its cells."""

from fractions import Fraction
from itertools import product

import numpy as np
import pytest
import sympy as sp

import overtpoly as op
from overtpoly._search.domains import domains
from overtpoly._search.history import Objectives
from overtpoly._search.sweep import sweep
from overtpoly._step.folding import UNSTABLE
from tests.exact import exact, make_loop, trace, whole, within

WEIGHTS = [np.array([[1.0, 0.3], [-0.7, -1.1], [0.2, 0.9]]), np.array([[-0.9, 0.6, -0.4]])]
BIASES = [np.array([0.1, 0.0, -0.2]), np.array([0.05])]
CONTROLLER = op.Controller.from_weights(WEIGHTS, BIASES)

# These run on symbols and on fractions alike.
PLANTS = {
    "linear": lambda x, u: [x[1], u[0] - x[0] / 3 - x[1] / 7],
    "bilinear": lambda x, u: [x[1] - x[0] * x[1] / 3, u[0] - x[0] ** 2 / 7],
    "kinked": lambda x, u: [abs(x[1]) / 3 - x[0] / 2, u[0] / 3 - abs(x[0] - x[1]) / 7],
}


def real_run(loop, plant, start, pushes):
    """States ``(n, steps + 1)``, to 200 binary places, and the input at each step."""
    states, inputs = [exact(start)], []
    for push in pushes:
        x = states[-1]
        inputs.append(exact(WEIGHTS[1]) @ np.maximum(exact(WEIGHTS[0]) @ x + exact(BIASES[0]), 0))
        inputs[-1] += exact(BIASES[1])
        change = np.array(plant(x, inputs[-1])) + exact(push)
        x = change if loop.integration == "map" else x + Fraction(loop.dt) * change
        states.append(np.array([Fraction(round(value * 2**200), 2**200) for value in x]))
    return np.array(states).T, inputs


def corners(box):
    return sorted(set(product(*zip(box.lower, box.upper, strict=True))))


@pytest.mark.parametrize("kind", ["euler", "map"])
@pytest.mark.parametrize(("width", "noise"), [(0, 0), (1e-12, 0), (0, 1e-12), (0.05, 0.02)])
@pytest.mark.parametrize("name", PLANTS)
def test_every_run_is_contained(rng, name, kind, width, noise):
    start, push = np.array([0.3, -0.2]), np.array([0.0, 0.1 * (noise > 0)])
    specification = op.Always(op.Inequality(lambda x: x[0] * x[1] - x[0] / 3 <= 9))
    options = {"kind": kind, "dt": 0.1, "horizon": 8, "specification": specification}
    loop = make_loop(
        PLANTS[name], start, start + width, controller=CONTROLLER, noise=(push, push + noise), **options
    )
    record, found = sweep(loop, *whole(loop)), []
    for corner, push in product(corners(loop.initial_set), corners(loop.disturbance)):
        found.append(real_run(loop, PLANTS[name], corner, [push] * 8)[0])
        assert within(record.lower[:2, :, 0], found[-1], record.upper[:2, :, 0])
        features = [trace(loop.features, x)[loop.features.outputs] for x in found[-1].T]
        assert within(record.lower[2:, :, 0], np.array(features).T, record.upper[2:, :, 0])
    if kind == "euler":
        real = np.ptp(np.array(found, dtype=float), axis=0)
        assert np.all((record.upper - record.lower)[:2, :, 0] < 1.5 * real + 2e-12)


def test_rounding_near_a_million_is_covered_over_a_long_horizon():
    options = {"controller": CONTROLLER, "kind": "euler", "dt": 0.01, "horizon": 300}
    loop = make_loop(PLANTS["linear"], [1e6, -1e6], [1e6, -1e6], **options)
    record = sweep(loop, *whole(loop))
    real, _ = real_run(loop, PLANTS["linear"], [1e6, -1e6], np.zeros((300, 2)))
    assert within(record.lower[..., 0], real, record.upper[..., 0])
    assert np.all(record.upper - record.lower < 1e-5)


def test_merging_keeps_the_worst_disturbance_of_a_long_rotation():
    matrix = np.array([[0.8, 0.59], [-0.59, 0.8]])
    noise = [-1, -1], [1, 1]
    loop = make_loop(lambda x, u: matrix @ x, [0, 0], [0, 0], kind="map", noise=noise, horizon=200)
    record = sweep(loop, *whole(loop))
    real = np.cumsum([np.abs(np.linalg.matrix_power(matrix, k)).sum(axis=1) for k in range(200)], axis=0).T
    assert within(real, record.upper[:, 1:, 0], 1.4 * real)


def test_a_linear_feature_is_bounded_exactly_to_rounding(rng):
    for offset in (0.0, 1e6):
        specification = op.Always(op.Polytope([[1.0, -1.0]], [0.0]))
        loop = make_loop(lambda x, u: x, [0, 0], [1, 1], kind="map", specification=specification)
        lower = offset + rng.random((2, 10))
        record, ends = sweep(loop, lower, lower + 0.1), exact([lower, lower + 0.1])
        weight = loop.features.evaluate(np.eye(2))[0, 0]
        real = np.sort([ends[0, 0] - ends[1, 1], ends[1, 0] - ends[0, 1]] * exact([weight]), axis=0)
        assert within(record.lower[2, 0], real[0], record.lower[2, 0] + 1e-7)
        assert within(record.upper[2, 0] - 1e-7, real[1], record.upper[2, 0])


@pytest.mark.parametrize("noise", [(0.0, 1.0), (-1.0, 0.0), (0.3, 0.3)])
def test_a_disturbance_may_be_one_sided_or_constant(noise):
    loop = make_loop(lambda x, u: [0], [0], [0], kind="euler", dt=0.1, noise=([noise[0]], [noise[1]]))
    record, (low, high) = sweep(loop, *whole(loop)), exact(noise) * Fraction(0.1)
    assert low - 1e-15 < record.lower[0, 1].item() <= low <= high <= record.upper[0, 1].item() < high + 1e-15


def test_a_known_disturbance_gives_one_run(rng):
    options = {"controller": CONTROLLER, "kind": "euler", "dt": 0.1, "horizon": 5}
    loop = make_loop(PLANTS["kinked"], [0, 0], [1, 1], noise=([-1, -1], [1, 1]), **options)
    start, pushes = rng.random((2, 3)), rng.uniform(-1, 1, (2, 3, 5))
    record = sweep(loop, start, start, disturbances=pushes, until=np.array([2, 5, 5]))
    for cell in (1, 2):
        real, _ = real_run(loop, PLANTS["kinked"], start[:, cell], pushes[:, cell].T)
        assert within(record.lower[..., cell], real, record.upper[..., cell])
    assert np.all(record.upper - record.lower < 1e-12)


@pytest.mark.parametrize("kind", ["euler", "continuous"])
def test_a_retired_cell_has_empty_bounds_afterwards(kind):
    loop = make_loop(lambda x, u: [1], [0], [9], kind=kind, horizon=3)
    start = np.array([[0.0, 3.0, 6.0]])
    record = sweep(loop, start, start + 1, until=np.array([1, 3, 0]))
    real = np.where([[1, 1, 1], [1, 1, 0], [0, 1, 0], [0, 1, 0]], start + np.arange(4)[:, None], np.inf)
    np.testing.assert_allclose(record.lower[0], real, atol=1e-9)
    np.testing.assert_array_equal(record.upper[0] == -np.inf, real == np.inf)
    assert record.lost.min() == 4


def test_an_overflowing_cell_is_lost_alone():
    loop = make_loop(lambda x, u: [x[0] ** 2], [0], [3], kind="map", horizon=12)
    record = sweep(loop, np.array([[2.0, 0.5]]), np.array([[2.0, 0.5]]))
    assert record.lost.tolist() == [9, 13]
    assert np.all(record.lower[0, 9:, 0] == -np.inf)
    assert np.all(record.upper[0, 9:, 0] == np.inf)
    assert within(record.lower[0, :, 1], [Fraction(1, 2) ** 2**k for k in range(13)], record.upper[0, :, 1])


def test_past_the_deadline_every_cell_is_lost():
    loop = make_loop(lambda x, u: [1], [0], [1], horizon=2)
    record = sweep(loop, *whole(loop), deadline=0.0)
    assert record.late
    assert np.all(record.upper[0, 1:] == np.inf)
    assert np.all(record.between_upper == np.inf)


@pytest.mark.parametrize("kind", ["euler", "continuous"])
def test_an_undefined_feature_has_no_bounds(kind):
    specification = op.Always(op.Inequality(lambda x: sp.log(x[0]) <= 9))
    loop = make_loop(lambda x, u: [-1], [0], [9], kind=kind, specification=specification)
    record = sweep(loop, np.array([[0.5, 5.0]]), np.array([[0.6, 5.1]]))
    assert (record.lower[1, 1, 0], record.upper[1, 1, 0]) == (-np.inf, np.inf)
    assert not np.isnan(record.between_upper).any()
    assert record.faulty.tolist() == [True, False]


def test_learned_phases_serve_the_parts_of_a_cell():
    options = {"controller": CONTROLLER, "kind": "euler", "dt": 0.2, "horizon": 12}
    loop = make_loop(PLANTS["linear"], [0.5, 0.3], [0.6, 0.4], **options)
    phases = sweep(loop, *whole(loop)).phases
    assert {UNSTABLE, 0, 1} == set(phases.ravel())
    starts = np.array(corners(loop.initial_set)).T
    record = sweep(loop, starts, starts, phases=phases)
    for cell, start in enumerate(starts.T):
        real, _ = real_run(loop, PLANTS["linear"], start, np.zeros((12, 2)))
        assert within(record.lower[..., cell], real, record.upper[..., cell])


def test_nothing_is_learned_once_a_cell_is_lost():
    # The lost cell's runs are near -1 at the next step, and the other's are positive.
    controller = op.Controller.from_weights([np.ones((1, 1))] * 2, [np.zeros(1)] * 2)
    loop = make_loop(lambda x, u: [1 / x[0] + u[0]], [-1], [2], controller=controller, kind="map", horizon=2)
    record = sweep(loop, np.array([[-1.0, 1.0]]), np.array([[0.5, 2.0]]))
    assert record.lost.tolist() == [1, 3]
    assert record.phases[1].tolist() == [UNSTABLE]


@pytest.mark.parametrize("kind", ["euler", "continuous"])
def test_sensitivities_are_the_gradients_of_a_linear_loop(kind):
    controller = op.Controller.from_weights([np.array([[0.0, -1.0]])], [np.zeros(1)])
    options = {"controller": controller, "kind": kind, "dt": 0.5, "horizon": 2, "noise": ([0, -1], [0, 1])}
    loop = make_loop(lambda x, u: [x[1], u[0]], [0, 0], [1, 1], **options)
    record, step = sweep(loop, *whole(loop)), np.array([[1, 0.5 if kind == "euler" else 0.375], [0, 0.5]])
    objectives = Objectives(np.array([0]), np.array([2]), np.array([0]), np.array([-1.0]))
    found = record.sensitivity(objectives)
    np.testing.assert_allclose(found.start[:, 0], -(step @ step)[0], atol=0.05)
    np.testing.assert_allclose(found.disturbances[:, 0].T, [-step[0], [-1, 0]], atol=0.05)
    start, pushes = record.witnesses(objectives, found)
    assert (start[:, 0].tolist(), pushes[1, 0, 0]) == ([0, 0], -1)


@pytest.mark.parametrize("width", [0.0, 0.1])
@pytest.mark.parametrize("name", PLANTS)
def test_domains_hold_everything_that_a_run_computes(name, width):
    start, options = np.array([0.3, -0.2]), {"controller": CONTROLLER, "kind": "euler", "dt": 0.25}
    loop = make_loop(PLANTS[name], start, start + width, noise=([0, -width], [0, width]), **options)
    found = domains(loop, loop.initial_set, 4)
    for corner, push in product(corners(loop.initial_set), corners(loop.disturbance)):
        states, inputs = real_run(loop, PLANTS[name], corner, [push] * 4)
        for known, x, u in zip(found, states.T, inputs, strict=False):
            assert within(known.controller[0], trace(loop.controller, x), known.controller[1])
            assert within(known.step[0], trace(loop.step, [*x, *u]), known.step[1])
            assert np.all(known.step[1] - known.step[0] < 8 * width + 1e-12)


def test_domains_are_infinite_where_nothing_is_known():
    loop = make_loop(lambda x, u: [sp.log(x[0])], [1.5], [2], kind="map")
    found = domains(loop, loop.initial_set, 5)
    assert [bool(np.isfinite(known.step).all()) for known in found] == [True, True, False, False, False]
    assert not any(np.isnan(known.step).any() for known in found)
    assert np.all(found[-1].controller[1] == np.inf)
