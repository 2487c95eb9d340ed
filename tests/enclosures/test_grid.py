import math
import pickle

import numpy as np
import pytest
import sympy as sp

from overtpoly import Grid, OvertPolyError


def test_axes_keep_their_order_and_vertices_run_by_rows():
    grid = Grid({"y": [0, 2], sp.Symbol("x"): (-1, 0, 1)})
    assert list(grid.axes) == ["y", "x"]
    assert grid.shape == (2, 3)
    assert grid.vertices.tolist() == [[0, -1], [0, 0], [0, 1], [2, -1], [2, 0], [2, 1]]
    assert grid.cells.tolist() == [[0, 1, 3, 4], [1, 2, 4, 5]]


@pytest.mark.parametrize("dimension", [1, 2, 3, 4])
def test_simplices_tile_each_cell_in_turn(dimension):
    rng = np.random.default_rng(dimension)
    grid = Grid({f"x{k}": np.sort(rng.normal(size=2 + k % 2)) for k in range(dimension)})
    by_cell = grid.simplices.reshape(len(grid.cells), math.factorial(dimension), dimension + 1)
    for cell, simplices in zip(grid.cells, by_cell, strict=True):
        assert set(simplices.ravel()) == set(cell)
        corners = grid.vertices[simplices]
        edges = (corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)
        for point in rng.uniform(grid.vertices[cell[0]], grid.vertices[cell[-1]], (20, dimension)):
            shares = np.linalg.solve(edges, (point - corners[:, 0])[..., None])[..., 0]
            assert np.sum((shares >= 0).all(axis=1) & (shares.sum(axis=1) <= 1)) == 1


def test_an_axis_of_one_point_adds_no_dimension():
    grid = Grid({"x": [0, 1, 2], "fixed": [5]})
    assert grid.cells.tolist() == grid.simplices.tolist() == [[0, 1], [1, 2]]
    assert Grid({"fixed": [5]}).simplices.tolist() == [[0]]


def test_expansion_adds_each_coordinate_once():
    grid = Grid({"x": [-1, 1], "y": [0, 2]})
    assert grid.expand({"x": 0.5, "y": 2}) == Grid({"x": [-1, 0.5, 1], "y": [0, 2]})
    assert grid.expand({}) == grid != Grid({"y": [0, 2], "x": [-1, 1]})


def test_a_grid_cannot_be_changed_even_after_pickling():
    points = np.array([0.0, 1.0])
    original = Grid({"x": points})
    points[0] = -1
    grid = pickle.loads(pickle.dumps(original))
    assert {grid} == {original} == {Grid({"x": [0, 1]})}
    for array in (grid.axes["x"], grid.vertices, grid.cells, grid.simplices):
        assert not array.flags.writeable
    with pytest.raises(TypeError):
        grid.axes["y"] = [0, 1]
    with pytest.raises(AttributeError):
        grid.shape = (3,)


@pytest.mark.parametrize(
    ("axes", "message"),
    [
        ([[0, 1]], "must be a mapping"),
        ({}, "from 1 to 24 axes"),
        ({0: [0, 1]}, "keyed by names"),
        ({"x": [0, 1], sp.Symbol("x"): [0, 1]}, "'x' twice"),
        ({"x": []}, "Axis x.*at least one"),
        ({"x": [[0, 1]]}, "Axis x.*shape"),
        ({"x": [1, 0]}, "Axis x.*increasing"),
        ({"x": [0, 0, 1]}, "Axis x.*increasing"),
        ({"x": [0, np.nan]}, "Axis x.*nan"),
        ({"x": [0, np.inf]}, "Axis x.*inf"),
        ({"x": [-1e308, 1e308]}, "Axis x.*limit"),
        ({"x": "01"}, "Axis x.*real numbers"),
        ({f"x{k}": range(100) for k in range(12)}, "past the limit"),
    ],
)
def test_bad_axes_are_refused(axes, message):
    with pytest.raises(OvertPolyError, match=message):
        Grid(axes)


def test_too_many_simplices_are_refused_before_they_are_listed():
    with pytest.raises(OvertPolyError, match="simplices, past the limit"):
        _ = Grid({f"x{k}": [0, 1] for k in range(20)}).simplices
