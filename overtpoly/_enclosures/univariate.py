"""OVERT's bounds on one entry of the function table."""

from __future__ import annotations

from overtpoly._enclosures.bounding_set import BoundingSet
from overtpoly._enclosures.curves import Entry
from overtpoly._enclosures.grid import Grid
from overtpoly._enclosures.program import Program
from overtpoly._enclosures.steps import Univariate
from overtpoly._graph.function import Function


def enclose_function(
    function: Function, axis: str, lower: float, upper: float, segments: int, limits: set[str] | None = None
) -> BoundingSet:
    """Secants and tangents around ``function``, with ``segments`` of each on every convex or concave piece.

    The grid has the one axis ``axis``, with a single point if ``lower == upper``.
    """
    label = f"{function!r} of {axis}"
    grid = Grid({axis: [lower] if lower == upper else [lower, upper]})
    program = Program(label, (Univariate(axis, Entry(function, label)),))
    return BoundingSet._of(*program.run(grid, segments, "mccormick", limits))
