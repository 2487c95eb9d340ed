"""Interval arithmetic on a graph, rounded outward.

Bounds have the tape first and the boxes last. NaN means that a function may be undefined, and it spreads.
A bound that is zero by the signs alone stays zero, so that ``sqrt(x**2 + y**2)`` is known to be defined.
On the way to a closed domain, exact bounds are not padded, which does the same for ``sqrt(1 - x**2)``.
In a graph with jumps NaN spreads only to the entries that use it, so a piece that is not chosen does no harm.
"""

from __future__ import annotations

from functools import reduce

import numpy as np

from overtpoly._arrays import EPS, TINY, Array, Mask
from overtpoly._graph.exact import exact_product, exact_sum
from overtpoly._graph.graph import Graph
from overtpoly._graph.nodes import Affine, ArgMax, Elementwise, Node, Select
from overtpoly._kernel.loader import KERNEL
from overtpoly._kernel.programs import program


def bound_affine(node: Affine, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Bounds on an affine node, from bounds on its sources."""
    ends = np.concatenate([lower, -upper])
    # Each end is lowered by its share of the rounding of the sum, then moved down to zero or to at least TINY
    # in size. So a term can underflow only if its weight is below TINY, which the bias allows for.
    lowered = ends - node.rounding * np.abs(ends)
    lowered = np.where(lowered < 0, lowered - TINY, np.where(lowered < TINY, 0.0, lowered))
    result = node.by_sign @ lowered + node.least_bias
    result[result == np.inf] = np.nan  # a partial sum overflowed, which says nothing of the whole
    if node.sharp and node.exact_terms:
        reads, factors, bias, divisor = node.exact_terms
        total = reduce(exact_sum, exact_product(factors, ends[reads]), bias)
        quotient = total / divisor
        result = np.where((exact_product(quotient, divisor) == total) & (quotient > result), quotient, result)
    return result[: node.size], -result[node.size :]


def multiply(low_a: Array, high_a: Array, low_b: Array, high_b: Array) -> tuple[Array, Array]:
    """Bounds on ``a * b``."""
    p, q, r, s = low_a * low_b, low_a * high_b, high_a * low_b, high_a * high_b
    low = np.minimum(np.minimum(p, q), np.minimum(r, s))
    high = np.maximum(np.maximum(p, q), np.maximum(r, s))
    low, high = low - (EPS * np.abs(low) + TINY), high + (EPS * np.abs(high) + TINY)
    alike = ((low_a >= 0) & (low_b >= 0)) | ((high_a <= 0) & (high_b <= 0))
    unlike = ((low_a >= 0) & (high_b <= 0)) | ((high_a <= 0) & (low_b >= 0))
    return np.where(alike, np.maximum(low, 0.0), low), np.where(unlike, np.minimum(high, 0.0), high)


def _multiply_sharply(low_a: Array, high_a: Array, low_b: Array, high_b: Array) -> tuple[Array, Array]:
    a, b = np.array([low_a, low_a, high_a, high_a]), np.array([low_b, high_b, low_b, high_b])
    exact, (low, high) = exact_product(a, b), multiply(a, a, b, b)
    return np.where(exact > low, exact, low).min(axis=0), np.where(exact < high, exact, high).max(axis=0)


def contenders(lower: Array, upper: Array) -> Mask:
    """Which of the values with these bounds, ``(values, boxes)``, may be the first greatest."""
    # The winner is above all before it, and not below any after it. NaN rules nothing out.
    edge = np.full_like(lower[:1], -np.inf)
    before = np.maximum.accumulate(np.concatenate([edge, lower[:-1]]))
    after = np.maximum.accumulate(np.concatenate([edge, lower[:0:-1]]))[::-1]
    return ~((upper <= before) | (upper < after))


def _bound_argmax(lower: Array, upper: Array) -> tuple[Array, Array]:
    possible, lost = contenders(lower, upper), np.isnan([lower, upper]).any(axis=(0, 1))
    first, last = possible.argmax(axis=0), len(lower) - 1 - possible[::-1].argmax(axis=0)
    return np.where(lost, np.nan, first)[None], np.where(lost, np.nan, last)[None]


def _bound_select(node: Select, lower: Array, upper: Array) -> tuple[Array, Array]:
    first, last, valid = node.choices(lower[0], upper[0])
    number, shape = np.arange(node.count)[:, None, None], (node.count, node.size, lower.shape[1])
    possible = (first <= number) & (number <= last)
    low = np.where(possible, lower[1:].reshape(shape), np.inf).min(axis=0)
    high = np.where(possible, upper[1:].reshape(shape), -np.inf).max(axis=0)
    return np.where(valid, low, np.nan), np.where(valid, high, np.nan)


def bound_node(node: Node, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Bounds on one node's block, from bounds on the tape before it."""
    low, high = lower[node.reads], upper[node.reads]
    if isinstance(node, Affine):
        return bound_affine(node, low, high)
    if isinstance(node, Elementwise):
        return node.function.range(low, high, sharp=node.sharp)
    if isinstance(node, ArgMax):
        return _bound_argmax(low, high)
    if isinstance(node, Select):
        return _bound_select(node, low, high)
    rule = _multiply_sharply if node.sharp else multiply
    return rule(low[: node.size], high[: node.size], low[node.size :], high[node.size :])


def bound_node_lazily(node: Node, lower: Array, upper: Array) -> tuple[Array, Array]:
    """:func:`bound_node` for a graph with jumps: NaN is only for what is unbounded, or uses it."""
    if isinstance(node, Affine):
        low, high = lower[node.reads], upper[node.reads]
        unbounded = ~(np.isfinite(low) & np.isfinite(high))
        low, high = bound_affine(node, np.where(unbounded, 0.0, low), np.where(unbounded, 0.0, high))
        if unbounded.any():
            low[node.reached(unbounded)] = np.nan
    else:
        low, high = bound_node(node, lower, upper)
    bounded = np.isfinite(low) & np.isfinite(high)
    return np.where(bounded, low, np.nan), np.where(bounded, high, np.nan)


def bound_tape(graph: Graph, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Bounds ``(graph.size, boxes)`` on the whole tape, from bounds ``(graph.ninputs, boxes)``."""
    low, high = np.empty((2, graph.size, lower.shape[1]))
    low[: graph.ninputs], high[: graph.ninputs] = lower, upper
    rule = bound_node_lazily if graph.jumps else bound_node
    with np.errstate(all="ignore"):
        for node in graph.nodes:
            low[node.block], high[node.block] = rule(node, low, high)
    return low, high


def bound_outputs(graph: Graph, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Bounds on the outputs. Computed ones are NaN for a box on which any entry is undefined or infinite.

    With jumps, only the entries that may be chosen count. They have passed their NaN on to some output.
    """
    if compiled := program(graph, lower.shape[1]):
        low, high = np.empty((2, graph.noutputs, lower.shape[1]))
        KERNEL.native.bound_outputs(compiled, np.asarray(lower, float), np.asarray(upper, float), low, high)
        return low, high
    low, high = bound_tape(graph, lower, upper)
    computed = slice(graph.ninputs, None)
    watched = graph.outputs[graph.outputs >= graph.ninputs] if graph.jumps else computed
    lost = ~(np.isfinite(low[watched]) & np.isfinite(high[watched])).all(axis=0)
    low[computed, lost] = high[computed, lost] = np.nan
    return low[graph.outputs], high[graph.outputs]


def domain_fault(graph: Graph, lower: Array, upper: Array) -> str | None:
    """Name the first function or index that may leave its domain, given bounds on one whole tape."""
    used = _possibly_used(graph, lower, upper)
    with np.errstate(all="ignore"):
        for node in graph.nodes if graph.jumps else graph.restricted:
            low, high = lower[node.reads], upper[node.reads]
            bounded = np.isfinite(low) & np.isfinite(high)
            if isinstance(node, Select):
                if used[node.block].any() and bounded[0] and not node.choices(low[0], high[0])[2]:
                    return node.complaint(low[0], high[0])
            elif isinstance(node, Elementwise) and node.function.requirement:
                outside = used[node.block] & bounded & ~node.function.defined(low, high)
                for entry in np.flatnonzero(outside)[:1]:
                    return (
                        f"{node.describe(int(entry))} needs {node.function.requirement}, "
                        f"but it may be anywhere in [{low[entry]:.6g}, {high[entry]:.6g}]"
                    )
    return None


def _possibly_used(graph: Graph, lower: Array, upper: Array) -> Mask:
    """The entries of one tape, without those that only serve options which its bounds rule out."""
    if graph.relaxable:
        return np.ones(graph.size, dtype=bool)
    used = np.zeros(graph.size, dtype=bool)
    used[graph.outputs] = True
    for node in reversed(graph.nodes):
        rows = used[node.block]
        if isinstance(node, Affine):
            used[node.sources[node.weight[rows].any(axis=0)]] = True
        elif isinstance(node, Select):
            number = np.arange(node.count)
            possible = (lower[node.index] <= number) & (number <= upper[node.index])
            used[node.options[possible][:, rows]] = True
            used[node.index] |= rows.any()
        else:
            used[node.arguments(rows)] = True
    return used
