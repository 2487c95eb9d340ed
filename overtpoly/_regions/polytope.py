"""Intersections of half-spaces."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from overtpoly._arrays import Array, Mask, frozen
from overtpoly._checks import real_array
from overtpoly._errors import InputError
from overtpoly._regions.conditions import Condition, Quantities
from overtpoly._regions.numbers import Exact, below, exact, exact_array
from overtpoly._regions.region import Region, listing, number_text


class Polytope(Region):
    """The states with ``A @ x <= b``. It may be unbounded. Each row is bounded directly, not via a box.

    Parameters
    ----------
    A
        Shape ``(rows, n)``, or ``(n,)`` for one half-space.
    b
        Shape ``(rows,)``.
    """

    def __init__(self, A: ArrayLike, b: ArrayLike) -> None:
        matrix, limits = (
            np.atleast_2d(real_array(A, "Polytope A")),
            np.atleast_1d(real_array(b, "Polytope b")),
        )
        if matrix.ndim != 2 or not matrix.size or limits.shape not in ((len(matrix),), (len(matrix), 1)):
            raise InputError(
                "Polytope(A, b) needs A of shape (rows, states) and b of shape (rows,), "
                f"not {matrix.shape} and {limits.shape}."
            )
        self._matrix, self._limits = frozen(matrix), frozen(limits.ravel())
        self._rows = _exact_rows(A, b, self._matrix, self._limits)

    @property
    def A(self) -> Array:
        """The normals of the half-spaces, ``(rows, n)``."""
        return self._matrix

    @property
    def b(self) -> Array:
        """Their limits, ``(rows,)``."""
        return self._limits

    def __repr__(self) -> str:
        if self.A.size > 24:
            return f"<Polytope: {len(self.A)} half-spaces>"
        return f"Polytope({self.A.tolist()}, {self.b.tolist()})"

    def _contains(self, points: Array) -> Mask:
        self._check_size(self.A.shape[1], points.shape[1])
        normals = np.array([row[:-1] for row in self._rows], dtype=float)
        return np.asarray((points @ normals.T <= [below(row[-1]) for row in self._rows]).all(axis=1))

    def _key(self) -> Hashable:
        return self._rows

    def _compile(self, quantities: Quantities) -> Condition:
        self._check_size(self.A.shape[1], len(quantities.labels))
        return quantities.nonpositive(quantities.linear(enumerate(row[:-1])) - row[-1] for row in self._rows)

    def _text(self, labels: Sequence[str]) -> str:
        rows = zip(self.A, self.b, strict=True)
        return listing([f"{_sum_text(row, labels)} <= {number_text(b)}" for row, b in rows], " and ", most=6)


def _exact_rows(A: Any, b: Any, matrix: Array, limits: Array) -> tuple[tuple[Exact, ...], ...]:
    """Each half-space's normal and then its limit, unrounded."""
    rows = np.column_stack([exact_array(A, matrix, "Polytope A"), exact_array(b, limits, "Polytope b")])
    given = np.column_stack([np.array(A, object).reshape(matrix.shape), np.array(b, object).ravel()])
    for row, written in zip(rows, given, strict=True):
        if any(isinstance(entry, sp.Expr) and not entry.is_Number for entry in written[:-1]):
            # Irrational numbers are cut short. So that sqrt(2) x <= sqrt(8) is x <= 2, SymPy divides first.
            entries = [
                entry if isinstance(entry, sp.Expr) and not entry.is_Number else sp.Rational(number)
                for entry, number in zip(written, row, strict=True)
            ]
            size = abs(entries[int(np.argmax(np.abs(row[:-1])))])
            row[:] = [exact(sp.simplify(entry / size), "The Polytope") for entry in entries]
    return tuple(map(tuple, rows))


def _sum_text(row: Array, labels: Sequence[str]) -> str:
    text = ""
    for i in np.flatnonzero(row).tolist():
        sign = (" - " if row[i] < 0 else " + ") if text else ("-" if row[i] < 0 else "")
        text += sign + ("" if abs(row[i]) == 1 else f"{number_text(abs(row[i]))}*") + labels[i]
    return text or "0"
