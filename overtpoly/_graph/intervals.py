"""Interval arithmetic on a graph, rounded outward.

Bounds have the tape first and the boxes last. NaN means that a function may be undefined, and it spreads.
A bound that is zero by the signs alone stays zero, so that ``sqrt(x**2 + y**2)`` is known to be defined.
On the way to a closed domain, exact bounds are not padded, which does the same for ``sqrt(1 - x**2)``.
"""

from __future__ import annotations

from functools import reduce

import numpy as np

from overtpoly._arrays import EPS, TINY, Array
from overtpoly._graph.exact import exact_product, exact_sum
from overtpoly._graph.graph import Affine, Elementwise, Graph, Node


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


def bound_node(node: Node, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Bounds on one node's block, from bounds on the tape before it."""
    low, high = lower[node.reads], upper[node.reads]
    if isinstance(node, Affine):
        return bound_affine(node, low, high)
    if isinstance(node, Elementwise):
        return node.function.range(low, high, sharp=node.sharp)
    rule = _multiply_sharply if node.sharp else multiply
    return rule(low[: node.size], high[: node.size], low[node.size :], high[node.size :])


def bound_tape(graph: Graph, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Bounds ``(graph.size, boxes)`` on the whole tape, from bounds ``(graph.ninputs, boxes)``."""
    low, high = np.empty((2, graph.size, lower.shape[1]))
    low[: graph.ninputs], high[: graph.ninputs] = lower, upper
    with np.errstate(all="ignore"):
        for node in graph.nodes:
            low[node.block], high[node.block] = bound_node(node, low, high)
    return low, high


def bound_outputs(graph: Graph, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Bounds on the outputs. Computed ones are NaN for a box on which any entry is undefined or infinite."""
    low, high = bound_tape(graph, lower, upper)
    computed = slice(graph.ninputs, None)
    lost = ~(np.isfinite(low[computed]) & np.isfinite(high[computed])).all(axis=0)
    low[computed, lost] = high[computed, lost] = np.nan
    return low[graph.outputs], high[graph.outputs]


def domain_fault(graph: Graph, lower: Array, upper: Array) -> str | None:
    """Name the first function whose argument may leave its domain, given bounds on one whole tape."""
    with np.errstate(all="ignore"):
        for node in graph.restricted:
            low, high = lower[node.reads], upper[node.reads]
            outside = np.isfinite(low) & np.isfinite(high) & ~node.function.defined(low, high)
            for entry in np.flatnonzero(outside)[:1]:
                return (
                    f"{node.describe(int(entry))} needs {node.function.requirement}, "
                    f"but it may be anywhere in [{low[entry]:.6g}, {high[entry]:.6g}]"
                )
    return None
