"""The product of two bands on one grid. Call under ``np.errstate(all="ignore")``."""

from __future__ import annotations

import numpy as np

from overtpoly._arrays import EPS, TINY, Array
from overtpoly._enclosures.band import Band
from overtpoly._enclosures.cells import cell_corners, largest_corner, over_cells, vertex_corners, weakest
from overtpoly._graph import intervals

RULES = ("mccormick", "interval")


def multiply(f: Band, g: Band, rule: str) -> Band:
    """``f * g`` by one of the ``RULES``."""
    f, g = (Band(band.lower, band.upper, *band.ranges()) for band in (f, g))
    least, most = intervals.multiply(f.least, f.most, g.least, g.most)
    if rule == "interval":
        return Band(weakest(cell_corners(least)), -weakest(cell_corners(-most)), least, most)
    low, high = intervals.multiply(f.lower, f.upper, g.lower, g.upper)
    # With weights w, f = w · y and g = w · z for some y between f.lower and f.upper (the same fraction of the
    # way at each vertex), and z likewise. So f g = w · (y z) - cov(y, z), and by Grüss's inequality
    # |cov(y, z)| <= spread(y) spread(z) / 4.
    covariance = cell_corners(_spread(f) * _spread(g) * 0.25 + TINY)
    return Band(_below(f, g, least, low, covariance), -_below(-f, g, -most, -high, covariance), least, most)


def _below(f: Band, g: Band, least: Array, at_vertices: Array, covariance: Array) -> Array:
    """Lower bounds on ``f * g``. Each cell takes one whole candidate: mixing them by vertex is unsound."""
    target = vertex_corners(at_vertices)
    factors = [vertex_corners(values) for values in (f.lower, f.upper, g.lower, g.upper)]
    candidates = (
        cell_corners(least),
        _plane(cell_corners(f.least), cell_corners(g.least), *factors),
        _plane(cell_corners(f.most), cell_corners(g.most), *factors),
        target - covariance - 3 * EPS * (np.abs(target) + covariance),
    )
    best, smallest = candidates[0], np.array(np.inf)
    for candidate in candidates:
        loss = target - candidate
        # Where cells share vertices, each vertex ends up with about the worst loss of a cell.
        score = np.mean(loss, keepdims=True) if max(loss.shape) <= 2 else largest_corner(loss)
        better = score < smallest * (1 - 1e-6)  # in a tie the earlier ones overshoot the range less
        best, smallest = np.where(cell_corners(better), candidate, best), np.where(better, score, smallest)
    return weakest(best)


def _plane(p: Array, q: Array, f_low: Array, f_high: Array, g_low: Array, g_high: Array) -> Array:
    """McCormick's ``f g >= q f + p g - p q``, which holds where ``(f - p) (g - q) >= 0``."""
    first, second, third = np.minimum(q * f_low, q * f_high), np.minimum(p * g_low, p * g_high), p * q
    return first + second - third - (3 * EPS * (np.abs(first) + np.abs(second) + np.abs(third)) + TINY)


def _spread(band: Band) -> Array:
    """For each cell, the most that a blend of ``lower`` and ``upper`` varies over its vertices."""
    low, high = (over_cells(np.maximum, x) - over_cells(np.minimum, x) for x in (band.lower, band.upper))
    return np.maximum(low, high)
