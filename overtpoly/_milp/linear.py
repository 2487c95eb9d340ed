"""Vectors of affine expressions in a model's columns, with their rounding errors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from overtpoly._arrays import EPS, TINY, Array, Indices
from overtpoly._errors import InputTypeError
from overtpoly._graph.nodes import WEIGHT_ULPS


@dataclass(frozen=True, eq=False, repr=False)
class Linear:
    """A vector of affine expressions in the variables of a model.

    It works like a one-dimensional array: ``x + y``, ``x - 1``, ``scale * x``, ``matrix @ x``,
    ``x[indices]``, ``x.sum()`` and ``len(x)``, and a vector of length one broadcasts. Rounding is accounted
    for, so an encoding is written as it would be on paper.
    """

    # The real value is within _error of _coefficients @ v[_columns] + _constant, and every v is in [0, 1].
    _columns: Indices
    _coefficients: Array
    _constant: Array
    _error: Array

    __array_ufunc__ = None  # so that an array on the left leaves the operation to this class

    def __len__(self) -> int:
        return len(self._constant)

    def __repr__(self) -> str:
        return f"<Linear: {len(self)} expressions in {len(self._columns)} variables>"

    def __getitem__(self, index: Any) -> Linear:
        rows = np.atleast_1d(np.arange(len(self))[index])
        coefficients = self._coefficients[rows]
        used = coefficients.any(axis=0)
        return Linear(self._columns[used], coefficients[:, used], self._constant[rows], self._error[rows])

    def __neg__(self) -> Linear:
        return Linear(self._columns, -self._coefficients, -self._constant, self._error)

    def __add__(self, other: Linear | ArrayLike) -> Linear:
        other = as_linear(other)
        columns = np.union1d(self._columns, other._columns) if len(other._columns) else self._columns
        coefficients, constant = self._over(columns) + other._over(columns), self._constant + other._constant
        # Each sum is rounded once, relative to its own result.
        rounding = EPS * (np.abs(coefficients).sum(axis=1) + np.abs(constant))
        return Linear(
            columns, coefficients, constant, (self._error + other._error + rounding) * (1 + 2 * EPS)
        )

    __radd__ = __add__

    def __sub__(self, other: Linear | ArrayLike) -> Linear:
        return self + -as_linear(other)

    def __rsub__(self, other: ArrayLike) -> Linear:
        return -self + other

    def __le__(self, other: object) -> NoReturn:
        raise InputTypeError(
            "Comparing expressions adds no constraint. Write model.at_most(left, right) or "
            "model.equal(left, right)."
        )

    __lt__ = __ge__ = __gt__ = __le__

    def __eq__(self, other: object) -> bool:
        return self.__le__(other) if isinstance(other, Linear | np.ndarray | Real) else NotImplemented

    __hash__ = object.__hash__

    def __mul__(self, factor: ArrayLike) -> Linear:
        if isinstance(factor, Linear):
            raise InputTypeError(
                "A product of expressions is not linear. Make a variable for it, and bound that with "
                "model.at_most."
            )
        scale = np.atleast_1d(np.asarray(factor, dtype=float))
        error = np.abs(scale) * self._error_in_sum(1) + TINY
        return Linear(self._columns, scale[:, None] * self._coefficients, scale * self._constant, error)

    __rmul__ = __mul__

    def __rmatmul__(self, matrix: ArrayLike) -> Linear:
        weight = np.atleast_2d(np.asarray(matrix, dtype=float))
        error = np.abs(weight) @ self._error_in_sum(len(self)) + TINY
        return Linear(self._columns, weight @ self._coefficients, weight @ self._constant, error)

    def sum(self) -> Linear:
        """The sum of the entries, as a vector of length one."""
        return self.__rmatmul__(np.ones(len(self)))

    def bounds(self) -> tuple[Array, Array]:
        """Lower and upper bounds on each entry, from the ranges of the variables alone."""
        error = self._error + (len(self._columns) + 3) * EPS * (self._magnitude + self._error)
        low = self._constant + np.minimum(self._coefficients, 0).sum(axis=1) - error
        return low, self._constant + np.maximum(self._coefficients, 0).sum(axis=1) + error

    def _at(self, point: Array) -> Array:
        """The values at a solution. Columns that the model has gained since then count as 0."""
        known = self._columns < len(point)
        return self._coefficients[:, known] @ point[self._columns[known]] + self._constant

    @cached_property
    def _magnitude(self) -> Array:
        return np.abs(self._coefficients).sum(axis=1) + np.abs(self._constant)

    def _error_in_sum(self, terms: int) -> Array:
        """The error of each entry per unit of weight, in a weighted sum of that many terms."""
        return self._error + (terms + WEIGHT_ULPS + 3) * EPS * (self._magnitude + self._error)

    def _over(self, columns: Indices) -> Array:
        """The coefficients of ``columns``, which are sorted and include this vector's own."""
        if len(columns) == len(self._columns):
            return self._coefficients
        coefficients = np.zeros((len(self), len(columns)))
        coefficients[:, np.searchsorted(columns, self._columns)] = self._coefficients
        return coefficients


def as_linear(value: Linear | ArrayLike) -> Linear:
    """Numbers as constant expressions. Like a graph's weights, they may be a few ulps from the real ones."""
    if isinstance(value, Linear):
        return value
    numbers = np.atleast_1d(np.asarray(value, dtype=float))
    return Linear(np.arange(0), np.zeros((len(numbers), 0)), numbers, WEIGHT_ULPS * EPS * np.abs(numbers))


def stack(parts: Sequence[Linear]) -> Linear:
    """The vectors one after another."""
    if len(parts) == 1:
        return parts[0]
    columns = np.unique(np.concatenate([part._columns for part in parts]))
    return Linear(
        columns,
        np.concatenate([part._over(columns) for part in parts]),
        np.concatenate([part._constant for part in parts]),
        np.concatenate([part._error for part in parts]),
    )


def replaced(whole: Linear, where: Any, part: Linear) -> Linear:
    """``whole`` with ``part`` in place of the entries ``where``."""
    order = np.arange(len(whole))
    order[where] = len(whole) + np.arange(len(part))
    return stack([whole, part])[order]


def restricted(vector: Linear, columns: Indices, keep: Any = True) -> Linear:
    """``vector`` over the sorted ``columns``. Other terms, and those not to ``keep``, join the error."""
    present = np.isin(vector._columns, columns)
    kept = np.where(keep & present, vector._coefficients, 0.0)
    lost = np.abs(vector._coefficients - kept).sum(axis=1)  # |c v| <= |c|
    error = (vector._error + lost) * (1 + (len(present) + 2) * EPS)
    shorter = Linear(vector._columns[present], kept[:, present], vector._constant, error)
    return Linear(columns, shorter._over(columns), vector._constant, error)
