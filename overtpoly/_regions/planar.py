"""The condition of being in a polygon, decided from bounds along a few directions of its plane."""

from __future__ import annotations

import threading
from itertools import combinations
from typing import Any

import numpy as np
import shapely

from overtpoly._arrays import EPS, TINY, Array, Indices, Mask
from overtpoly._regions.conditions import Condition, Quantities

LARGEST = 1e100
"""Coordinates stay within a small multiple of this, so that Shapely's products of them cannot overflow."""

SHORTEST = 1e-100
"""Shapely divides by the square of an edge's length, and overlooks the edge if that underflows."""

_EDGE_NORMALS = 4
_LEAST_SINE = np.sin(np.radians(8))
# Directions are at least 8 degrees apart, so solving for a pair of them magnifies rounding at most 8 times,
# and a corner is off by under 200 EPS of the largest coordinate. Shapely's distances are off by a few EPS.
_PAD = 1024 * EPS
_INDEXING = threading.Lock()


def covers(geometry: Any, points: Array) -> Mask:
    """Whether each of ``points``, ``(count, 2)``, is in the geometry or on its boundary."""
    # Shapely prepares the geometry in place and releases the GIL, and its index is not thread-safe.
    with _INDEXING:
        return np.asarray(shapely.intersects_xy(geometry, *points.T))


class InPolygon(Condition):
    """Bounds along the directions cut out a convex set, which is compared with the polygon's boundary.

    The set is connected, so if it keeps clear of the boundary, any one of its points tells its side.
    """

    def __init__(self, geometry: Any, states: tuple[int, int], quantities: Quantities) -> None:
        self._geometry, self._boundary = geometry, geometry.boundary
        self._extent = float(np.abs(geometry.bounds).max())
        directions = _directions(geometry)
        # The quantities have these very floats as coefficients, so no rounding comes between the two.
        self._rows = np.array(
            [quantities.row(quantities.linear(zip(states, d, strict=True))) for d in directions]
        )
        normals = np.concatenate([directions, -directions])
        self._lengths = np.hypot(*normals.T)
        self._normals = normals / self._lengths[:, None]
        self._axes = [0, 1, len(directions), len(directions) + 1]
        order = np.argsort(np.arctan2(normals[:, 1], normals[:, 0]))
        self._neighbours = np.stack([order, np.roll(order, -1)], axis=1)
        self._meeting = np.linalg.inv(self._normals[self._neighbours])
        self._cones = [_cones(self._normals, normal) for normal in self._normals]

    def reads(self) -> set[int]:
        return set(self._rows.tolist())

    def margin(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        low, high = lower[self._rows[:2]], upper[self._rows[:2]]
        width = np.nan_to_num(np.hypot(*(high - low)), nan=np.inf, posinf=np.inf)
        sets, anchor = np.empty(len(width), dtype=object), low.T.copy()
        size = np.abs(low).max(axis=0)
        single = (width == 0) & (size <= LARGEST)
        corners = self._corners(lower[:, ~single], upper[:, ~single])
        sets[single] = shapely.points(anchor[single])
        sets[~single] = shapely.convex_hull(shapely.linestrings(corners))
        anchor[~single], size[~single] = corners[:, 0], np.abs(corners).max(axis=(1, 2))
        pad = _PAD * np.maximum(size, self._extent) + TINY

        with np.errstate(all="ignore"):  # an edge of a set may be shorter, but then its two ends stand for it
            distance = shapely.distance(sets, self._boundary)
        inside = covers(self._geometry, anchor)
        clearance = np.where(inside, distance, -distance)
        # The share of the set that is outside proves nothing, but it makes the margins continuous.
        outside = np.where(inside, 0.0, 1.0)
        area = shapely.area(sets)
        crossing = (distance == 0) & (area > pad * width)
        overlap = shapely.area(shapely.intersection(sets[crossing], self._geometry))
        outside[crossing] = np.clip(1 - overlap / area[crossing], 0, 1)
        below, above = (np.where(share > 0, share * width, 0.0) for share in (outside, 1 - outside))
        return clearance - below - pad, clearance + above + pad

    def binding(self, lower: Array, upper: Array, side: int) -> tuple[Indices, Indices]:
        centre = self._corners(lower, upper).mean(axis=1)
        lines = shapely.shortest_line(shapely.points(centre), self._boundary)
        towards = shapely.get_coordinates(lines)[1::2] - centre
        outward = np.where(covers(self._geometry, centre)[:, None], towards, -towards)
        best = np.argmax((-outward if side else outward) @ self._normals.T, axis=1)
        return self._rows[best % len(self._rows)], np.where(best < len(self._rows), 1, -1)

    def _corners(self, lower: Array, upper: Array) -> Array:
        """Points ``(boxes, corners, 2)`` whose hull contains all that the bounds allow near the polygon.

        If ``c = a n + b m`` with ``a, b >= 0``, then ``c.x <= a h(n) + b h(m)``. That tightens each bound
        ``h``, and shows that along any ``c`` no point is beyond the corner where two neighbours meet.
        """
        support = np.concatenate([upper[self._rows], -lower[self._rows]]) / self._lengths[:, None]
        support = np.where(support > LARGEST, np.inf, np.maximum(support, -LARGEST))
        # An unbounded set is cut off far outside the polygon, which changes no comparison with it.
        far = 64 * np.maximum(np.where(np.isinf(support), 0, np.abs(support)).max(axis=0), self._extent)
        support[self._axes] = np.minimum(support[self._axes], far)
        support = np.minimum(support, 2 * far)
        tight = np.array([(weights @ support).min(axis=0) for weights in self._cones])
        return np.moveaxis(self._meeting @ tight[self._neighbours], -1, 0)


def edges_of(geometry: Any) -> Array:
    """The vectors ``(count, 2)`` along the edges of a polygon, or of several."""
    rings = shapely.get_rings(shapely.get_parts(geometry))
    return np.concatenate([np.diff(shapely.get_coordinates(ring), axis=0) for ring in rings])


def _directions(geometry: Any) -> Array:
    """The two axes, the normals of the longest edges, and the diagonals; no two nearly parallel."""
    edges = edges_of(geometry)
    lengths = np.hypot(*edges.T)
    longest = np.argsort(-lengths, kind="stable")[: min(200, np.count_nonzero(lengths))]
    normals = edges[longest, ::-1] * [1, -1] / np.abs(edges[longest]).max(axis=1, keepdims=True)
    chosen = [np.array([1.0, 0.0]), np.array([0.0, 1.0])]
    for candidates, room in (
        (normals, 2 + _EDGE_NORMALS),
        (np.array([[1.0, 1], [1, -1]]), 4 + _EDGE_NORMALS),
    ):
        for candidate in candidates:
            if len(chosen) < room and all(abs(_sine(candidate, other)) >= _LEAST_SINE for other in chosen):
                chosen.append(candidate * np.sign(candidate[0]))
    return np.array(chosen)


def _sine(a: Array, b: Array) -> float:
    return float((a[0] * b[1] - a[1] * b[0]) / (np.hypot(*a) * np.hypot(*b)))


def _cones(normals: Array, target: Array) -> Array:
    """Rows ``w >= 0``, with at most two entries set, such that ``w @ normals`` is ``target``."""
    rows = [(normals == target).all(axis=1).astype(float)]
    for i, j in combinations(range(len(normals)), 2):
        sine = _sine(normals[i], normals[j])
        if abs(sine) > _LEAST_SINE / 2:
            weights = np.zeros(len(normals))
            weights[i], weights[j] = _sine(target, normals[j]) / sine, _sine(normals[i], target) / sine
            if min(weights[i], weights[j]) > 0:
                rows.append(weights)
    return np.array(rows)
