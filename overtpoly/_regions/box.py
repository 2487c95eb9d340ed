"""Boxes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from overtpoly._arrays import Array, Mask, frozen
from overtpoly._checks import real_array
from overtpoly._errors import InputError
from overtpoly._regions.conditions import Condition, Limits, Quantities
from overtpoly._regions.numbers import Exact, above, below, exact_array
from overtpoly._regions.region import Region, listing, number_text

Side: TypeAlias = tuple[Exact, ...]


class Box(Region):
    """The states with ``lower <= x <= upper``. Immutable.

    Parameters
    ----------
    lower, upper
        One number for each state; a single number stands for all. An infinite side sets no limit.
        An exact number, such as a ``Fraction`` or ``sympy.pi``, is not rounded in any claim.
    """

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        low, high = real_array(lower, "Box lower", finite=False), real_array(upper, "Box upper", finite=False)
        if max(low.ndim, high.ndim) > 1 or 0 in (low.size, high.size):
            raise InputError(
                f"Box(lower, upper) takes two flat, non-empty lists, not shapes {low.shape} and {high.shape}."
            )
        if low.ndim and high.ndim and low.shape != high.shape:
            raise InputError(f"Box lower has {len(low)} entries and upper has {len(high)}; they must match.")
        low, high = np.broadcast_arrays(
            np.atleast_1d(exact_array(lower, low, "Box lower")), exact_array(upper, high, "Box upper")
        )
        for i in np.flatnonzero((low > high) | (low == np.inf) | (high == -np.inf))[:1]:
            raise InputError(
                f"The Box is empty or inverted: lower[{i}] is {low[i]} and upper[{i}] is {high[i]}. "
                "Give all the lower bounds, then all the upper ones."
            )
        self._sides = tuple(low), tuple(high)
        # Adding zero turns -0.0 into 0.0: to NumPy's samplers, a side from 0.0 to -0.0 is inverted.
        self._lower, self._upper, *inner = (
            frozen([rounded(end) + 0.0 for end in side])
            for rounded, side in ((below, low), (above, high), (above, low), (below, high))
        )
        self._inner = inner[0], inner[1]

    @property
    def lower(self) -> Array:
        """The lower corner, ``(n,)``. An exact number is rounded down."""
        return self._lower

    @property
    def upper(self) -> Array:
        """The upper corner, ``(n,)``. An exact number is rounded up."""
        return self._upper

    @property
    def volume(self) -> float:
        """The product of the widths; zero if any width is."""
        widths = [high - low for low, high in zip(self.lower.tolist(), self.upper.tolist(), strict=True)]
        return math.prod(widths) if all(widths) else 0.0

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Box):
            return NotImplemented
        return self._sides == other._sides

    def __hash__(self) -> int:
        return hash(self._sides)

    def __reduce__(self) -> tuple[type[Box], tuple[Side, Side]]:
        return Box, self._sides  # so that a copy is read-only too

    def __repr__(self) -> str:
        lower, upper = (", ".join(map(number_text, side)) for side in (self.lower, self.upper))
        return f"Box([{lower}], [{upper}])"

    def _contains(self, points: Array) -> Mask:
        self._check_size(len(self.lower), points.shape[1])
        lower, upper = self._inner
        return np.asarray(((lower <= points) & (points <= upper)).all(axis=1))

    def _compile(self, quantities: Quantities) -> Condition:
        n = len(self.lower)
        self._check_size(n, len(quantities.labels))
        # Bounds are floats, and a float is at most a number exactly when it is at most the float below that.
        limits = np.concatenate([-self._inner[0], self._inner[1]])
        finite = np.flatnonzero(np.isfinite(limits))
        return Limits(finite % n, np.where(finite < n, -1, 1), limits[finite])

    def _text(self, labels: Sequence[str]) -> str:
        parts = []
        for label, low, high in zip(labels, self.lower, self.upper, strict=True):
            if math.isfinite(low) and math.isfinite(high):
                parts.append(f"{number_text(low)} <= {label} <= {number_text(high)}")
            elif math.isfinite(low):
                parts.append(f"{label} >= {number_text(low)}")
            elif math.isfinite(high):
                parts.append(f"{label} <= {number_text(high)}")
        return listing(parts, " and ") or "any state"


def exact_sides(box: Box) -> tuple[Side, Side]:
    """The lower and upper corners, unrounded."""
    return box._sides


def floats_within(box: Box) -> tuple[Box, Mask]:
    """The box of the floats in ``box``, and the sides that hold none. Those get the float nearest to them."""
    lower, upper = box._inner
    empty, nearest = lower > upper, np.array(box._sides[0], dtype=float)
    return Box(np.where(empty, nearest, lower), np.where(empty, nearest, upper)), empty
