"""A paved line holds on the whole zonotope, in exact arithmetic, and is close to the best there is."""

from fractions import Fraction
from itertools import product

import numpy as np
import pytest
from scipy.optimize import linprog

import overtpoly as op
from overtpoly._graph import table
from overtpoly._graph.builder import Builder
from overtpoly._sets.linear import Linearization
from overtpoly._sets.zonotopes import Zonotopes
from overtpoly._step import paving
from overtpoly._step.linearization import linearize
from tests.exact import exact, network, trace, within
from tests.small import assert_contains, runs, system

CELLS = 3


def zonotopes(generators, centre=0.0, dust=0.0):
    """From generators ``(cells, n, count)``."""
    cells, n, _ = generators.shape
    zero = np.zeros((n, cells))
    line = Linearization(zero + centre, np.zeros((cells, n, n)), zero, np.zeros((cells, n, 0)))
    sets = Zonotopes.of_boxes(zero, zero, np.arange(0)).mapped(line, 0, n, order=1000, extra=generators)
    sets.vectors[[1, 3, 4, 5]] += dust
    sets.vectors[2] -= dust
    return sets


def lines(graph, sets, tiles):
    plain = linearize(graph, sets.domain(deep=True))
    return plain, paving.paved(graph, sets, plain, tiles)[0]


def offsets(rng, sets, cell, count):
    """Points less the centre, ``(n, points)``: vertices, and points on the way to them."""
    generators = np.hstack([sets.generators[cell], np.diag(sets.dust[:, cell])])
    vertices = generators @ np.sign(generators.T @ rng.normal(size=(len(generators), count)))
    mix = rng.random(count)
    return np.hstack([vertices, mix * vertices + (1 - mix) * np.roll(vertices, 1, axis=1)])


@pytest.mark.parametrize("tiles", [32, 2048])
@pytest.mark.parametrize("function", [table.RELU, table.TANH], ids=str)
@pytest.mark.parametrize(("n", "count", "dust"), [(1, 2, 0), (2, 1, 0.1), (2, 7, 0), (3, 2, 0), (4, 9, 0.02)])
def test_a_paved_line_holds_everywhere(rng, n, count, dust, function, tiles):
    graph = network(rng, [n, 16, 16, 2], function)
    sets = zonotopes(rng.normal(size=(CELLS, n, count)) / count, rng.normal(size=(n, CELLS)) / 3, dust)
    plain, line = lines(graph, sets, tiles)
    assert np.all(line.error <= plain.error)
    assert np.any(line.error < plain.error)
    for cell in range(CELLS):
        away = offsets(rng, sets, cell, 3000)
        values = graph.evaluate(sets.centre[:, [cell]] + away)
        deviation = values - line.centre[:, [cell]] - line.jacobian[cell] @ away
        assert np.all(np.abs(deviation) <= line.error[:, [cell]] + 1e-13)


@pytest.mark.parametrize("far", [0.0, 1e6, 1e12])
def test_rounding_is_covered_where_the_line_is_sharp(rng, far):
    # This is |x + y - 2 far|, as the difference of larger terms whose errors a single line adds up.
    weights = np.array([[1.0, 1.0], [-1.0, -1.0], [1.0, 1.0], [1.0, 1.0]])
    builder = Builder(2)
    hidden = builder.apply(table.RELU, builder.affine(builder.inputs, weights, -2 * far * weights[:, 0]))
    graph = builder.finish(builder.affine(hidden, np.array([[1.0, 1.0, 3.0, -3.0]]), np.zeros(1)))
    sets = zonotopes(rng.normal(size=(CELLS, 2, 3)), far)
    plain, line = lines(graph, sets, 2048)
    assert np.all(line.error < 0.5 * plain.error)
    for cell, signs in product(range(CELLS), product((-1, 0, 1), repeat=3)):
        away = exact(sets.generators[cell, :, :3]) @ np.array(signs, dtype=object)
        value = trace(graph, exact(sets.centre[:, cell]) + away)[graph.outputs]
        deviation = value - exact(line.centre[:, cell]) - exact(line.jacobian[cell]) @ away
        assert within(-line.error[:, cell], deviation, line.error[:, cell])


@pytest.mark.parametrize("dust", [0.0, 0.1])
@pytest.mark.parametrize("far", [0.0, 1e9])
def test_the_bound_on_a_square_is_attained_at_the_ends(rng, far, dust):
    builder = Builder(1)
    shifted = builder.affine(builder.inputs, np.ones((1, 1)), np.array([-far]))
    graph = builder.finish(builder.apply(table.power(Fraction(2)), shifted))
    sets = zonotopes(1 + rng.random((20, 1, 1)), far, dust)
    useless = Linearization(*(np.full(shape, 1e3) for shape in [(1, 20), (20, 1, 1), (1, 20), (20, 1, 0)]))
    line = paving.paved(graph, sets, useless, 32)[0]
    for sign in (-1, 1):
        away = sign * (exact(sets.generators[:, 0, 0]) + exact(sets.dust[0]))
        deviation = away**2 - exact(line.centre[0]) - exact(line.jacobian[:, 0, 0]) * away
        assert within(0.99 * line.error[0], deviation, line.error[0])


def test_the_error_is_near_that_of_the_best_plane(rng):
    graph = network(rng, [2, 64, 64, 1])
    sets = zonotopes(rng.normal(size=(1, 2, 6)) / 6)
    plain, line = lines(graph, sets, 2048)
    away = offsets(rng, sets, 0, 500)
    values, terms = graph.evaluate(away)[0], np.vstack([away, np.ones(away.shape[1])]).T
    rows = np.hstack([np.vstack([terms, -terms]), -np.ones((2 * len(terms), 1))])
    best = linprog([0, 0, 0, 1], rows, np.concatenate([values, -values]), bounds=(None, None)).fun
    assert best <= line.error[0, 0] <= 2 * best < plain.error[0, 0] / 5


def test_cells_without_bounds_or_without_error_are_left_alone(rng):
    graph = network(rng, [2, 16, 16, 1])
    sets = zonotopes(rng.normal(size=(CELLS, 2, 4)) * np.array([1e-12, 1, np.nan])[:, None, None])
    plain, line = lines(graph, sets, 256)
    assert line.error[0, 0] == plain.error[0, 0]
    assert line.error[0, 1] < plain.error[0, 1]
    assert np.isnan(line.error[0, 2])


def test_chunks_do_not_change_the_line(rng, monkeypatch):
    graph, sets = network(rng, [2, 16, 16, 1]), zonotopes(rng.normal(size=(CELLS, 2, 4)))
    together = lines(graph, sets, 32)[1]
    monkeypatch.setattr(paving, "_MOST_VALUES", 64)
    np.testing.assert_allclose(lines(graph, sets, 32)[1].error, together.error)


@pytest.mark.parametrize("integration", ["euler", "continuous"])
def test_a_wide_disturbance_across_many_kinks_is_verified(rng, integration):
    # Each pair of neurons is relu(z) - relu(-z) = z, so the controller is linear, and no neuron is stable.
    first = rng.normal(size=(12, 2))
    last = np.array([[-2.0, -3.0]]) @ np.linalg.pinv(first)
    controller = op.Controller.from_weights(
        [np.vstack([first, -first]), np.hstack([last, -last])], [np.zeros(24), np.zeros(1)]
    )
    loop = system(
        lambda x, u: [x[1], u[0]],
        [0.1, 0.0],
        [0.11, 0.01],
        controller,
        horizon=40,
        integration=integration,
        disturbance=op.Box([0, -0.5], [0, 0.5]),
        specification=op.Always(op.Box([-0.3, -0.3], [0.3, 0.3])),
    )
    report = loop.verify()
    assert (report.verdict, report.reach.statistics.solves) == ("verified", 0)
    assert_contains(report.reach, runs(loop, 100), 1e-7)
