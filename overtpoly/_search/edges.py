"""Bounds on just those runs of a box that start in the initial set, whose edge passes through the box.

A run keeps its ``e`` for the box's sides. Each limit of the set gives a half-space ``normal @ e <= offset``,
and then for any ``weight >= 0``: ``g @ e <= weight * offset + |g - weight * normal|_1``. So the excess of a
bound falls with the square of the box's width, where leaving boxes out makes it fall with the width.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from overtpoly._arrays import EPS, TINY, Array, Indices
from overtpoly._regions.conditions import common_limits
from overtpoly._regions.shape import Shape
from overtpoly._sets.zonotopes import Zonotopes
from overtpoly._step.linearization import linearize

_MOST_LIMITS = 4  # for each box: those that cut the most off it


@dataclass(frozen=True)
class Edges:
    """Half-spaces for each box. Call its methods under ``np.errstate(all="ignore")``."""

    normals: Array  # (limits, boxes, axes)
    offsets: Array  # (limits, boxes)

    @classmethod
    def of(cls, shape: Shape, boxes: Zonotopes) -> Edges | None:
        """None if no half-space cuts any of the boxes."""
        rows, signs, limits = common_limits(shape.clause.condition)
        if shape.graph.jumps or not (len(rows) and boxes.axes):
            return None
        n, rounding = len(shape.labels), (len(boxes.centre) + 8) * EPS
        line = linearize(shape.graph, boxes.domain(n))
        normals = signs[:, None, None] * (line.jacobian[:, rows] @ boxes.generators[:, :n]).swapaxes(0, 1)
        reach, centre = np.abs(normals).sum(axis=2), signs[:, None] * line.centre[rows]
        # The pad covers these sums, the products above, and a true limit that lies between two floats.
        pad = rounding * (reach + np.abs(centre) + line.error[rows] + np.abs(limits[:, None])) + TINY
        offsets = limits[:, None] - centre + line.error[rows] + pad
        depth = np.fmin(offsets / reach, 1.0)  # from -1, where nothing is left, to 1, where nothing is cut
        if not (count := min(int((depth < 1).sum(axis=0).max()), _MOST_LIMITS)):
            return None
        chosen = np.argsort(depth, axis=0, kind="stable")[:count], np.arange(depth.shape[1])
        cutting = depth[chosen] < 1
        return cls(
            np.where(cutting[..., None], normals[chosen], 0.0), np.where(cutting, offsets[chosen], 0.0)
        )

    def bounds(self, sets: Zonotopes, origins: Indices) -> tuple[Array, Array]:
        """Bounds on the states, for sets that come from these boxes and were never cut."""
        sides = sets.generators[:, :, : sets.axes].swapaxes(0, 1)
        rest, total, size = np.array([-sides, sides]), np.zeros((2, *sets.centre.shape)), sets.radius
        for normal, offset in zip(self.normals[:, origins], self.offsets[:, origins], strict=True):
            weight = _best_weight(rest, normal, offset)
            rest, total = rest - weight[..., None] * normal, total + weight * offset
            size = size + weight * (np.abs(offset) + np.abs(normal).sum(axis=1))
        total += np.abs(rest).sum(axis=3) + sets.slack
        total += (sets.axes + 4 * _MOST_LIMITS + 8) * EPS * (size + np.abs(sets.centre)) + TINY
        # Bounds cross only for a box that holds no start, and for that any are right.
        lower = np.minimum(np.fmax(sets.lower, sets.centre - total[0]), sets.upper)
        return lower, np.maximum(np.fmin(sets.upper, sets.centre + total[1]), lower)


def _best_weight(rows: Array, normal: Array, offset: Array) -> Array:
    """The bound is convex in the weight. Its slope rises by ``2 |normal[i]|`` at ``rows[i] / normal[i]``."""
    kinks = np.where(normal == 0, -np.inf, rows / normal)
    order, steep = np.argsort(kinks, axis=3), np.broadcast_to(np.abs(normal), rows.shape)
    rises = 2 * np.take_along_axis(steep, order, axis=3).cumsum(axis=3)
    falling = (rises + (offset - np.abs(normal).sum(axis=1))[:, None] < 0).sum(axis=3, keepdims=True)
    turn = np.take_along_axis(order, np.minimum(falling, rows.shape[3] - 1), axis=3)
    return np.fmax(np.take_along_axis(kinks, turn, axis=3)[..., 0], 0.0)
