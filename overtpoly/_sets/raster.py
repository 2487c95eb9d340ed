"""A union of the cells of a grid, which says at once whether it holds a box."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from overtpoly._arrays import Array, Indices, Mask


@dataclass(frozen=True, eq=False)
class Raster:
    """The marked cells, which are closed, of a grid over a box. With no ``axes`` it is the box itself.

    Boxes are given as corners ``(n, boxes)``. Only comparisons are made, so nothing is rounded.
    """

    lower: Array  # (n,); may be infinite along an axis that is not divided
    upper: Array
    axes: tuple[int, ...] = ()  # those that are divided
    edges: tuple[Array, ...] = ()  # for each of them, increasing from ``lower`` to ``upper``
    marks: Mask = field(default_factory=lambda: np.array(True))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_sums"}

    @classmethod
    def blank(cls, lower: Array, upper: Array, edges: dict[int, Array]) -> Raster:
        """A grid with no cell marked. The ``edges`` of an axis replace its sides."""
        lower, upper = lower.copy(), upper.copy()
        for axis, along in edges.items():
            lower[axis], upper[axis] = along[0], along[-1]
        marks = np.zeros([len(along) - 1 for along in edges.values()], dtype=bool)
        return cls(lower, upper, tuple(edges), tuple(edges.values()), marks)

    def holds(self, lower: Array, upper: Array) -> Mask:
        """Which boxes lie in the marked cells."""
        held = self._bounds(lower, upper)
        if self.axes and held.any():  # most boxes fail at a corner, which is far cheaper to test
            first, stop = self._touched(lower[:, held], upper[:, held])
            held[held] = self.marks[tuple(first)] & self.marks[tuple(stop - 1)]
        if held.any():
            held[held] = self.lacking(lower[:, held], upper[:, held]) == 0
        return held

    def lacking(self, lower: Array, upper: Array) -> Array:
        """How many more cells each box needs; infinite if it leaves the grid, or is NaN."""
        inside, counts = self._bounds(lower, upper), np.full(lower.shape[1], np.inf)
        if inside.any():
            corners = _corners(*self._touched(lower[:, inside], upper[:, inside]))
            counts[inside] = sum(sign * self._sums[corner] for sign, corner in corners)
        return counts

    def around(self, lower: Array, upper: Array) -> Raster:
        """With the cells marked that these boxes need."""
        return self._marked(*self._touched(lower, upper))

    def within(self, lower: Array, upper: Array) -> Raster:
        """With the cells marked that lie in one of these boxes."""
        others = np.setdiff1d(np.arange(len(lower)), self.axes)
        whole = ((lower <= self.lower[:, None]) & (self.upper[:, None] <= upper))[others].all(axis=0)
        first, stop = np.zeros((2, len(self.axes), lower.shape[1]), dtype=np.intp)
        for row, (axis, edges) in enumerate(zip(self.axes, self.edges, strict=True)):
            first[row] = np.searchsorted(edges, lower[axis], "left")
            stop[row] = np.searchsorted(edges, upper[axis], "right") - 1
        whole &= (first < stop).all(axis=0)
        return self._marked(first[:, whole], stop[:, whole])

    def cells(self, which: Mask | None = None) -> tuple[Array, Array]:
        """The corners of some cells; by default the marked ones."""
        places = np.argwhere(self.marks if which is None else which)
        lower, upper = (np.repeat(side[:, None], len(places), axis=1) for side in (self.lower, self.upper))
        for axis, edges, place in zip(self.axes, self.edges, places.T, strict=True):
            lower[axis], upper[axis] = edges[place], edges[place + 1]
        return lower, upper

    @cached_property
    def _sums(self) -> NDArray[np.int32]:
        """The summed-area table: the number of unmarked cells before each corner of the grid."""
        sums = np.zeros([size + 1 for size in self.marks.shape], dtype=np.int32)
        sums[(slice(1, None),) * sums.ndim] = ~self.marks
        return _accumulated(sums)

    def _bounds(self, lower: Array, upper: Array) -> Mask:
        """Which boxes lie in the grid."""
        return np.asarray(((self.lower[:, None] <= lower) & (upper <= self.upper[:, None])).all(axis=0))

    def _touched(self, lower: Array, upper: Array) -> tuple[Indices, Indices]:
        """Ranges of cells ``(axes, boxes)``, with ``edges[first] <= lower`` and ``upper <= edges[stop]``."""
        first, stop = np.zeros((2, len(self.axes), lower.shape[1]), dtype=np.intp)
        for row, (axis, edges) in enumerate(zip(self.axes, self.edges, strict=True)):
            first[row] = np.searchsorted(edges[1:-1], lower[axis], "right")
            stop[row] = np.searchsorted(edges[1:-1], upper[axis], "left") + 1
        return first, np.maximum(stop, first + 1)

    def _marked(self, first: Indices, stop: Indices) -> Raster:
        if not (first.shape[1] and self.axes):
            return replace(self, marks=np.array(True)) if first.shape[1] else self
        shape = [size + 1 for size in self.marks.shape]
        changes = np.zeros(math.prod(shape), dtype=np.int32)
        for sign, corner in _corners(stop, first):
            np.add.at(changes, np.ravel_multi_index(corner, shape), sign)
        counts = _accumulated(changes.reshape(shape))[(slice(-1),) * len(shape)]
        return replace(self, marks=self.marks | (counts > 0))


def _corners(first: Indices, last: Indices) -> Iterator[tuple[int, tuple[Indices, ...]]]:
    """The corners of ranges, each with its sign in a sum by inclusion and exclusion, that of ``last`` +1."""
    for early in product((False, True), repeat=len(first)):
        yield (-1) ** sum(early), tuple(a if e else b for e, a, b in zip(early, first, last, strict=True))


def _accumulated(table: NDArray[np.int32]) -> NDArray[np.int32]:
    for axis in range(table.ndim):
        np.cumsum(table, axis=axis, out=table)
    return table
