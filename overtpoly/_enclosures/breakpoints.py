"""Where OVERT puts its breakpoints. They decide how tight a bound is, never whether it is sound.

Call under ``np.errstate(all="ignore")``.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from itertools import pairwise

import numpy as np

from overtpoly._arrays import EPS, Array
from overtpoly._enclosures.curves import Curve

MAX_PIECES = 128
"""A function that changes convexity more often than this gets evenly spaced breakpoints."""
MAX_SEGMENTS = 1000

_SAMPLES = 96  # of the derivative, for each segment
_SWEEPS = 30
_SETTLED = 1e-3  # a move of this fraction of a segment changes its area by a few parts in a million
_SLIVER = 0.05  # a cell this much thinner than its neighbour costs a binary variable and gains under 1%


def breakpoints(curve: Curve, points: Array, segments: int, limits: set[str]) -> Array:
    """``points``, with the ends of the curve's convex pieces and the area-optimal breakpoints of each."""
    if len(points) == 1:
        return points
    first, last = points[0], points[-1]
    splits = curve.splits(MAX_PIECES)
    if splits is None:
        limits.add(f"a function could not be cut into {MAX_PIECES} convex pieces, so it got equal cells")
        return subdivided(points, segments)
    edges = np.concatenate([[first], np.unique(splits[(first < splits) & (splits < last)]), [last]])
    points = _merged(points, edges, 1e-6)
    if segments == 1:
        return points
    sizes = np.abs(curve.value(edges))
    tangents, secants = zip(
        *(_piece(curve, *piece, max(sizes[k : k + 2]), segments) for k, piece in enumerate(pairwise(edges))),
        strict=True,
    )
    # Tangents go first: their area grows with the distance from the optimum, the secants' with its square.
    for added in (np.concatenate(tangents), np.concatenate(secants)):
        points = _merged(points, np.unique(added[(first < added) & (added < last)]), _SLIVER)
    return points


def subdivided(points: Array, parts: int) -> Array:
    """``points``, with those that cut their whole interval into equal parts."""
    if len(points) == 1:
        return points
    return _merged(points, np.unique(np.linspace(points[0], points[-1], parts + 1)), _SLIVER)


def _merged(points: Array, added: Array, sliver: float) -> Array:
    """``points`` and ``added``, less those that would cut off a cell ``sliver`` times as wide as the next."""
    both = np.union1d(points, added)
    widths = np.diff(both)
    keep = np.zeros(len(both), dtype=bool)
    keep[1:-1] = np.minimum(widths[:-1], widths[1:]) > sliver * np.maximum(widths[:-1], widths[1:])
    given = np.zeros(len(both), dtype=bool)
    given[np.searchsorted(both, points)] = True
    # Only a point whose nearer neighbour is a given one can be spared.
    keep[1:-1] |= ~np.where(widths[:-1] < widths[1:], given[:-2], given[2:])
    return both[keep | given]


def _piece(curve: Curve, start: float, end: float, size: float, segments: int) -> tuple[Array, Array]:
    """The inner breakpoints of the tangents and of the secants, on a convex or concave piece."""
    t, width = _samples(segments), end - start
    slope = curve.derivative(np.clip(start + width * t, np.nextafter(start, end), np.nextafter(end, start)))
    early, late = slope[len(t) // 8], slope[-len(t) // 8]
    noise = 256 * EPS * (size + max(abs(early), abs(late)) * max(-start, end))
    if not abs(late - early) * width > noise:
        return t[:0], t[:0]
    # The optimum is unchanged by scaling and by adding a line, so work with a convex function on [0, 1].
    usable = np.isfinite(slope)
    t, slope = t[usable], np.maximum.accumulate((slope[usable] - early) / (late - early))
    step = np.diff(t)
    value = np.concatenate([[0.0], np.cumsum(step * 0.5 * (slope[1:] + slope[:-1]))])
    # A segment of width h loses an area proportional to |f''| h**3, so the optimal density tends to this.
    mass = np.concatenate([[0.0], np.cumsum(np.cbrt(np.diff(slope) * step * step))])
    guess = np.interp(np.arange(segments + 1) / segments * mass[-1], mass, t)
    guess[0], guess[-1] = 0.0, 1.0

    def where_tangents_meet(x: Array) -> Array:
        middle = 0.5 * (x[1:] + x[:-1])
        rate = np.interp(middle, t, slope)
        intercept = np.interp(middle, t, value) - rate * middle
        return (intercept[:-1] - intercept[1:]) / (rate[1:] - rate[:-1])

    def where_parallel_to_neighbours(x: Array) -> Array:
        height = np.interp(x, t, value)
        return np.interp((height[2:] - height[:-2]) / (x[2:] - x[:-2]), slope, t)

    return (
        start + width * _settle(where_tangents_meet, guess),
        start + width * _settle(where_parallel_to_neighbours, guess),
    )


def _settle(condition: Callable[[Array], Array], guess: Array) -> Array:
    """Iterate a condition of optimality, which gives each inner point from its neighbours."""
    x = guess
    for _ in range(_SWEEPS):
        moved = np.concatenate([x[:1], condition(x), x[-1:]])
        widths = moved[1:] - moved[:-1]
        if not (widths > 0).all():
            break
        x, change = moved, np.abs(moved - x)
        if (change[1:] < _SETTLED * widths).all():
            break
    return x[1:-1]


@lru_cache(maxsize=8)
def _samples(segments: int) -> Array:
    """Points inside (0, 1), crowded at the ends, where a derivative may blow up."""
    u = (np.arange(_SAMPLES * segments) + 0.5) / (_SAMPLES * segments)
    return u**3 / (u**3 + (1 - u) ** 3)
