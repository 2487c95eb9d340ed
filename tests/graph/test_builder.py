"""Assembling graphs, and what they know of themselves."""

import pickle

import numpy as np
import pytest
import sympy as sp

from overtpoly._controller.network import NetworkBuilder
from overtpoly._graph import table
from overtpoly._graph.builder import Builder
from overtpoly._graph.expressions import compile_expressions
from overtpoly._graph.intervals import bound_outputs
from overtpoly._graph.nodes import Affine

X = np.random.default_rng(0).normal(size=(3, 7))


@pytest.mark.parametrize("seed", range(20))
def test_a_random_graph_computes_what_was_built_and_no_more(seed):
    rng, builder, values = np.random.default_rng(seed), NetworkBuilder(3), dict(enumerate(X))
    for kind in rng.integers(5, size=10):
        left, right = rng.choice(list(values), (2, 3))
        a, b = (np.array([values[i] for i in side]) for side in (left, right))
        weight, bias = rng.integers(-1, 2, (3, 3)), rng.normal(size=3)
        method, arguments, expected = [
            (builder.affine, (left, weight, bias), weight @ a + bias[:, None]),
            (builder.rescale, (left, weight[0], bias), weight[0][:, None] * a + bias[:, None]),
            (builder.apply, (table.SIN, left), np.sin(a)),
            (builder.multiply, (left, right), a * b),
            (builder.constant, (bias,), bias[:, None] + 0 * a),
        ][kind]
        entries = method(*arguments)
        values.update(zip(entries.tolist(), expected, strict=True))
    outputs = rng.choice(list(values), 4)
    graph, expected = builder.finish(outputs), np.array([values[i] for i in outputs])
    assert graph.needs(graph.outputs)[3:].all()
    assert all(len(set(n.sources)) == len(n.sources) for n in graph.nodes if isinstance(n, Affine))
    outer = Builder(3)
    called = outer.finish(outer.call(graph, outer.inputs[::-1]))
    assert graph.evaluate(X) == pytest.approx(expected)
    assert pickle.loads(pickle.dumps(called)).evaluate(X[::-1]) == pytest.approx(expected)
    low, high = bound_outputs(graph, X - 1e-9, X + 1e-9)
    assert np.all((low <= expected) & (expected <= high) & (high - low < 1e-4))


def test_repeated_sources_are_not_added_up():
    builder = Builder(1)
    graph = builder.finish(builder.affine(np.zeros(3, dtype=int), [[1e20, 1.0, -1e20]]))
    low, high = bound_outputs(graph, np.ones((1, 1)), np.ones((1, 1)))
    assert low <= 1 <= high


@pytest.mark.parametrize(("bias", "nodes"), [(0.0, 1), (0.1, 2)])
def test_an_offset_joins_only_a_node_without_a_bias(bias, nodes):
    builder = NetworkBuilder(3)
    graph = builder.finish(builder.rescale(builder.affine(builder.inputs, np.ones((2, 3)), bias), offset=0.2))
    assert len(graph.nodes) == nodes
    assert graph.evaluate(X)[1] == pytest.approx(X.sum(axis=0) + bias + 0.2)


def test_pruning_keeps_each_label_with_its_entry():
    builder = Builder(3)
    graph = builder.finish(builder.apply(table.LOG, builder.inputs, ["a", "b", "c"])[2:])
    assert [node.describe(0) for node in graph.restricted] == ["c"]


def test_exactness_survives_a_call_and_pruning():
    x, y, z = sp.symbols("x y z")
    inner = compile_expressions([sp.sqrt(z / 7 + 5), sp.sqrt(1 - y / 3), x], [x, y, z], "f")
    builder = Builder(3)
    graph = builder.finish(builder.call(inner, builder.inputs[::-1])[1:2])
    low, high = bound_outputs(graph, np.zeros((3, 2)), np.ones((3, 1)) * [3, np.nextafter(3, 4)])
    assert (low[0, 0], high[0, 0]) == (0, pytest.approx(1)) and np.isnan(low[0, 1])


def test_only_a_closed_domain_pays_for_sharp_bounds():
    x = sp.Symbol("x")
    assert not any(node.sharp for node in compile_expressions([sp.log(2 + x**2) / x], [x], "f").nodes)


def test_accumulate_adds_repeats():
    builder = Builder(2)
    (node,) = builder.finish(builder.multiply(np.array([0, 1]), np.array([1, 1]))).nodes
    tape = np.zeros((4, 1))
    node.accumulate(tape, np.array([[1.0], [2.0], [4.0], [8.0]]))
    assert tape.ravel().tolist() == [1, 14, 0, 0]


def test_a_large_batch_is_evaluated_in_order():
    builder, x = Builder(1), np.linspace(0, 1, 120_001)[None]
    graph = builder.finish(builder.apply(table.EXP, builder.inputs))
    np.testing.assert_allclose(graph.evaluate(x), np.exp(x), rtol=1e-14)
