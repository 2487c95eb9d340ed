"""A merge loses no point, and the clusters are those that a reader would draw."""

import numpy as np
import pytest

from overtpoly._sets.clustering import Limit, clustered
from overtpoly._sets.merging import merged
from overtpoly._sets.zonotopes import Zonotopes
from tests.sets.examples import holds, holds_nearly, points_of, random_sets
from tests.sets.test_rounding import bare


@pytest.mark.parametrize(("offset", "size"), [(0.0, 1.0), (1e6, 1e-6), (1.0, 1e-14)])
@pytest.mark.parametrize("count", [1, 2, 6])
def test_a_group_holds_every_point_of_its_sets(rng, count, offset, size):
    sets = random_sets(rng, 2, count, 12, offset=offset, size=size)
    groups = rng.permutation([0, 1, 2, 3, 3, 4, 4, 5, 5, 5, 5, 5])
    unions = merged(sets, groups, np.array([1.0, 30.0]))
    for cell, group in enumerate(groups):
        assert all(holds(unions, group, x) for x in points_of(rng, sets, cell, 12))


def test_the_same_in_many_dimensions_and_with_axes(rng):
    sets, groups = random_sets(rng, 5, 8, 6, axes=3), np.arange(6) % 2
    unions = merged(sets, groups, np.ones(5))
    assert unions.axes == 3
    assert all(
        holds_nearly(unions, g, x) for cell, g in enumerate(groups) for x in points_of(rng, sets, cell, 6)
    )


def boxes(*corners):
    lower = np.array(corners, dtype=float).T
    return Zonotopes.of_boxes(lower, lower + 1, np.arange(2))


def test_sets_along_a_diagonal_keep_its_orientation():
    union = merged(boxes(*[(k, k) for k in range(10)]), np.zeros(10, dtype=int), np.ones(2))
    assert np.abs(np.array([1, -1]) @ union.generators[0]).sum() == pytest.approx(1)


def test_near_sets_are_grouped_and_kinds_never_are():
    sets = boxes((0, 0), (1, 0), (50, 0), (50, 1))
    assert clustered(sets, np.zeros(4, dtype=int), 2, np.ones(2)).tolist() == [0, 0, 1, 1]
    assert clustered(sets, np.array([0, 1, 0, 1]), 1, np.ones(2)).tolist() == [0, 1, 0, 1]


def test_a_limit_allows_overlap_but_no_large_error():
    sets, kinds = boxes((0, 0), (0.05, 0), (5, 0), (6, 0)), np.zeros(4, dtype=int)
    curved = np.eye(2)[None].repeat(4, axis=0)
    assert clustered(sets, kinds, 1, np.ones(2), Limit(curved, 0.1, 0.0, True)).tolist() == [0, 0, 1, 2]
    assert clustered(sets, kinds, 1, np.ones(2), Limit(curved, 9.0, 0.0, True)).tolist() == [0, 0, 1, 1]


def test_huge_sets_do_not_overflow(rng):
    sets = random_sets(rng, 2, 3, 8, size=1e99)
    groups = clustered(sets, np.zeros(8, dtype=int), 2, np.full(2, 1e-100))
    assert np.isfinite(merged(sets, groups, np.ones(2)).vectors).all()


def test_a_merge_does_not_rely_on_the_inverse_of_its_frame(rng, monkeypatch):
    invert, sets = np.linalg.inv, random_sets(rng, 2, 3, 2)
    monkeypatch.setattr(np.linalg, "inv", lambda matrices: 0.5 * invert(matrices))
    union = merged(sets, np.zeros(2, dtype=int), np.ones(2))
    assert all(holds(union, 0, x) for cell in range(2) for x in points_of(rng, sets, cell, 12))


def test_needles_too_long_to_have_a_volume_are_grouped():
    sets = bare(np.arange(12.0) * [[1], [2]], np.full((12, 2, 1), 1e10))
    only = Limit(np.zeros((12, 2, 2)), 1.0, 0.0, False)
    assert clustered(sets, np.zeros(12, dtype=int), 2, np.ones(2), only).max() == 1
