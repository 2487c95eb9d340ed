"""A raster holds a box exactly when its marked cells cover it."""

import pickle

import numpy as np
import pytest

from overtpoly._sets.raster import Raster


def random_raster(rng, n):
    edges = {axis: np.cumsum(rng.integers(1, 3, size=6)).astype(float) for axis in range(1, n)}
    grid = Raster.blank(np.zeros(n), np.full(n, 9.0), edges)
    return Raster(grid.lower, grid.upper, grid.axes, grid.edges, np.array(rng.random(grid.marks.shape) < 0.9))


def random_boxes(rng, n, count):
    """With corners on the edges, and between them."""
    lower = rng.integers(0, 20, size=(n, count)) / 2
    return lower, lower + rng.integers(1, 6, size=(n, count)) / 2


def covers(lower, upper, box_lower, box_upper):
    """Whether boxes cover one box, by the centre of each of its half-unit cubes."""
    sides = (np.arange(low + 0.25, high, 0.5) for low, high in zip(box_lower, box_upper, strict=True))
    points = np.array(np.meshgrid(*sides)).reshape(len(lower), -1, 1)
    return ((lower[:, None] <= points) & (points <= upper[:, None])).all(axis=0).any(axis=1).all()


@pytest.mark.parametrize("n", [2, 3, 4])
def test_it_holds_the_boxes_that_its_cells_cover(n):
    rng = np.random.default_rng(n)
    raster, (lower, upper) = random_raster(rng, n), random_boxes(rng, n, 400)
    expected = [covers(*raster.cells(), low, high) for low, high in zip(lower.T, upper.T, strict=True)]
    assert 10 < sum(expected) < 390
    assert raster.holds(lower, upper).tolist() == expected
    assert pickle.loads(pickle.dumps(raster)).holds(lower, upper).tolist() == expected


def test_one_ulp_or_nan_is_outside():
    edges = np.array([0.0, 1.0, 2.0, 3.0])
    raster = Raster.blank(np.zeros(1), np.ones(1), {0: edges}).around(np.array([[1.5]]), np.array([[3.0]]))
    lower = np.array([[1.0, np.nextafter(1, 0), 1.0, np.nan, 1.0, 3.0]])
    upper = np.array([[3.0, 2.0, np.nextafter(3, 4), 2.0, np.nan, 3.0]])
    assert raster.holds(lower, upper).tolist() == [True, False, False, False, False, True]


def test_a_box_is_a_raster_with_one_cell():
    box = Raster(np.array([0.0, -np.inf]), np.array([1.0, np.inf]))
    assert box.holds(np.array([[0.0, -0.1], [-1e9, 0]]), np.array([[1.0, 1], [np.inf, 0]])).tolist() == [1, 0]
    assert np.array_equal(box.cells(), [[[0], [-np.inf]], [[1], [np.inf]]])


@pytest.mark.parametrize("n", [1, 2, 3])
def test_marking_goes_outward_or_inward(n):
    rng = np.random.default_rng(n)
    shape = random_raster(rng, n)
    blank = Raster.blank(np.full(n, 2.0), np.full(n, 3.0), dict(zip(shape.axes, shape.edges, strict=True)))
    lower, upper = random_boxes(rng, n, 60)
    upper += 2
    low, high = blank.cells(~blank.marks)
    inside = (
        ((lower[:, None] <= low[..., None]) & (high[..., None] <= upper[:, None])).all(axis=0).any(axis=1)
    )
    assert blank.within(lower, upper).marks.ravel().tolist() == inside.tolist()
    lower, upper = (np.clip(side, blank.lower[:, None], blank.upper[:, None]) for side in (lower, upper))
    assert blank.around(lower[:, :3], upper[:, :3]).holds(lower[:, :3], upper[:, :3]).all()


def test_a_point_on_an_edge_needs_a_cell():
    grid = Raster.blank(np.zeros(1), np.ones(1), {0: np.arange(4.0)})
    assert grid.lacking(np.ones((1, 1)), np.ones((1, 1))).tolist() == [1]
