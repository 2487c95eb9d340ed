"""One line and one error term for every nonlinear entry of a graph, over a batch of sets.

Write ``dev`` for an entry's distance from its computed centre. Each node satisfies
``dev = slopes @ dev[sources] + e`` with ``|e| <= error``, where ``error`` holds the gap to the line and all
rounding. A forward pass pushes the set's generators through these equations, only to learn the ranges on
which lines must hold. A backward pass substitutes the equations into each other, so that errors reach the
outputs with their signs and can cancel.

Beside its form each entry has an interval, and a line need only hold where the two agree. Intervals know that
a square is not negative, that a clamp has limits and that a guard has cut the set, which a form forgets.

Rounding. Each sum in either pass, of at most ``k`` terms, is off by at most ``k * EPS / 2`` times the sum of
its terms' sizes. In the backward pass such a defect multiplies a ``dev``, so it too is a multiple of
``|slopes| @ size[sources]``, where ``size >= |centre| + |dev|``. Each node adds ``rounding`` times that to
its error, with ``rounding`` large enough for both passes and for weights that are a few ulps off. It is about
twice what they need, which covers the rounding of the bounds themselves.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from overtpoly._arrays import EPS, LARGE, TINY, Array, Indices, middle
from overtpoly._graph.graph import Graph
from overtpoly._graph.intervals import bound_node, bound_outputs, domain_fault
from overtpoly._graph.nodes import WEIGHT_ULPS, Affine, Elementwise, Node, Product
from overtpoly._kernel.loader import KERNEL
from overtpoly._kernel.programs import program
from overtpoly._sets.linear import Domain, Fault, Linearization

UNSTABLE = -1
"""In place of a piece's number, for an entry that may not stay on one."""

_FIRST_UNSET = np.array([(~bits & (bits + 1)).bit_length() - 1 for bits in range(255)] + [UNSTABLE], np.int8)
_MOST_PROMOTED = 24  # gaps at kinks that get generators of their own; one layer may take half
_LARGE_GAP = 0.05  # of the largest in its layer
_FEW = 8  # so few entries are worth a backward pass, after four times as many smooth ones
_ROUNDING_ALONE = 1e-9  # a smaller error is not worth giving up a slope for
_NOTABLE = 0.1  # of a form's spread: an interval that gains less is not worth following


@dataclass(frozen=True, eq=False)
class Inexact(Affine):
    """An affine node whose real weights and bias are within ``doubt`` and ``bias_doubt`` of its own."""

    doubt: Array
    bias_doubt: Array


def linearize(graph: Graph, domain: Domain, *, intervals: bool = False) -> Linearization:
    """Linearize ``graph``. With ``intervals`` they are followed at every node, however little they gain."""
    if not graph.relaxable:
        return _flat(graph, domain)
    if compiled := program(graph, domain.centre.shape[1]):
        return _in_kernel(compiled, graph, domain, intervals)
    return _Passes(graph, domain, intervals).linearization()


def _flat(graph: Graph, domain: Domain) -> Linearization:
    """An argmax or a select has no line. Interval arithmetic gives one with no slope for the whole graph."""
    lower, upper = bound_outputs(graph, *np.broadcast_arrays(domain.lower, domain.upper, domain.centre)[:2])
    centre, radius = middle(lower, upper)
    blame = np.repeat(radius.T[:, :, None] / max(domain.axes, 1), domain.axes, axis=2)
    return Linearization(centre, np.zeros((*radius.T.shape, graph.ninputs)), radius, blame, lower, upper)


class Tape:
    """:func:`linearize`, with what it learns of the entries on the way."""

    def __init__(self, graph: Graph, domain: Domain, *, intervals: bool = False) -> None:
        self._graph, self._arguments = graph, (graph, domain, intervals)
        self._compiled = program(graph, domain.centre.shape[1])
        if self._compiled:
            self._strays = np.zeros(sum(node.size for node in switches(graph)), np.uint8)
            self._line = _in_kernel(self._compiled, *self._arguments, strays=self._strays)
        else:
            self._passes = _Passes(*self._arguments)

    def linearization(self) -> Linearization:
        return self._line if self._compiled else self._passes.linearization()

    def bounds(self, entries: slice | Indices = slice(None)) -> tuple[Array, Array]:
        """Bounds ``(entries, cells)``. The kernel keeps none unasked, so they cost it another pass."""
        if self._compiled:
            return self._bounds[0, entries], self._bounds[1, entries]
        return self._passes.bounds(entries)

    def pieces(self) -> NDArray[np.int8]:
        """For each piecewise-linear entry, the piece that it stays on in all the cells, or ``UNSTABLE``."""
        if self._compiled:
            return _FIRST_UNSET[self._strays]  # a bit for each piece that some cell may stray from
        found = [np.empty(0, np.int8)]
        for node in switches(self._graph):
            lower, upper = self.bounds(node.reads)
            lower, upper, kinks = lower.min(axis=1), upper.max(axis=1), node.function.kinks
            piece = np.searchsorted(kinks, upper)
            stable = (piece <= np.searchsorted(kinks, lower, "right")) & (lower <= upper)  # NaN sorts last
            found.append(np.where(stable, piece, UNSTABLE).astype(np.int8))
        return np.concatenate(found)

    @cached_property
    def _bounds(self) -> Array:
        bounds = np.empty((2, self._graph.size, self._line.centre.shape[1]))
        _in_kernel(self._compiled, *self._arguments, bounds=bounds)
        return bounds


def switches(graph: Graph) -> list[Elementwise]:
    """The piecewise-linear nodes."""
    return [node for node in graph.nodes if isinstance(node, Elementwise) and node.function.slopes]


def _in_kernel(
    compiled: Any, graph: Graph, domain: Domain, intervals: bool, strays: Any = None, bounds: Any = None
) -> Linearization:
    (inputs, cells), outputs, axes = domain.centre.shape, len(graph.outputs), domain.axes
    vectors = np.empty((4, outputs, cells))
    jacobian, blame = np.empty((cells, outputs, inputs)), np.empty((cells, outputs, axes))
    boxed = domain.boxed
    if boxed is not None and boxed.strides[2] != boxed.itemsize:
        boxed = boxed.copy()
    KERNEL.native.linearize(
        *(compiled, axes, int(intervals), _MOST_PROMOTED),
        *(domain.centre, domain.generators, domain.slack, domain.lower, domain.upper),
        *(vectors, jacobian, blame, strays, bounds, boxed),
    )
    line = Linearization(vectors[0], jacobian, vectors[1], blame, vectors[2], vectors[3])
    if graph.restricted and len(lost := np.flatnonzero(np.isnan(line.error).any(axis=0))):
        return replace(line, fault=_fault_among(graph, domain, lost))
    return line


def _fault_among(graph: Graph, domain: Domain, lost: Indices) -> Fault | None:
    """The kernel does not say why it lost a cell, so NumPy goes over those again."""
    with np.errstate(all="ignore"):
        fault = _Passes(graph, domain.select(lost), intervals=True).fault()
    if fault is None:
        return None
    cells, blame = np.zeros(domain.centre.shape[1], bool), np.zeros((domain.centre.shape[1], domain.axes))
    cells[lost], blame[lost] = fault.cells, fault.blame
    return Fault(fault.message, cells, blame)


def _product(matrix: Any, stack: Array) -> Array:
    """``matrix @ stack``. A tall stack of a few columns each is taken as one product, which is far faster."""
    count, rows, cells = stack.shape
    if count <= LARGE and isinstance(matrix, np.ndarray):
        return np.asarray(matrix @ stack)
    columns = matrix @ stack.transpose(1, 0, 2).reshape(rows, count * cells)
    return np.asarray(columns).reshape(matrix.shape[0], count, cells).transpose(1, 0, 2)


class _Passes:
    """Both passes in NumPy; ``_kernel/src/tape.h`` has their twin. Arrays are ``(entries, cells)``.

    For each entry ``dev = generators @ e ± slack``, ``|dev| <= spread`` and ``|centre| + |dev| <= size``.
    The spread has room for the rounding of ``centre ± spread``.
    """

    def __init__(self, graph: Graph, domain: Domain, intervals: bool) -> None:
        self._graph, self._axes, self._intervals = graph, domain.axes, intervals
        domain = domain.without_slack() if domain.deep else domain
        count, inputs, cells = domain.generators.shape
        spare = min(_MOST_PROMOTED, sum(node.size for node in graph.buried))
        self._rounding = (graph.longest_sum + inputs + count + spare + WEIGHT_ULPS + 8) * EPS
        self._storage = np.empty((1 + count + spare, graph.size, cells))
        self._forms = self._storage[: 1 + count]  # the centre, then the generators
        self._loose = np.empty((2, graph.size, cells))  # side by side, since one product serves both
        self._slack, self._size = self._loose
        self._spread, self._error = np.empty((2, graph.size, cells))
        self._slopes: dict[Node, Array] = {}
        self._lower, self._upper = np.empty((2, graph.size, cells))  # set only where `_boxed`
        self._boxed, self._cut = np.zeros((2, graph.size), dtype=bool)  # `_cut`: notably within the form

        first = slice(0, inputs)
        self._forms[0, first], self._forms[1:, first] = domain.centre, domain.generators
        self._slack[first], self._error[first] = domain.slack, 0.0
        self._measure(first)
        self._confine(first, domain.lower, domain.upper)
        self._forward()

    def bounds(self, entries: slice | Indices = slice(None)) -> tuple[Array, Array]:
        """Bounds on entries of the tape."""
        centre, spread, boxed = self._forms[0, entries], self._spread[entries], self._boxed[entries]
        low, high = centre - spread, centre + spread
        if count := np.count_nonzero(boxed):
            where = count == len(boxed) or boxed[:, None]
            np.maximum(low, self._lower[entries], out=low, where=where)
            np.minimum(high, self._upper[entries], out=high, where=where)
        return low, high

    def linearization(self) -> Linearization:
        """The backward pass."""
        graph = self._graph
        jacobian, error, weights = self._substituted(graph.outputs, len(graph.nodes))
        jacobian = jacobian.transpose(2, 0, 1).copy()
        centre, (lower, upper), fault = self._forms[0, graph.outputs], self.bounds(graph.outputs), None
        if not (finite := np.isfinite(error)).all():
            lower[~finite] = upper[~finite] = np.nan
            fault = self.fault() if graph.restricted else None
        # Where the error alone is wider than the interval, a constant is the better line in every way.
        if (flat := 2 * error > upper - lower).any():
            flat &= (error > _ROUNDING_ALONE * (1 + self._size[graph.outputs])) | (lower == upper)
            centre[flat], error[flat] = middle(lower[flat], upper[flat])
            jacobian[flat.T] = 0.0
        return Linearization(centre, jacobian, error, self._blame(weights), lower, upper, fault)

    def _forward(self) -> None:
        smooth = 0  # entries of wide smooth layers so far, whose errors in the slack each layer inflates
        for index, node in enumerate(self._graph.nodes):
            if isinstance(node, Affine):
                self._affine(node)
            elif isinstance(node, Elementwise):
                if node.size <= _FEW and smooth > 4 * _FEW and len(self._slopes) > 1:
                    self._narrow(node.sources, index)
                self._elementwise(node)
                smooth += node.size * (node.size > _FEW and not node.function.slopes)
            else:
                assert isinstance(node, Product)
                self._product(node)
            if self._worth_following(node):
                self._follow(node)

    def _worth_following(self, node: Node) -> bool:
        if self._intervals or node.sharp or node in self._graph.guarded:
            return True
        if not isinstance(node, Affine) and node.size <= 2 * self._graph.noutputs:  # as narrow as a clamp
            bent = self._error[node.block] > _NOTABLE * self._spread[node.block]
            if np.count_nonzero(bent):
                return True
        return bool(np.count_nonzero(self._cut[node.reads])) and (
            isinstance(node, Affine) or node.size <= _FEW + 2 * self._graph.noutputs
        )

    def _follow(self, node: Node) -> None:
        """Give a node intervals."""
        self._lower[node.reads], self._upper[node.reads] = self.bounds(node.reads)
        low, high = bound_node(node, self._lower, self._upper)
        if isinstance(node, Inexact):  # its error holds the doubt in its weights, and room for this sum
            low, high = low - self._error[node.block], high + self._error[node.block]
        self._confine(node.block, low, high)

    def _confine(self, block: slice, lower: Array, upper: Array) -> None:
        """Keep what both a block's forms and these bounds allow. If nothing is, any bounds are right."""
        centre, spread = self._forms[0, block], self._spread[block]
        low = np.fmax(centre - spread, lower, out=self._lower[block])
        high = np.maximum(np.fmin(centre + spread, upper), low, out=self._upper[block])
        self._boxed[block] = True
        gain = (2 - _NOTABLE) * spread - (high - low)
        self._cut[block] = self._intervals or (gain > 4 * self._rounding * self._size[block]).any(axis=1)

    def _substituted(self, entries: Indices, nodes: int) -> tuple[Array, Array, Array]:
        """Go back through the first ``nodes`` nodes.

        Returns the slopes of ``entries`` in the inputs, their errors, and the weight of each error in those.
        """
        graph, cells = self._graph, self._forms.shape[2]
        size = graph.nodes[nodes - 1].block.stop if nodes else graph.ninputs
        adjoint = np.zeros((len(entries), size, cells))
        adjoint[np.arange(len(entries)), entries] = 1.0
        for node in reversed(graph.nodes[:nodes]):
            seed = adjoint[:, node.block]
            if isinstance(node, Affine):
                node.accumulate(
                    adjoint, _product(node.weight.T if node.sparse is None else node.sparse.T, seed)
                )
            elif isinstance(node, Elementwise):
                node.accumulate(adjoint, seed * self._slopes[node])
            else:
                node.accumulate(adjoint, (seed[:, None] * self._slopes[node]).reshape(len(seed), -1, cells))
        slopes = adjoint[:, : graph.ninputs].copy()
        weights = np.abs(adjoint, out=adjoint)
        # A weight of zero times an error of NaN is NaN, so no output survives an undefined entry.
        error = np.einsum("oec,ec->oc", weights, self._error[:size]) * (1 + (size + 2) * EPS)
        return slopes, error, weights

    def _narrow(self, entries: Indices, nodes: int) -> None:
        """Tighten the range of a few entries by a backward pass, where errors of wide layers can cancel."""
        slopes, error, _ = self._substituted(entries, nodes)
        inputs = slice(self._graph.ninputs)
        sizes = np.abs(np.einsum("oic,gic->goc", slopes, self._forms[1:, inputs])).sum(axis=0)
        loose = self._slack[inputs] + self._rounding * self._spread[inputs]
        spread = sizes + np.einsum("oic,ic->oc", np.abs(slopes), loose) + error
        spread += self._rounding * (spread + self._size[entries])
        self._spread[entries] = np.minimum(self._spread[entries], spread)

    def _measure(self, block: slice) -> None:
        sizes = np.abs(self._forms[:, block])
        spread = np.add.reduce(sizes[1:], axis=0, out=self._spread[block])
        spread += self._slack[block]
        size = np.add(spread, sizes[0], out=self._size[block])
        spread += self._rounding * size  # for this sum, and for centre ± spread

    def _affine(self, node: Affine) -> None:
        block = node.block
        if node.sparse is None and len(self._forms) <= LARGE:
            np.matmul(node.weight, self._forms[:, node.reads], out=self._forms[:, block])
        else:
            self._forms[:, block] = _product(
                node.weight if node.sparse is None else node.sparse, self._forms[:, node.reads]
            )
        self._forms[0, block] += node.column
        slack, size = node.magnitude @ self._loose[:, node.reads]
        size += node.least_size
        error = np.multiply(size, self._rounding, out=self._error[block])
        if isinstance(node, Inexact):
            error += node.doubt @ self._size[node.reads] + node.bias_doubt[:, None]
        np.add(slack, error, out=self._slack[block])
        self._measure(block)

    def _elementwise(self, node: Elementwise) -> None:
        block, reads = node.block, node.reads
        slope, offset, gap = node.function.line(*self.bounds(reads))
        self._slopes[node] = slope
        np.multiply(self._forms[:, reads], slope, out=self._forms[:, block])
        self._forms[0, block] += offset
        steepness = np.abs(slope)
        slack, size = np.multiply(self._loose[:, reads], steepness, out=self._loose[:, block])
        size += np.abs(offset) + gap + TINY / EPS
        error = np.add(gap, self._rounding * size, out=self._error[block])
        np.add(steepness * self._spread[reads], error, out=self._spread[block])
        slack += (error - self._promoted(node, gap)) if node in self._graph.buried else error

    def _promoted(self, node: Elementwise, gap: Array) -> Array:
        """Give generators of their own to the few large gaps at kinks: in slack they would grow each layer.

        Returns the gaps that no longer need slack.
        """
        large = gap > _LARGE_GAP * gap.max(axis=0)
        rank = np.cumsum(large, axis=0)
        before = len(self._forms)
        count = min(int(rank[-1].max()), len(self._storage) - before, _MOST_PROMOTED // 2)
        large &= rank <= count
        self._forms = self._storage[: before + count]
        self._forms[before:, : node.block.stop] = 0.0
        entries, cells = np.nonzero(large)
        self._forms[before - 1 + rank[entries, cells], node.start + entries, cells] = gap[entries, cells]
        return gap * large

    def _product(self, node: Node) -> None:
        # For any p and q: a b = q a + p b - p q + (a - p) (b - q).
        block, reads, shape = node.block, node.reads, (2, node.size, -1)
        forms, loose = self._forms[:, reads], self._loose[:, reads]
        if node in self._graph.guarded or np.count_nonzero(self._cut[reads]):
            pivot, reach = middle(*self.bounds(reads))
        else:
            pivot, reach = forms[0], self._spread[reads]
        pivot, reach = pivot.reshape(shape), reach.reshape(shape)
        self._slopes[node] = pivot[::-1]
        result = np.multiply(forms[:, : node.size], pivot[1], out=self._forms[:, block])
        result += forms[:, node.size :] * pivot[0]
        corner, gap = pivot[0] * pivot[1], reach[0] * reach[1]
        result[0] -= corner
        steepness = np.abs(pivot)
        slack, size = loose[:, : node.size] * steepness[1] + loose[:, node.size :] * steepness[0]
        size += np.abs(corner) + gap + TINY / EPS
        error = np.add(gap, self._rounding * size, out=self._error[block])
        np.add(slack, error, out=self._slack[block])
        self._measure(block)

    def _blame(self, weights: Array) -> Array:
        """Share out each entry's error among the sides, by how far each side moves the entry's arguments."""
        blame = np.zeros((self._graph.noutputs, self._axes, self._forms.shape[2]))
        for node in self._slopes:
            shares = np.abs(self._forms[1 : 1 + self._axes, node.reads])
            if isinstance(node, Elementwise):
                weight = weights[:, node.block] * (
                    self._error[node.block] / (self._spread[node.reads] + TINY)
                )
            else:
                shares /= self._spread[node.reads] + TINY
                shares = shares[:, : node.size] + shares[:, node.size :]
                weight = weights[:, node.block] * (0.5 * self._error[node.block])
            blame += np.einsum("oec,aec->oac", weight, shares, optimize=self._axes > LARGE)
        return blame.transpose(2, 0, 1)

    def fault(self) -> Fault | None:
        """The first function that may be undefined, if any."""
        lower, upper = self.bounds()
        cells, blame = np.zeros(lower.shape[1], dtype=bool), np.zeros((lower.shape[1], self._axes))
        for node in self._graph.restricted:
            low, high = lower[node.reads], upper[node.reads]
            outside = np.isfinite(high - low) & ~node.function.defined(low, high) & ~cells
            moves = np.abs(self._forms[1 : 1 + self._axes, node.reads])
            blame += np.where(outside, moves, 0.0).sum(axis=1).T
            cells |= outside.any(axis=0)
        first = int(np.argmax(cells))
        message = domain_fault(self._graph, lower[:, first], upper[:, first])
        return Fault(message, cells, blame) if message else None
