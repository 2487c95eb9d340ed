"""Activations of the form ``x * gate(x)``, whose tangencies have no closed form."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from overtpoly._arrays import EPS, TINY, Array
from overtpoly._graph.function import Function

_FAR, _FAR_GAP = 50.0, 1e-18
"""Beyond the first, each is within the second of a ReLU."""
_RATE_ERROR = 64 * EPS
"""Of a computed derivative, which is a sum of a few terms that are below 2 in size."""


@dataclass(frozen=True, eq=False, repr=False)
class Gated(Function):
    """Concave, convex, and concave again, with a ReLU for its asymptote.

    On each piece, ``f(x) - slope * x`` has one extreme at an end, and the other on the safe side of its
    tangent at any point. So a point near the tangency, looked up in a table, gives a sound and tight bound.
    """

    @cached_property
    def _pieces(self) -> list[tuple[float, float, Array, Array]]:
        """For each: its ends, and increasing derivatives with the points that have them."""
        cuts = [-_FAR, *self.inflections(-_FAR, _FAR), _FAR]
        lowest = root(lambda x: float(self.derivative(np.array(x))), cuts[1], 0.0)
        grid = np.unique(np.r_[np.arange(-_FAR, _FAR, 2.0**-8), np.arange(-5, 5, 2.0**-13), cuts, lowest])
        pieces = []
        for start, end, direction in zip(cuts, cuts[1:], (-1, 1, -1), strict=False):
            points = grid[(start <= grid) & (grid <= end)][::direction]
            pieces.append((start, end, np.maximum.accumulate(self.derivative(points)), points))
        return pieces

    def range(self, lower: Array, upper: Array, *, sharp: bool = False) -> tuple[Array, Array]:
        return self.deviation(np.zeros_like(lower), lower, upper)

    def _deviation(
        self, slope: Array, lower: Array, upper: Array, first: Array, last: Array
    ) -> tuple[Array, Array]:
        left, right = first - slope * lower, last - slope * upper
        low, high = np.minimum(left, right), np.maximum(left, right)
        for number, (start, end, rates, points) in enumerate(self._pieces):
            if not ((lower < end) & (upper > start)).any():
                continue
            a, b = np.clip(start, lower, upper), np.clip(end, lower, upper)
            x = np.clip(np.interp(slope, rates, points), a, b)
            stacked = np.array(np.broadcast_arrays(a, b, x))
            values = self.value(stacked)
            rests, tilt = values - slope * stacked, self.rate(x, values[2]) - slope
            ends, doubt = rests[2] + tilt * (stacked[:2] - x), _RATE_ERROR * (b - a)
            low, high = np.minimum(low, rests.min(axis=0)), np.maximum(high, rests.max(axis=0))
            if number == 1:
                low = np.minimum(low, ends.min(axis=0) - doubt)
            else:
                high = np.maximum(high, ends.max(axis=0) + doubt)
        # The rounding is that of any function. Far out, f - slope * x is within _FAR_GAP of a straight line.
        reach = np.maximum(upper, -lower)
        size = np.maximum(high, -low) + 2 * np.abs(slope) * reach
        pad = self.ulps * EPS * size + np.where(reach > _FAR, 2 * _FAR_GAP, TINY)
        return low - pad, high + pad


def root(function: Callable[[float], float], lower: float, upper: float) -> float:
    """Where a function changes sign, by bisection down to neighbouring floats."""
    rising = function(lower) < 0
    while lower < (middle := 0.5 * (lower + upper)) < upper:
        lower, upper = (middle, upper) if (function(middle) < 0) == rising else (lower, middle)
    return lower


def two_inflections(bend: Callable[[float], float]) -> Callable[[float, float], Sequence[float]]:
    """From something with the sign of the second derivative."""
    points = root(bend, -4.0, 0.0), root(bend, 0.0, 4.0)
    return lambda lower, upper: points
