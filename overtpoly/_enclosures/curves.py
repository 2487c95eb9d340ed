"""Functions of one variable on an interval, as OVERT sees them. Call under ``np.errstate(all="ignore")``."""

from __future__ import annotations

import math
from dataclasses import dataclass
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
class TableCurve:
    """One entry of the function table, which knows its own inflections and deviations from a line."""

    function: Function
    label: str
    first: float
    last: float

    def __post_init__(self) -> None:
        require_defined(self.function, np.array([self.first]), np.array([self.last]), self.label)

    def value(self, x: Array) -> Array:
        return self.function.value(x)

    def derivative(self, x: Array) -> Array:
        return self.function.derivative(x)

    def splits(self, limit: int) -> Array | None:
        if isinstance(self.function, Sinusoid) and self.last - self.first > limit * math.pi:
            return None
        return np.array(
            [*self.function.inflections(self.first, self.last), *self.function.kinks], dtype=float
        )

    def band(self, points: Array) -> Band:
        return apply(self.function, Band.between(points, points), self.label)
