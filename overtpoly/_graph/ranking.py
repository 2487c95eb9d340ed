"""Finding the simplest entries that rank as some given ones do: the logits behind a softmax."""

from __future__ import annotations

from bisect import bisect_right

import numpy as np

from overtpoly._arrays import Indices
from overtpoly._graph.graph import Graph
from overtpoly._graph.nodes import Affine, Elementwise, Node

_INCREASING = ("exp", "tanh", "sigmoid", "softplus", "atan", "sinh", "asinh")
"""Strictly, and defined everywhere."""


def scores(graph: Graph, entries: Indices) -> tuple[Indices, int]:
    """Entries and a sign whose product has exactly the order, ties and domain of ``entries``."""
    sign = 1
    while (node := _producer(graph, entries)) is not None:
        rows = entries - node.start
        if isinstance(node, Elementwise) and _increasing(graph, node, rows):
            entries = node.sources[rows]
        elif isinstance(node, Affine) and (found := _own_terms(graph, node, rows)):
            entries, sign = found[0], sign * found[1]
        else:
            break
    return entries, sign


def _producer(graph: Graph, entries: Indices) -> Node | None:
    """The node that computes all of the entries."""
    position = bisect_right(graph.nodes, entries.min(), key=lambda node: node.start) - 1
    return (
        graph.nodes[position] if position >= 0 and entries.max() < graph.nodes[position].block.stop else None
    )


def _increasing(graph: Graph, node: Elementwise, rows: Indices) -> bool:
    if node.function.name == "log":
        inner = _producer(graph, node.sources[rows])
        return isinstance(inner, Elementwise) and inner.function.name == "exp"
    return node.function.name in _INCREASING


def _own_terms(graph: Graph, node: Affine, rows: Indices) -> tuple[Indices, int] | None:
    """If each row is ``factor * its own source + what all share``: those sources, and the factor's sign."""
    if node.ratios is None or len(rows) < 2:
        return None
    ratios = node.ratios[rows]
    shared = (ratios == ratios[0]).all(axis=0)
    own = np.where(shared, 0.0, ratios)[:, :-2]
    factors = own.sum(axis=1)
    if not (
        shared[-2:].all() and (np.count_nonzero(own, axis=1) == 1).all() and (factors == factors[0]).all()
    ):
        return None
    kept = node.sources[np.abs(own).argmax(axis=1)]
    dropped = graph.needs(node.sources[shared[:-2] & (ratios[0, :-2] != 0)]) & ~graph.needs(kept)
    if any(dropped[other.block].any() for other in graph.partial_nodes):
        return None
    return kept, int(np.sign(factors[0]))
