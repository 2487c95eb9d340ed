"""The nodes of a graph. Each appends to the tape a block that it computes from earlier entries."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from overtpoly._arrays import EPS, TINY, Array, Indices, Mask, as_sparse
from overtpoly._graph.function import Function
from overtpoly._graph.staircase import Staircase

WEIGHT_ULPS = 4
"""A stored weight or bias may be this many ulps from the real one, as 1/3 must. Bounds allow for it."""

_MOST_EXACT_TERMS = 8


def _reader(indices: Indices) -> slice | Indices:
    """A slice where the indices are consecutive, because a slice reads without copying."""
    if len(indices) and np.all(np.diff(indices) == 1):
        return slice(int(indices[0]), int(indices[-1]) + 1)
    return indices


@dataclass(frozen=True, eq=False)
class _Block:
    start: int
    sources: Indices
    sharp: bool = field(default=False, kw_only=True)
    """Whether exact bounds are worth leaving unpadded, as on the way to a closed domain or to a jump."""

    @property
    def size(self) -> int:
        return len(self.sources)

    @cached_property
    def block(self) -> slice:
        """Where this node's values stand on the tape."""
        return slice(self.start, self.start + self.size)

    @cached_property
    def reads(self) -> slice | Indices:
        """``sources``, in the form that indexes fastest."""
        return _reader(self.sources)

    def arguments(self, rows: Mask) -> Indices:
        """The sources of a node of this kind that computes only these rows. Not for an affine node."""
        return self.sources.reshape(-1, self.size)[:, rows].ravel()

    @cached_property
    def _scatter(self) -> tuple[slice | Indices, Array | None]:
        unique, position = np.unique(self.sources, return_inverse=True)
        if len(unique) == len(self.sources):
            return self.reads, None
        return _reader(unique), (np.arange(len(unique))[:, None] == position).astype(float)

    def accumulate(self, tape: Array, values: Array) -> None:
        """Add ``values`` to the entries ``sources`` of ``tape`` (its last axis but one), with repeats."""
        where, summation = self._scatter
        tape[..., where, :] += values if summation is None else summation @ values


@dataclass(frozen=True, eq=False)
class Affine(_Block):
    """``weight @ tape[sources] + bias``. The sources are distinct."""

    weight: Array
    bias: Array
    ratios: Array | None = field(default=None, kw_only=True)
    """The real map, if known. Each row has numerators for the weights and the bias, then their common
    positive denominator, all exact; or NaN where there are no such floats."""

    @property
    def size(self) -> int:
        return len(self.bias)

    @cached_property
    def magnitude(self) -> Array:
        return np.abs(self.weight)

    @cached_property
    def sparse(self) -> Any:
        """The weight as a sparse matrix, or None if that would gain nothing."""
        return as_sparse(self.weight)

    @cached_property
    def column(self) -> Array:
        """The bias, shaped for a batch."""
        return self.bias[:, None]

    def reached(self, marked: Mask) -> Mask:
        """The rows that have a weight on a marked source. Any later axes of ``marked`` are a batch."""
        return self.magnitude @ marked > 0

    @cached_property
    def least_size(self) -> Array:
        """The size of the bias, and enough that a few ulps of it cover underflow; shaped for a batch."""
        return np.abs(self.column) + TINY / EPS

    @cached_property
    def by_sign(self) -> Array:
        """The matrix that takes the stacked ``[lower, -upper]`` of the sources to that of the result."""
        positive, negative = np.maximum(self.weight, 0), np.maximum(-self.weight, 0)
        return np.block([[positive, negative], [negative, positive]])

    @cached_property
    def rounding(self) -> float:
        """A bound on the error of a row's sum and of its stored weights, relative to its terms."""
        return (len(self.sources) + WEIGHT_ULPS + 3) * EPS

    @cached_property
    def least_bias(self) -> Array:
        """The stacked ``[bias, -bias]``, rounded down, and lower still where a term may underflow."""
        bias = np.concatenate([self.column, -self.column])
        faint = ((self.by_sign > 0) & (self.by_sign < TINY)).any(axis=1, keepdims=True)
        return bias - self.rounding * np.abs(bias) - TINY * faint

    @cached_property
    def quotient(self) -> tuple[Array, Array, Array] | None:
        """For a sharp node that divides: weight, bias and divisor, so that ``49 / 49`` comes out as 1."""
        if not self.sharp or self.ratios is None:
            return None
        rounded = np.c_[self.weight, self.bias, np.ones(self.size)]
        rows = np.where(np.isnan(self.ratios).any(axis=1, keepdims=True), rounded, self.ratios)
        return None if (rows[:, -1] == 1).all() else (rows[:, :-2], rows[:, -2:-1], rows[:, -1:])

    def value(self, sources: Array) -> Array:
        """The block, for a batch of sources."""
        weight, bias, divisor = self.quotient or (self.weight, self.column, 1.0)
        return (weight @ sources + bias) / divisor

    @cached_property
    def exact_terms(self) -> tuple[Indices, Array, Array, Array] | None:
        """``ratios`` for the stacked ``[lower, -upper]``: the terms' places and factors, bias, divisor."""
        if self.ratios is None:
            return None
        weight, bias, divisor = np.split(np.concatenate([self.ratios, -self.ratios]), [-2, -1], axis=1)
        counts = np.count_nonzero(weight, axis=1)
        short = counts <= _MOST_EXACT_TERMS
        columns = np.argsort(weight == 0, axis=1, kind="stable")[:, : counts[short].max(initial=1)]
        factors = np.take_along_axis(weight, columns, axis=1).T
        reads = columns.T + len(self.sources) * (factors < 0)
        return reads, np.abs(factors)[:, :, None], np.where(short[:, None], bias, np.nan), np.abs(divisor)


@dataclass(frozen=True, eq=False)
class Elementwise(_Block):
    """``function(tape[sources])``."""

    function: Function
    labels: tuple[str, ...] = ()
    """What the user wrote for each entry, for messages. May be empty."""

    def describe(self, entry: int) -> str:
        return self.labels[entry] if self.labels and self.labels[entry] else repr(self.function)


@dataclass(frozen=True, eq=False)
class Product(_Block):
    """``tape[left] * tape[right]``. The sources are all the left factors, then all the right ones."""

    @property
    def size(self) -> int:
        return len(self.sources) // 2

    @property
    def left(self) -> Indices:
        return self.sources[: self.size]

    @property
    def right(self) -> Indices:
        return self.sources[self.size :]


@dataclass(frozen=True, eq=False)
class ArgMax(_Block):
    """One entry: the index of the first greatest source."""

    label: str = ""

    @property
    def size(self) -> int:
        return 1


@dataclass(frozen=True, eq=False)
class Select(_Block):
    """``options[index]``. The sources are the index, then each option. Only one need be defined."""

    count: int
    label: str = ""
    whole: bool = field(default=False, kw_only=True)
    """Whether the index is known to be whole, so that an interval of it holds nothing else."""
    conditional: bool = field(default=False, kw_only=True)
    """Whether the user wrote conditions and no index, so that a bad index means that none of them holds."""

    @property
    def size(self) -> int:
        return (len(self.sources) - 1) // self.count

    @property
    def index(self) -> int:
        return int(self.sources[0])

    @property
    def options(self) -> Indices:
        """``(count, size)``."""
        return self.sources[1:].reshape(self.count, -1)

    def arguments(self, rows: Mask) -> Indices:
        return np.concatenate([self.sources[: int(rows.any())], self.options[:, rows].ravel()])

    def choices(self, lower: Array, upper: Array) -> tuple[Array, Array, Mask]:
        """From bounds on the index: the first and last option, and whether the index is surely valid."""
        first, last = np.ceil(lower), np.floor(upper)
        valid = (first >= 0) & (first <= last) & (last < self.count)
        return first, last, valid if self.whole else valid & (lower == upper)

    def complaint(self, lower: float, upper: float) -> str:
        """What to say of an index with these bounds that may not be valid."""
        if self.conditional:
            return (
                f"{self.label} needs one of its conditions to hold, as a last piece (value, True) always "
                "does, but it may be that none does"
            )
        found = f"is {lower:.17g}" if lower == upper else f"may be anywhere in [{lower:.6g}, {upper:.6g}]"
        return (
            f"{self.label or 'select'} needs an index that is a whole number from 0 to {self.count - 1}, "
            f"but it {found}"
        )


Node: TypeAlias = Affine | Elementwise | Product | ArgMax | Select


def is_jump(node: Node) -> bool:
    """Whether a node is discontinuous."""
    if isinstance(node, Elementwise):
        return isinstance(node.function, Staircase)
    return isinstance(node, ArgMax | Select)
