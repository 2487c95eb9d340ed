"""Rectangular grids with named axes, and their triangulation."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cached_property
from itertools import permutations, product
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from overtpoly._arrays import Array, Indices, frozen
from overtpoly._checks import real_array, real_number
from overtpoly._errors import InputError, InputTypeError, LabelError

MAX_AXES = 24
MAX_CORNERS = 2**23
"""The most that a grid may have of cells times corners of a cell, which is what arithmetic stores."""
MAX_SIMPLICES = 2**22
MAX_COORDINATE = 1e300
"""Keeps the width of every cell finite."""

_ADVICE = "Use fewer points or segments, or enclose each term over its own variables."


class Grid:
    """The Cartesian product of increasing lists of points, one for each named axis. Immutable.

    Parameters
    ----------
    axes
        A mapping from names (or SymPy symbols) to strictly increasing points. An axis with one point holds
        its variable constant, and adds no dimension to cells or simplices.

    Notes
    -----
    A grid has at most 24 axes, and its number of cells times ``2 ** dimension`` is at most ``2 ** 23``.

    Examples
    --------
    >>> from overtpoly import Grid
    >>> grid = Grid({"x": [-1, 0, 1], "y": [0, 2]})
    >>> grid.shape, len(grid.cells), len(grid.simplices)
    ((3, 2), 2, 4)
    """

    def __init__(self, axes: Mapping[Any, ArrayLike]) -> None:
        named = by_name(axes, "A grid's axes", "{'x': [0, 1]}")
        if not 1 <= len(named) <= MAX_AXES:
            raise InputError(f"A grid needs from 1 to {MAX_AXES} axes, not {len(named)}.")
        self._axes = {name: _axis(name, points) for name, points in named.items()}
        corners = math.prod(max(2 * (size - 1), 1) for size in self.shape)
        if corners > MAX_CORNERS:
            raise InputError(
                f"A grid of shape {self.shape} has {corners:,} cell corners, past the limit of "
                f"{MAX_CORNERS:,}. {_ADVICE}"
            )

    def __reduce__(self) -> tuple[Any, ...]:
        return Grid, (self._axes,)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Grid):
            return NotImplemented
        return list(self._axes) == list(other._axes) and all(
            np.array_equal(points, other._axes[name]) for name, points in self._axes.items()
        )

    def __hash__(self) -> int:
        return hash((tuple(self._axes), self.shape))

    def __repr__(self) -> str:
        return f"<Grid: {self._summary}>"

    @property
    def axes(self) -> Mapping[str, Array]:
        """The points of each axis, by name and in order."""
        return MappingProxyType(self._axes)

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of points on each axis."""
        return tuple(len(points) for points in self._axes.values())

    @property
    def vertices(self) -> Array:
        """The coordinates, ``(count, axes)``, in the order of an array of :attr:`shape` flattened by rows."""
        return self._vertices

    @property
    def cells(self) -> Indices:
        """The corners of each cell, ``(count, 2 ** dimension)``, as rows of :attr:`vertices`."""
        return self._cells

    @property
    def simplices(self) -> Indices:
        """Kuhn's triangulation, ``(count, dimension + 1)``, as rows of :attr:`vertices`.

        It is a Delaunay triangulation. Each cell in turn gives ``dimension!`` simplices, one for each path
        along its edges from the lowest corner to the highest. There may be at most ``2 ** 22``.
        """
        return self._simplices

    def expand(self, point: Mapping[Any, float]) -> Grid:
        """The grid with the coordinates of ``point`` added to their axes. The point may leave axes out."""
        added = {name: self._coordinate(name, value) for name, value in point_by_name(point).items()}
        return Grid(self._axes | {name: np.union1d(self._axes[name], x) for name, x in added.items()})

    @property
    def _summary(self) -> str:
        return ", ".join(f"{len(x)} {name} in [{x[0]:.6g}, {x[-1]:.6g}]" for name, x in self._axes.items())

    @property
    def _strides(self) -> list[int]:
        """The step in flat index along each axis that has more than one point."""
        return [math.prod(self.shape[k + 1 :]) for k, size in enumerate(self.shape) if size > 1]

    @cached_property
    def _vertices(self) -> Array:
        mesh = np.meshgrid(*self._axes.values(), indexing="ij")
        return frozen(np.stack(mesh, axis=-1).reshape(-1, len(mesh)))

    @cached_property
    def _cells(self) -> Indices:
        index = np.arange(math.prod(self.shape)).reshape(self.shape)
        lowest = index[tuple(slice(max(size - 1, 1)) for size in self.shape)]
        offsets = [sum(steps) for steps in product(*((0, stride) for stride in self._strides))]
        return frozen(lowest.reshape(-1, 1) + offsets, np.intp)

    @cached_property
    def _simplices(self) -> Indices:
        strides = self._strides
        count = math.prod(max(size - 1, 1) for size in self.shape) * math.factorial(len(strides))
        if count > MAX_SIMPLICES:
            raise InputError(
                f"A grid of shape {self.shape} has {count:,} simplices, past the limit of "
                f"{MAX_SIMPLICES:,}. {_ADVICE}"
            )
        paths = np.cumsum([(0, *order) for order in permutations(strides)], axis=1)
        return frozen((self._cells[:, :1, None] + paths).reshape(count, -1), np.intp)

    def _coordinate(self, name: str, value: Any) -> float:
        """``value``, if it lies on the axis ``name``."""
        if name not in self._axes:
            raise LabelError(f"The grid has no axis '{name}'; its axes are {', '.join(self._axes)}.")
        x, (first, last) = real_number(value, f"The coordinate {name}"), ends(self._axes[name])
        if not first <= x <= last:
            raise InputError(f"{name} = {x} is outside the grid, where {name} is in [{first}, {last}].")
        return x


def ends(points: Array) -> tuple[float, float]:
    """The interval that an axis covers."""
    return float(points[0]), float(points[-1])


def as_grid(grid: Any) -> Grid:
    """``grid``, if it is one."""
    if not isinstance(grid, Grid):
        raise InputTypeError(f"grid must be a Grid, such as Grid({{'x': [0, 1]}}), not {grid!r:.80}.")
    return grid


def by_name(mapping: Any, what: str, example: str) -> dict[str, Any]:
    """A mapping whose keys are names or symbols, keyed by name."""
    if not isinstance(mapping, Mapping):
        raise InputTypeError(f"{what} must be a mapping such as {example}, not {mapping!r:.80}.")
    named = {}
    for key, value in mapping.items():
        name = key.name if getattr(key, "is_Symbol", False) else key
        if not isinstance(name, str) or not name:
            raise InputTypeError(f"{what} must be keyed by names or SymPy symbols, not by {key!r}.")
        if name in named:
            raise InputError(f"{what} must not have the name '{name}' twice.")
        named[name] = value
    return named


def point_by_name(point: Any) -> dict[str, Any]:
    """The coordinates of a point that a user gave."""
    return by_name(point, "A point", "{'x': 0.5}")


def _axis(name: str, values: ArrayLike) -> Array:
    points = real_array(values, f"Axis {name}")
    if points.ndim != 1 or not points.size:
        raise InputError(f"Axis {name} must be a list of at least one point, not of shape {points.shape}.")
    disorder = points[1:] <= points[:-1]
    if disorder.any():
        k = int(disorder.argmax())
        raise InputError(
            f"Axis {name} must be strictly increasing, but {points[k]} is followed by {points[k + 1]}."
        )
    if max(-points[0], points[-1]) > MAX_COORDINATE:
        raise InputError(f"Axis {name} goes past {MAX_COORDINATE:g} in size, the limit; rescale it.")
    return frozen(points)
