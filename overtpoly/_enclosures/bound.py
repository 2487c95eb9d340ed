"""Enclosing one expression on many grids, as a step loop does."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from overtpoly._enclosures.bounding_set import BoundingSet
from overtpoly._enclosures.grid import Grid
from overtpoly._enclosures.program import Program


@dataclass(frozen=True)
class BoundPlan:
    """A compiled expression. It holds nothing of SymPy's, and can be pickled."""

    _program: Program

    def enclose(
        self, grid: Grid, segments: int = 2, products: str = "mccormick", limits: set[str] | None = None
    ) -> BoundingSet:
        """As :meth:`BoundingSet.enclose`. The grid needs an axis for each symbol that the expression uses."""
        return BoundingSet._of(*self._program.run(grid, segments, products, limits))


def compile_bound(expression: Any, symbols: Sequence[Any], where: str = "the expression") -> BoundPlan:
    """Do all the symbolic work for ``expression``. ``where`` names it in messages."""
    return BoundPlan(Program.of(expression, symbols, where))
