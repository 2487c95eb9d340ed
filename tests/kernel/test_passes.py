"""Whole graphs in the kernel, against exact fractions and against NumPy."""

from dataclasses import replace

import numpy as np
import pytest
import sympy as sp

from overtpoly._arrays import EPS
from overtpoly._graph import table
from overtpoly._graph.builder import Builder
from overtpoly._graph.intervals import bound_outputs
from overtpoly._kernel.loader import KERNEL
from overtpoly._sets.linear import Domain
from overtpoly._sets.zonotopes import Zonotopes
from overtpoly._step.linearization import UNSTABLE, Tape, linearize, switches
from overtpoly._step.picard import corridor
from tests.exact import exact, network, trace, within
from tests.kernel.examples import GRAPHS, formulas, in_numpy, parts, scattered, x, y, z

every_graph = pytest.mark.parametrize("graph", GRAPHS.values(), ids=GRAPHS)


def points_of(rng, domain, count):
    """Vertices and inner points ``(count, n, cells)`` of the forms, a little inside them."""
    shares = np.clip(rng.normal(0, 3, (count, len(domain.generators), 1, 1)), -1, 1)
    moves = (shares * domain.generators).sum(axis=1) + np.sign(rng.normal(size=(count, 3, 1))) * domain.slack
    return domain.centre + (1 - 1e-9) * moves


@every_graph
@pytest.mark.parametrize("width", [0.0, 1e-320, 1e-9])
@pytest.mark.parametrize("count", [2, 30])
def test_rounding_is_covered(build, rng, graph, width, count):
    domain = scattered(rng, 2, width, count)
    tape = Tape(graph, domain)
    line, (lower, upper) = tape.linearization(), tape.bounds()
    low, high = bound_outputs(graph, domain.lower, domain.upper)
    for cell, sign in enumerate((-1, 1)):
        move = sign * (exact(domain.generators[:, :, cell]).sum(axis=0) + exact(domain.slack[:, cell]))
        values = trace(graph, exact(domain.centre[:, cell]) + move)
        outputs = values[graph.outputs]
        miss = outputs - exact(line.centre[:, cell]) - exact(line.jacobian[cell]) @ move
        assert within(lower[:, cell], values, upper[:, cell])
        assert within(-line.error[:, cell], miss, line.error[:, cell])
        assert within(line.lower[:, cell], outputs, line.upper[:, cell])
        assert within(low[:, cell], outputs, high[:, cell])


@every_graph
@pytest.mark.parametrize(("width", "cut"), [(0.02, 1), (0.3, 1), (3.0, 1), (0.3, 0.6), (3.0, 0.7)])
@pytest.mark.parametrize("intervals", [False, True])
def test_lines_hold_on_samples_and_are_as_tight_as_numpys(build, rng, graph, width, cut, intervals):
    domain = scattered(rng, 37, width, count=3)
    reach = cut * (domain.upper - domain.centre)
    domain = replace(domain, lower=domain.centre - reach)
    tape = Tape(graph, domain, intervals=intervals)
    line, (lower, upper) = tape.linearization(), tape.bounds()
    for point in points_of(rng, domain, 60):
        inside, values = (point >= domain.lower).all(axis=0), graph.trace(point)
        miss = (
            values[graph.outputs]
            - line.centre
            - np.einsum("coi,ic->oc", line.jacobian, point - domain.centre)
        )
        assert np.all((np.abs(miss) <= line.error + 1e-12)[:, inside])
        assert np.all(((lower - 1e-12 <= values) & (values <= upper + 1e-12))[:, inside])
    theirs = in_numpy(linearize, graph, domain, intervals=intervals)
    assert np.sum(line.upper - line.lower) <= 1.1 * np.sum(theirs.upper - theirs.lower)


@pytest.mark.parametrize("name", ["tanh", "formulas"])
def test_the_paths_agree_where_they_choose_alike(build, rng, name):
    domain = scattered(rng, 11, 1e-3)
    for ours, theirs in zip(
        parts(linearize(GRAPHS[name], domain)), parts(in_numpy(linearize, GRAPHS[name], domain)), strict=True
    ):
        np.testing.assert_allclose(ours, theirs, rtol=0.05, atol=1e-10)


@every_graph
@pytest.mark.parametrize("samples", [0, 1, 7, 49, 101])
def test_values_and_intervals_agree_with_numpys(build, rng, graph, samples):
    points = rng.normal(size=(samples, 6)).T[::2]  # neither axis is contiguous
    np.testing.assert_allclose(graph.evaluate(points), graph.trace(points)[graph.outputs], 1e-11, 1e-13)
    box = points, points + 0.1
    np.testing.assert_allclose(bound_outputs(graph, *box), in_numpy(bound_outputs, graph, *box), 1e-11, 1e-10)


@every_graph
def test_a_cell_does_not_depend_on_its_neighbours(build, rng, graph):
    domain = scattered(rng, 19, 10 ** rng.uniform(-3, 0.5, 19))
    together = parts(linearize(graph, domain))
    for cells in ([0, 1, 2], [18, 11, 3, 5]):
        for ours, whole in zip(parts(linearize(graph, domain.select(cells))), together, strict=True):
            np.testing.assert_array_equal(ours, whole[cells])


@every_graph
@pytest.mark.parametrize("count", [3, 8, 17, 43])
def test_a_lone_cell_gets_the_line_that_it_would_in_a_batch(build, rng, graph, count):
    domain = replace(scattered(rng, 12, 10 ** rng.uniform(-3, 0, 12) / count, count), axes=min(count, 9))
    together = parts(linearize(graph, domain))
    for cells in ([0], [11], [4, 7]):
        for ours, whole in zip(parts(linearize(graph, domain.select(cells))), together, strict=True):
            np.testing.assert_allclose(ours, whole[cells], 1e-6, 1e-9)


def thin(rng, cells, width, dust):
    """Domains whose slack is a box round 37 generators that nearly share one direction, and dust."""
    boxed = rng.normal(size=(cells, 3, 1)) * rng.normal(size=(cells, 1, 37)) + 0.02 * rng.normal(
        size=(cells, 3, 37)
    )
    sides, boxed = scattered(rng, cells, 0.1 * width), boxed * width / 37
    slack = (np.abs(boxed).sum(axis=2).T + dust * width) * (1 + 1e-14)
    return replace(sides, slack=slack, lower=sides.lower - 99, upper=sides.upper + 99, boxed=boxed, deep=True)


@every_graph
@pytest.mark.parametrize(
    ("cells", "width", "dust"), [(1, 0.3, 0), (11, 0.3, 0), (11, 1, 0.3), (9, 1e-3, 0.1)]
)
def test_boxed_generators_hold_the_points_that_they_give(build, rng, graph, cells, width, dust):
    domain = thin(rng, cells, width, dust)
    tape = Tape(graph, domain)
    line, (lower, upper) = tape.linearization(), tape.bounds()
    for normal in rng.normal(size=(150, 3)):  # each gives the vertex that is furthest along it
        move = (domain.generators * np.sign(normal @ domain.generators)[:, None]).sum(axis=0)
        move += (domain.boxed * np.sign(normal @ domain.boxed)[:, None]).sum(axis=2).T
        move += dust * width * np.sign(normal)[:, None]
        values = graph.trace(domain.centre + move)
        miss = values[graph.outputs] - line.centre - np.einsum("coi,ic->oc", line.jacobian, move)
        assert np.all(np.abs(miss) <= line.error + 1e-12)
        assert np.all((lower - 1e-12 <= values) & (values <= upper + 1e-12))


@pytest.mark.parametrize("name", ["relu", "tanh"])
def test_boxed_generators_are_nearly_as_good_as_plain_ones(build, rng, name):
    domain = thin(rng, 40, 0.3, 0)
    whole = np.concatenate([domain.generators, domain.boxed.T])
    others = (
        replace(domain, generators=whole, slack=0 * domain.slack, boxed=None),
        replace(domain, boxed=None),
    )
    ours, best, box = (
        linearize(GRAPHS[name], d).error.sum() for d in (domain, others[0], others[1].without_slack())
    )
    assert ours < 1.1 * best and ours < 0.7 * box


@pytest.mark.parametrize("small", [(0.4, 0.0), (2.4, 2.4), (4.8, 4.8), (9.6, 9.6)])
def test_unboxing_rounds_outward(build, small):
    # Beside the ones, a small term is lost, or with some width of vector is rounded up to a whole ulp.
    builder, weight, count = Builder(2), np.array([[1.0, -1.0]]), 2**14
    graph = builder.finish(builder.apply(table.ABS, builder.affine(builder.inputs, weight)))
    boxed = np.ones((8, 2, 32 + count))
    boxed[:, :, 32:] = np.array(small)[:, None] * EPS
    zero = np.zeros((2, 8))
    domain = Domain(zero, zero[None], zero + 32 + 16 * count * EPS, zero - 99, zero + 99, 1, boxed)
    upper, dust = Tape(graph, domain).bounds()[1][2], 32 - sum(small)
    assert np.all((upper >= (small[0] - small[1] + dust) * count * EPS) & (upper < 1e-9))


@pytest.mark.parametrize("noise", [0.0, 0.3])
def test_a_corridor_holds_its_own_image_and_is_found_when_numpys_is(build, rng, noise):
    rate, h, push = formulas(y, z / (2 + x) - 3 * sp.sin(x) * y**2), 0.05, np.array([0.0, noise])
    lower = rng.normal(0, 2, (3, 29))
    lower[1, 3], lower[0, 4] = np.nan, -2.05
    sets = Zonotopes.of_boxes(lower, lower + 0.1, np.arange(3))
    box, theirs = corridor(rate, sets, h, push), in_numpy(corridor, rate, sets, h, push)
    found = box.found
    assert np.array_equal(found, theirs.found) and 10 < found.sum() < 28
    assert np.isnan([box.lower[:2], box.upper[:2], box.slowest, box.fastest])[..., ~found].all()
    np.testing.assert_array_equal([box.lower[2], box.upper[2]], [sets.lower[2], sets.upper[2]])
    low, high = in_numpy(bound_outputs, rate, box.lower[:, found], box.upper[:, found])
    slowest, fastest = box.slowest[:, found], box.fastest[:, found]
    assert np.all(slowest <= low - push[:, None] + 1e-12) and np.all(high + push[:, None] <= fastest + 1e-12)
    assert np.all(box.lower[:2, found] < sets.lower[:2, found] + h * np.minimum(slowest, 0) + 1e-15)
    assert np.all(box.upper[:2, found] > sets.upper[:2, found] + h * np.maximum(fastest, 0) - 1e-15)
    assert np.nansum(box.upper - box.lower) < 1.1 * np.nansum(theirs.upper - theirs.lower)


def test_results_do_not_depend_on_the_threads(native, rng):
    graph, domain = network(rng, (3, 40, 40, 40, 2)), scattered(rng, 2001, 1e-2)
    results = []
    for threads in (1, 2, 5):
        with KERNEL.using(threads=threads):
            tape = Tape(graph, domain)
            results.append([*parts(tape.linearization()), tape.pieces(), graph.evaluate(domain.centre)])
    for first, *others in zip(*results, strict=True):
        assert all(np.array_equal(first, other) for other in others)


@every_graph
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf, 1.7e308])
@pytest.mark.parametrize("part", ["centre", "generators", "slack"])
def test_what_is_not_finite_spoils_its_own_cell_alone(build, rng, graph, bad, part):
    domain = scattered(rng, 9, 0.1)
    clean = linearize(graph, domain)
    getattr(domain, part)[..., 0, 4] = abs(bad) if part == "slack" else bad
    domain.lower[0, 4], domain.upper[0, 4] = -np.inf, np.inf
    tape, others = Tape(graph, domain), np.arange(9) != 4
    line = tape.linearization()
    assert np.isnan(
        [line.error[:, 4], line.lower[:, 4], line.upper[:, 4], tape.bounds(graph.outputs)[0][:, 4]]
    ).all()
    assert np.all(tape.pieces() == UNSTABLE)
    for ours, before in zip(parts(line), parts(clean), strict=True):
        np.testing.assert_array_equal(ours[others], before[others])
    low, _ = bound_outputs(graph, domain.lower, domain.upper)
    assert np.isnan(low[graph.outputs >= 3, 4]).all() and np.isfinite(low[:, others]).all()


@pytest.mark.parametrize("name", ["relu", "clip"])
def test_pieces_hold_on_every_cell(build, rng, name):
    graph, domain = GRAPHS[name], scattered(rng, 11, 0.02)
    domain = replace(domain, centre=0.05 * domain.centre, lower=domain.lower - 9, upper=domain.upper + 9)
    pieces = Tape(graph, domain).pieces()
    values = np.concatenate([graph.trace(point) for point in points_of(rng, domain, 50)], axis=1)
    found = np.concatenate([np.searchsorted(n.function.kinks, values[n.sources]) for n in switches(graph)])
    assert np.all((pieces[:, None] == found)[pieces != UNSTABLE])
    assert {UNSTABLE, 0, 1} <= set(pieces)
    np.testing.assert_array_equal(pieces, in_numpy(lambda: Tape(graph, domain).pieces()))


def test_a_fault_is_named_and_placed(build, rng):
    domain = scattered(rng, 21, 0.05)
    line = linearize(formulas(sp.log(x), y * z), domain)
    assert "log(x)" in line.fault.message
    assert np.array_equal(line.fault.cells, domain.lower[0] <= 0)
    assert np.array_equal(line.fault.blame.any(axis=1), line.fault.cells)


def test_sharp_nodes_are_exact_only_where_floats_are(build):
    graph = formulas(3 * x - y / 4 + 1, x * y, z / 3, sp.sqrt(z), x + z * 2**60)
    graph = replace(graph, nodes=tuple(replace(node, sharp=True) for node in graph.nodes))
    points = np.array([[2.0, 0.1], [-8.0, 0.7], [9.0, 2.0]])
    low, high = bound_outputs(graph, points, points)
    assert low[:4, 0].tolist() == high[:4, 0].tolist() == [9, -16, 3, 3]
    assert low[4, 0] < high[4, 0] and np.all(low[:, 1] < high[:, 1])


def test_a_sign_is_kept_only_if_every_term_has_it(build):
    builder = Builder(2)
    graph = builder.finish(builder.affine(builder.inputs, [[1e-200, 1.0], [-1e-200, -1.0]]))
    points = np.array([[0.0, -1e-200], [0.0, 0.0]])
    low, high = bound_outputs(graph, points, points)
    assert low[0, 0] == high[1, 0] == 0 and low[0, 1] < 0 < high[1, 1]


@pytest.mark.parametrize("count", [0, 1, 5, 6, 7, 17])
def test_any_number_of_generators_fills_the_tiles(build, rng, count):
    builder, weight = Builder(3), rng.normal(size=(13, 3))
    graph, domain = builder.finish(builder.affine(builder.inputs, weight)), scattered(rng, 3, 1.0, count)
    line = linearize(graph, domain)
    radius = np.abs(weight @ domain.generators).sum(axis=0) + np.abs(weight) @ domain.slack
    np.testing.assert_allclose(line.upper, weight @ domain.centre + radius, atol=1e-11)
    np.testing.assert_array_equal(line.jacobian, [weight] * 3)
