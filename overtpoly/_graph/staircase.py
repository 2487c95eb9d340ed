"""The elementwise functions that jump. Every comparison, sign and rounding is built from these two."""

from __future__ import annotations

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from overtpoly._arrays import EPS, TINY, Array
from overtpoly._graph.function import Function


class Cell(NamedTuple):
    """An interval of arguments."""

    low: float
    high: float
    low_included: bool
    high_included: bool


@dataclass(frozen=True, eq=False, repr=False)
class Staircase(Function):
    """A function with whole values that is constant but for jumps of +1, which are evenly spaced."""

    def cell(self, value: float) -> Cell:
        """The arguments that give this value."""
        raise NotImplementedError

    def at(self, x: Fraction) -> int:
        """The value at an exact number."""
        raise NotImplementedError

    def on(self, cell: Cell) -> int | None:
        """The value throughout a cell, or None if there are several."""
        inside = cell.low if math.isfinite(cell.low) else cell.high
        nearest = self.at(Fraction(inside))
        for value in (nearest - 1, nearest, nearest + 1):
            if self.image[0] <= value <= self.image[1]:
                own = self.cell(value)
                starts_before = (own.low, not own.low_included) <= (cell.low, not cell.low_included)
                if starts_before and (own.high, own.high_included) >= (cell.high, cell.high_included):
                    return value
        return None

    def range(self, lower: Array, upper: Array, *, sharp: bool = False) -> tuple[Array, Array]:
        low, high = self.value(lower), self.value(upper)
        lost = np.isnan(low) | np.isnan(high)
        return np.where(lost, np.nan, low), np.where(lost, np.nan, high)

    def line(self, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
        # No line comes nearer than 1/2 to both sides of a jump. Across one jump a flat line does that.
        first, last = self.range(lower, upper)
        steep = last - first > 1
        offset = np.where(steep, -0.5, 0.5 * first + 0.5 * last)  # -1 < floor(x) - x <= 0
        # From 2**52 on, no float lies half way between two whole numbers.
        error = np.minimum(0.5 * (last - first), 0.5) + np.where(np.abs(offset) >= 2.0**52, 0.5, 0.0)
        return np.where(steep, 1.0, 0.0), offset, error

    def _jumps(self, first: Array, last: Array) -> tuple[Array | float, Array | float]:
        """Where it leaves the value ``first``, and where it reaches the value ``last``."""
        raise NotImplementedError

    def _deviation(
        self, slope: Array, lower: Array, upper: Array, first: Array, last: Array
    ) -> tuple[Array, Array]:
        # f(x) - slope * x is linear between jumps, and its limits on each side of a jump are linear in the
        # jump's number. So it is extreme at an end, or on a side of the first or of the last jump.
        left, right = first - slope * lower, last - slope * upper
        low, high = np.minimum(left, right), np.maximum(left, right)
        start, end = self._jumps(first, last)
        for before in (first - slope * start, last - 1 - slope * end):
            low = np.where(last > first, np.minimum(low, before), low)
            high = np.where(last > first, np.maximum(high, before + 1), high)
        size = np.maximum(high, -low) + 2 * np.abs(slope) * np.maximum(upper, -lower)
        pad = self.ulps * EPS * size + TINY
        return low - pad, high + pad


class Above(Staircase):
    """1 past a threshold, and 0 before it."""

    def cell(self, value: float) -> Cell:
        threshold, strict = self.parameters
        if value:
            return Cell(threshold, math.inf, not strict, False)
        return Cell(-math.inf, threshold, False, strict)

    def at(self, x: Fraction) -> int:
        threshold, strict = self.parameters
        return int(x > threshold if strict else x >= threshold)

    def _jumps(self, first: Array, last: Array) -> tuple[float, float]:
        return self.parameters[0], self.parameters[0]

    def __reduce__(self) -> tuple[Any, ...]:
        return above, self.parameters


class Floor(Staircase):
    """The greatest whole number that is not above the argument."""

    def cell(self, value: float) -> Cell:
        high = float(value) + 1
        if abs(value) >= 2.0**53:  # the sum may have been rounded down
            high = math.nextafter(high, math.inf)
        return Cell(float(value), high, True, False)

    def at(self, x: Fraction) -> int:
        return math.floor(x)

    def on(self, cell: Cell) -> int | None:
        return super().on(cell) if max(-cell.low, cell.high) < 2.0**52 else None

    def _jumps(self, first: Array, last: Array) -> tuple[Array, Array]:
        return first + 1, last

    def __reduce__(self) -> str:
        return "FLOOR"


def _flat(x: Any, y: Any) -> Any:
    return 0 * x


def above(threshold: float, strict: bool) -> Staircase:
    """1 where ``x > threshold`` (``x >= threshold`` unless ``strict``), and 0 elsewhere."""
    return _above(float(threshold) + 0.0, bool(strict))


@cache
def _above(threshold: float, strict: bool) -> Staircase:
    compare = np.greater if strict else np.greater_equal
    return Above(
        "above",
        lambda x: np.where(np.isnan(x), np.nan, compare(x, threshold)),
        _flat,
        image=(0, 1),
        parameters=(threshold, strict),
    )


FLOOR: Staircase = Floor("floor", np.floor, _flat)
