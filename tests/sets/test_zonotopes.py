"""One convex set contains another only if it reaches as far in each direction; here that is exact."""

from dataclasses import replace

import numpy as np
import pytest

from overtpoly._arrays import EPS
from overtpoly._sets.linear import Linearization
from overtpoly._sets.zonotopes import Zonotopes
from tests.exact import exact, within

CELLS = 6


def line_of(jacobian, error=0.0, centre=0.0):
    zero = np.zeros(jacobian.shape[1::-1])
    return Linearization(zero + centre, jacobian, zero + error, zero)


def reach(sets, cell, directions):
    """How far a cell's zonotope goes from its centre, along rows of fractions."""
    spans = np.abs(directions @ exact(sets.generators[cell])).sum(axis=1)
    return spans + np.abs(directions) @ exact(sets.dust[:, cell])


def directions(rng, n):
    return exact(np.vstack([np.eye(n), rng.integers(-3, 4, (5, n))]))


def example(rng, n=3, steps=2, error=0.1):
    lower = rng.normal(size=(n, CELLS))
    sets = Zonotopes.of_boxes(lower, lower + rng.random((n, CELLS)), np.arange(n))
    for _ in range(steps):
        line = line_of(rng.normal(size=(CELLS, n, n)), error * rng.random((n, CELLS)), lower)
        sets = sets.mapped(line, 0, n, order=1000)
    return sets


def assert_measured(sets):
    for cell in range(len(sets.generators)):
        sizes, dust = np.abs(exact(sets.generators[cell])), exact(sets.dust[:, cell])
        assert within(0, sizes[:, sets.axes :].sum(axis=1) + dust, sets.slack[:, cell])
        assert within(0, sizes.sum(axis=1) + dust, sets.radius[:, cell])


def test_boxes_are_contained_and_points_stay_points(rng):
    lower = 1e6 * rng.normal(size=(2, 20))
    upper = lower + [[1e-3], [0]] * rng.random((2, 20))
    sets = Zonotopes.of_boxes(lower, upper, np.array([0]))
    for end in (lower, upper):
        assert within(0, np.abs(exact(end) - exact(sets.centre)), np.abs(sets.generators).sum(axis=2).T)
    assert not sets.radius[1].any()


@pytest.mark.parametrize("earlier", [0.0, 1e-8, 0.1], ids=["clean", "dusty", "rough"])
@pytest.mark.parametrize("error", [0.0, 1e-8, 0.1, 1e5])
def test_an_image_contains_the_exact_one(rng, earlier, error):
    sets = example(rng, error=earlier)
    line = line_of(rng.normal(size=(CELLS, 3, 3)), error * rng.random((3, CELLS)), 1e6)
    extra = rng.normal(size=(CELLS, 3, 2))
    image = sets.mapped(line, 0, 3, order=1000, extra=extra)
    assert_measured(image)
    for cell in range(CELLS):
        along = directions(rng, 3)
        real = reach(sets, cell, along @ exact(line.jacobian[cell]))
        real += np.abs(along) @ exact(line.error[:, cell]) + np.abs(along @ exact(extra[cell])).sum(axis=1)
        found = reach(image, cell, along)
        assert np.all(real <= found)
        assert np.all(found <= real * (1 + 1e-6))
        assert within(image.lower[:, cell], 10**6 + np.array([[-1], [1]]) * real[:3], image.upper[:, cell])


def test_underflow_is_covered():
    sets = Zonotopes.of_boxes(np.full((1, 1), -1e-200), np.full((1, 1), 1e-200), np.arange(1))
    assert sets.mapped(line_of(np.full((1, 1, 1), 1e-200)), 0, 1, order=10).radius > 0


def test_appended_outputs_share_generators_with_their_inputs(rng):
    sets = example(rng)
    both = sets.mapped(line_of(np.eye(3)[None, :1].repeat(CELLS, axis=0)), 3, 4, order=1000)
    np.testing.assert_array_equal(both.vectors[:, :3], sets.vectors)
    assert both.support(np.tile([1.0, 0, 0, -1], (CELLS, 1, 1))).max() < 1e-12


def test_interval_bounds_cut_the_hull(rng):
    line = line_of(rng.normal(size=(CELLS, 3, 3)), error=1.0)
    image = example(rng).mapped(replace(line, lower=line.centre, upper=line.centre + 1e3), 0, 3, order=1000)
    assert not image.lower.any()
    np.testing.assert_allclose(image.upper, image.radius)


@pytest.mark.parametrize("error", [0.0, 1e-8, 0.1])
def test_support_is_sound_and_tight(rng, error):
    sets, jacobian = example(rng, error=error, steps=int(error > 0)), rng.normal(size=(CELLS, 4, 2))
    found = sets.support(jacobian)
    for cell in range(CELLS):
        real = reach(sets, cell, exact(np.pad(jacobian[cell], ((0, 0), (0, 1)))))
        assert within(found[:, cell] * (1 - 1e-12), real, found[:, cell])


def test_support_covers_small_generators_that_a_sum_loses():
    # These are the terms that a pairwise sum, unrolled by eight, adds directly to the first.
    extra = np.zeros((1, 1, 1 << 14))
    extra[..., [*range(8, 128, 8), *2 ** np.arange(14)]] = 0.49 * EPS
    extra[..., 0] = 1.0
    sets = Zonotopes(extra, 0, np.array([0, 0, -2, 2, 1.001, 1.001])[:, None, None])
    assert exact(extra[extra > 0]).sum() <= sets.support(np.ones((1, 1, 1))).item()


@pytest.mark.parametrize("options", [{}, {"deep": True}, {"whole": True}])
@pytest.mark.parametrize(("steps", "error"), [(2, 1e-8), (2, 0.1), (12, 1e3)])
def test_a_domain_contains_its_zonotope(rng, options, steps, error):
    sets = example(rng, steps=steps, error=error)
    domain = sets.domain(**options)
    domain = domain.without_slack() if domain.deep else domain
    np.testing.assert_array_equal(domain.generators[:3].T, sets.generators[:, :, :3])
    for cell in range(CELLS):
        along = directions(rng, 3)
        found = np.abs(along @ exact(domain.generators[:, :, cell].T)).sum(axis=1)
        assert np.all(reach(sets, cell, along) <= found + np.abs(along) @ exact(domain.slack[:, cell]))


@pytest.mark.parametrize("shape", ["round", "needle", "aligned", "scaled"])
def test_merging_generators_only_grows_the_set(rng, shape):
    extra = rng.normal(size=(CELLS, 3, 40))
    if shape == "needle":
        extra = rng.normal(size=(CELLS, 3, 1)) * extra[:, :1]
    elif shape == "aligned":
        extra = extra * (np.arange(40) % 3 == np.arange(3)[:, None])
    elif shape == "scaled":
        extra = extra * np.array([1e-10, 1, 1e10])[:, None]
    sets, line = example(rng, steps=0), line_of(np.zeros((CELLS, 3, 3)))
    full, merged = (sets.mapped(line, 0, 3, order=order, extra=extra) for order in (1000, 4))
    assert merged.generators.shape[2] < 15
    assert_measured(merged)
    for cell in range(CELLS):
        # The direction across a needle is the one in which rounding alone decides.
        first = exact(extra[cell, :, 0])
        along = np.vstack([directions(rng, 3), [first[1], -first[0], 0]])
        assert np.all(reach(full, cell, along) <= reach(merged, cell, along))
    assert np.all(merged.radius < (1.001 if shape in ("needle", "aligned") else 2) * full.radius)


def test_merging_is_sound_with_wrong_eigenvectors(rng, monkeypatch):
    monkeypatch.setattr(np.linalg, "eigh", lambda matrices: (None, np.full_like(matrices, 0.3)))
    sets, line = example(rng, steps=6), line_of(np.tile(np.eye(3), (CELLS, 1, 1)))
    merged, along = sets.mapped(line, 0, 3, order=4), directions(rng, 3)
    assert all(np.all(reach(sets, cell, along) <= reach(merged, cell, along)) for cell in range(CELLS))


def test_merging_keeps_the_sides(rng):
    sets = example(rng, steps=5)
    merged = sets.mapped(line_of(np.tile(np.eye(3), (CELLS, 1, 1))), 0, 3, order=4)
    np.testing.assert_array_equal(merged.generators[:, :, :3], sets.generators[:, :, :3])


@pytest.mark.parametrize("order", [4, 1000])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_cell_without_a_finite_error_has_no_finite_bounds(rng, bad, order):
    error = np.where(np.arange(CELLS) == 1, bad, 0.1)
    image = example(rng).mapped(line_of(rng.normal(size=(CELLS, 3, 3)), error), 0, 3, order=order)
    for part in (image.lower, image.upper, image.radius):
        np.testing.assert_array_equal(np.isfinite(part), np.isfinite(error + 0 * image.centre))
