"""The graph itself, and its evaluation on numbers.

A graph works on a *tape*: one flat vector of scalars. The inputs come first, and each node appends a block
that it computes from earlier entries. A scalar is known everywhere by its index on the tape. Batches put the
tape first and the samples last.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from overtpoly._arrays import Array, Indices, Mask
from overtpoly._graph.nodes import Affine, ArgMax, Elementwise, Node, Product, Select, is_jump
from overtpoly._kernel.loader import KERNEL
from overtpoly._kernel.programs import program


@dataclass(frozen=True, eq=False)
class Graph:
    """A vector function made of affine maps, elementwise functions, products and choices."""

    ninputs: int
    nodes: tuple[Node, ...]
    outputs: Indices

    @property
    def noutputs(self) -> int:
        return len(self.outputs)

    @cached_property
    def size(self) -> int:
        """The length of the tape."""
        return self.ninputs + sum(node.size for node in self.nodes)

    @cached_property
    def weights(self) -> int:
        """The number of entries in all its matrices."""
        return sum(node.weight.size for node in self.nodes if isinstance(node, Affine))

    @cached_property
    def cost(self) -> int:
        """The work of relaxing it on one set, in tape entries."""
        return self.size + self.weights // 100

    @cached_property
    def restricted(self) -> tuple[Elementwise, ...]:
        """The nodes whose function is not defined everywhere."""
        return tuple(n for n in self.nodes if isinstance(n, Elementwise) and n.function.requirement)

    @cached_property
    def partial_nodes(self) -> tuple[Node, ...]:
        """The nodes that may be undefined somewhere: outside a function's domain, or for a bad index."""
        return (*self.restricted, *(node for node in self.nodes if isinstance(node, Select)))

    @property
    def partial(self) -> bool:
        """Whether it may be undefined somewhere."""
        return bool(self.partial_nodes)

    @cached_property
    def jumps(self) -> bool:
        """Whether it has a staircase, an argmax or a select."""
        return any(map(is_jump, self.nodes))

    @cached_property
    def relaxable(self) -> bool:
        """Whether every node has a line: its only jumps, if any, are staircases."""
        return not any(isinstance(node, ArgMax | Select) for node in self.nodes)

    @cached_property
    def kinked(self) -> bool:
        """Whether any function has a kink, a jump, or a domain with an edge."""
        return self.jumps or any(
            isinstance(n, Elementwise) and (n.function.kinks or n.function.requirement) for n in self.nodes
        )

    @cached_property
    def guarded(self) -> frozenset[Node]:
        """The restricted nodes, and those that compute their arguments."""
        if not self.restricted:
            return frozenset()
        needed = self.needs(np.concatenate([node.sources for node in self.restricted]))
        return frozenset(node for node in self.nodes if needed[node.block].any()) | set(self.restricted)

    @cached_property
    def buried(self) -> frozenset[Node]:
        """The piecewise-linear nodes that have at least two layers of functions after them."""
        depth, found = np.zeros(self.size, dtype=np.intp), set()
        for node in reversed(self.nodes):
            after = depth[node.block].max()
            if isinstance(node, Elementwise) and node.function.slopes and after >= 2:
                found.add(node)
            depth[node.sources] = np.maximum(depth[node.sources], after + isinstance(node, Elementwise))
        return frozenset(found)

    @cached_property
    def longest_sum(self) -> int:
        """A bound on the terms in any one sum of a forward pass, plus those of a backward pass."""
        return len(self.nodes) + max((len(node.sources) + node.size for node in self.nodes), default=0)

    def trace(self, x: Array) -> Array:
        """The whole tape, ``(size, samples)``, for inputs ``(ninputs, samples)``; NaN where undefined."""
        tape = np.empty((self.size, x.shape[1]))
        tape[: self.ninputs] = x
        jumps = self.jumps
        with np.errstate(all="ignore"):
            for node in self.nodes:
                values, result = tape[node.reads], tape[node.block]
                if jumps and (is_jump(node) or not np.isfinite(values).all()):
                    result[...] = _lazy_value(node, values)
                elif isinstance(node, Affine) and node.quotient:
                    result[...] = node.value(values)
                elif isinstance(node, Affine) and node.sparse is not None:
                    np.add(node.sparse @ values, node.column, out=result)
                elif isinstance(node, Affine):
                    np.matmul(node.weight, values, out=result)
                    result += node.column
                elif isinstance(node, Elementwise):
                    result[...] = node.function.value(values)
                else:
                    np.multiply(values[: node.size], values[node.size :], out=result)
        return tape

    def evaluate(self, x: Array) -> Array:
        """The outputs, ``(noutputs, samples)``, for inputs ``(ninputs, samples)``."""
        if compiled := program(self, x.shape[1]):
            outputs = np.empty((len(self.outputs), x.shape[1]))
            KERNEL.native.evaluate(compiled, np.asarray(x, dtype=float), outputs)
            return outputs
        chunk = max(64, 100_000 // self.size)  # keeps the tape in cache
        if x.shape[1] <= chunk:
            return self.trace(x)[self.outputs]
        parts = [self.trace(x[:, i : i + chunk])[self.outputs] for i in range(0, x.shape[1], chunk)]
        return np.concatenate(parts, axis=1)

    def needs(self, entries: Indices, *, certainly: bool = False) -> Mask:
        """Which entries of the tape the given ones depend on, themselves included.

        With ``certainly``, leave out those that matter only if a select chooses them.
        """
        needed = np.zeros(self.size, dtype=bool)
        needed[entries] = True
        for node in reversed(self.nodes):
            rows = needed[node.block]
            if isinstance(node, Affine):
                needed[node.sources[node.weight[rows].any(axis=0)]] = True
            elif certainly and isinstance(node, Select):
                needed[node.index] |= rows.any()
            else:
                needed[node.arguments(rows)] = True
        return needed


def _lazy_value(node: Node, values: Array) -> Array:
    """A node's block, in which an undefined or infinite source spoils only the entries that use it."""
    lost = ~np.isfinite(values)
    if isinstance(node, Affine):
        return np.where(node.reached(lost), np.nan, node.value(np.where(lost, 0.0, values)))
    values = np.where(lost, np.nan, values)
    if isinstance(node, Elementwise):
        return node.function.value(values)
    if isinstance(node, Product):
        return values[: node.size] * values[node.size :]
    if isinstance(node, ArgMax):
        return np.where(lost.any(axis=0), np.nan, values.argmax(axis=0))
    index, _, valid = node.choices(values[0], values[0])
    options = values[1:].reshape(node.count, node.size, values.shape[1])
    chosen = np.take_along_axis(options, np.where(valid, index, 0).astype(np.intp)[None, None], axis=0)
    return np.where(valid, chosen[0], np.nan)
