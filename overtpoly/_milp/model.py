"""A solver-neutral model, and the part of it that one objective depends on."""

from __future__ import annotations

from bisect import bisect_left
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from overtpoly._arrays import EPS, Array, Indices, Mask
from overtpoly._errors import InputError
from overtpoly._milp.linear import Linear, as_linear, restricted
from overtpoly._milp.tally import Tally

SMALLEST = 2e-7
"""A coefficient below this share of its row's largest becomes slack, so that no solver drops it silently."""

STEEP, PLAY = 256, 5e-8
"""A row that magnifies earlier columns over ``STEEP`` times is loosened by ``PLAY`` of their coefficient."""

_ROUNDING, _APART = 2e-11, 2e-9


@dataclass(frozen=True, eq=False)
class Rows:
    """Scaled constraints ``lower <= matrix @ v <= upper``, with the matrix as a list of entries."""

    row: Indices
    column: Indices
    value: Array
    lower: Array
    upper: Array

    def matrix(self, width: int) -> sparse.csr_array:
        return sparse.csr_array((self.value, (self.row, self.column)), shape=(len(self.lower), width))


def without_small_terms(vector: Linear) -> Linear:
    """``vector`` with its tiny coefficients moved into its error."""
    sizes = np.abs(vector._coefficients)
    small = sizes < SMALLEST * sizes.max(axis=1, initial=0.0, keepdims=True)
    return restricted(vector, vector._columns, ~small) if sizes[small].any() else vector


def power_of_two(sizes: Array) -> Array:
    """The powers of two just above ``sizes``. Dividing by them does not round."""
    return np.ldexp(1.0, np.frexp(sizes)[1])


def scale_rows(difference: Linear, *, equal: bool) -> Rows:
    """Rows that hold wherever the real ``difference`` is at most zero, or is zero if ``equal``."""
    difference = without_small_terms(difference)
    coefficients, constant = difference._coefficients, difference._constant
    slack = difference._error + 2 * EPS * (np.abs(constant) + difference._error)
    lower, upper = (-constant - slack if equal else np.full(len(slack), -np.inf)), slack - constant
    # A side that the ranges of the columns imply is dropped, which keeps huge numbers from the solver.
    lower = np.where(lower > np.minimum(coefficients, 0).sum(axis=1), lower, -np.inf)
    upper = np.where(upper < np.maximum(coefficients, 0).sum(axis=1), upper, np.inf)
    largest = np.abs(coefficients).max(axis=1, initial=0.0)
    kept = (np.isfinite(lower) | np.isfinite(upper)) & (largest > 0) & np.isfinite(largest)
    scale, coefficients = power_of_two(largest[kept]), coefficients[kept]
    row, position = np.nonzero(coefficients)
    value = coefficients[row, position] / scale[row]
    lower, upper = lower[kept] / scale, upper[kept] / scale
    # SCIP takes sides within 1e-9 for one, and so cuts off real values. Only mere rounding may be that close.
    apart = np.where((upper - lower > _ROUNDING) & (upper - lower < 2 * _APART), _APART, 0.0)
    return Rows(row, difference._columns[position], value, lower - apart, upper + apart)


@dataclass(frozen=True, eq=False)
class Rectifiers:
    """``outputs = max(inputs, 0)``, where ``switches`` is 1 for an active unit."""

    inputs: Linear
    outputs: Linear
    switches: Linear


class Model:
    """The variables and constraints that an :class:`Encoder` adds to.

    Every variable is shifted and scaled to its own bounds, and every row is scaled and loosened by its
    rounding error. An encoding is sound if every real value of its arguments has an assignment of its new
    variables that meets its constraints and gives the real result.
    """

    def __init__(self, tally: Tally | None = None) -> None:
        self._tally = tally or Tally()
        self._binary: list[bool] = []
        self._column_layers: list[int] = []
        self._row_layers: list[int] = []
        self._layer = 0
        self._rows: list[Rows] = []
        self._rectifiers: list[Rectifiers] = []
        self._assembled: tuple[tuple[int, int], Rows, sparse.csr_array] | None = None

    def __repr__(self) -> str:
        return (
            f"<Model: {len(self._row_layers)} rows, {len(self._binary)} columns, {sum(self._binary)} binary>"
        )

    def variables(self, lower: ArrayLike, upper: ArrayLike) -> Linear:
        """New continuous variables, one for each pair of finite bounds."""
        low, high = np.broadcast_arrays(
            *(np.atleast_1d(np.asarray(end, dtype=float)) for end in (lower, upper))
        )
        if not np.all(np.isfinite(low) & np.isfinite(high) & (low <= high)):
            raise InputError(f"A variable needs finite bounds with lower <= upper, not {low} and {high}.")
        width = (high - low) * (1 + 2 * EPS)
        # A range of a few ulps is all rounding, so it is a constant with an error.
        wide = width > 16 * EPS * np.abs(low) + 1e-100
        coefficients = np.zeros((len(low), wide.sum()))
        coefficients[wide, np.arange(wide.sum())] = width[wide]
        return Linear(
            self._columns(int(wide.sum()), False), coefficients, low.copy(), np.where(wide, 0.0, width)
        )

    def binaries(self, count: int) -> Linear:
        """New variables that are 0 or 1."""
        return Linear(self._columns(count, True), np.eye(count), np.zeros(count), np.zeros(count))

    def at_most(self, left: Linear | ArrayLike, right: Linear | ArrayLike) -> None:
        """Add the constraints ``left <= right``."""
        self._add(scale_rows(self._with_play(as_linear(left) - right), equal=False))

    def equal(self, left: Linear | ArrayLike, right: Linear | ArrayLike) -> None:
        """Add the constraints ``left == right``."""
        self._add(scale_rows(self._with_play(as_linear(left) - right), equal=True))

    def _with_play(self, difference: Linear) -> Linear:
        """``difference``, with room for the solver's errors in the rows that would magnify them.

        Presolving moves a row by about 1e-9 of its largest coefficient, in either direction. Where wide terms
        cancel to define a narrow variable, that is more of its range than the widening of a bound covers.
        """
        sizes = np.abs(difference._coefficients)
        new = difference._columns >= bisect_left(self._column_layers, self._layer)
        own, earlier = (sizes[:, part].max(axis=1, initial=0.0) for part in (new, ~new))
        steep = (own > 0) & (earlier > STEEP * own)
        return replace(difference, _error=difference._error + np.where(steep, PLAY * earlier, 0.0))

    def _begin_layer(self) -> None:
        """From here on, rows define the columns made from here on, and only read the earlier ones."""
        self._layer += 1

    def _named(self, vector: Linear, lower: Array, upper: Array) -> Linear:
        """Variables that equal ``vector``, which is known to be within the bounds."""
        self._begin_layer()
        names = self.variables(lower, upper)
        self.equal(names, vector)
        return names

    def _columns(self, count: int, binary: bool) -> Indices:
        self._binary += [binary] * count
        self._column_layers += [self._layer] * count
        return np.arange(len(self._binary) - count, len(self._binary))

    def _add(self, rows: Rows) -> None:
        self._rows.append(
            Rows(rows.row + len(self._row_layers), rows.column, rows.value, rows.lower, rows.upper)
        )
        self._row_layers += [self._layer] * len(rows.lower)

    def _assemble(self) -> tuple[Rows, sparse.csr_array]:
        """All the rows, and their matrix. They serve every objective until the model grows."""
        shape = (len(self._row_layers), len(self._binary))
        if self._assembled is None or self._assembled[0] != shape:
            nothing = Rows(np.arange(0), np.arange(0), np.zeros(0), np.zeros(0), np.zeros(0))
            fields = zip(*(vars(rows).values() for rows in [nothing, *self._rows]), strict=True)
            self._rows = [Rows(*map(np.concatenate, fields))]
            self._assembled = shape, self._rows[0], self._rows[0].matrix(shape[1])
        return self._assembled[1:]

    def _ancestors(self, columns: Indices) -> tuple[Mask, Mask]:
        """The rows and columns that ``columns`` depend on. Leaving out others only relaxes the model."""
        rows, matrix = self._assemble()
        height, width = matrix.shape
        defines = np.array(self._row_layers)[rows.row] == np.array(self._column_layers)[rows.column]
        # A column leads to the rows that define it, a row to all its columns, and a root to the given ones.
        root = width + height
        tails = np.concatenate([rows.column[defines], width + rows.row, np.full(len(columns), root)])
        heads = np.concatenate([width + rows.row[defines], rows.column, columns])
        edges = sparse.csr_matrix((np.ones(len(tails)), (tails, heads)), shape=(root + 1, root + 1))
        reached = np.zeros(root + 1, dtype=bool)
        reached[breadth_first_order(edges, root, return_predecessors=False)] = True
        return reached[width:root], reached[:width]
