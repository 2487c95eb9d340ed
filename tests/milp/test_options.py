import itertools
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
import sympy as sp

import overtpoly as op
from overtpoly._graph.expressions import compile_expressions
from overtpoly._milp.cuts import separate, strengthen
from overtpoly._milp.model import Model
from overtpoly._milp.pieces import gray_code
from overtpoly._milp.preactivations import bound_preactivations
from overtpoly._milp.query import pose, solve
from overtpoly._milp.terms import Terms
from overtpoly._milp.unrolling import Formulation, Unrolling
from tests.milp.examples import assert_contains, network, paper, swing, system

METHODS = ("interval", "maxsens", "crown")


def assert_bounds_tape(graph, lower, upper, method):
    shares = np.clip(np.random.default_rng(0).uniform(-0.3, 1.3, (len(lower), 5000)), 0, 1)
    tape = graph.trace(lower[:, None] + shares * (upper - lower)[:, None])
    with np.errstate(all="ignore"):
        low, high = bound_preactivations(graph, lower, upper, method, 16)
    assert np.all((low <= tape.min(axis=1)) & (tape.max(axis=1) <= high))
    return (high - low)[graph.outputs].sum()


@pytest.mark.parametrize("activation", ["relu", "leaky_relu", "tanh", "elu"])
@pytest.mark.parametrize("radius", [1e-3, 0.5])
def test_preactivation_bounds_hold_and_tighten(activation, radius):
    graph = network(3, 40, 40, 40, 2, activation=activation, gain=1.4)._graph
    widths = [
        assert_bounds_tape(graph, np.full(3, -radius), np.full(3, radius), method) for method in METHODS
    ]
    assert widths[0] > widths[1] > widths[2]


@pytest.mark.parametrize("seed", range(5))
def test_crown_rounds_outward(seed):
    graph, point = network(3, 9, 9, 9, activation="linear", seed=seed)._graph, np.array([0.1, -0.7, 0.3])
    exact = np.vectorize(Fraction, otypes=[object])
    tape = exact(point)
    for node in graph.nodes:
        tape = np.append(tape, exact(node.weight) @ tape[node.sources] + exact(node.bias))
    low, high = bound_preactivations(graph, point, point, "crown", 1)
    assert np.all((exact(low) <= tape) & (tape <= exact(high)))


def test_crown_passes_through_products():
    a, b = symbols = sp.symbols("a b")
    graph = compile_expressions([a * b - 2 * a - b, sp.sin(a * b) * a - a], symbols, "test")
    lower, upper = np.array([0.9, 1.8]), np.array([1.2, 2.1])
    assert assert_bounds_tape(graph, lower, upper, "crown") < assert_bounds_tape(
        graph, lower, upper, "interval"
    )


def test_crown_is_exact_for_a_product_less_its_tangent_plane():
    a, b = symbols = sp.symbols("a b")
    graph = compile_expressions([a * b - 3 * a - 2 * b], symbols, "test")  # (a - 2) (b - 3) - 6
    width = assert_bounds_tape(graph, np.array([1.0, 1.0]), np.array([3.0, 5.0]), "crown")
    assert width == pytest.approx(4)


def test_tighter_preactivations_leave_fewer_unstable_relus():
    example = system(lambda x, u: [x[1], u[0]], network(2, 20, 20, 20, 1, gain=1.4), [0, 0], [0.2, 0.2])
    counts = [example.reach(paper(bounds=method)).statistics.unstable_relus for method in METHODS]
    assert counts[0] > max(counts[1:])
    assert min(counts) > 0


def test_neighbouring_gray_codes_differ_in_one_bit():
    codes = gray_code(13)
    assert codes.shape == (4, 13)
    assert len(np.unique(codes, axis=1).T) == 13
    assert np.all(np.abs(np.diff(codes)).sum(axis=0) == 1)


def test_dcc_needs_logarithmically_many_binaries():
    example = system(lambda x, u: [sp.exp(x[0]) - 2 * x[0]], network(1, 1), [0], [1], kind="update")
    plain, compact = (
        example.reach(paper(segments=16, enclosure=name, warm_start=False)) for name in ("cc", "dcc")
    )
    assert plain.statistics.binaries >= 2 * 16
    assert compact.statistics.binaries <= 2 * 5
    np.testing.assert_allclose(compact.lower, plain.lower, atol=1e-5)


@pytest.fixture
def query():
    example = system(lambda x, u: [u[0], *x[1:]], network(4, 12, 1, seed=2), [-1] * 4, [1] * 4, kind="update")
    encoder = op.ScipEncoder(cuts=30)
    unrolling = Unrolling(Formulation(example.loop, encoder, 2), -np.ones(4), np.ones(4))
    unrolling.advance()
    return pose(encoder, unrolling.model, unrolling.states.expressions[0])


def test_cuts_tighten_the_relaxation_and_keep_the_optimum(query):
    maximize = query.encoder.maximize
    strong = strengthen(query.problem, query.rectifiers, 30, maximize)
    assert 0 < strong.matrix.shape[0] - query.problem.matrix.shape[0] <= 30
    before, after = (maximize(replace(p, binary=0 * p.binary)).bound for p in (query.problem, strong))
    assert after < before - 1e-3
    assert maximize(strong).bound == pytest.approx(maximize(query.problem).bound, abs=1e-7)


def test_cuts_hold_on_the_network_and_the_most_violated_comes_first(query):
    maximize, units = query.encoder.maximize, query.rectifiers
    relaxed = maximize(replace(query.problem, binary=0 * query.problem.binary)).point
    cuts, violation = separate(units, relaxed)
    for corner in np.random.default_rng(0).integers(2, size=(200, 4)):
        point = np.zeros(len(relaxed))
        point[:4] = corner
        x = units.inputs._at(point)
        point += (np.maximum(x, 0) / units.outputs._magnitude**2) @ units.outputs._coefficients
        point += (x > 0) @ units.switches._coefficients
        assert np.all(cuts._at(point) <= 1e-12)
    row = strengthen(query.problem, units, 1, maximize).matrix.toarray()[-1]
    assert row @ units.switches._coefficients[violation.argmax()] != 0


def test_the_dependency_graph_leaves_the_network_out_where_it_cannot_matter():
    example = system(lambda x, u: [sp.sin(3 * x[0]), u[0]], network(2, 10, 1), [-1, -1], [1, 1], horizon=2)
    graph, flat = (
        example.reach(paper(op.Symbolic, dependencies=on, warm_start=False)) for on in (True, False)
    )
    assert graph.statistics.binaries < 0.7 * flat.statistics.binaries
    np.testing.assert_allclose(graph.upper, flat.upper, atol=1e-4)


def test_a_warm_start_saves_solves():
    warm, cold = (swing().reach(paper(warm_start=on)) for on in (True, False))
    assert warm.statistics.solves <= cold.statistics.solves
    example = system(lambda x, u: [sp.exp(x[0])], network(1, 1), [0], [1])
    assert example.reach(paper()).statistics.solves < example.reach(paper(warm_start=False)).statistics.solves


@pytest.mark.parametrize("abstraction", ["terms", "whole", "relational"])
@pytest.mark.parametrize("products", ["mccormick", "interval"])
def test_every_abstraction_is_sound_and_tightens_with_segments(abstraction, products):
    def plant(x, u):
        return [x[0] * x[1] - x[0] - x[1] + 0.5 * u[0], x[1] * sp.cos(x[0]) + x[0] ** 2]

    example = system(plant, network(2, 3, 1), [0.2, 0.5], [1.6, 1.5], kind="update")
    coarse, fine = (
        example.reach(paper(segments=k, abstraction=abstraction, products=products)) for k in (1, 4)
    )
    hull = assert_contains(coarse, example)[:, 1].prod()
    assert_contains(fine, example)
    assert fine.volume[1] < coarse.volume[1]
    if abstraction != "whole":  # there, as in the paper, a factor that is linear keeps its two grid points
        assert fine.volume[1] < (1.3 if products == "mccormick" else 2.5) * hull


@pytest.mark.parametrize("options", [{}, {"products": "interval"}, {"abstraction": "relational"}], ids=str)
def test_a_product_reaches_its_corners(options):
    model, encoder = Model(), op.ScipEncoder(**options)
    lower, upper = np.array([-1.0, 0.5]), np.array([2.0, 3.0])
    x = model.variables(lower, upper)
    y = Terms(model, encoder, 2).product(x, lower, upper)
    for a, b in itertools.product(*zip(lower, upper, strict=True)):
        for sign in (-1, 1):
            # The steep terms are zero at this corner and negative elsewhere, which pins the optimum to it.
            pull = 100 * np.where([a, b] == upper, 1, -1) @ (x - [a, b])
            assert solve(pose(encoder, model, sign * y + pull)).bound >= sign * a * b


@pytest.mark.parametrize("abstraction", ["terms", "whole"])
def test_too_many_convex_pieces_are_reported(abstraction):
    example = system(lambda x, u: [sp.sin(x[0])], network(1, 1), [0], [1e4], kind="update")
    tube = example.reach(paper(abstraction=abstraction))
    assert_contains(tube, example)
    assert any("128 convex pieces" in limit for limit in tube.statistics.limits)


@pytest.mark.parametrize("abstraction", ["terms", "whole"])
def test_mccormick_is_tighter_than_interval_products(abstraction):
    volumes = [
        swing(2).reach(paper(op.Symbolic, abstraction=abstraction, products=rule)).volume[-1]
        for rule in ("mccormick", "interval")
    ]
    assert volumes[0] < volumes[1]


@pytest.mark.parametrize("activation", ["tanh", "sigmoid", "elu", "softplus"])
def test_smooth_activations_spend_no_more_binaries_than_allowed(activation):
    controller = op.Controller.from_weights([[[4], [4]], [[1, -1]]], [[1, -1], [0]], activation)
    example = system(lambda x, u: [u[0]], controller, [-1], [1], kind="update")
    lines, curves = (
        example.reach(paper(segments=4, smooth_neurons=count, warm_start=False)) for count in (0, 4)
    )
    assert_contains(lines, example)
    assert_contains(curves, example)
    assert lines.statistics.binaries == 0 < curves.statistics.binaries
    assert curves.volume[1] < lines.volume[1]


def test_an_enclosure_past_the_budget_becomes_its_hull():
    example = system(lambda x, u: [sp.sin(4 * x[0]) + x[0]], network(1, 1), [-1], [1], kind="update")
    tube = example.reach(paper(max_binaries=0))
    assert_contains(tube, example)
    assert tube.statistics.binaries == 0
    assert "convex hull" in tube.statistics.limits[0]


@pytest.mark.parametrize(
    "options",
    [
        {"enclosure": "log"},
        {"bounds": None},
        {"cuts": -1},
        {"cells": 0},
        {"dependencies": "no"},
        {"products": "exact"},
        {"abstraction": 1},
        {"max_nodes": 0},
        {"time_limit": np.nan},
        {"parameters": {"limits/nothing": 1}},
        {"parameters": 3},
    ],
    ids=str,
)
def test_a_bad_option_is_named(options):
    with pytest.raises(op.OvertPolyError, match=next(iter(options))):
        op.ScipEncoder(**options)


def test_the_repr_shows_what_differs_from_the_defaults():
    assert repr(op.ScipEncoder(enclosure="dcc", cuts=3)) == "ScipEncoder(enclosure='dcc', cuts=3)"
