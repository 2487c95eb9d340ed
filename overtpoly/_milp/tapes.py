"""A whole graph as constraints, with bounds on every entry of its tape."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from overtpoly._arrays import EPS, Array, Indices, Mask
from overtpoly._errors import DomainError
from overtpoly._graph.graph import Affine, Elementwise, Graph, Node
from overtpoly._graph.intervals import bound_node, domain_fault
from overtpoly._milp.linear import Linear, replaced, stack
from overtpoly._milp.terms import Terms

LARGEST = 1e140
"""A bound past this counts as an overflow, since products of bounds must stay finite."""

MAX_CELLS = 4096
"""The most cells into which a box is split to show that a function is defined on it."""

Bounds = tuple[Array, Array]


@dataclass(frozen=True, eq=False)
class Values:
    """Expressions, and bounds that hold for them on every real run."""

    expressions: Linear
    lower: Array
    upper: Array

    def __getitem__(self, index: Indices | slice) -> Values:
        return Values(self.expressions[index], self.lower[index], self.upper[index])

    def within(self, lower: Array, upper: Array) -> Values:
        """With further bounds, in which NaN stands for none."""
        return Values(self.expressions, np.fmax(self.lower, lower), np.fmin(self.upper, upper))


def joined(*parts: Values) -> Values:
    """The vectors one after another."""
    return Values(
        stack([part.expressions for part in parts]),
        np.concatenate([part.lower for part in parts]),
        np.concatenate([part.upper for part in parts]),
    )


def check_size(lower: Array, upper: Array) -> None:
    """Raise OverflowError unless the bounds are numbers of a size that can be worked with."""
    if not np.all((lower >= -LARGEST) & (upper <= LARGEST)):
        raise OverflowError


class Tape:
    """Encodes one graph on given inputs. Affine nodes and stable units are substituted, so they cost nothing.

    ``known`` are bounds on the tape from elsewhere, and ``optimise`` bounds an expression with the solver.
    """

    def __init__(
        self,
        terms: Terms,
        graph: Graph,
        inputs: Values,
        known: Bounds | None,
        optimise: Callable[[Linear], Bounds],
    ) -> None:
        self._terms, self._graph, self._optimise = terms, graph, optimise
        self._lower, self._upper = np.full(graph.size, -np.inf), np.full(graph.size, np.inf)
        if known is not None:
            self._narrow(slice(None), known[0][: graph.size], known[1][: graph.size])
        self._narrow(slice(graph.ninputs), inputs.lower, inputs.upper)
        self._starts, self._blocks = [0], [inputs.expressions]

    def encode(self, *, needed: Mask | None = None, budget: int | None = None) -> Values:
        """The outputs. Entries that are not ``needed`` get no constraints.

        A network has a ``budget`` of smooth entries to enclose. Its bounds are the known ones and interval
        arithmetic, so that the way of finding them is the encoder's choice alone.
        """
        graph = self._graph
        smooth = sum(isinstance(node, Elementwise) and not node.function.slopes for node in graph.nodes)
        for node in graph.nodes:
            if isinstance(node, Elementwise) and node.function.requirement:
                self._secure(node)
            low, high = bound_node(node, self._lower[:, None], self._upper[:, None])
            self._narrow(node.block, low[:, 0], high[:, 0])
            check_size(self._lower[node.block], self._upper[node.block])
            rows = np.ones(node.size, dtype=bool) if needed is None else needed[node.block]
            block = self._node(node, rows, node.size if budget is None else -(-budget // max(smooth, 1)))
            self._starts.append(node.start)
            self._blocks.append(block)
            if budget is None:
                self._narrow(node.block, *block.bounds())
        return Values(self._gather(graph.outputs), self._lower[graph.outputs], self._upper[graph.outputs])

    def _node(self, node: Node, rows: Mask, budget: int) -> Linear:
        if isinstance(node, Affine):
            return node.weight @ self._gather(node.sources) + node.bias
        if not rows.any():
            return self._free(node)
        sources = node.sources.reshape(-1, node.size)[:, rows].ravel()
        arguments = self._gather(sources), self._lower[sources], self._upper[sources]
        if isinstance(node, Elementwise):
            block = self._terms.function(node.function, *arguments, budget)
        else:
            block = self._terms.product(*arguments)
        return block if rows.all() else replaced(self._free(node), rows, block)

    def _free(self, node: Node) -> Linear:
        self._terms.model._begin_layer()
        return self._terms.model.variables(self._lower[node.block], self._upper[node.block])

    def _gather(self, entries: Indices) -> Linear:
        if not len(entries):
            return self._blocks[0][:0]
        owners = np.searchsorted(self._starts, entries, side="right") - 1
        parts = [self._blocks[k][entries[owners == k] - self._starts[k]] for k in np.unique(owners)]
        return parts[0] if len(parts) == 1 else stack(parts)[np.argsort(np.argsort(owners, kind="stable"))]

    def _narrow(self, entries: slice, lower: Array, upper: Array) -> None:
        self._lower[entries] = np.fmax(self._lower[entries], lower)
        self._upper[entries] = np.fmin(self._upper[entries], upper)

    def _secure(self, node: Elementwise) -> None:
        """Tighten the arguments that may leave the function's domain, by splitting and then by solving."""
        for entry in node.sources:
            where = slice(entry, entry + 1)
            if not node.function.defined(self._lower[where], self._upper[where]).all():
                self._narrow(where, *self._split(node, entry))
            if not node.function.defined(self._lower[where], self._upper[where]).all():
                self._narrow(where, *self._optimise(self._gather(np.array([entry]))))
            if not node.function.defined(self._lower[where], self._upper[where]).all():
                shown = np.full((2, self._graph.size), np.nan)
                shown[:, entry] = self._lower[entry], self._upper[entry]
                raise DomainError(domain_fault(self._graph, shown[0], shown[1]))

    def _split(self, node: Elementwise, entry: int) -> Bounds:
        """Bounds on ``entry``, from bisecting the cells of the inputs on which it may leave the domain."""
        n = self._graph.ninputs
        low, high = self._lower[:n, None], self._upper[:n, None]
        axes = np.flatnonzero(self._graph.needs(np.array([entry]))[:n] & (high > low)[:, 0])
        found: list[Array] = []
        spent, depth = 0, 0
        while low.shape[1]:
            ends = self._propagate(low, high, node.start)[:, entry]
            spent += low.shape[1]
            last = spent > MAX_CELLS or depth > -np.log2(EPS) * len(axes) - 1
            done = node.function.defined(*ends) | last
            found.append(ends[:, done])
            if last:
                break
            axis, depth = axes[depth % len(axes)], depth + 1
            low, high = np.repeat(low[:, ~done], 2, axis=1), np.repeat(high[:, ~done], 2, axis=1)
            low[axis, 1::2] = high[axis, ::2] = 0.5 * (low[axis, ::2] + high[axis, ::2])
        ends = np.concatenate(found, axis=1)
        return ends[0].min(keepdims=True), ends[1].max(keepdims=True)

    def _propagate(self, lower: Array, upper: Array, stop: int) -> Array:
        """Interval arithmetic on cells, up to the entry ``stop``, kept within the bounds found so far."""
        ends = np.empty((2, stop, lower.shape[1]))
        ends[0, : len(lower)], ends[1, : len(lower)] = lower, upper
        for node in self._graph.nodes:
            if node.start < stop:
                least, most = self._lower[node.block, None], self._upper[node.block, None]
                low, high = bound_node(node, ends[0], ends[1])
                ends[0, node.block] = np.minimum(np.fmax(low, least), most)
                ends[1, node.block] = np.maximum(np.fmin(high, most), least)
        return ends
