"""Every point of a set is in a piece whose line gives the graph's value there."""

import numpy as np
import pytest
import sympy as sp

import overtpoly as op
from overtpoly._graph.expressions import compile_expressions, real_symbols
from overtpoly._sets.zonotopes import Zonotopes
from overtpoly._step import branching
from overtpoly._step.branching import branched, range_of
from tests.exact import exact
from tests.sets.examples import holds

x, y = real_symbols("xy")
GRAPHS = {
    "sign": [sp.sign(x), y],
    "oblique": [sp.Piecewise((x + 3, x + 2 * y > 0.5), (y - x, True)), sp.Heaviside(y - x)],
    "curved": [sp.Piecewise((5, sp.sin(3 * x) + y**2 <= 0.5), (x * y, True)), x],
    "floor": [sp.floor(2 * x + y), sp.Mod(y, 0.75)],
    "fine floor": [sp.floor(40 * x), sp.sign(y)],
    "equal": [sp.Piecewise((7, sp.Eq(x, 0.5)), (x, True)), y],
    "argmax": [op.argmax([x, y, 0.25, -x - y]), op.select(op.argmin([x, y]), [x + 10, y**2])],
    "guarded root": [sp.Piecewise((sp.sqrt(x), x >= 0), (-1, True)), y],
}
POINTS = np.array(np.meshgrid(*[np.linspace(-1, 1, 9)] * 2)).reshape(2, -1)  # many are exactly on a jump


def square():
    return Zonotopes.of_boxes(-np.ones((2, 1)), np.ones((2, 1)), np.arange(2))


def assert_covered(graph, found, points):
    line, sets = found.line, found.sets
    for point, value in zip(points.T, graph.evaluate(points).T, strict=True):
        predicted = line.centre + np.einsum("coi,ic->oc", line.jacobian, point[:, None] - sets.centre)
        fits = (np.abs(predicted - value[:, None]) <= line.error + 1e-12).all(axis=0)
        fits &= ((line.lower - 1e-12 <= value[:, None]) & (value[:, None] <= line.upper + 1e-12)).all(axis=0)
        assert any(holds(sets, piece, exact(point)) for piece in np.flatnonzero(fits)), point


@pytest.mark.parametrize("most", [1, 2, 64])
@pytest.mark.parametrize("name", GRAPHS)
def test_each_point_has_its_piece(name, most, monkeypatch):
    if name == "guarded root" and most == 1:
        pytest.skip("intervals alone cannot tell that the root is defined")
    monkeypatch.setattr(branching, "_MOST_PIECES", most)
    graph = compile_expressions(GRAPHS[name], [x, y], name)
    assert_covered(graph, branched(graph, square()), POINTS)
    bounds, values = range_of(graph, square()), graph.evaluate(POINTS)
    assert np.all((bounds.lower <= values) & (values <= bounds.upper))


@pytest.mark.parametrize("name", GRAPHS)
def test_a_point_on_a_jump_takes_its_own_side(name):
    graph = compile_expressions(GRAPHS[name], [x, y], name)
    found = branched(graph, Zonotopes.of_boxes(POINTS, POINTS, np.arange(0)))
    assert_covered(graph, found, POINTS)
    assert set(found.parents) == set(range(POINTS.shape[1]))


def test_many_options_are_told_apart_by_their_ranges(monkeypatch):
    monkeypatch.setattr(branching, "_MOST_COMPARED", 2)
    graph = compile_expressions([op.argmax([x, y, -5]), y], [x, y], "many")
    found = branched(graph, square())
    assert_covered(graph, found, POINTS)
    assert sorted(found.line.centre[0]) == [0, 1]


def test_each_side_is_cut_to_its_guard():
    found = branched(compile_expressions([sp.Heaviside(x - 0.5, 0)], [x, y], "step"), square())
    order = np.argsort(found.line.centre[0])
    np.testing.assert_allclose(
        [found.sets.lower[0, order], found.sets.upper[0, order]], [[-1, 0.5], [0.5, 1]]
    )
    np.testing.assert_allclose(found.sets.radius[0, order], [0.75, 0.25])


def test_a_bad_index_is_a_fault_and_has_no_bounds():
    graph = compile_expressions([op.select(sp.floor(2 * x + 1), [1, 2])], [x, y], "pick")
    bounds = range_of(graph, square())
    assert np.isnan(bounds.upper).all() and "index" in bounds.fault.message


def test_a_set_whose_sides_are_too_many_to_follow_keeps_its_piece():
    graph = compile_expressions([sp.floor(40 * x), y], [x, y], "stairs")
    sets = Zonotopes.of_boxes(np.zeros((2, 2)), np.array([[0.01, 1], [1, 1]]), np.arange(2))
    assert set(branched(graph, sets).parents) == {0, 1}


def test_an_option_that_barely_wins_is_followed():
    graph = compile_expressions([op.argmax([x, y - 1.9375]), y], [x, y], "close")
    assert_covered(graph, branched(graph, square()), POINTS)


@pytest.mark.parametrize("level", [0.05, 0.9])
def test_a_cut_allows_for_the_error_of_a_curved_guard(level):
    graph = compile_expressions([sp.Heaviside(x**2 + y - level), y], [x, y], "bowl")
    assert_covered(graph, branched(graph, square()), POINTS)
