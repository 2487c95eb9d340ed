"""Assembling a graph block by block."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from overtpoly._arrays import Array, Indices, frozen
from overtpoly._graph.function import Function
from overtpoly._graph.graph import Affine, Elementwise, Graph, Node, Product


class Builder:
    """Appends nodes to a tape. Values are flat arrays of tape indices, so slicing and joining are NumPy's.

    Two affine maps are never multiplied together: that would round, and the graph would no longer be the
    function that the user gave.
    """

    def __init__(self, ninputs: int) -> None:
        self.inputs: Indices = np.arange(ninputs)
        self.size = ninputs
        self._nodes: list[Node] = []

    def affine(self, values: Indices, weight: ArrayLike, bias: ArrayLike = 0.0) -> Indices:
        """``weight @ values + bias``."""
        matrix = np.asarray(weight, dtype=float)
        values = np.asarray(values, dtype=np.intp)
        if len(np.unique(values)) < len(values):
            values = self._copies(values)
        offset = np.broadcast_to(np.asarray(bias, dtype=float), len(matrix))
        return self._append(Affine(self.size, frozen(values, np.intp), frozen(matrix), frozen(offset)))

    def exact_affine(self, values: Indices, weight: Array, bias: Array, ratios: Array | None) -> Indices:
        """:meth:`affine`, with the real map that ``weight`` and ``bias`` round. See :attr:`Affine.ratios`."""
        entries = self.affine(values, weight, bias)
        if ratios is not None and isinstance(last := self._nodes[-1], Affine) and last.weight.size:
            self._nodes[-1] = replace(last, ratios=ratios)
        return entries

    def constant(self, values: ArrayLike) -> Indices:
        """Fixed numbers, as entries of the tape."""
        bias = np.ravel(np.asarray(values, dtype=float))
        return self.affine(self.inputs[:0], np.zeros((len(bias), 0)), bias)

    def rescale(self, values: Indices, scale: ArrayLike = 1.0, offset: ArrayLike = 0.0) -> Indices:
        """``scale * values + offset``, elementwise. An offset joins the bias-free affine node before it."""
        factors = np.broadcast_to(np.asarray(scale, dtype=float), len(values))
        if np.all(factors == 1):
            if not np.any(offset):
                return values
            last = self._nodes[-1] if self._nodes else None
            whole = last is not None and np.array_equal(values, np.arange(last.start, self.size))
            if whole and isinstance(last, Affine) and not last.bias.any():
                return self.affine(last.sources, last.weight, offset)
        unique, position = np.unique(values, return_inverse=True)
        weight = np.zeros((len(values), len(unique)))
        weight[np.arange(len(values)), position] = factors
        return self.affine(unique, weight, offset)

    def apply(self, function: Function, values: Indices, labels: Sequence[str] = ()) -> Indices:
        """``function(values)``."""
        return self._append(Elementwise(self.size, frozen(values, np.intp), function, tuple(labels)))

    def multiply(self, left: Indices, right: Indices) -> Indices:
        """``left * right``."""
        return self._append(Product(self.size, frozen(np.concatenate([left, right]), np.intp)))

    def call(self, graph: Graph, values: Indices) -> Indices:
        """Another graph's outputs, with ``values`` as its inputs."""
        place = np.empty(graph.size, dtype=np.intp)
        place[: graph.ninputs] = values
        for node in graph.nodes:
            sources = place[node.sources]
            if isinstance(node, Affine):
                place[node.block] = self.exact_affine(sources, node.weight, node.bias, node.ratios)
            else:
                place[node.block] = self._append(replace(node, start=self.size, sources=sources))
        return place[graph.outputs]

    def finish(self, outputs: Indices) -> Graph:
        """The graph with these outputs, without the entries that they do not depend on."""
        outputs = np.asarray(outputs, dtype=np.intp)
        needed = Graph(len(self.inputs), tuple(self._nodes), outputs).needs(outputs)
        needed[self.inputs] = True
        place = np.cumsum(needed) - 1
        nodes: list[Node] = []
        for node in self._nodes:
            rows = needed[node.block]
            if not rows.any():
                continue
            start = int(place[node.block][rows][0])
            if isinstance(node, Affine):
                columns = needed[node.sources]
                weight = frozen(node.weight[np.ix_(rows, columns)])
                ratios = (
                    None if node.ratios is None else node.ratios[np.ix_(rows, np.r_[columns, True, True])]
                )
                sources = place[node.sources[columns]]
                nodes.append(Affine(start, sources, weight, frozen(node.bias[rows]), ratios=ratios))
                continue
            sources = place[node.sources.reshape(-1, node.size)[:, rows].ravel()]
            if isinstance(node, Elementwise):
                labels = tuple(label for label, kept in zip(node.labels, rows, strict=False) if kept)
                nodes.append(Elementwise(start, sources, node.function, labels))
            else:
                nodes.append(Product(start, sources))
        return _sharpened(Graph(len(self.inputs), tuple(nodes), frozen(place[outputs], np.intp)))

    def _copies(self, values: Indices) -> Indices:
        """Distinct entries with the same values. Adding up repeated columns of a matrix would round."""
        unique, position = np.unique(values, return_inverse=True)
        return self.affine(unique, np.eye(len(unique))[position])

    def _append(self, node: Node) -> Indices:
        if node.size:
            self._nodes.append(node)
            self.size += node.size
        return np.arange(node.start, self.size)


def _sharpened(graph: Graph) -> Graph:
    """Mark the nodes that compute the argument of a function with a closed domain."""
    arguments = [node.sources for node in graph.restricted if node.function.closed]
    if not arguments:
        return graph
    needed = graph.needs(np.concatenate(arguments))
    return replace(graph, nodes=tuple(replace(n, sharp=bool(needed[n.block].any())) for n in graph.nodes))
