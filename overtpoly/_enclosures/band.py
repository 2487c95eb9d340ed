"""The numbers of a bounding set without its grid, and the linear operations on them.

Everything here may overflow or meet NaN, so call it under ``np.errstate(all="ignore")``.
"""

from __future__ import annotations

import math
import sys
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from overtpoly._arrays import EPS, TINY, Array
from overtpoly._enclosures.cells import over_cells
from overtpoly._errors import DomainError, InputError


@dataclass(frozen=True, eq=False)
class Band:
    """Bounds on a function ``f``, in arrays that broadcast to the vertices or the cells of a grid.

    In each cell, ``w · lower <= f(w · vertices) <= w · upper`` for all convex weights ``w``, and also
    ``least <= f <= most``. The second pair knows what lines cannot: every tangent to ``x**2`` but one goes
    below zero, and yet ``sqrt(x**2 + y**2)`` is defined.
    """

    lower: Array
    upper: Array
    least: Array
    most: Array

    @classmethod
    def between(cls, lower: Array, upper: Array) -> Band:
        """The band of which only the values at the vertices are known."""
        return cls(lower, upper, over_cells(np.minimum, lower), over_cells(np.maximum, upper))

    @classmethod
    def constant(cls, value: Fraction) -> Band:
        """The nearest floats on either side of ``value``."""
        nearest = _nearest(value)
        lower = np.array(nearest if nearest <= value else math.nextafter(nearest, -math.inf))
        upper = np.array(nearest if nearest >= value else math.nextafter(nearest, math.inf))
        return cls(lower, upper, lower, upper)

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.lower).all() and np.isfinite(self.upper).all())

    def ranges(self) -> tuple[Array, Array]:
        """The best constant bounds on each cell."""
        hull = Band.between(self.lower, self.upper)
        return np.fmax(self.least, hull.least), np.fmin(self.most, hull.most)

    def along(self, axis: int, ndim: int) -> Band:
        """A band in one variable, as a band on a grid of ``ndim`` axes."""
        shape = [-1 if k == axis else 1 for k in range(ndim)]
        return Band(*(part.reshape(shape) for part in (self.lower, self.upper, self.least, self.most)))

    def __neg__(self) -> Band:
        return Band(-self.upper, -self.lower, -self.most, -self.least)

    def __add__(self, other: Band) -> Band:
        return Band(
            _sum_below(self.lower, other.lower),
            -_sum_below(-self.upper, -other.upper),
            _sum_below(self.least, other.least),
            -_sum_below(-self.most, -other.most),
        )

    def scaled(self, factor: Fraction) -> Band:
        """``factor * f``."""
        if factor < 0:
            return -self.scaled(-factor)
        if factor == 1:
            return self
        nearest = _nearest(factor)
        if nearest < 1e-300 and nearest != factor:
            raise InputError("A factor is below 1e-300 in size, the limit; rescale the expression.")
        # The factor and the product are each off by half an ulp. Powers of two, and zero, are exact.
        rounding = 0.0 if nearest == factor and math.frexp(nearest)[0] in (0, 0.5) else 2 * EPS

        def below(values: Array) -> Array:
            result = nearest * values
            size = np.abs(result)
            return result - (rounding * size + TINY * ((size < TINY) & (values != 0) & (nearest != 0)))

        return Band(below(self.lower), -below(-self.upper), below(self.least), -below(-self.most))

    def resampled(self, axis: int, old: Array, new: Array) -> Band:
        """The band on the points ``new`` of one axis: within ``old``, and skipping none of them.

        A new vertex is a convex combination of old ones, so weights on a new cell are weights on the old cell
        around it, and the invariant carries over.
        """
        cell = np.clip(np.searchsorted(old, new, side="right") - 1, 0, max(len(old) - 2, 0))
        parents = cell[: max(len(new) - 1, 1)]

        def below(values: Array) -> Array:
            if values.shape[axis] == 1:
                return values
            shape = [-1 if k == axis else 1 for k in range(values.ndim)]
            x, start, end = new.reshape(shape), old[cell].reshape(shape), old[cell + 1].reshape(shape)
            first, last = values.take(cell, axis), values.take(cell + 1, axis)
            # Five roundings of a term of at most twice the size, and two of at most the size: 6 EPS.
            pad = 8 * EPS * np.maximum(np.abs(first), np.abs(last)) + TINY
            inner = first + (x - start) / (end - start) * (last - first) - pad
            inner = np.maximum(np.where(np.isfinite(inner), inner, -np.inf), np.minimum(first, last))
            return np.where(x == start, first, np.where(x == end, last, inner))

        least, most = (x if x.shape[axis] == 1 else x.take(parents, axis) for x in (self.least, self.most))
        return Band(below(self.lower), -below(-self.upper), least, most)


def _nearest(value: Fraction) -> float:
    if abs(value) > sys.float_info.max:
        raise DomainError("A number overflows floating point. Shrink the domain, or rescale.")
    return float(value)


def _sum_below(a: Array, b: Array) -> Array:
    """``a + b`` rounded down. An exact sum stays exact, so ``sqrt(x - y)`` is defined up to ``x = y``."""
    total = a + b
    part = total - a
    error = (a - (total - part)) + (b - part)  # Knuth's two-sum: a + b = total + error exactly
    return np.where(error >= 0, total, np.nextafter(total, -np.inf) + 0 * total)  # overflow gives NaN
