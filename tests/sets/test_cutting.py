"""Cutting and splitting lose no point, rounding included."""

import numpy as np
import pytest

from overtpoly._sets.batches import assembled, concatenated
from overtpoly._sets.cutting import clipped, cut, halved, reoriented
from tests.exact import exact
from tests.sets.examples import holds, holds_nearly, points_of, random_sets

SCALES = [(0.0, 1.0), (1e6, 1e-6), (1.0, 1e-13)]


@pytest.mark.parametrize(("offset", "size"), SCALES)
@pytest.mark.parametrize("count", [1, 2, 6])
def test_a_strip_through_a_point_keeps_it(rng, count, offset, size):
    sets = random_sets(rng, 2, count, 12, offset=offset, size=size)
    for _ in range(4):
        points = [next(points_of(rng, sets, cell, 1)) for cell in range(12)]
        normal = rng.normal(size=(2, 12)) * (rng.random((2, 12)) < 0.8)
        level = np.array([float(exact(a) @ x) for a, x in zip(normal.T, points, strict=True)])
        low, high = np.nextafter(level, -np.inf), np.nextafter(level, np.inf)
        for limits in ((low, high), (low, np.full(12, np.inf)), (np.full(12, -np.inf), high)):
            after, occupied = cut(sets, normal, *limits)
            assert occupied.all()
            assert all(holds(after, cell, point) for cell, point in enumerate(points))


def test_a_cut_keeps_its_side_in_many_dimensions(rng):
    sets, normal = random_sets(rng, 5, 9, 6), rng.normal(size=(5, 6))
    level = (normal * sets.centre).sum(axis=0)
    after, _ = cut(sets, normal, level, np.full(6, np.inf))
    for cell in range(6):
        kept = [x for x in points_of(rng, sets, cell, 12) if exact(normal[:, cell]) @ x >= level[cell]]
        assert kept and all(holds_nearly(after, cell, x) for x in kept)
    along = [np.abs(np.einsum("nc,cng->cg", normal, s.generators)).sum(axis=1) for s in (after, sets)]
    assert np.all(along[0] < 0.7 * along[1])


def test_a_strip_that_misses_the_set_leaves_nothing(rng):
    sets, normal = random_sets(rng, 3, 5, 8), rng.normal(size=(3, 8))
    reach = np.abs(np.einsum("nc,cng->cg", normal, sets.generators)).sum(axis=1) + (
        np.abs(normal) * sets.dust
    ).sum(axis=0)
    top, free = (normal * sets.centre).sum(axis=0) + reach, np.full(8, np.inf)
    assert not cut(sets, normal, top + 1e-9, free)[1].any()
    assert cut(sets, normal, top - 1e-9, free)[1].all()
    assert cut(sets, normal, free * np.nan, free * np.nan)[1].all()


@pytest.mark.parametrize(("offset", "size"), SCALES)
@pytest.mark.parametrize("count", [1, 2, 7])
def test_the_halves_cover_the_set(rng, count, offset, size):
    sets = random_sets(rng, 2, count, 6, offset=offset, size=size)
    halves, parents = halved(reoriented(sets, np.ones(2)), np.ones(2), rng.random((6, 2)))
    for cell in range(6):
        for point in points_of(rng, sets, cell, 12):
            assert any(holds(halves, half, point) for half in np.flatnonzero(parents == cell))


def test_a_parallelogram_is_halved_exactly_along_the_blamed_edge():
    edges, free = np.array([[[2.0, 1.0], [0.0, 1.0]]]), np.full((2, 1), np.inf)
    halves, _ = halved(
        assembled(np.zeros((2, 1)), edges, np.zeros((2, 1)), -free, free, 2), np.ones(2), np.array([[0.0, 1]])
    )
    np.testing.assert_allclose(halves.centre, [[-0.5, 0.5], [-0.5, 0.5]])
    np.testing.assert_allclose(halves.radius, [[2.5, 2.5], [0.5, 0.5]])


def test_a_zonotope_is_cut_to_a_much_narrower_box(rng):
    wide = random_sets(rng, 2, 5, 8)
    lower, upper = wide.lower.copy(), wide.upper.copy()
    lower[0], upper[0] = wide.centre[0], wide.centre[0] + 0.6 * wide.radius[0]
    sets = assembled(wide.centre, wide.generators, wide.dust, lower, upper, 0)
    after, occupied = clipped(sets)
    assert occupied.all()
    assert np.all(after.radius[0] < 0.45 * sets.radius[0])
    for cell in range(8):
        assert all(holds(after, cell, x) for x in points_of(rng, wide, cell, 30) if holds(sets, cell, x))


def test_a_box_that_misses_a_thin_zonotope_leaves_nothing():
    lower, upper = np.array([[0.5], [-1.0]]), np.array([[1.0], [-0.5]])
    diagonal = assembled(np.zeros((2, 1)), np.ones((1, 2, 1)), np.zeros((2, 1)), lower, upper, 0)
    assert not clipped(diagonal)[1].any()


def test_batches_are_joined_whatever_their_orders(rng):
    parts = [random_sets(rng, 2, count, 2) for count in (1, 4)]
    joined = concatenated(parts)
    for place, (part, cell) in enumerate((part, cell) for part in parts for cell in range(2)):
        assert all(holds(joined, place, x) for x in points_of(rng, part, cell, 5))


def test_a_zonotope_that_is_cut_to_its_box_keeps_the_faces():
    lower, upper = np.array([[0.25], [-1.0]]), np.array([[0.5], [1.0]])
    after, _ = clipped(assembled(np.zeros((2, 1)), np.eye(2)[None], np.zeros((2, 1)), lower, upper, 0))
    assert holds(after, 0, exact(lower[:, 0])) and holds(after, 0, exact(upper[:, 0]))
