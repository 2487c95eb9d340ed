"""The paper's worked examples and definitions."""

import numpy as np
import pytest
import sympy as sp

from overtpoly import BoundingSet, Grid
from tests.enclosures.invariant import assert_encloses

x1, x2, x3, x4 = sp.symbols("x1:5", real=True)
SQUARE = Grid({"x1": [-5, 5], "x2": [-5, 5]})
CUBE = BoundingSet(SQUARE, np.full((2, 2), -5), np.full((2, 2), 5))


def test_the_cube_is_two_prisms_and_encloses_the_running_example():
    assert len(SQUARE.simplices) == 2
    assert_encloses(CUBE, x2 * sp.cos(x1))


def test_the_lifted_cube_is_a_hypercube():
    lifted = CUBE.lift(Grid({**SQUARE.axes, "x3": [-5, 5]}))
    assert lifted.grid.shape == (2, 2, 2)
    assert (np.abs(lifted.grid.vertices) == 5).all()
    assert (lifted.lower == -5).all() and (lifted.upper == 5).all()


def test_a_lifted_set_encloses_the_lifted_function():
    bounds = BoundingSet.enclose(x4 * sp.cos(x3), Grid({"x3": [-5, 5], "x4": [-5, 5]}))
    lifted = bounds.lift(Grid({f"x{k}": [-5, 5] for k in range(1, 5)}))
    assert list(lifted.grid.axes) == ["x1", "x2", "x3", "x4"]
    assert (lifted.upper == bounds.upper).all()
    assert_encloses(lifted, x4 * sp.cos(x3))


def test_interpolating_the_cube_at_the_origin_adds_five_points():
    finer = CUBE.interpolate({"x1": 0, "x2": 0})
    added = set(map(tuple, finer.grid.vertices)) - set(map(tuple, SQUARE.vertices))
    assert added == {(-5, 0), (0, 0), (5, 0), (0, -5), (0, 5)}
    assert finer.evaluate({"x1": -5, "x2": 0}) == (-5, 5)
    assert (finer.lower == -5).all() and (finer.upper == 5).all()


def test_linear_composition_acts_vertex_by_vertex():
    grid = Grid({"x1": [0, 1]})
    f, g = BoundingSet(grid, [1, 2], [3, 5]), BoundingSet(grid, [-1, 0], [0, 4])
    assert ((f + g).lower.tolist(), (f + g).upper.tolist()) == ([0, 2], [3, 9])
    assert ((f - g).lower.tolist(), (f - g).upper.tolist()) == ([1, -2], [4, 5])


def test_the_interval_rule_takes_the_weakest_cell_at_each_vertex():
    grid = Grid({"x1": [0, 1, 2]})
    f, g = BoundingSet(grid, [1, 2, 3], [2, 3, 4]), BoundingSet(grid, [-1, 1, 2], [0, 2, 5])
    product = f.multiply(g, rule="interval")  # the cells give [1, 3] * [-1, 2] and [2, 4] * [1, 5]
    assert product.lower == pytest.approx([-3, -3, 2])
    assert product.upper == pytest.approx([6, 20, 20])


def test_mccormick_on_the_unit_square_uses_one_plane_for_the_whole_cell():
    product = BoundingSet.enclose(x1 * x2, Grid({"x1": [0, 1], "x2": [0, 1]}))
    assert product.evaluate({"x1": 0.5, "x2": 0.5}) == pytest.approx((0, 0.5))
    assert (product.lower.min(), product.upper.max()) == pytest.approx((0, 1))
    assert_encloses(product, x1 * x2)


@pytest.mark.parametrize("rule", ["interval", "mccormick"])
def test_bound_lift_and_compose_enclose_the_unicycle_term(rule):
    wave = BoundingSet.enclose(sp.cos(x3), Grid({"x3": [-3, 3]}))
    speed = BoundingSet.enclose(x4, Grid({"x4": [-1, 0.5, 2]}))
    product = speed.multiply(wave, rule=rule)
    assert product.grid == Grid({**speed.grid.axes, **wave.grid.axes})
    assert_encloses(product, x4 * sp.cos(x3))
