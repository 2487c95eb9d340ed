from dataclasses import replace
from fractions import Fraction
from itertools import combinations

import numpy as np
import pytest
import sympy as sp
from scipy.optimize import linprog

import overtpoly as op
from overtpoly._graph.builder import Builder
from overtpoly._graph.expressions import compile_expressions, real_symbols
from overtpoly._sets.linear import Linearization
from overtpoly._sets.zonotopes import Zonotopes
from overtpoly._step.relay import Relay
from overtpoly._step.sliding import slide
from overtpoly._step.switching import SIGNS, Sides, _constrained


def relay(n, guard, update):
    """The graphs of the guard, and of ``update(x, s)`` for each side ``s``."""
    x = real_symbols([f"x{i}" for i in range(n)])
    return Relay(*(compile_expressions(f, x, "test") for f in ([guard(*x)], update(x, -1), update(x, 1))))


def cartpole(state, side):
    x, v, theta, omega = state
    push = (10 * side + 0.05 * omega**2 * sp.sin(theta)) / 1.1
    alpha = (9.8 * sp.sin(theta) - push * sp.cos(theta)) / (2 / 3 - sp.cos(theta) ** 2 / 22)
    a = push - alpha * sp.cos(theta) / 22
    return [x + 0.02 * v, v + 0.02 * a, theta + 0.02 * omega, omega + 0.02 * alpha]


LOOPS = {
    "thermostat": lambda: relay(1, lambda t: t - 0.1, lambda x, s: [0.98 * x[0] - 0.1 * s + 0.02]),
    "servo": lambda: relay(2, lambda p, v: p + v / 2, lambda x, s: [x[0] + x[1] / 20, x[1] - s / 10]),
    "curved": lambda: relay(
        2,
        lambda p, v: sp.tanh(2 * p) + v + p**2 / 2,
        lambda x, s: [x[0] + x[1] / 20, x[1] + sp.sin(x[0]) / 20 - s * sp.cos(x[0]) / 5],
    ),
    "friction": lambda: relay(2, lambda p, v: v, lambda x, s: [x[0] + x[1] / 50, x[1] - x[0] / 50 - s / 25]),
    "repelling": lambda: relay(2, lambda p, v: p - v, lambda x, s: [x[0] / 2 + s / 4, x[1] / 2]),
    "ring": lambda: relay(
        2, lambda p, v: p**2 + v**2 - 0.1, lambda x, s: [(1 - s / 8) * x[0], x[1] + s * x[0] * x[1] / 4]
    ),
    "wall": lambda: relay(
        3,
        lambda p, v, w: p + v + sp.sin(3 * w) / 4,
        lambda x, s: [sp.Max(-0.3, x[0] + x[1] / 10), x[1] - s / 5, x[1] - s / 5],
    ),
    "cartpole": lambda: relay(4, lambda x, v, t, w: 3 * x + 4.4 * v + 21 * sp.tanh(t) + 10 * w, cartpole),
}


def boxes(lower, upper):
    lower, upper = (np.array(side, dtype=float).reshape(len(side), -1) for side in (lower, upper))
    return Zonotopes.of_boxes(lower, upper, np.arange(len(lower)))


def skewed(rng, n, size, cells):
    """Zonotopes of ``2 n`` generators, around the origin but not centred on it."""
    cube = boxes(-np.ones((n, cells)), np.ones((n, cells)))
    slopes, extra = rng.normal(size=(2, cells, n, n)) * size / n
    centre = rng.normal(size=(n, cells)) * size / 4
    line = Linearization(centre, slopes, np.zeros_like(centre), np.zeros((cells, n, n)))
    return cube.mapped(line, 0, n, order=100, extra=extra)


def stepped(loop, points):
    guard, low, high = loop.guard, loop.low, loop.high
    return np.where(guard.evaluate(points) > 0, high.evaluate(points), low.evaluate(points))


def coefficients(rng, guard, cell):
    """Of points of a zonotope: corners, inner points, and pairs on either side of the guard's zero set."""
    generators = cell.generators[0]
    e = np.clip(rng.normal(size=(generators.shape[1], 1500)) * rng.choice([0.5, 3, 100], 1500), -1, 1)

    def positive(e):
        return guard.evaluate(cell.centre + generators @ e)[0] > 0

    first, second = e, np.where(rng.random(e.shape) < 0.3, -e, e)
    crossing = positive(first) != positive(second)
    first, second = first[:, crossing], second[:, crossing]
    for _ in range(35):
        same = positive(centre := (first + second) / 2) == positive(first)
        first, second = np.where(same, centre, first), np.where(same, second, centre)
    return np.hstack([e, first, second])


def face_normals(generators):
    n = len(generators)
    if n == 1:
        return np.ones((1, 1))
    edges = np.hstack([generators, np.eye(n)]).T
    edges = edges / (np.linalg.norm(edges, axis=1, keepdims=True) + 1e-300)
    return np.linalg.svd(np.array(list(combinations(edges, n - 1))))[2][:, -1]


@pytest.mark.parametrize("tiles", [0, 300])
@pytest.mark.parametrize("name", LOOPS)
def test_each_point_goes_to_the_image_and_keeps_its_coefficients(name, tiles):
    loop, rng = LOOPS[name](), np.random.default_rng(1)
    for size in (0.02, 0.2, 0.6):
        sets = skewed(rng, loop.guard.ninputs, size, 2)
        images = slide(loop, sets, tiles=tiles, order=100).sets
        assert np.isfinite(images.vectors).all()
        for index in range(2):
            cell, image = sets.select(np.array([index])), images.select(np.array([index]))
            e = coefficients(rng, loop.guard, cell)
            points = stepped(loop, cell.centre + cell.generators[0] @ e)
            assert np.all((image.lower - 1e-13 <= points) & (points <= image.upper + 1e-13))
            old, new = np.split(image.generators[0], [len(e)], axis=1)
            normals = face_normals(new)
            room = np.abs(normals @ new).sum(axis=1, keepdims=True) + np.abs(normals) @ image.dust
            assert np.all(np.abs(normals @ (points - image.centre - old @ e)) <= room + 1e-13)


@pytest.mark.parametrize("name", ["curved", "ring", "wall", "cartpole"])
def test_each_side_reaches_no_further_than_its_bound(name):
    guard, rng = LOOPS[name]().guard, np.random.default_rng(2)
    n = guard.ninputs
    for budget in (20, 600):
        cell = skewed(rng, n, 0.7, 1)
        with np.errstate(all="ignore"):
            sides = Sides(guard, cell)
            sides.pave(np.array([np.eye(n)] * 2), budget)
            directions = np.vstack([sides.normal, -sides.normal, rng.normal(size=(20, n))])
            bounds = sides.greatest(np.array([directions] * 2))
        offsets = cell.generators[0] @ coefficients(rng, guard, cell)
        values = guard.evaluate(cell.centre + offsets)[0]
        for sign, bound in zip(SIGNS, bounds, strict=True):
            assert np.all(directions @ offsets[:, sign * values >= 0] <= bound[:, None] + 1e-13)


def test_a_flat_zero_set_is_found_under_a_curved_guard():
    guard = relay(2, lambda p, v: sp.tanh(3 * (p + v)) * (2 + sp.sin(3 * p)), lambda x, s: x).guard
    with np.errstate(all="ignore"):
        sides = Sides(guard, boxes([-1, -1], [1, 1]))
        assert sides.crossing.min() > 0.3 * sides.extent(sides.normal)
        sides.pave(np.array([np.eye(2)] * 2), 1000)
    assert sides.crossing.max() < 0.01 * sides.extent(sides.normal)


def test_the_bound_under_one_constraint_is_that_of_a_linear_program():
    rng = np.random.default_rng(3)
    for _ in range(60):
        objective, normal = rng.normal(size=(2, 5)) * (rng.random((2, 5)) < 0.8)
        room = 3 * rng.normal()
        with np.errstate(all="ignore"):
            bound = _constrained(objective, normal, np.array(room))
        solution = linprog(-objective, [-normal], [room], bounds=(-1, 1))
        assert bound == pytest.approx(-solution.fun if solution.success else -np.inf, abs=1e-9)


def test_the_bound_under_one_constraint_is_rounded_up():
    for objective, normal, share in np.random.default_rng(4).uniform(0.1, 1, (300, 3)):
        bound = _constrained(np.array([objective]), np.array([-normal]), np.array(share * normal))
        assert Fraction(float(bound)) >= Fraction(objective) * Fraction(share * normal) / Fraction(normal)


def followed(loop, lower, upper, steps, tiles=300):
    """The greatest size of each state, in the sets and in runs, which the sets must hold."""
    sets, rng = boxes(lower, upper), np.random.default_rng(5)
    runs = np.clip(rng.uniform(-0.2, 1.2, (len(lower), 300)), 0, 1) * (sets.upper - sets.lower) + sets.lower
    proved, seen = [], []
    for _ in range(steps):
        sets, runs = slide(loop, sets, tiles=tiles, order=200).sets, stepped(loop, runs)
        assert np.all((sets.lower - 1e-12 <= runs) & (runs <= sets.upper + 1e-12))
        proved.append(np.maximum(sets.upper, -sets.lower)[:, 0])
        seen.append(np.abs(runs).max(axis=1))
    return np.array(proved), np.array(seen)


@pytest.mark.parametrize(
    ("name", "lower", "upper", "looseness"),
    [
        ("thermostat", [-1], [1], 1.05),
        ("servo", [-0.3, -0.3], [0.3, 0.3], 1.5),
        ("servo", [0, -0.3], [0, 0.3], 1.5),
        ("curved", [0, -0.3], [0, 0.3], 2),
        ("friction", [-0.5, -0.1], [0.5, 0.1], 2),
    ],
)
def test_a_chattering_loop_stays_near_its_runs(name, lower, upper, looseness):
    proved, seen = followed(LOOPS[name](), lower, upper, 80, tiles=100)
    assert np.all(proved[-10:].max(axis=0) <= looseness * seen[-10:].max(axis=0))


def test_a_set_on_one_side_takes_that_sides_map_alone():
    image = slide(LOOPS["servo"](), boxes([1, 1], [2, 2]), tiles=100, order=50).sets
    assert np.hstack([image.lower, image.upper]) == pytest.approx(np.array([[1.05, 2.1], [0.9, 1.9]]))


def test_a_start_on_the_guard_goes_both_ways():
    image = slide(LOOPS["servo"](), boxes([0, 0], [0, 0]), tiles=100, order=50).sets
    assert image.lower[1, 0] <= -0.1 < 0.1 <= image.upper[1, 0] < 0.1 + 1e-9


def test_a_third_value_on_the_guard_is_held():
    tie = relay(2, lambda p, v: p, lambda x, s: [x[0] + 5, x[1]]).low
    loop = replace(LOOPS["servo"](), ties=(tie,))
    assert slide(loop, boxes([-1, -1], [1, 1]), tiles=0, order=50).sets.upper[0] == pytest.approx([5.5])
    assert slide(loop, boxes([1, 1], [2, 2]), tiles=0, order=50).sets.upper[0] == pytest.approx([2.1])


@pytest.mark.parametrize(
    ("guard", "update"), [(sp.sqrt, lambda x, s: [x[0] - s]), (lambda x: x, lambda x, s: [s * sp.sqrt(x[0])])]
)
def test_only_the_set_on_which_a_graph_is_undefined_is_lost(guard, update):
    images = slide(relay(1, guard, update), boxes([[-1, 1]], [[1, 2]]), tiles=100, order=50).sets
    assert np.isfinite(images.centre + images.radius).tolist() == [[False, True]]
    assert not np.isfinite(images.upper - images.lower)[0, 0]


def test_a_trained_policy_keeps_the_pole_up(data):
    builder = Builder(4)
    logits = builder.call(
        op.Controller.from_onnx(data / "gym/cartpole_ppo_logits.onnx")._graph, builder.inputs
    )
    loop = replace(LOOPS["cartpole"](), guard=builder.finish(builder.affine(logits, [[-1, 1]])))
    proved, _ = followed(loop, [-0.05] * 4, [0.05] * 4, 50, tiles=500)
    assert proved[:, 2].max() < 0.11
