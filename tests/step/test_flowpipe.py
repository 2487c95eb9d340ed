from fractions import Fraction
from itertools import product

import numpy as np
import pytest
import sympy as sp

from overtpoly._graph.expressions import compile_expressions, real_symbols
from overtpoly._sets.linear import Linearization
from overtpoly._sets.zonotopes import Zonotopes
from overtpoly._step.flowpipe import Segment, segment_between
from tests.exact import exact, trace, within

x, y = SYMBOLS = real_symbols("xy")


def parabola(start, end, bulge, s):
    return (1 - s) * start + s * end + 4 * s * (1 - s) * bulge


def curve(start, end, bulge):
    """The segment of one run, from a value for each quantity."""
    return Segment(*(np.multiply.outer([-1.0, 1.0], part)[..., None] for part in (start, end, bulge)))


@pytest.mark.parametrize("offset", [0.0, 1e6])
@pytest.mark.parametrize(("first", "last"), [(0.0, 1.0), (0.1, 0.7), (0.3, 0.3)])
def test_bounds_over_a_piece_are_the_extremes_of_the_parabola(rng, offset, first, last):
    start, end, bulge = rng.normal(size=(3, 2, 1, 60)) + np.array([offset, offset, 0])[:, None, None, None]
    lower, upper = Segment(start, end, bulge).over(np.array([[first]]), np.array([[last]]))
    start, end, bulge, first, last = exact(start), exact(end), exact(bulge), Fraction(first), Fraction(last)
    vertex = np.clip(Fraction(1, 2) + (end - start) / (8 * bulge), first, last)
    real = np.max([parabola(start, end, bulge, s) for s in (first, vertex, last)], axis=0)
    found = np.stack([-lower[:, 0], upper[:, 0]])
    assert within(found - 1e-13 * (1 + offset), real, found)


def test_a_run_that_never_turns_stays_exactly_between_its_ends():
    assert [part.item() for part in curve([0.1], [0.7], [0.1]).hull()] == [0.1, 0.7]


@pytest.mark.parametrize("part", range(3))
def test_nan_gives_no_bound(part):
    values = [[0.0], [1.0], [0.0]]
    values[part] = [np.nan]
    assert np.isnan(curve(*values).hull()).all()


@pytest.mark.parametrize("when", [0.001, 0.3, 0.5, 0.77, 0.999])
@pytest.mark.parametrize(("miss", "clear"), [(0.0, False), (0.02, True)])
def test_a_small_obstacle_is_cleared_only_by_a_run_that_misses_it(when, miss, clear):
    obstacle = np.array([when, when + miss])

    def distance(lower, upper):
        return np.maximum(lower.T - obstacle, obstacle - upper.T).T.max(axis=0) - 1e-6

    assert (curve([0, 0], [1, 1], [0, 0]).throughout(distance)[0] >= 0) == clear


@pytest.mark.parametrize(("target", "score"), [(0.377, 0.0), (1.5, -0.5), (-0.25, -0.25)])
def test_the_best_instant_lies_within_the_step(target, score):
    def closeness(lower, upper):
        return np.minimum(lower[0] - target, target - upper[0])

    assert score - 1e-5 < curve([0], [1], [0]).at_best(closeness, zooms=10)[0] <= score


CASES = {
    "moving": {"move": 1.0},
    "turning": {"turn": 1.0, "width": 1.0},
    "bulging": {"bulge": 1.0},
    "spreading": {"error": 1.0},
    "all": {"move": 0.3, "turn": 0.3, "width": 0.3, "bulge": 0.3, "error": 0.1},
    "far": {"move": 1e-3, "offset": 1e6},
    "long": {"move": 1e6},
    "swelling": {"bulge": 1e6},
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(
    "expressions", [(0.3 * x - 0.7 * y, x - y), (x * y, x**2, sp.Abs(x - y))], ids=["linear", "curved"]
)
def test_features_are_bounded_at_every_instant(rng, expressions, case):
    size = dict.fromkeys(("move", "turn", "width", "bulge", "error", "offset"), 0.0) | CASES[case]
    features, cells = compile_expressions(expressions, SYMBOLS, "f"), 3
    centre = size["offset"] + 0.1 * rng.normal(size=(2, cells))
    before = Zonotopes.of_boxes(centre - size["width"], centre + size["width"], np.arange(2))
    line = Linearization(
        before.centre + size["move"] * rng.normal(size=(2, cells)),
        np.eye(2) + size["turn"] * rng.normal(size=(cells, 2, 2)),
        np.full((2, cells), size["error"]),
        np.zeros((cells, 2, 2)),
    )
    after = before.mapped(line, 0, 2, order=100)
    least, most = np.sort(size["bulge"] * rng.normal(size=(2, 2, cells)), axis=0)
    segment, _ = segment_between(before, after, np.stack([-least, most]), features)
    for cell, signs in product(range(cells), product((-1, 1), repeat=2)):
        start = exact(centre[:, cell] + size["width"] * np.array(signs))
        move = start - exact(before.centre[:, cell])
        end = exact(line.centre[:, cell]) + exact(line.jacobian[cell]) @ move + exact(size["error"]) * signs
        bulge = exact(np.where(np.array(signs) > 0, most[:, cell], least[:, cell]))
        bounds = [exact(part[:, :, cell]) for part in (segment.start, segment.end, segment.bulge)]
        for s in (Fraction(k, 4) for k in range(5)):
            state = parabola(start, end, bulge, s)
            values = np.concatenate([state, trace(features, state)[features.outputs]])
            assert np.all(np.stack([-values, values]) <= parabola(*bounds, s))
