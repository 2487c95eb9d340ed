"""A function of one argument applied to a band. Call under ``np.errstate(all="ignore")``."""

from __future__ import annotations

import numpy as np

from overtpoly._arrays import EPS, TINY, Array
from overtpoly._enclosures.band import Band
from overtpoly._enclosures.cells import cell_corners, cell_means, vertex_corners, weakest
from overtpoly._errors import DomainError
from overtpoly._graph.function import Function


def apply(function: Function, argument: Band, label: str) -> Band:
    """``function(argument)``, by one line on each side in each cell. ``label`` names it in messages."""
    low, high = np.broadcast_arrays(*argument.ranges())
    require_defined(function, low, high, label)
    chord = (function.value(high) - function.value(low)) / (high - low)
    slopes = candidate_slopes(chord, function.derivative(0.5 * low + 0.5 * high))
    lower, upper = from_lines(argument, slopes, *function.deviation(slopes, low, high))
    # By Jensen's inequality a convex function is below any blend of its values at the vertices. That halves
    # the gap along the crease of Max(x, y), where it shrinks only as fast as the cells.
    if len(function.slopes) == 2:
        least, most = function.range(argument.lower, argument.upper)
        lower, upper = (lower, most) if function.slopes[0] < function.slopes[1] else (least, upper)
    return Band(lower, upper, *_range(function, low, high))


def require_defined(function: Function, low: Array, high: Array, label: str) -> None:
    """Raise unless ``function`` is defined on every one of the intervals."""
    if not (np.isfinite(low).all() and np.isfinite(high).all()):
        raise overflow(f"The argument of {label}")
    for k in np.flatnonzero(~function.defined(low, high))[:1]:
        raise DomainError(
            f"{label} needs {function.requirement}, but on one cell it may be anywhere in "
            f"[{low.flat[k]:.6g}, {high.flat[k]:.6g}]. Shrink the domain, or refine the grid if the true "
            "range is narrower."
        )


def overflow(what: str) -> DomainError:
    """The error for bounds that are not finite."""
    return DomainError(f"{what} overflows floating point on this grid. Shrink the domain, or rescale.")


def candidate_slopes(chord: Array, tangent: Array) -> Array:
    """The slopes worth trying on each cell, stacked.

    On a convex cell the secant above and the tangent at the middle below enclose the least area. A level line
    is better across many waves.
    """
    slopes = np.array([chord, tangent, np.zeros_like(chord)])
    return np.where(np.isfinite(slopes), slopes, 0.0)


def from_lines(argument: Band, slopes: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """Vertex bounds on ``f(g)``, given ``low <= f(g) - slopes * g <= high`` for each candidate and cell."""
    means = cell_means(argument.lower), cell_means(argument.upper)
    corners = vertex_corners(argument.lower), vertex_corners(argument.upper)
    return _below(slopes, low, means, corners), -_below(-slopes, -high, means, corners)


def _below(slopes: Array, offsets: Array, means: tuple[Array, Array], corners: tuple[Array, Array]) -> Array:
    height = np.minimum(slopes * means[0], slopes * means[1]) + offsets
    best = np.where(np.isfinite(height), height, -np.inf).argmax(axis=0)
    slope, offset = cell_corners(best.choose(slopes)), cell_corners(best.choose(offsets))
    # f(g) >= slope * g + offset, and slope * g is at least w · (slope * lower) or w · (slope * upper).
    term = np.minimum(slope * corners[0], slope * corners[1])
    return weakest(term + offset - (2 * EPS * (np.abs(term) + np.abs(offset)) + TINY))


def _range(function: Function, low: Array, high: Array) -> tuple[Array, Array]:
    least, most = function.range(low, high)
    if function.name == "power" and function.parameters == (2,):
        # A number of 24 bits has an exact square, so sqrt(1 - x**2) is known to be defined up to x = 1.
        size = np.maximum(-low, high)
        most = np.where(size.astype(np.float32) == size, size * size, most)
    return least, most
