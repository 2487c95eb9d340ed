"""Functions of one variable on an interval, as OVERT sees them. Call under ``np.errstate(all="ignore")``."""

from __future__ import annotations

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import Protocol

import numpy as np

from overtpoly._arrays import Array
from overtpoly._enclosures.band import Band
from overtpoly._enclosures.composition import apply, require_defined
from overtpoly._graph.function import Function, Sinusoid


class Curve(Protocol):
    """A function that is known to be defined on its interval. Only ``band`` has to be rigorous."""

    def value(self, x: Array) -> Array: ...

    def derivative(self, x: Array) -> Array: ...

    def splits(self, limit: int) -> Array | None:
        """The inflections and kinks, or None if there are more than about ``limit``."""

    def band(self, points: Array) -> Band:
        """Bounds at any increasing ``points`` that run from one end of the interval to the other."""


@dataclass(frozen=True)
class Entry:
    """``function(scale * x + shift)``, for a function of the table."""

    function: Function
    label: str
    scale: Fraction = Fraction(1)
    shift: Fraction = Fraction(0)

    @property
    def bare(self) -> bool:
        """Whether the argument is ``x`` itself."""
        return self.scale == 1 and not self.shift


class TableCurve:
    """An entry on an interval. The table knows its inflections, and its deviation from any line."""

    def __init__(self, entry: Entry, first: float, last: float) -> None:
        if not entry.bare:
            # Exact arithmetic, so that asin(x / 3) is known to be defined up to x = 3.
            low, high = sorted(entry.scale * Fraction(x) + entry.shift for x in (first, last))
            first, last = float(Band.constant(low).lower), float(Band.constant(high).upper)
        require_defined(entry.function, np.array([first]), np.array([last]), entry.label)
        self._entry, self._function, self._low, self._high = entry, entry.function, first, last
        self._scale, self._shift = (float(Band.constant(x).lower) for x in (entry.scale, entry.shift))

    def value(self, x: Array) -> Array:
        return self._function.value(self._scale * x + self._shift)

    def derivative(self, x: Array) -> Array:
        return self._scale * self._function.derivative(self._scale * x + self._shift)

    def splits(self, limit: int) -> Array | None:
        if isinstance(self._function, Sinusoid) and self._high - self._low > limit * math.pi:
            return None
        points = [*self._function.inflections(self._low, self._high), *self._function.kinks]
        return (np.array(points, dtype=float) - self._shift) / self._scale

    def band(self, points: Array) -> Band:
        x = Band.between(points, points)
        if not self._entry.bare:
            x = x.scaled(self._entry.scale) + Band.constant(self._entry.shift)
            x = Band(x.lower, x.upper, np.maximum(x.least, self._low), np.minimum(x.most, self._high))
        return apply(self._function, x, self._entry.label)
