"""Lines for a graph with jumps: a set that straddles one goes down each side, cut to it.

A side is followed unless bounds on the guard rule it out, so a tie or a doubt of rounding takes both.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations
from weakref import WeakKeyDictionary

import numpy as np

from overtpoly._arrays import EPS, TINY, Array, Indices, Mask, middle
from overtpoly._graph.builder import Builder
from overtpoly._graph.graph import Graph
from overtpoly._graph.intervals import bound_outputs, bound_tape, contenders, domain_fault
from overtpoly._graph.nodes import Select
from overtpoly._graph.specialization import Jump, next_jump
from overtpoly._sets.batches import concatenated, concatenated_lines, ranges
from overtpoly._sets.cutting import cut
from overtpoly._sets.linear import Fault, Linearization
from overtpoly._sets.zonotopes import Zonotopes
from overtpoly._step.linearization import linearize

_MOST_SIDES = 12  # of one staircase; past this its line is nearly as good
_MOST_PIECES = 64  # of one set; the jumps that are left then get one enclosure
_MOST_COMPARED = 12  # options of an argmax whose differences are bounded; past this, only their ranges
_MOST_KEPT_BRANCHES = 256  # of one jump
_DEEP_WEIGHTS = 1000  # a graph with more is taken for a network, whose layers would inflate a boxed set
_FORKS: WeakKeyDictionary[Graph, _Fork] = WeakKeyDictionary()


@dataclass(frozen=True)
class Branches:
    """Pieces that cover some sets, and on each a line that holds for the points that take its branch."""

    sets: Zonotopes
    parents: Indices | None  # the set that each piece is of; None if the graph has no jump
    line: Linearization
    doubt: Array  # (pieces, axes + 1): the share of the set on which a guard's sign is unknown, by cause
    work: int


@dataclass(frozen=True)
class Range:
    """Bounds ``(outputs, cells)`` on a graph, NaN where it may be undefined; and what steers a search."""

    lower: Array
    upper: Array
    jacobian: Array
    blame: Array  # (cells, outputs, axes + 1), the last being all the error
    fault: Fault | None


def range_of(graph: Graph, sets: Zonotopes) -> Range:
    """Bounds on a graph over each whole set."""
    found = branched(graph, sets)
    line, (lower, upper) = found.line, ranges(found.line, found.sets)
    blame = np.concatenate([line.blame, line.error.T[:, :, None]], axis=2)
    if found.parents is None:
        return Range(lower, upper, line.jacobian, blame, line.fault)
    cells = len(sets.generators)
    top, one = np.full((cells, 2, len(lower)), -np.inf), np.zeros(cells, dtype=np.intp)
    np.maximum.at(top, found.parents, np.array([-lower, upper]).transpose(2, 0, 1))
    top[top == -np.inf] = np.nan  # a set with no piece holds no run, so any bounds would do
    one[found.parents] = np.arange(len(found.parents))
    fault = None
    if line.fault:
        faulty = np.isin(np.arange(cells), found.parents[line.fault.cells])
        fault = Fault(line.fault.message, faulty, line.fault.blame[one])
    return Range(-top[:, 0].T, top[:, 1].T, line.jacobian[one], blame[one], fault)


def branched(graph: Graph, sets: Zonotopes) -> Branches:
    """The branches of ``graph``, whose inputs are the leading coordinates of ``sets``."""
    cells = len(sets.generators)
    if not graph.jumps:
        return Branches(sets, None, _line(graph, sets), np.empty(0), graph.cost * cells)
    if (root := _FORKS.get(graph)) is None:
        root = _FORKS[graph] = _Fork(replace(graph))  # a copy frees the cache's key
    waiting = [(root, _Pieces(sets, np.arange(cells), np.zeros((cells, sets.axes + 1))))]
    leaves, lines, counts, work = list[_Pieces](), list[Linearization](), np.ones(cells, dtype=np.intp), 0
    while waiting:
        fork, pieces = waiting.pop()
        if fork.jump is not None:
            work += fork.guard.cost * len(pieces.parents)
            guard = _Guard(fork.jump, pieces, _line(fork.guard, pieces.sets), fork.pairs)
            followed = guard.known & (counts[pieces.parents] < _MOST_PIECES)
            for value, side in guard.sides(followed):
                np.add.at(counts, side.parents, 1)
                waiting.append((fork.branch(value), side))
            np.subtract.at(counts, pieces.parents[followed], 1)
            if followed.all():
                continue
            pieces = pieces.select(~followed)
            pieces = replace(pieces, doubt=np.ones_like(pieces.doubt))
        work += fork.graph.cost * len(pieces.parents)
        leaves.append(pieces)
        lines.append(
            _line(fork.graph, pieces.sets) if fork.graph.relaxable else _box(fork.graph, pieces.sets)
        )
    if not leaves:  # no set holds a point
        leaves, lines = (
            [_Pieces(sets, np.arange(cells), np.zeros((cells, sets.axes + 1)))],
            [_box(graph, sets)],
        )
    parents, doubt = (
        np.concatenate(part) for part in zip(*((p.parents, p.doubt) for p in leaves), strict=True)
    )
    line = lines[0] if len(lines) == 1 else replace(concatenated_lines(lines), fault=_first_fault(lines))
    return Branches(concatenated([leaf.sets for leaf in leaves]), parents, line, doubt, work)


class _Fork:
    """A graph, its next jump, and the branches that have been asked for."""

    def __init__(self, graph: Graph) -> None:
        self.graph, self.jump, self.pairs = graph, next_jump(graph), list[tuple[int, int]]()
        self.guard = graph if self.jump is None else self.jump.guard
        self._branches: dict[float, _Fork] = {}
        if self.jump is not None and self.jump.kind == "argmax" and 1 < self.jump.count <= _MOST_COMPARED:
            # Scores share most of their error, which cancels only if their differences are bounded directly.
            self.pairs = list(combinations(range(self.jump.count), 2))
            rows, builder = np.eye(self.jump.count), Builder(graph.ninputs)
            scores = builder.call(self.guard, builder.inputs)
            self.guard = builder.finish(builder.affine(scores, [rows[a] - rows[b] for a, b in self.pairs]))

    def branch(self, value: float) -> _Fork:
        assert self.jump is not None
        if (fork := self._branches.get(value)) is None:
            if len(self._branches) > _MOST_KEPT_BRANCHES:
                self._branches.clear()
            fork = self._branches[value] = _Fork(self.jump.branch(value))
        return fork


@dataclass(frozen=True)
class _Pieces:
    sets: Zonotopes
    parents: Indices
    doubt: Array

    def select(self, which: Mask) -> _Pieces:
        return (
            self if which.all() else _Pieces(self.sets.select(which), self.parents[which], self.doubt[which])
        )


class _Guard:
    """What decides a jump, bounded on some pieces."""

    def __init__(
        self, jump: Jump, pieces: _Pieces, line: Linearization, pairs: list[tuple[int, int]]
    ) -> None:
        self._jump, self._pieces, self._line, self._pairs = jump, pieces, line, pairs
        self._lower, self._upper = ranges(line, pieces.sets)
        self.known = np.isfinite((self._upper - self._lower).sum(axis=0))
        """The pieces on which the sides can be told, and are few enough to follow."""
        if jump.function is not None:
            self._first, self._last = jump.function.range(self._lower[0], self._upper[0])
            self.known &= (self._last - self._first < _MOST_SIDES) & (np.abs(self._first) < 2.0**50)
        elif isinstance(jump.node, Select):
            self._first, self._last, valid = jump.node.choices(self._lower[0], self._upper[0])
            self.known &= valid

    def sides(self, followed: Mask) -> Iterator[tuple[float, _Pieces]]:
        """Each value that the jump may take on the ``followed`` pieces, with those cut to where it does."""
        if not followed.any():
            return
        for value, possible, low, high in (
            self._argmax() if self._jump.kind == "argmax" else self._stairs(followed)
        ):
            if (possible := possible & followed).any() and len(
                (side := self._within(possible, low, high)).parents
            ):
                yield value, side

    def _stairs(self, followed: Mask) -> Iterator[tuple[float, Mask, Array, Array]]:
        first, last, function = self._first[followed], self._last[followed], self._jump.function
        spread = int((last - first).max())
        for value in np.unique(np.minimum(first + np.arange(spread + 1)[:, None], last)).tolist():
            low, high = (value, value) if function is None else function.cell(value)[:2]
            yield value, (self._first <= value) & (value <= self._last), np.array([low]), np.array([high])

    def _argmax(self) -> Iterator[tuple[float, Mask, Array, Array]]:
        count = self._jump.count
        if not self._pairs:
            free = np.full(count, np.inf)
            yield from (
                (value, may, -free, free) for value, may in enumerate(contenders(self._lower, self._upper))
            )
            return
        first, second = np.array(self._pairs).T
        for value in range(count):
            # The winner is not below any after it, and is above all before it.
            possible = (self._upper[first == value] >= 0).all(axis=0) & (
                self._lower[second == value] < 0
            ).all(axis=0)
            yield (
                value,
                possible,
                np.where(first == value, 0.0, -np.inf),
                np.where(second == value, 0.0, np.inf),
            )

    def _within(self, which: Mask, low: Array, high: Array) -> _Pieces:
        """The chosen pieces, cut to where each of the guard's outputs is from ``low`` to ``high``."""
        pieces, line = self._pieces.select(which), self._line
        below, above = self._lower[:, which] < low[:, None], self._upper[:, which] > high[:, None]
        sets, doubt, centre = pieces.sets, pieces.doubt, pieces.sets.centre
        occupied, inputs = np.ones(len(doubt), dtype=bool), line.jacobian.shape[2]
        for row in np.flatnonzero((below | above).any(axis=1)):
            normal, value, error = np.zeros_like(centre), line.centre[row, which], line.error[row, which]
            normal[:inputs] = line.jacobian[which, row].T
            # The output is within `error` of value + normal @ (x - centre). A limit that it can pass is no
            # larger than those terms, so this room and the cut's own cover the sums with the limits too.
            shift = (normal * centre).sum(axis=0) - value
            room = (
                error
                + (inputs + 6) * EPS * (error + np.abs(value) + np.abs(normal * centre).sum(axis=0))
                + TINY
            )
            least = np.where(below[row], low[row] + shift - room, -np.inf)
            most = np.where(above[row], high[row] + shift + room, np.inf)
            sets, holds = cut(sets, normal, least, most)
            occupied &= holds
            causes = np.column_stack([line.blame[which, row], error])
            width = np.maximum(0.5 * (self._upper - self._lower)[row, which], error) + TINY
            doubt = np.maximum(doubt, causes * ((below | above)[row] / width)[:, None])
            if not self._pairs and (state := self._jump.guard.outputs[row]) < inputs:
                # A state that is cut exactly does not straddle the same guard again for as long as it stays.
                np.maximum(sets.lower[state], low[row], out=sets.lower[state])
                np.minimum(sets.upper[state], high[row], out=sets.upper[state])
        return _Pieces(sets, pieces.parents, doubt).select(occupied)


def _line(graph: Graph, sets: Zonotopes) -> Linearization:
    return linearize(graph, sets.domain(deep=graph.weights > _DEEP_WEIGHTS), intervals=graph.kinked)


def _box(graph: Graph, sets: Zonotopes) -> Linearization:
    """Interval arithmetic, as a line with no slope."""
    lower, upper = bound_outputs(graph, sets.lower, sets.upper)
    (centre, radius), cells = middle(lower, upper), len(sets.generators)
    lengths = np.abs(sets.generators[:, :, : sets.axes] / (sets.radius.T[:, :, None] + TINY)).mean(axis=1)
    fault = None
    if (undefined := np.isnan(radius.sum(axis=0))).any():
        first = [int(undefined.argmax())]
        low, high = bound_tape(graph, sets.lower[:, first], sets.upper[:, first])
        if message := domain_fault(graph, low[:, 0], high[:, 0]):
            fault = Fault(message, undefined, lengths)
    slopes = np.zeros((cells, graph.noutputs, graph.ninputs))
    return Linearization(centre, slopes, radius, radius.T[:, :, None] * lengths[:, None], lower, upper, fault)


def _first_fault(lines: list[Linearization]) -> Fault | None:
    """One message, for all the pieces on which any of the lines has a fault."""
    if not any(line.fault for line in lines):
        return None
    clear = (Fault("", np.zeros(len(line.blame), dtype=bool), 0 * line.blame[:, 0]) for line in lines)
    faults = [line.fault or none for line, none in zip(lines, clear, strict=True)]
    message = next(fault.message for fault in faults if fault.message)
    return Fault(
        message, np.concatenate([f.cells for f in faults]), np.concatenate([f.blame for f in faults])
    )
