"""Assembling a graph block by block."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from overtpoly._arrays import Array, Indices, Mask, frozen
from overtpoly._graph.function import Function
from overtpoly._graph.graph import Graph
from overtpoly._graph.nodes import Affine, ArgMax, Elementwise, Node, Product, Select
from overtpoly._graph.ranking import scores
from overtpoly._graph.sharpness import marked


class Builder:
    """Appends nodes to a tape. Values are flat arrays of tape indices, so slicing and joining are NumPy's.

    Two affine maps are never multiplied together: that would round, and the graph would no longer be the
    function that the user gave.
    """

    def __init__(self, ninputs: int) -> None:
        self.inputs: Indices = np.arange(ninputs)
        self.size = ninputs
        self.nodes: list[Node] = []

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
        if ratios is not None and len(entries) and isinstance(last := self.nodes[-1], Affine):
            self.nodes[-1] = replace(last, ratios=ratios if len(last.sources) else ratios[:, -2:])
        return entries

    def literal_affine(self, values: Indices, weight: ArrayLike, bias: ArrayLike = 0.0) -> Indices:
        """:meth:`affine` for floats that are the real weights and bias, and not roundings of them."""
        matrix = np.asarray(weight, dtype=float)
        offset = np.broadcast_to(np.asarray(bias, dtype=float), len(matrix))
        return self.exact_affine(values, matrix, offset, np.c_[matrix, offset, np.ones(len(matrix))])

    def constant(self, values: ArrayLike) -> Indices:
        """Fixed numbers, as entries of the tape."""
        bias = np.ravel(np.asarray(values, dtype=float))
        return self.affine(self.inputs[:0], np.zeros((len(bias), 0)), bias)

    def apply(self, function: Function, values: Indices, labels: Sequence[str] = ()) -> Indices:
        """``function(values)``."""
        return self._append(Elementwise(self.size, frozen(values, np.intp), function, tuple(labels)))

    def multiply(self, left: Indices, right: Indices) -> Indices:
        """``left * right``."""
        return self._append(Product(self.size, frozen(np.concatenate([left, right]), np.intp)))

    def argmax(self, values: Indices, label: str = "") -> Indices:
        """One entry: the index of the first greatest value."""
        values, sign = scores(self.so_far(values), np.asarray(values))
        if sign < 0:
            values = self.literal_affine(values, -np.eye(len(values)))
        return self._append(ArgMax(self.size, frozen(values, np.intp), label))

    def select(
        self, index: int, options: ArrayLike, label: str = "", *, conditional: bool = False
    ) -> Indices:
        """The row of ``options``, ``(count, size)``, that the entry ``index`` names."""
        table = np.asarray(options, dtype=np.intp)
        sources = frozen(np.r_[index, table.ravel()], np.intp)
        return self._append(Select(self.size, sources, len(table), label, conditional=conditional))

    def copy(self, node: Node, rows: Mask, place: Indices) -> Indices:
        """Some rows of another graph's node. ``place`` says where that graph's entries stand in this one."""
        if not isinstance(node, Affine):
            return self._append(_part(node, rows, self.size, place)) if rows.any() else self.inputs[:0]
        columns = node.weight[rows].any(axis=0)
        ratios = None if node.ratios is None else node.ratios[np.ix_(rows, np.r_[columns, True, True])]
        weight = node.weight[np.ix_(rows, columns)]
        return self.exact_affine(place[node.sources[columns]], weight, node.bias[rows], ratios)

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
        needed = self.so_far(outputs).needs(outputs)
        needed[self.inputs] = True
        place = np.cumsum(needed) - 1
        nodes: list[Node] = []
        for node in self.nodes:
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
            else:
                nodes.append(_part(node, rows, start, place))
        return marked(Graph(len(self.inputs), tuple(nodes), frozen(place[outputs], np.intp)))

    def so_far(self, outputs: Indices) -> Graph:
        """The graph of all the nodes that have been added, whether or not the outputs need them."""
        return Graph(len(self.inputs), tuple(self.nodes), outputs)

    def _copies(self, values: Indices) -> Indices:
        """Distinct entries with the same values. Adding up repeated columns of a matrix would round."""
        unique, position = np.unique(values, return_inverse=True)
        return self.literal_affine(unique, np.eye(len(unique))[position])

    def _append(self, node: Node) -> Indices:
        if node.size:
            self.nodes.append(node)
            self.size += node.size
        return np.arange(node.start, self.size)


def _part(node: Node, rows: Mask, start: int, place: Indices) -> Node:
    """Some rows of a node that is not affine, moved to another tape."""
    part = replace(node, start=start, sources=place[node.arguments(rows)], sharp=False)
    if isinstance(part, Elementwise):
        return replace(
            part, labels=tuple(text for text, kept in zip(part.labels, rows, strict=False) if kept)
        )
    return part


def pruned(graph: Graph, outputs: Indices) -> Graph:
    """The graph of some entries of a tape, without the entries that they do not depend on."""
    builder = Builder(graph.ninputs)
    builder.size, builder.nodes = graph.size, list(graph.nodes)
    return builder.finish(outputs)
