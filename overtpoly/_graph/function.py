"""A function of one argument, and the bounds that follow from its entry in the table."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from overtpoly._arrays import EPS, TINY, Array, Mask


def _everywhere(lower: Array, upper: Array) -> Mask:
    return lower <= upper


def _exact_at_zero(x: Array, y: Array) -> Mask:
    return (x == 0) & ((y == 0) | (y == 1))


def _around(lower: Array, upper: Array) -> tuple[Array, Array]:
    centre = 0.5 * (lower + upper)
    return centre, np.maximum(upper - centre, centre - lower) * (1 + 2 * EPS)


@dataclass(frozen=True, eq=False)
class Function:
    """What is known about one elementwise function.

    Every bound rests on one fact: on an interval, ``f(x) - slope * x`` is extreme at an end, at a kink, or
    where ``f'(x) = slope``. The table solves that equation in closed form, so nothing is sampled or iterated.
    Methods may overflow or meet NaN, so call them under ``np.errstate(all="ignore")``.
    """

    name: str
    value: Callable[[Array], Array]
    rate: Callable[[Any, Any], Any]
    """The derivative, from ``x`` and ``y = f(x)``. The same formula serves arrays and symbolic scalars."""
    tangencies: Callable[[Array, Array, Array], Sequence[Array]] = lambda slope, lower, upper: ()
    """Points that include the extreme solutions of ``f'(x) = slope`` in the interval. Extra points, points
    outside the interval and NaN are harmless."""
    inflections: Callable[[float, float], Sequence[float]] = lambda lower, upper: ()
    """Points, each within two ulps, that include every change of sign of ``f''`` in the interval."""
    kinks: tuple[float, ...] = ()
    slopes: tuple[float, ...] = ()
    """For a piecewise-linear function only: the slope before, between and after the kinks."""
    image: tuple[float, float] = (-np.inf, np.inf)
    defined: Callable[[Array, Array], Mask] = _everywhere
    """Whether the function has a finite value on the whole of each interval."""
    requirement: str = ""
    """The domain in words. Empty if the function is defined everywhere."""
    closed: bool = False
    """Whether the domain has an edge that belongs to it, as zero does for the square root."""
    exact: Callable[[Array, Array], Mask] = _exact_at_zero
    """Where ``y = value(x)`` is known to be free of rounding."""
    parameters: tuple[Any, ...] = ()
    ulps: float = 16
    """A bound on the error of ``value``, with room for the few operations that follow it."""

    def __call__(self, x: Any) -> Any:
        return x.apply(self) if hasattr(x, "apply") else self.value(x)

    def __repr__(self) -> str:
        return self.name + (f"({', '.join(map(str, self.parameters))})" if self.parameters else "")

    def derivative(self, x: Array) -> Array:
        """The derivative, rounded to nearest: good for choosing a line, never for a bound."""
        x = np.asarray(x, dtype=float)
        return self.rate(x, self.value(x)) + np.zeros_like(x)

    def range(self, lower: Array, upper: Array, *, sharp: bool = False) -> tuple[Array, Array]:
        """Bounds on the function over each interval; NaN where it is not defined throughout.

        With ``sharp``, which is slower, a value that is known to be exact is not padded.
        """
        low, high = np.inf, -np.inf
        for x in (lower, upper, *self._inner_points(np.zeros_like(lower), lower, upper)):
            y = self.value(x)
            # f(0) = 0 is exact, which keeps sqrt(sin(x)) defined at x = 0.
            pad = self.ulps * EPS * np.abs(y) + TINY * (x != 0)
            if sharp:
                pad = np.where(self.exact(x, y), 0.0, pad)
            low, high = np.minimum(low, y - pad), np.maximum(high, y + pad)
        return self._where_defined(
            lower, upper, np.maximum(low, self.image[0]), np.minimum(high, self.image[1])
        )

    def deviation(self, slope: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Bounds on ``f(x) - slope * x`` over each interval, for any slope; NaN where ``f`` is undefined."""
        return self._deviation(slope, lower, upper, self.value(lower), self.value(upper))

    def line(self, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
        """``(slope, offset, error)`` with ``|f(x) - slope * x - offset| <= error`` over each interval."""
        first, last = self.value(lower), self.value(upper)
        width = upper - lower
        slope = (last - first) / width
        # On a very short interval the chord's slope is rounding noise, which would stretch other generators.
        short = width * 1e7 <= np.abs(lower) + 1e-2
        if short.any():
            tangent = self.rate(upper, last)
            slope = np.where(short, np.where(np.isfinite(tangent), tangent, 0.0), slope)
        low, high = self._deviation(slope, lower, upper, first, last)
        return slope, 0.5 * (low + high), (0.5 + EPS) * (high - low) + EPS * np.abs(high)

    def _inner_points(self, slope: Array, lower: Array, upper: Array) -> list[Array]:
        points: list[Any] = [*self.kinks, *self.tangencies(slope, lower, upper)]
        return [np.fmin(np.fmax(point, lower), upper) for point in points]

    def _deviation(
        self, slope: Array, lower: Array, upper: Array, first: Array, last: Array
    ) -> tuple[Array, Array]:
        left, right = first - slope * lower, last - slope * upper
        low, high = np.minimum(left, right), np.maximum(left, right)
        for x in self._inner_points(slope, lower, upper):
            inner = self.value(x) - slope * x
            low, high = np.minimum(low, inner), np.maximum(high, inner)
        # |f| <= |deviation| + |slope * x|, so this covers the rounding of both terms. A computed tangency is
        # the exact one of a slope a few ulps away, which moves the extreme by a few ulps of |slope * x|.
        # The 1e-280 is for a root under so steep a line that the tangency underflows.
        size = np.maximum(high, -low) + 2 * np.abs(slope) * (np.maximum(upper, -lower) + 1e-280)
        pad = self.ulps * EPS * size + TINY
        return self._where_defined(lower, upper, low - pad, high + pad)

    def _where_defined(self, lower: Array, upper: Array, low: Array, high: Array) -> tuple[Array, Array]:
        if not self.requirement:
            return low, high
        defined = self.defined(lower, upper)
        return np.where(defined, low, np.nan), np.where(defined, high, np.nan)


class Rectifier(Function):
    """The ReLU, whose line is in the innermost loop of most analyses.

    To save a pass, its error leaves out underflow (below 1e-322), which the caller's own ``TINY`` covers.
    """

    def line(self, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
        # For any slope s in [0, 1]: 0 <= relu(x) - s x <= max(s * below, (1 - s) * above).
        above, below = np.maximum(upper, 0.0), np.maximum(-lower, 0.0)
        slope = above / (above + below + 1e-300)
        below *= slope
        above *= 1.0 - slope
        half = np.maximum(above, below)
        half *= 0.5 + 2 * EPS
        return slope, half, half


class Square(Function):
    """``x**2``, which is ``m**2 + 2 m (x - m) + (x - m)**2`` for any ``m``."""

    def line(self, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
        centre, radius = _around(lower, upper)
        square, half = centre * centre, 0.5 * radius * radius
        return 2 * centre, half - square, half + 4 * EPS * (half + square) + TINY


@dataclass(frozen=True, eq=False, repr=False)
class Smooth(Function):
    """A function bounded by 1 that is common enough to need a quick line on short intervals.

    With ``d = x - m`` and ``|d| <= r``, Chebyshev's polynomials give ``|d**2 - r**2 / 2| <= r**2 / 2`` and
    ``|d**3 - 3 r**2 d / 4| <= r**3 / 4``. Taylor's theorem at ``m`` bounds the rest.
    """

    taylor: Callable[[Array], tuple[Array, Array, Array, Array, Array | float]] = field(kw_only=True)
    """The value and three derivatives at a point, and a bound on the fourth within ``short`` of it."""
    short: float = field(kw_only=True)

    def line(self, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
        centre, radius = _around(lower, upper)
        long = ~(radius <= self.short)
        count = np.count_nonzero(long)
        if 2 * count > long.size:
            return self._long_line(lower, upper)
        value, first, second, third, fourth = self.taylor(centre)
        square = radius * radius
        slope, bend = first + third * square / 8, second * square / 4
        error = np.abs(bend) + (np.abs(third) + fourth * radius) * square * radius / 24
        # Everything above is at most 2 in size, and is computed to a few ulps of that. The slope's own error
        # multiplies only x - m, because the offset is formed from the slope as computed.
        shift = slope * centre
        error += 4 * self.ulps * EPS * (1 + np.abs(shift))
        offset = value + bend - shift
        if count:
            slope[long], offset[long], error[long] = self._long_line(lower[long], upper[long])
        return slope, offset, error

    def _long_line(self, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
        return super().line(lower, upper)


class Sinusoid(Smooth):
    """Sine or cosine. Far from zero their tangencies cannot be located, so only ``|f| <= 1`` is used."""

    _FAR = 1e7

    def range(self, lower: Array, upper: Array, *, sharp: bool = False) -> tuple[Array, Array]:
        low, high = super().range(lower, upper, sharp=sharp)
        far = np.maximum(upper, -lower) > self._FAR
        return np.where(far, -1.0, low), np.where(far, 1.0, high)

    def _long_line(self, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
        slope, offset, error = super()._long_line(lower, upper)
        flat = error >= 1
        return np.where(flat, 0.0, slope), np.where(flat, 0.0, offset), np.where(flat, 1.0, error)

    def _deviation(
        self, slope: Array, lower: Array, upper: Array, first: Array, last: Array
    ) -> tuple[Array, Array]:
        low, high = super()._deviation(slope, lower, upper, first, last)
        # Missing a tangency by d costs at most d**2 / 2, since |f''| <= 1; and d is a few ulps of x.
        pad = np.minimum((8 * EPS * np.maximum(upper, -lower)) ** 2, 2.0)
        return low - pad, high + pad
