"""Each allowance for rounding, held to its own claim in fractions, with no other to cover for it."""

import numpy as np
import pytest

from overtpoly._sets import cutting
from overtpoly._sets.batches import assembled, ranges
from overtpoly._sets.linear import Linearization
from overtpoly._sets.merging import merged
from overtpoly._sets.zonotopes import framed
from tests.exact import exact, within
from tests.sets.examples import holds

CELLS = 60


def bare(centre, generators, dust=0.0, axes=0):
    free = np.full_like(centre, np.inf)
    return assembled(centre, generators, np.zeros_like(centre) + dust, -free, free, axes)


def below(values):
    """The greatest floats that are not above some fractions."""
    nearest = values.astype(float)
    return np.where(exact(nearest) > values, np.nextafter(nearest, -np.inf), nearest)


@pytest.mark.parametrize("axes", [0, 5])
def test_an_assembled_set_is_measured_outward(rng, axes):
    sets = bare(1e3 * rng.normal(size=(1, CELLS)), rng.normal(size=(CELLS, 1, 5)), axes=axes)
    sizes, centre = np.abs(exact(sets.generators)), exact(sets.centre)
    assert within(0, sizes[:, :, axes:].sum(axis=2).T, sets.slack)
    assert within(0, radius := sizes.sum(axis=2).T, sets.radius)
    assert within(sets.lower, centre - radius, sets.upper) and within(sets.lower, centre + radius, sets.upper)


def test_a_range_is_rounded_outward(rng):
    centre, error, zero = 1e3 * rng.normal(size=(1, CELLS)), rng.random((1, CELLS)), np.zeros((CELLS, 1, 1))
    low, high = ranges(Linearization(centre, zero, error, zero), bare(0 * centre, zero))
    assert within(low, exact(centre) + exact(error) * [[-1], [1]], high)


@pytest.mark.parametrize("side", [-1, 1])
def test_a_box_keeps_the_corner_that_a_strip_touches(rng, side):
    lower, normal = rng.normal(size=(3, CELLS)), rng.random((3, CELLS))
    corner, free = lower + (side > 0), np.full(CELLS, np.inf)
    limit = side * below(side * (exact(normal) * exact(corner)).sum(axis=0))
    limit = side * (side * limit - 0.3 * normal[0])
    low, high = cutting._boxes_within(
        lower, lower + 1, normal, *((limit, free) if side > 0 else (-free, limit))
    )
    end = (exact(limit) - (exact(normal) * exact(corner))[1:].sum(axis=0)) / exact(normal[0])
    assert within(low[0], end, high[0])


@pytest.mark.parametrize("offset", [0.0, 1e6])
def test_a_cut_keeps_the_vertex_that_it_touches(rng, offset):
    sets = bare(offset * rng.normal(size=(2, CELLS)), rng.normal(size=(CELLS, 2, 3)))
    normal = rng.normal(size=(2, CELLS))
    signs = np.sign(np.einsum("nc,cng->cg", normal, sets.generators))
    vertices = exact(sets.centre) + (exact(sets.generators) * exact(signs)[:, None]).sum(axis=2).T
    after, occupied = cutting.cut(sets, normal, below((exact(normal) * vertices).sum(axis=0)), np.inf)
    assert occupied.all() and all(holds(after, cell, vertices[:, cell]) for cell in range(CELLS))


@pytest.mark.parametrize("side", [-1, 1])
@pytest.mark.parametrize("offset", [0.0, 1e6])
@pytest.mark.parametrize("inward", [0.0, 0.37])
def test_a_limit_on_the_coefficients_keeps_the_point_that_attains_it(rng, side, offset, inward):
    # The first generator is the only one that moves the first state, and has a small weight.
    generators = np.zeros((CELLS, 2, 12))
    generators[:, 0, 0], generators[:, 1, 1] = 1 + rng.random((2, CELLS))
    sets, weights = bare(offset * rng.normal(size=(2, CELLS)), generators), rng.random((CELLS, 12))
    weights[:, 0] *= 1e-4
    e = exact(np.full((CELLS, 12), side))
    limit = side * below(side * (exact(weights) * e).sum(axis=1) - exact(inward * weights[:, 0]))
    e[:, 0] = (exact(limit) - (exact(weights) * e)[:, 1:].sum(axis=1)) / exact(weights[:, 0])
    free = np.full(CELLS, np.inf)
    limits = (limit, free) if side > 0 else (-free, limit)
    after, occupied = cutting._restricted(sets, weights, *limits, sets.lower, sets.upper)
    points = exact(sets.centre) + (exact(generators) * e[:, None]).sum(axis=2).T
    assert occupied.all() and all(holds(after, cell, points[:, cell]) for cell in range(0, CELLS, 2))


@pytest.mark.parametrize("inverted", [True, False])
def test_a_merge_keeps_the_corners_of_its_boxes(rng, monkeypatch, inverted):
    if not inverted:
        monkeypatch.setattr(np.linalg, "inv", np.zeros_like)
    lower = rng.normal(size=(2, CELLS // 2))
    lower = np.hstack([lower, -lower]) if not inverted else np.hstack([lower, lower + 1e-3])
    sets = bare(lower, rng.random((CELLS, 2, 1)) * np.eye(2), rng.random((2, CELLS)) * (not inverted))
    groups = np.arange(CELLS) % (CELLS // 2)
    unions = merged(sets, groups, np.ones(2))
    reach = np.abs(exact(sets.generators)).sum(axis=2).T + exact(sets.dust)
    for sign in (-1, 1):
        corners = exact(sets.centre) + sign * reach
        assert all(holds(unions, group, corners[:, cell]) for cell, group in enumerate(groups))


def test_a_frame_holds_its_generators_as_they_are_rounded(rng):
    generators, scale = rng.normal(size=(CELLS, 2, 4)), 1 + rng.random((CELLS, 2, 1))
    frame, weights, residual = framed(generators, scale, np.tile(np.eye(2), (CELLS, 1, 1)))
    missed = [
        np.abs(exact(g) - exact(f) @ exact(w)).sum(axis=1)
        for g, f, w in zip(generators, frame, weights, strict=True)
    ]
    assert within(0, np.array(missed), residual)


def test_a_shear_along_a_light_generator_keeps_the_ends_of_a_thin_strip(rng):
    generators, weights = np.zeros((CELLS, 2, 2)), 1 + rng.random((CELLS, 2))
    generators[:, 0, 0], weights[:, 0] = 1.0, 1e-6 * weights[:, 0]
    sets, level = bare(np.zeros((2, CELLS)), generators), 0.9 * rng.random(CELLS)
    after, _ = cutting._restricted(sets, weights, level, level, sets.lower, sets.upper)
    assert all(holds(after, cell, exact([end, 0])) for cell in range(CELLS) for end in (-1, 1))


def test_a_shear_keeps_each_point_at_its_own_coefficients(rng, monkeypatch):
    # Near a vertex the strip is far smaller than the sums that place it.
    sets = bare(np.zeros((2, CELLS)), np.tile(np.eye(2), (CELLS, 1, 1)))
    weights = (1 + rng.random((CELLS, 2))) * [1, 1e-6]
    level = weights[:, 0] - 2 * weights[:, 1]
    after, _ = cutting._restricted(sets, weights, level, level, sets.lower, sets.upper)
    monkeypatch.setattr(cutting, "_WORTH_A_SHEAR", 0.0)
    before, _ = cutting._restricted(sets, weights, level, level, sets.lower, sets.upper)
    point = np.array([exact(level) / exact(weights[:, 0]), exact(0 * level)])
    e = (point - exact(before.centre)).T / exact(before.generators.sum(axis=2))
    apart = point - exact(after.centre) - (exact(after.generators[:, :, :2]) * e[:, None]).sum(axis=2).T
    assert within(0, abs(apart), exact(after.dust) + abs(exact(after.generators[:, :, 2].T)))
