"""Substituting away the neurons of a controller that are known to stay on one linear piece.

What is known of a cell holds for its parts, so after the first sweep a wide ReLU network is usually a few
neurons between two small matrices. The folded graph equals the controller on the real runs of those cells,
which is all that a bound needs.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TypeAlias
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from overtpoly._arrays import EPS, TINY, Array, Indices
from overtpoly._graph.graph import Graph
from overtpoly._graph.nodes import WEIGHT_ULPS, Affine, Elementwise, Node
from overtpoly._kernel.programs import program
from overtpoly._step.linearization import UNSTABLE, Inexact, Tape, switches

Phases: TypeAlias = NDArray[np.int8]
"""For each piecewise-linear entry of a graph, in order, the piece that it stays on, or ``UNSTABLE``."""

_MOST_COEFFICIENTS = 4_000_000  # held while folding one graph
_MOST_CACHED, _MOST_CACHED_WEIGHTS = 2000, 100_000_000  # for one controller, counted as if none had shrunk
_ENTRY_COST = 50  # relaxing an entry costs about as much as this many weights
_FOLD_COST = 30_000  # in tape entries: the kernel does so many in about the time that a new fold takes
_CACHE: WeakKeyDictionary[Graph, dict[bytes, Folded]] = WeakKeyDictionary()


@dataclass(frozen=True)
class Folded:
    """A graph, and where its piecewise-linear entries stand among the phases."""

    graph: Graph
    places: Indices

    def learn(self, tape: Tape, phases: Phases) -> None:
        """Mark the entries that stay on one piece for all the cells of a tape."""
        known = phases[self.places]
        phases[self.places] = np.where(known == UNSTABLE, tape.pieces(), known)


def unknown_phases(graph: Graph, steps: int) -> Phases:
    """``(steps, entries)``."""
    entries = sum(node.size for node in switches(graph))
    return np.full((steps, entries), UNSTABLE, dtype=np.int8)


def fold(graph: Graph, phases: Phases, cells: int | None = None) -> Folded:
    """The graph without its stable entries, and with each chain of affine maps multiplied out.

    If it is for too few ``cells`` to repay the folding, the stable entries stay.
    """
    if cells is not None and cells * graph.cost < _FOLD_COST and program(graph, cells):
        phases = np.full_like(phases, UNSTABLE)
    cache, key = _CACHE.setdefault(graph, {}), phases.tobytes()
    if (folded := cache.get(key)) is None:
        if len(cache) * (graph.weights + len(key)) > _MOST_CACHED_WEIGHTS or len(cache) > _MOST_CACHED:
            cache.clear()
        folded = cache[key] = _folded(graph, phases)
    return folded


def _cost(graph: Graph) -> int:
    return graph.weights + _ENTRY_COST * graph.size


def _folded(graph: Graph, phases: Phases) -> Folded:
    switching = switches(graph)
    places = np.split(np.arange(len(phases)), np.cumsum([node.size for node in switching]))
    where: dict[Node, Indices] = dict(zip(switching, places, strict=False))
    kept = graph.ninputs + sum(n.size for n in graph.nodes if not isinstance(n, Affine)) - np.sum(phases >= 0)
    # Inexact weights would blur the edge of a function's domain, and a number that must stay whole.
    exact = graph.restricted or any(node.sharp and isinstance(node, Affine) for node in graph.nodes)
    if not exact and graph.size * kept <= _MOST_COEFFICIENTS:
        folded = _Folder(graph, int(kept)).run(phases, where)
        if _cost(folded.graph) <= _cost(graph):
            return folded
    return Folded(replace(graph), np.arange(len(phases)))  # a copy frees the cache's key


class _Folder:
    """Writes each old entry as an affine form in the *basis*: a constant, the inputs and the kept outputs.

    Beside each form goes the same product of absolute values. A chain of sums with ``k`` terms in all is off
    by at most ``k * EPS`` times that.
    """

    def __init__(self, graph: Graph, kept: int) -> None:
        self._graph, n = graph, graph.ninputs
        self._forms = np.zeros((2, graph.size, 1 + kept))  # the coefficients, and their absolute counterparts
        self._forms[:, :n, 1 : 1 + n] = np.eye(n)
        self._basis = list(range(n))  # on the new tape
        self._kept = np.where(np.arange(graph.size) < n, np.arange(graph.size), -1)  # where old entries stand
        self._nodes: list[Node] = []
        self._size, self._terms = n, 0

    def run(self, phases: Phases, where: dict[Node, Indices]) -> Folded:
        for node in self._graph.nodes:
            self._terms += len(node.sources) + WEIGHT_ULPS if isinstance(node, Affine) else 4
            forms = self._forms[:, :, : 1 + len(self._basis)]  # the rest is still zero
            block = forms[:, node.block]
            if isinstance(node, Affine):
                values, sizes = forms[:, node.reads]
                block[0], block[1] = node.weight @ values, node.magnitude @ sizes
                block[:, :, 0] += node.bias, np.abs(node.bias)
                continue
            rows = np.arange(node.size)
            if isinstance(node, Elementwise) and node in where:
                pieces = phases[where[node]]
                slope, offset = (part[pieces] * (pieces >= 0) for part in _pieces(node))
                block[...] = forms[:, node.reads] * np.array([slope, np.abs(slope)])[:, :, None]
                block[:, :, 0] += offset, np.abs(offset)
                rows = rows[pieces == UNSTABLE]
            if len(rows):
                sources = self._placed(node.sources.reshape(-1, node.size)[:, rows].ravel())
                copy = replace(node, start=self._size, sources=sources)
                self._forms[:, node.start + rows, 1 + len(self._basis) + np.arange(len(rows))] = 1.0
                self._kept[node.start + rows] = self._append(copy)
                self._basis += self._kept[node.start + rows].tolist()
        outputs = self._placed(self._graph.outputs)
        return Folded(
            Graph(self._graph.ninputs, tuple(self._nodes), outputs), np.flatnonzero(phases == UNSTABLE)
        )

    def _placed(self, entries: Indices) -> Indices:
        """Put old entries on the new tape."""
        if np.all(self._kept[entries] >= 0):
            return self._kept[entries]
        values, sizes = self._forms[:, entries, : 1 + len(self._basis)]
        used = sizes[:, 1:].any(axis=0)
        sources, weight = np.array(self._basis)[used], values[:, 1:][:, used]
        doubt = self._terms * EPS * sizes + TINY
        return self._append(
            Inexact(self._size, sources, weight, values[:, 0], doubt[:, 1:][:, used], doubt[:, 0])
        )

    def _append(self, node: Node) -> Indices:
        self._nodes.append(node)
        self._size += node.size
        return np.arange(node.start, self._size)


def _pieces(node: Elementwise) -> tuple[Array, Array]:
    """The slope and the value at zero of each linear piece."""
    function = node.function
    slopes, anchors = np.array(function.slopes), np.array([*function.kinks, function.kinks[-1]])
    # This is exact for the table's functions: a slope is 0 or 1, or its kink is at zero.
    return slopes, function.value(anchors) - slopes * anchors
