"""Regions in compiled form: conditions on *quantities*, which are the states and functions of them.

A condition has a margin, which is at least zero exactly where it holds. Bounds on the quantities give
``(low, high)``: for every point within them, ``low >= 0`` proves it and ``high < 0`` refutes it.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from overtpoly._arrays import Array, Indices
from overtpoly._errors import InputError
from overtpoly._graph.graph import Graph
from overtpoly._graph.scalars import Pool, Scalar
from overtpoly._regions.numbers import Exact, below


class Condition(ABC):
    """Bounds are ``(quantities, boxes)``, without NaN. The caller silences floating-point warnings."""

    @abstractmethod
    def reads(self) -> set[int]:
        """The rows of the bounds that matter."""

    @abstractmethod
    def margin(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """``(low, high)`` for each box."""

    @abstractmethod
    def binding(self, lower: Array, upper: Array, side: int) -> tuple[Indices, Indices]:
        """The row and the end (+1 upper, -1 lower) that set ``low`` (side 0) or ``high`` (side 1)."""


@dataclass(frozen=True, eq=False)
class Limits(Condition):
    """``signs * quantities[rows] <= limits``, all of them. Exact: a float difference has the true sign."""

    rows: Indices
    signs: Indices
    limits: Array

    def reads(self) -> set[int]:
        return set(self.rows.tolist())

    def margin(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        low, high = (
            self._slack(*ends).min(axis=0, initial=np.inf) for ends in ((lower, upper), (upper, lower))
        )
        return low, high

    def binding(self, lower: Array, upper: Array, side: int) -> tuple[Indices, Indices]:
        if not len(self.rows):
            return np.zeros(lower.shape[1], dtype=np.intp), np.ones(lower.shape[1], dtype=np.intp)
        least = (self._slack(upper, lower) if side else self._slack(lower, upper)).argmin(axis=0)
        return self.rows[least], self.signs[least] * (-1 if side else 1)

    def _slack(self, below: Array, above: Array) -> Array:
        return self.limits[:, None] - np.where(self.signs[:, None] > 0, above[self.rows], -below[self.rows])


@dataclass(frozen=True, eq=False)
class Not(Condition):
    """The complement. ``m < 0`` exactly when the float just below ``-m`` is at least zero."""

    part: Condition

    def reads(self) -> set[int]:
        return self.part.reads()

    def margin(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        high, low = (
            np.where(np.isinf(m), -m, np.nextafter(-m, -np.inf)) for m in self.part.margin(lower, upper)
        )
        return low, high

    def binding(self, lower: Array, upper: Array, side: int) -> tuple[Indices, Indices]:
        return self.part.binding(lower, upper, 1 - side)


@dataclass(frozen=True, eq=False)
class All(Condition):
    """The intersection of one or more conditions."""

    parts: tuple[Condition, ...]

    def reads(self) -> set[int]:
        return set().union(*(part.reads() for part in self.parts))

    def margin(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        low, high = np.min([part.margin(lower, upper) for part in self.parts], axis=0)
        return low, high

    def binding(self, lower: Array, upper: Array, side: int) -> tuple[Indices, Indices]:
        least = np.argmin([part.margin(lower, upper)[side] for part in self.parts], axis=0)
        bindings = np.array([part.binding(lower, upper, side) for part in self.parts])
        row, sign = bindings[least, :, np.arange(len(least))].T
        return row, sign


def common_limits(condition: Condition) -> tuple[Indices, Indices, Array]:
    """The rows, signs and limits, as in :class:`Limits`, that hold wherever the condition does."""
    found = np.zeros(0, dtype=np.intp), np.zeros(0, dtype=np.intp), np.zeros(0)
    if isinstance(condition, Limits):
        return condition.rows, condition.signs, condition.limits
    if isinstance(condition, All):
        rows, signs, limits = map(np.concatenate, zip(*map(common_limits, condition.parts), strict=True))
        return rows, signs, limits
    if isinstance(condition, Not) and isinstance(part := condition.part, Limits) and len(part.rows) == 1:
        return part.rows, -part.signs, -part.limits
    return found


class Quantities:
    """Collects the distinct functions of the state that conditions need bounded. The states come first.

    ``noise`` names further states, which a region reads only through the control.
    """

    def __init__(self, labels: Sequence[str], noise: Sequence[str] = ()) -> None:
        self.labels, self.noise = tuple(labels), tuple(noise)
        self.pool = Pool(len(labels) + len(noise))
        self._scalars = list(self.pool.inputs)
        self._rows = {scalar.form: row for row, scalar in enumerate(self._scalars)}

    def linear(self, coefficients: Iterable[tuple[int, Exact]]) -> Scalar:
        """The combination of states given by (index, coefficient) pairs, exactly."""
        return self.pool.sum(self.pool.inputs[index] * Fraction(value) for index, value in coefficients)

    def row(self, scalar: Scalar) -> int:
        """Where ``scalar`` stands among the quantities."""
        row = self._rows.setdefault(scalar.form, len(self._scalars))
        if row == len(self._scalars):
            self._scalars.append(scalar)
        return row

    def nonpositive(self, scalars: Iterable[Scalar]) -> Condition:
        """The condition that every one of ``scalars`` is at most zero."""
        rows, signs, limits = [], [], []
        for scalar in scalars:
            if not scalar.terms:
                if scalar.constant > 0:
                    return Not(self.nonpositive([]))
                continue
            size = _size(list(scalar.terms.values()))
            sign = 1 if scalar.terms[min(scalar.terms)] > 0 else -1
            rows.append(self.row((scalar - scalar.constant) * (sign / size)))
            signs.append(sign)
            limits.append(_floor(-scalar.constant / size))
        return Limits(np.array(rows, dtype=np.intp), np.array(signs, dtype=np.intp), np.array(limits))

    def graph(self) -> Graph:
        """From the state to all the quantities."""
        return self.pool.compile(self._scalars)


def _size(coefficients: list[Fraction]) -> Fraction:
    """A divisor that turns a lone coefficient into 1, and brings several near 1 without rounding them."""
    largest = max(map(abs, coefficients))
    if len(coefficients) == 1:
        return largest
    return Fraction(2) ** (largest.numerator.bit_length() - largest.denominator.bit_length())


def _floor(limit: Fraction) -> float:
    """The largest float at most ``limit``. Comparing a float with either gives the same answer."""
    try:
        return below(limit)
    except OverflowError:
        raise InputError("A limit of the region is too large for a float; rescale the inequality.") from None
