"""A smooth graph as scalars, for the analyses that differentiate or decompose a formula."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from overtpoly._arrays import Array
from overtpoly._graph.graph import Graph
from overtpoly._graph.nodes import Affine, Elementwise, Product
from overtpoly._graph.scalars import Scalar


def inlined(graph: Graph, inputs: Sequence[Scalar]) -> list[Scalar]:
    """The outputs of a graph without jumps."""
    tape = list(inputs)
    for node in graph.nodes:
        sources = [tape[source] for source in node.sources]
        if isinstance(node, Affine):
            rows = np.c_[node.weight, node.bias, np.ones(node.size)]
            if node.ratios is not None:
                rows = np.where(np.isnan(node.ratios).any(axis=1, keepdims=True), rows, node.ratios)
            tape += [_combination([*sources, inputs[0].pool.number(1)], row) for row in rows]
        elif isinstance(node, Elementwise):
            tape += [x.apply(node.function, node.describe(k)) for k, x in enumerate(sources)]
        else:
            assert isinstance(node, Product)
            tape += [a * b for a, b in zip(sources[: node.size], sources[node.size :], strict=True)]
    return [tape[output] for output in graph.outputs]


def _combination(terms: Sequence[Scalar], row: Array) -> Scalar:
    *weights, divisor = map(Fraction, row.tolist())
    return terms[0].pool.sum(x * (w / divisor) for x, w in zip(terms, weights, strict=True) if w)
