from dataclasses import replace
from fractions import Fraction
from itertools import product

import numpy as np
import pytest
import sympy as sp

from overtpoly._arrays import EPS
from overtpoly._graph import table
from overtpoly._graph.builder import Builder
from overtpoly._graph.expressions import compile_expressions, real_symbols
from overtpoly._graph.function import Function
from overtpoly._graph.graph import Graph
from overtpoly._graph.nodes import WEIGHT_ULPS
from overtpoly._kernel.loader import KERNEL
from overtpoly._sets.linear import Domain, Linearization
from overtpoly._step import linearization
from overtpoly._step.folding import fold, unknown_phases
from overtpoly._step.linearization import Inexact, Tape, linearize
from tests.exact import exact, network, trace, within

x, y, z = SYMBOLS = real_symbols("xyz")


def formulas(*expressions):
    return compile_expressions(expressions, SYMBOLS, "f")


def domain_of(centre, generators, slack):
    reach = (np.abs(generators).sum(axis=0) + slack) * 1.001 + 4 * EPS * np.abs(centre)
    return Domain(centre, generators, slack + 0 * centre, centre - reach, centre + reach, len(generators))


def box(lower, upper):
    lower, upper = np.array(lower, dtype=float)[:, None], np.array(upper, dtype=float)[:, None]
    generators = np.eye(len(lower))[:, :, None] * (upper - lower) / 2
    return Domain((lower + upper) / 2, generators, 0 * lower, lower, upper, len(lower))


def scattered(rng, n, width, offset=0.0, cells=3):
    centre = offset + rng.normal(size=(n, cells))
    return domain_of(centre, width * rng.normal(size=(2, n, cells)), width * rng.random((n, cells)))


def check(graph, domain, *, intervals=False, real=None):
    """The line and the tape's bounds hold at each vertex of the generators, and at the centre."""
    tape = Tape(graph, domain, intervals=intervals)
    line, (lower, upper) = tape.linearization(), tape.bounds()
    count, _, cells = domain.generators.shape
    for cell in range(cells):
        generators, slack = exact(domain.generators[:, :, cell]), exact(domain.slack[:, cell])
        moves = {tuple(0 * slack)}
        for signs in product((-1, 1), repeat=count):
            move = np.array(signs) @ generators
            moves.add(tuple(move + slack * np.where(move >= 0, 1, -1)))
        for move in moves:
            values = trace(real or graph, exact(domain.centre[:, cell]) + move)
            assert within(lower[:, cell], values, upper[:, cell])
            assert within(line.lower[:, cell], values[graph.outputs], line.upper[:, cell])
            miss = values[graph.outputs] - exact(line.centre[:, cell]) - exact(line.jacobian[cell]) @ move
            assert within(-line.error[:, cell], miss, line.error[:, cell])
    return line


@pytest.mark.parametrize("width", [0.0, 1e-12, 1e-3, 0.5])
@pytest.mark.parametrize(
    "function", [table.RELU, table.ABS, table.leaky_relu(0.1), table.clip(-0.2, 0.4), table.TANH], ids=repr
)
def test_lines_hold_for_deep_networks(rng, function, width):
    check(network(rng, (2, 5, 5, 5, 5, 2), function), scattered(rng, 2, width))


@pytest.mark.parametrize("intervals", [False, True])
@pytest.mark.parametrize(
    ("width", "offset"), [(0, 0), (0, 1e6), (1e-12, 0), (1e-9, 1e6), (1e-2, 1e6), (1, 0)]
)
@pytest.mark.parametrize(
    "expressions",
    [
        (x * y,),
        (x * y - y * z, x * x - y * y),
        (0.1 * x + 0.7 * y - 0.8 * z + 1e-3, 1e10 * x - 1e10 * y + 1e-10 * z),
        (sp.Abs(x - y) * z, sp.Max(x, y) - z, x * y * z),
        (sp.sin(x) * sp.cos(y - z), 1 / (2 + (x - y) ** 2 / 100), x),
    ],
    ids=["product", "cancelling", "affine", "kinks", "smooth"],
)
def test_lines_hold_for_formulas(rng, expressions, width, offset, intervals):
    check(formulas(*expressions), scattered(rng, 3, width, offset), intervals=intervals)


@pytest.mark.parametrize("width", [0.0, 1e-3])
def test_a_lone_kink_rounds_outward(rng, width):
    builder = Builder(3)
    graph = builder.finish(builder.apply(table.RELU, builder.inputs))
    domain = scattered(rng, 3, width, cells=8)
    check(graph, domain)
    check(graph, domain_of(domain.centre * width, domain.generators, domain.slack))


class Straight(Function):
    """Its line is exact, so it has no gap to hide the tape's own rounding."""

    def line(self, lower, upper):
        return *(np.full_like(lower, value) for value in self.parameters), np.zeros_like(lower)

    def range(self, lower, upper, sharp):
        return lower - np.inf, upper + np.inf


@pytest.mark.parametrize("offset", [0.0, 1e6])
def test_applying_a_line_rounds_outward(rng, offset):
    builder, function = Builder(3), Straight("straight", None, None, parameters=(0.1, offset))
    check(builder.finish(builder.apply(function, builder.inputs)), scattered(rng, 3, 0.0))


def test_the_spread_of_inputs_rounds_outward(rng):
    check(Graph(3, (), np.arange(3)), scattered(rng, 3, 0.1, cells=10))


def test_weights_may_be_a_few_ulps_off():
    def scaling(weight):
        builder = Builder(1)
        return builder.finish(builder.affine(builder.inputs, [[weight]], weight))

    for sign in (-1, 1):
        check(scaling(1.0), box([0], [0]), real=scaling(1 + sign * WEIGHT_ULPS * EPS))
        check(scaling(1.0), box([1e6], [1e6]), real=scaling(1 + sign * WEIGHT_ULPS * EPS))


def test_a_long_sum_may_lose_every_small_term():
    # In any order of summation, each run of small terms after a large one is rounded away.
    count = 1 << 12
    builder = Builder(count)
    graph = builder.finish(builder.affine(builder.inputs, np.ones((2, count))))
    centre = np.full((count, 2), 0.49 * EPS)
    centre[0] = 1.0
    check(graph, domain_of(centre, np.zeros((1, count, 2)), 0.0))


def test_underflow_is_covered():
    tiny = box([1e-200] * 3, [1e-200] * 3)
    check(formulas(x * y), tiny)
    builder = Builder(3)
    check(builder.finish(builder.affine(builder.inputs, [[1e-200, 0, 0]])), tiny)


@pytest.mark.parametrize("intervals", [False, True])
@pytest.mark.parametrize(("weight", "bias"), [(0.25, 0.0), (0.0, 0.25)])
def test_doubt_in_weights_is_covered(weight, bias, intervals):
    first = np.arange(1)
    node = Inexact(1, first, np.ones((1, 1)), np.ones(1), np.full((1, 1), weight), np.full(1, bias))
    real = replace(node, weight=node.weight + weight, bias=node.bias + bias)
    graph = Graph(1, (node,), first + 1)
    line = check(graph, box([1], [3]), intervals=intervals, real=replace(graph, nodes=(real,)))
    assert line.error[0, 0] < (3 * weight + bias) * 1.0001


def test_a_product_has_the_least_possible_error():
    line = check(formulas(x * y), box([1, 2, 0], [3, 8, 0]))
    np.testing.assert_allclose(line.jacobian[0], [[5, 2, 0]])
    np.testing.assert_allclose(line.error, [[3.0]])


def test_errors_cancel_on_their_way_to_the_outputs():
    builder = Builder(1)
    twice = builder.affine(builder.apply(table.RELU, builder.inputs), [[1.0], [1.0]])
    assert check(builder.finish(builder.affine(twice, [[1.0, -1.0]])), box([-1], [1])).error < 1e-12


def test_a_gap_at_a_buried_kink_cancels_in_the_forward_pass():
    builder = Builder(2)
    copies = builder.affine(builder.apply(table.RELU, builder.inputs), [[1.0, 0], [1.0, 0], [0, 1.0]])
    values = builder.affine(copies, [[1.0, -1.0, 0], [0, 0, 1.0]], [0.01, 0.0])
    graph = builder.finish(builder.apply(table.RELU, builder.apply(table.RELU, values)))
    # The second input's gap is too small for a generator, so it must stay in the slack.
    assert check(graph, box([-1, -0.01], [1, 0.01])).error[0, 0] < 1e-12


def test_gaps_at_different_kinks_do_not_cancel():
    builder = Builder(2)
    difference = builder.affine(builder.apply(table.ABS, builder.inputs), [[1.0, -1.0]])
    graph = builder.finish(builder.apply(table.RELU, builder.apply(table.RELU, difference)))
    lower, upper = Tape(graph, box([-1, -1], [1, 1])).bounds()
    assert lower[difference] <= -1 < 1 <= upper[difference]


def test_gaps_beyond_the_spare_generators_stay_in_the_slack():
    n = linearization._MOST_PROMOTED + 3
    builder = Builder(1)
    values = builder.affine(builder.inputs, np.ones((n, 1)))
    for _ in range(6):
        values = builder.affine(builder.apply(table.ABS, values), np.eye(n), -0.5)
    check(builder.finish(values), box([-1], [1]))


@pytest.mark.parametrize(("width", "share"), [(0.0, 1), (1e-3, 1), (0.05, 0), (0.3, 0)])
def test_a_narrow_layer_after_wide_ones_gets_sound_and_tighter_bounds(rng, monkeypatch, width, share):
    graph = network(rng, (1, 20, 20, 3, 1), table.TANH)
    centre = rng.normal(size=(1, 2))
    domain = domain_of(centre, np.full((1, 1, 2), width), share * width)
    check(graph, domain)
    narrow = graph.nodes[-2].reads
    after = np.subtract(*Tape(graph, domain).bounds(narrow)[::-1])
    monkeypatch.setattr(linearization, "_FEW", 0)
    with KERNEL.using("numpy"):
        before = np.subtract(*Tape(graph, domain).bounds(narrow)[::-1])
    assert np.all(after <= before * (1 + 1e-9))
    assert share or after.sum() < 0.99 * before.sum()


def test_intervals_keep_a_root_defined_beside_other_functions():
    line = linearize(formulas(sp.sqrt(x**2 + y**2), sp.sin(sp.sin(z) + z)), box([-1] * 3, [1] * 3))
    assert line.fault is None
    assert np.isfinite(line.error).all()


def test_intervals_know_that_a_square_is_not_negative():
    line = check(formulas(x**2), box([-1] * 3, [2] * 3), intervals=True)
    assert line.lower[0, 0] == 0
    assert line.upper[0, 0] == pytest.approx(4)


def test_an_undefined_function_spoils_every_output_of_its_cell_alone():
    centre = np.array([[3.0, 0.5], [0, 0], [0, 0]])
    line = linearize(formulas(sp.log(x), y), domain_of(centre, np.eye(3)[:, :, None] + 0 * centre, 0.0))
    assert np.isfinite(line.error).tolist() == [[True, False]] * 2
    assert line.fault.cells.tolist() == [False, True]
    assert "log(x)" in line.fault.message
    assert line.fault.blame[1].tolist() == [1, 0, 0]


def test_overflow_gives_no_finite_error():
    assert not np.isfinite(linearize(formulas(sp.exp(x), y), box([0] * 3, [800] * 3)).error).any()


def test_blame_falls_on_the_side_that_causes_the_error():
    line = linearize(formulas(sp.sin(x) + 5 * y + z * z), box([0, 0, 0], [1, 1, 1e-3]))
    np.testing.assert_allclose(line.blame[0, 0] / line.error[0, 0], [1, 0, 0], atol=1e-4)


@pytest.mark.parametrize(
    "sizes", [(1e6, 0, 1, 0), (1, 0, 1e6, 0), (0, 1, 0, 1e-3), (0, 1e-3, 0, 1), (1, 0, 1, 1)]
)
def test_shifting_rounds_outward(rng, sizes):
    centre, error, shift, radius = np.array(sizes)[:, None, None] * rng.uniform(1, 2, (4, 1, 50))
    centre = centre if sizes[3] < 1 else -shift
    line = Linearization(centre, np.zeros((50, 1, 1)), error, np.zeros((50, 1, 1)), centre, centre)
    moved = line.shifted(shift, radius)
    for sign in (-1, 1):
        real = exact(centre) + (exact(shift) + sign * exact(radius)) + sign * exact(shift + radius) / 2**53
        assert within(moved.lower, real, moved.upper)
        assert within(-moved.error, real + sign * exact(error) - exact(moved.centre), moved.error)


def test_shifting_by_nothing_keeps_exact_bounds():
    one = np.ones((1, 1))
    moved = Linearization(one, one[None], one, one[None], one / 3, one).shifted(0 * one, 0 * one)
    assert (Fraction(moved.lower[0, 0]), moved.upper[0, 0]) == (Fraction(1 / 3), 1)


def clamped(limit):
    """``x + 2 y``, clamped by two ReLU layers."""
    builder = Builder(2)
    raised = builder.apply(table.RELU, builder.affine(builder.inputs, [[1.0, 2.0]], limit))
    lowered = builder.apply(table.RELU, builder.affine(raised, [[-1.0]], 2 * limit))
    return builder.finish(builder.affine(lowered, [[-1.0]], limit))


@pytest.mark.parametrize("folded", [False, True])
def test_a_clamp_keeps_its_limits(folded):
    graph = clamped(0.31)
    graph = fold(graph, unknown_phases(graph, 1)[0]).graph if folded else graph
    line = check(graph, box([-1, -1], [2, 0.5]))
    np.testing.assert_allclose([line.lower[0, 0], line.upper[0, 0]], [-0.31, 0.31], rtol=1e-9)
    assert line.error[0, 0] <= 0.31 + 1e-9


def test_a_line_need_only_hold_within_the_box():
    graph, whole = formulas(sp.Abs(x + y), sp.tan(3 * z), x * y), box([-1] * 3, [1] * 3)
    cut = replace(whole, lower=np.full((3, 1), 0.25), upper=np.full((3, 1), 0.5))
    line = linearize(graph, cut)
    assert line.error[0, 0] < 1e-12
    assert line.error[2, 0] == pytest.approx(1 / 64)
    for point in product((0.25, 0.4, 0.5), repeat=3):
        values = trace(graph, exact(np.array(point)))[graph.outputs]
        assert within(line.lower[:, 0], values, line.upper[:, 0])
        miss = values - exact(line.centre[:, 0]) - exact(line.jacobian[0]) @ exact(np.array(point))
        assert within(-line.error[:, 0], miss, line.error[:, 0])


def test_copies_and_sharp_whole_numbers_keep_exact_bounds():
    graph = formulas(x, 2 * y - 1, y * z)
    graph = replace(graph, nodes=tuple(replace(node, sharp=True) for node in graph.nodes))
    line = linearize(graph, box([0.1, 3, 2], [0.7, 3, 2]))
    assert (line.lower[:, 0].tolist(), line.upper[:, 0].tolist()) == ([0.1, 5, 6], [0.7, 5, 6])
    assert not line.error.any()


def test_an_undefined_cell_has_no_bounds():
    line = linearize(formulas(sp.log(x), y), box([-1] * 3, [1] * 3))
    assert np.isnan([line.lower, line.upper]).all()
