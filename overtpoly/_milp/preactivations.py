"""Three ways to bound a network's whole tape over a box. NaN means that a function may be undefined."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np

from overtpoly._arrays import EPS, TINY, Array, middle
from overtpoly._graph.graph import Graph
from overtpoly._graph.intervals import bound_node, bound_tape
from overtpoly._graph.nodes import WEIGHT_ULPS, Affine, Elementwise, Node, Product

_MANY_UNSTABLE = 48  # with fewer, a solve costs less than CROWN on every cell would


def bound_preactivations(
    graph: Graph,
    lower: Array,
    upper: Array,
    method: str,
    cells: int,
    check_time: Callable[[], None] = lambda: None,
) -> tuple[Array, Array]:
    """Bounds ``(graph.size,)`` on the whole tape. Call it under ``np.errstate(all="ignore")``.

    MaxSens bounds each cell by its centre and its largest sensitivity: interval arithmetic on the cell.
    """
    if method != "crown":
        low, high = bound_tape(graph, *_partition(lower, upper, cells if method == "maxsens" else 1))
        return low.min(axis=1), high.max(axis=1)
    low, high = _crown(graph, lower, upper, check_time)
    if cells > 1 and count_unstable(graph, low, high) >= _MANY_UNSTABLE:
        starts, ends = _partition(lower, upper, cells)
        parts = np.array(
            [_crown(graph, start, end, check_time) for start, end in zip(starts.T, ends.T, strict=True)]
        )
        low, high = np.fmax(low, parts[:, 0].min(axis=0)), np.fmin(high, parts[:, 1].max(axis=0))
    return low, high


def count_unstable(graph: Graph, lower: Array, upper: Array) -> int:
    """How many kinks lie strictly within the bounds on a tape."""
    return sum(
        int(np.sum((lower[node.reads] < kink) & (kink < upper[node.reads])))
        for node in graph.nodes
        if isinstance(node, Elementwise)
        for kink in node.function.kinks
    )


def _partition(lower: Array, upper: Array, cells: int) -> tuple[Array, Array]:
    """Equal cells ``(n, count)`` that cover the box, from halving the longest side in turn."""
    counts = np.ones(len(lower), dtype=int)
    while 2 * counts.prod() <= cells:
        counts[np.argmax((upper - lower) / counts)] *= 2
    edges = [np.linspace(low, high, count + 1) for low, high, count in zip(lower, upper, counts, strict=True)]
    ends = np.array(list(itertools.product(*(itertools.pairwise(axis) for axis in edges))))
    return ends.min(axis=2).T, ends.max(axis=2).T


def _crown(graph: Graph, lower: Array, upper: Array, check_time: Callable[[], None]) -> tuple[Array, Array]:
    """Back-substitution (Zhang et al.) for each affine node, intersected with interval arithmetic."""
    low, high = np.empty((2, graph.size, 1))
    low[: graph.ninputs, 0], high[: graph.ninputs, 0] = lower, upper
    planes: list[_Planes] = []
    for node in graph.nodes:
        check_time()
        low[node.block], high[node.block] = bound_node(node, low, high)
        planes.append(_Planes(node, low[:, 0], high[:, 0]))
        if isinstance(node, Affine) and len(planes) > 1:
            above = _substitute(planes, graph.size, lower, upper, check_time)[:, None]
            low[node.block] = np.fmax(
                low[node.block], np.where(np.isfinite(above), -above, np.nan)[node.size :]
            )
            high[node.block] = np.fmin(
                high[node.block], np.where(np.isfinite(above), above, np.nan)[: node.size]
            )
    return low[:, 0], high[:, 0]


class _Planes:
    """For one node, ``slopes[0] * x + offsets[0] <= node(x) <= slopes[1] * x + offsets[1]``."""

    def __init__(self, node: Node, lower: Array, upper: Array) -> None:
        self.node = node
        low, high = lower[node.reads], upper[node.reads]
        size = np.maximum(high, -low)
        if isinstance(node, Affine):
            self.offsets = node.bias, node.bias
            self.terms = node.magnitude @ size + np.abs(node.bias)
            return
        if not isinstance(node, Elementwise | Product):  # a choice has only its range
            self.offsets = lower[node.block], upper[node.block]
            self.terms = np.abs(self.offsets).max(axis=0)
            return
        if isinstance(node, Elementwise):
            function = node.function
            chord = under = function.line(low, high)[0]
            if len(function.slopes) == 2 and function.slopes[0] < function.slopes[1]:
                # Below a convex kink, the slope of the longer side leaves the smaller area.
                under = np.where(low + high > 2 * function.kinks[0], function.slopes[1], function.slopes[0])
            self.slopes = under, chord
            self.offsets = function.deviation(under, low, high)[0], function.deviation(chord, low, high)[1]
            linear = np.maximum(np.abs(under), np.abs(chord)) * size
        else:
            # a b = centre_b a + centre_a b - centre_a centre_b + (a - centre_a) (b - centre_b)
            centre, radius = (part.reshape(2, -1) for part in middle(low, high))
            self.slopes = (centre[::-1].ravel(),) * 2
            self.offsets = (
                -centre.prod(axis=0) - radius.prod(axis=0),
                radius.prod(axis=0) - centre.prod(axis=0),
            )
            linear = 4 * size.reshape(2, -1).prod(axis=0)
        self.terms = linear + np.abs(self.offsets).max(axis=0)


def _substitute(
    planes: list[_Planes], size: int, lower: Array, upper: Array, check_time: Callable[[], None]
) -> Array:
    """Upper bounds on the last node's entries, and then on their negatives."""
    last = planes[-1].node
    weights = np.zeros((last.block.stop, 2 * last.size))
    weights[last.block] = np.hstack([np.eye(last.size), -np.eye(last.size)])
    total, terms = np.zeros((2, 2 * last.size))
    for plane in reversed(planes):
        check_time()
        node, seed = plane.node, weights[plane.node.block]
        positive, negative = np.maximum(seed, 0), np.minimum(seed, 0)
        total += plane.offsets[1] @ positive + plane.offsets[0] @ negative
        terms += plane.terms @ (positive - negative)
        if isinstance(node, Affine):
            change = node.weight.T @ seed
        elif isinstance(node, Elementwise):
            change = plane.slopes[1][:, None] * positive + plane.slopes[0][:, None] * negative
        elif isinstance(node, Product):
            change = plane.slopes[0][:, None] * np.concatenate([seed, seed])
        else:
            continue
        node.accumulate(weights, change)
    seed = weights[: len(lower)]
    total += upper @ np.maximum(seed, 0) + lower @ np.minimum(seed, 0)
    terms += np.maximum(upper, -lower) @ np.abs(seed)
    # No sum above has more than 2 * size terms, and `terms` adds up the magnitudes of them all.
    return total + (4 * size + WEIGHT_ULPS + 16) * EPS * terms + TINY * size
