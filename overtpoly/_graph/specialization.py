"""Taking the jumps out of a graph, one at a time: find the next, and fix its value."""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction
from typing import Literal

import numpy as np

from overtpoly._arrays import Array, Indices, Mask
from overtpoly._graph.builder import Builder, pruned
from overtpoly._graph.exact import over_one_denominator
from overtpoly._graph.function import Function
from overtpoly._graph.graph import Graph
from overtpoly._graph.nodes import Affine, ArgMax, Elementwise, Node, Product, Select, is_jump
from overtpoly._graph.proportion import implied
from overtpoly._graph.sharpness import sharpened
from overtpoly._graph.staircase import Cell, Staircase
from overtpoly._graph.table import clip

_ORDINARY = 1e100
"""A constant is folded only if it is 0 or within this factor of 1, so that rounding it costs just an ulp."""


@dataclass(frozen=True, eq=False)
class Jump:
    """One discontinuous entry of a graph, with what decides it."""

    graph: Graph
    node: Elementwise | ArgMax | Select
    entry: int
    """What a branch fixes: the value of a staircase or an argmax, or the index of a select."""
    guard: Graph
    """From the graph's inputs, with no jump: a staircase's argument, an argmax's sources, or an index."""

    @property
    def kind(self) -> Literal["staircase", "argmax", "select"]:
        if isinstance(self.node, Elementwise):
            return "staircase"
        return "argmax" if isinstance(self.node, ArgMax) else "select"

    @property
    def function(self) -> Staircase | None:
        """The staircase, if it is one."""
        return _staircase(self.node)

    @property
    def count(self) -> int:
        """The number of options of an argmax or a select; 0 for a staircase."""
        if isinstance(self.node, Elementwise):
            return 0
        return self.node.count if isinstance(self.node, Select) else len(self.node.sources)

    @property
    def label(self) -> str:
        """What the user wrote, for messages."""
        if isinstance(self.node, Elementwise):
            return self.node.describe(self.entry - self.node.start)
        return self.node.label or self.kind

    def branch(self, value: float) -> Graph:
        """A graph that equals this one wherever the jump has this value."""
        return specialized(self.graph, self.entry, value)


def next_jump(graph: Graph) -> Jump | None:
    """The first jump that the outputs need whatever is chosen. Its arguments depend on no other jump."""
    if not graph.jumps:
        return None
    certain = graph.needs(graph.outputs, certainly=True)
    for node in graph.nodes:
        if isinstance(node, Affine | Product) or not is_jump(node) or not certain[node.block].any():
            continue
        row = int(certain[node.block].argmax())
        if isinstance(node, Select):
            entry, arguments = node.index, node.sources[:1]
        else:
            entry, arguments = node.start + row, node.arguments(np.arange(node.size) == row)
        return Jump(graph, node, entry, sharpened(pruned(graph, arguments)))
    return None


def specialized(graph: Graph, entry: int, value: float) -> Graph:
    """A graph that equals ``graph`` wherever ``entry`` has this whole value, with all that follows from it.

    It is sharp on the way to its outputs, and those that are known exactly are constants.
    """
    return _Specializer(graph, entry, int(value)).result()


class _Specializer:
    """Copies a graph node by node. An entry that is known exactly becomes a constant."""

    def __init__(self, graph: Graph, entry: int, value: int) -> None:
        self._graph, self._builder = graph, Builder(graph.ninputs)
        self._place = np.arange(graph.size)
        self._values: dict[int, Fraction] = {}
        self._known = np.zeros(graph.size, dtype=bool)
        self._partial = np.zeros(graph.size, dtype=bool)  # may be undefined
        self._fixed = entry, Fraction(value)
        self._argument, self._cell = -1, Cell(-np.inf, np.inf, False, False)
        for node in graph.nodes:
            if node.start <= entry < node.block.stop and (staircase := _staircase(node)):
                self._argument, self._cell = int(node.sources[entry - node.start]), staircase.cell(value)
        self._confined = self._in_restricted_pieces()

    def result(self) -> Graph:
        entry, value = self._fixed
        if entry < self._graph.ninputs:
            self._fix({entry: value})
        for node in self._graph.nodes:
            self._note_partial(node)
            entries = np.arange(node.start, node.block.stop)
            found = self._constants(node)
            self._fix({**found, entry: value} if entry in entries else found)
            if isinstance(node, Select) and (option := self._chosen(node)) is not None:
                rest = ~self._known[entries]
                self._place[entries[rest]] = self._place[option[rest]]
                continue
            rows = ~self._known[entries]
            if isinstance(node, Product):
                rows = self._scale(node, rows)
            self._copy(node, rows)
        return sharpened(self._builder.finish(self._place[self._graph.outputs]))

    def _copy(self, node: Node, rows: Mask) -> None:
        """Copy rows. On the way to a piece's restricted function, hold the fixed argument inside its cell.

        That changes nothing on this branch. But a set that was cut at the guard still overhangs it a little,
        where the piece may not be defined.
        """
        entries = np.arange(node.start, node.block.stop)
        if (
            not is_jump(node)
            and self._argument in node.sources
            and (held := rows & self._confined[entries]).any()
        ):
            place = self._place.copy()
            limits = clip(self._cell.low, self._cell.high)
            place[self._argument] = self._builder.apply(limits, place[[self._argument]])[0]
            self._place[entries[held]] = self._builder.copy(node, held, place)
            rows = rows & ~held
        if isinstance(node, Elementwise) and node.function.requirement:
            rows = self._copy_held(node, rows)
        if rows.any():
            self._place[entries[rows]] = self._builder.copy(node, rows, self._place)

    def _copy_held(self, node: Elementwise, rows: Mask) -> Mask:
        """Hold likewise an argument that is the fixed one scaled and shifted. Returns the other rows."""
        rows = rows.copy()
        for row in np.flatnonzero(rows & self._confined[node.block]):
            source = int(node.sources[row])
            limits = implied(self._graph, self._argument, self._cell.low, self._cell.high, source)
            if limits and np.isfinite(limits).any():
                place, rows[row] = self._place.copy(), False
                place[source] = self._builder.apply(clip(limits[0] + 0.0, limits[1]), place[[source]])[0]
                self._place[node.start + row] = self._builder.copy(node, np.arange(node.size) == row, place)[
                    0
                ]
        return rows

    def _in_restricted_pieces(self) -> Mask:
        """The restricted entries that only some option needs, and what they depend on."""
        graph = self._graph
        restricted = np.zeros(graph.size, dtype=bool)
        if self._argument < 0 or not graph.restricted:
            return restricted
        for node in graph.restricted:
            restricted[node.block] = True
        return graph.needs(np.flatnonzero(restricted & ~graph.needs(graph.outputs, certainly=True)))

    def _note_partial(self, node: Node) -> None:
        partial = self._partial[node.sources]
        if isinstance(node, Affine):
            self._partial[node.block] = node.reached(partial)
        elif isinstance(node, Select) or (isinstance(node, Elementwise) and node.function.requirement):
            self._partial[node.block] = True
        else:
            self._partial[node.block] = partial.reshape(-1, node.size).any(axis=0)

    def _fix(self, values: dict[int, Fraction]) -> None:
        values = {e: v for e, v in values.items() if not v or 1 / _ORDINARY < abs(v) < _ORDINARY}
        if values:
            entries = list(values)
            self._values.update(values)
            self._known[entries], self._partial[entries] = True, False
            bias = np.array([float(value) for value in values.values()])
            ratios = np.array([over_one_denominator([value]) for value in values.values()])
            nothing = self._builder.inputs[:0]
            self._place[entries] = self._builder.exact_affine(nothing, np.zeros((len(bias), 0)), bias, ratios)

    def _chosen(self, node: Select) -> Indices | None:
        index = self._values.get(node.index)
        if index is None or index.denominator != 1 or not 0 <= index < node.count:
            return None
        return node.options[int(index)]

    def _constants(self, node: Node) -> dict[int, Fraction]:
        """The entries of a node whose real value follows from those that are known."""
        values, sources = self._values, node.sources.tolist()
        found: list[Fraction | int | None]
        if isinstance(node, Affine):
            if node.ratios is None:
                return {}
            rows = ~node.reached(~self._known[node.sources]) & np.isfinite(node.ratios).all(axis=1)
            return {
                node.start + row: self._row(sources, node.ratios[row])
                for row in np.flatnonzero(rows).tolist()
            }
        if isinstance(node, Select):
            option = self._chosen(node)
            found = [] if option is None else [values.get(source) for source in option.tolist()]
        elif isinstance(node, ArgMax):
            scores = [values[source] for source in sources if source in values]
            found = [scores.index(max(scores))] if len(scores) == len(sources) else []
        elif isinstance(node, Product):
            found = [
                self._product(*pair) for pair in zip(sources[: node.size], sources[node.size :], strict=True)
            ]
        else:
            found = [self._image(node.function, source) for source in sources]
        return {node.start + row: Fraction(value) for row, value in enumerate(found) if value is not None}

    def _row(self, sources: list[int], ratios: Array) -> Fraction:
        *weights, bias, divisor = ratios.tolist()
        terms = (Fraction(w) * self._values[s] for s, w in zip(sources, weights, strict=True) if w)
        return sum(terms, Fraction(bias)) / Fraction(divisor)

    def _product(self, left: int, right: int) -> Fraction | None:
        a, b = self._values.get(left), self._values.get(right)
        if a is not None and b is not None:
            return a * b
        # Zero times what may be undefined is not zero: the domain still has to be checked.
        return Fraction(0) if 0 in (a, b) and not self._partial[[left, right]].any() else None

    def _image(self, function: Function, source: int) -> Fraction | int | None:
        value = self._values.get(source)
        if isinstance(function, Staircase):
            if value is not None:
                return function.at(value)
            return function.on(self._cell) if source == self._argument else None
        if value is None or float(value) != value:
            return None
        with np.errstate(all="ignore"):
            x = np.array([float(value)])
            y = function.value(x)
            exact = function.defined(x, x) & function.exact(x, y) & np.isfinite(y)
        return Fraction(y[0]) if exact[0] else None

    def _scale(self, node: Product, rows: Mask) -> Mask:
        """Write products with a known factor other than zero as affine. Returns the rows that are left."""
        rows = rows.copy()
        for row in np.flatnonzero(rows & (self._known[node.left] | self._known[node.right])):
            known, other = sorted((node.left[row], node.right[row]), key=lambda side: not self._known[side])
            if factor := self._values[known]:
                place, rows[row] = self._place[[other]], False
                if factor != 1:
                    ratios = np.array([over_one_denominator([factor, Fraction(0)])])
                    place = self._builder.exact_affine(
                        place, np.array([[float(factor)]]), np.zeros(1), ratios
                    )
                self._place[node.start + row] = place[0]
        return rows


def _staircase(node: Node) -> Staircase | None:
    function = node.function if isinstance(node, Elementwise) else None
    return function if isinstance(function, Staircase) else None
