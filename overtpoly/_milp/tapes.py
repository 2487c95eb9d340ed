"""A whole graph as constraints, with bounds on every entry of its tape."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from overtpoly._arrays import EPS, Array, Indices, Mask
from overtpoly._errors import DomainError
from overtpoly._graph.graph import Graph
from overtpoly._graph.intervals import bound_node, bound_node_lazily
from overtpoly._graph.nodes import Affine, ArgMax, Elementwise, Node, Select
from overtpoly._graph.sharpness import whole_entries
from overtpoly._graph.specialization import Jump, next_jump
from overtpoly._graph.staircase import Staircase
from overtpoly._milp.jumps import Choice, Jumps
from overtpoly._milp.linear import Linear, replaced, stack
from overtpoly._milp.terms import Terms
from overtpoly._milp.values import LARGEST, Bounds, Values, check_size

MAX_CELLS = 4096
"""The most cells into which a box is split to show that a function is defined on it."""

MAX_BRANCHES = 64
"""The most copies of a graph that are encoded, to show that each piece is defined where it is chosen."""


@dataclass(frozen=True)
class Tools:
    """What encodes the tapes of one model. ``optimise`` bounds an expression with the solver."""

    terms: Terms
    jumps: Jumps
    optimise: Callable[[Linear], Bounds]


class Tape:
    """Encodes one graph on given inputs. Affine nodes and stable units are substituted, so they cost nothing.

    ``known`` are bounds on the tape from elsewhere, and ``whole`` marks the inputs that are whole numbers.
    """

    def __init__(self, tools: Tools, graph: Graph, inputs: Values, known: Bounds | None, whole: Mask) -> None:
        self._tools, self._terms, self._graph = tools, tools.terms, graph
        self._whole = (
            whole_entries(graph, whole) if graph.jumps or whole.any() else np.zeros(graph.size, bool)
        )
        self._lower, self._upper = np.full(graph.size, -np.inf), np.full(graph.size, np.inf)
        if known is not None:
            self._narrow(slice(None), known[0][: graph.size], known[1][: graph.size])
        self._narrow(slice(graph.ninputs), inputs.lower, inputs.upper)
        self._starts, self._blocks = [0], [inputs.expressions]

    def encode(
        self, *, needed: Mask | None = None, budget: int | None = None, branches: int = MAX_BRANCHES
    ) -> Values:
        """The outputs. Entries that are not ``needed`` get no constraints.

        A network has a ``budget`` of smooth entries to enclose. Its bounds are the known ones and interval
        arithmetic, so that the way of finding them is the encoder's choice alone.
        """
        graph = self._graph
        jump = next_jump(graph) if graph.jumps and self._has_doubtful_piece() else None
        if jump is not None and (outputs := self._branched(jump, budget, branches)) is not None:
            return outputs
        smooth = sum(map(_is_smooth, graph.nodes))
        for node in graph.nodes:
            self._terms.check_time()
            if isinstance(node, Elementwise) and node.function.requirement:
                self._secure(node)
            elif isinstance(node, Select):
                _check_index(node, self._values(node.sources[:1]))
            low, high = bound_node(node, self._lower[:, None], self._upper[:, None])
            self._narrow(node.block, low[:, 0], high[:, 0])
            check_size(self._lower[node.block], self._upper[node.block])
            rows = np.ones(node.size, dtype=bool) if needed is None else needed[node.block]
            block = self._node(node, rows, node.size if budget is None else -(-budget // max(smooth, 1)))
            self._starts.append(node.start)
            self._blocks.append(block)
            if budget is None:
                self._narrow(node.block, *block.bounds())
        return self._values(graph.outputs)

    def _has_doubtful_piece(self) -> bool:
        """Whether intervals fail to bound a select, or an entry that matters only if a select chooses it."""
        graph = self._graph
        if graph.relaxable:
            return False
        low, high = self._lower[:, None].copy(), self._upper[:, None].copy()
        optional = ~graph.needs(graph.outputs, certainly=True)
        for node in graph.nodes:
            least, most = bound_node_lazily(node, low, high)
            lost = ~((least >= -LARGEST) & (most <= LARGEST))[:, 0]
            if (lost & (optional[node.block] | isinstance(node, Select))).any():
                return True
            low[node.block], high[node.block] = (
                np.fmax(low[node.block], least),
                np.fmin(high[node.block], most),
            )
        return False

    def _branched(self, jump: Jump, budget: int | None, branches: int) -> Values | None:
        """The outputs, from a copy of the graph for each value of a jump. None if that is too many copies.

        A copy has only the pieces that its value chooses, with their arguments held to its side of the jump.
        So it has a value on every run, whichever side the run takes.
        """
        graph, jumps = self._graph, self._tools.jumps
        inputs, whole = self._values(np.arange(graph.ninputs)), self._whole[: graph.ninputs]
        guard = Tape(self._tools, jump.guard, inputs, None, whole).encode(budget=budget)
        choice: Choice | None
        if jump.function is not None:
            source = jump.node.sources[jump.entry - jump.node.start]
            choice = jumps.staircase(jump.function, guard, bool(self._whole[source]))
        elif isinstance(jump.node, Select):
            choice = jumps.index(_check_index(jump.node, guard))
        else:
            choice = jumps.argmax(guard)
        if choice is None or len(choice.values) > branches:
            return None
        copies = (Tape(self._tools, jump.branch(value), inputs, None, whole) for value in choice.values)
        options = [copy.encode(budget=budget, branches=branches // len(choice.values)) for copy in copies]
        return jumps.select(choice, options).within(self._lower[graph.outputs], self._upper[graph.outputs])

    def _node(self, node: Node, rows: Mask, budget: int) -> Linear:
        if isinstance(node, Affine):
            return node.weight @ self._gather(node.sources) + node.bias
        if not rows.any():
            return self._free(node)
        jumps, sources = self._tools.jumps, node.arguments(rows)
        if isinstance(node, ArgMax):
            return jumps.argmax(self._values(sources)).value
        if isinstance(node, Select):
            choice = jumps.index(_check_index(node, self._values(sources[:1])))
            options = node.options[choice.values.astype(np.intp)][:, rows]
            block = jumps.select(choice, [self._values(option) for option in options]).expressions
        elif isinstance(node, Elementwise) and isinstance(node.function, Staircase):
            block = stack([self._stairs(node.function, source) for source in sources])
        elif isinstance(node, Elementwise):
            arguments = self._gather(sources), self._lower[sources], self._upper[sources]
            block = self._terms.function(node.function, *arguments, budget)
        else:
            block = self._terms.product(self._gather(sources), self._lower[sources], self._upper[sources])
        return block if rows.all() else replaced(self._free(node), rows, block)

    def _stairs(self, function: Staircase, entry: int) -> Linear:
        x = self._values(np.array([entry]))
        if (choice := self._tools.jumps.staircase(function, x, bool(self._whole[entry]))) is not None:
            return choice.value
        self._terms.model._tally.limits.add("a floor with too many values was replaced by a line")
        return self._terms.function(function, x.expressions, x.lower, x.upper, 0)

    def _values(self, entries: Indices) -> Values:
        return Values(self._gather(entries), self._lower[entries], self._upper[entries])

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
        whole = self._whole[entries]
        self._lower[entries] = np.fmax(self._lower[entries], np.where(whole, np.ceil(lower), lower))
        self._upper[entries] = np.fmin(self._upper[entries], np.where(whole, np.floor(upper), upper))

    def _secure(self, node: Elementwise) -> None:
        """Tighten the arguments that may leave the function's domain, by splitting and then by solving."""
        for row, entry in enumerate(node.sources):
            where = slice(entry, entry + 1)
            if not node.function.defined(self._lower[where], self._upper[where]).all():
                self._narrow(where, *self._split(node, entry))
            if not node.function.defined(self._lower[where], self._upper[where]).all():
                self._narrow(where, *self._tools.optimise(self._gather(np.array([entry]))))
            if not node.function.defined(self._lower[where], self._upper[where]).all():
                raise DomainError(
                    f"{node.describe(row)} needs {node.function.requirement}, "
                    f"but it may be anywhere in [{self._lower[entry]:.6g}, {self._upper[entry]:.6g}]"
                )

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


def _is_smooth(node: Node) -> bool:
    return isinstance(node, Elementwise) and not (
        node.function.slopes or isinstance(node.function, Staircase)
    )


def _check_index(node: Select, index: Values) -> Values:
    """The index with whole bounds, if it surely names an option."""
    first, last, valid = node.choices(index.lower, index.upper)
    if not valid.all():
        raise DomainError(node.complaint(index.lower[0], index.upper[0]))
    return index.within(first, last)
