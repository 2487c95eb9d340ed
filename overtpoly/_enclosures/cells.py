"""Moving arrays between the vertices of a grid, its cells, and the corners of its cells.

Along an axis with ``c`` cells these have length ``c + 1``, ``c`` and ``2 * c``: a vertex appears once for
each cell that it touches. Length one always means "the same all along this axis", so an array that depends on
few axes stays small and NumPy's broadcasting does the lifting.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from overtpoly._arrays import Array


def over_cells(combine: Callable[[Array, Array], Array], at_vertices: Array) -> Array:
    """Combine the values at the vertices of each cell."""
    for axis in _varying(at_vertices):
        before = (slice(None),) * axis
        at_vertices = combine(at_vertices[(*before, slice(-1))], at_vertices[(*before, slice(1, None))])
    return at_vertices


def cell_means(at_vertices: Array) -> Array:
    """The mean over the vertices of each cell, rounded to nearest."""
    return over_cells(lambda a, b: 0.5 * a + 0.5 * b, at_vertices)


def vertex_corners(at_vertices: Array) -> Array:
    """Give each corner the value of its vertex."""
    for axis in _varying(at_vertices):
        at_vertices = at_vertices.take(np.arange(1, 2 * at_vertices.shape[axis] - 1) // 2, axis)
    return at_vertices


def cell_corners(at_cells: Array) -> Array:
    """Give each corner the value of its cell."""
    for axis in _varying(at_cells):
        at_cells = at_cells.repeat(2, axis)
    return at_cells


def largest_corner(at_corners: Array) -> Array:
    """The largest value among the corners of each cell."""
    for axis in _varying(at_corners):
        at_corners = np.maximum.reduceat(at_corners, np.arange(0, at_corners.shape[axis], 2), axis)
    return at_corners


def weakest(at_corners: Array) -> Array:
    """One lower bound for each vertex, from lower bounds that each cell chose for itself.

    Lowering a vertex keeps ``w · L <= f`` true in every cell around it, since the weights are not negative.
    """
    for axis in _varying(at_corners):
        starts = np.maximum(np.arange(-1, at_corners.shape[axis], 2), 0)
        at_corners = np.minimum.reduceat(at_corners, starts, axis)
    return at_corners


def _varying(values: Array) -> list[int]:
    return [axis for axis, size in enumerate(values.shape) if size > 1]
