"""The paper's Bound algorithm, run on the steps of an expression.

The breakpoints of all the leaves are gathered first, and every step is bounded on that one grid. This gives
the grid that lifting and interpolating would, and tighter bounds on it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from overtpoly._checks import choice, whole_number
from overtpoly._enclosures.band import Band
from overtpoly._enclosures.breakpoints import MAX_SEGMENTS, breakpoints, subdivided
from overtpoly._enclosures.composition import apply, overflow
from overtpoly._enclosures.curves import Curve, TableCurve
from overtpoly._enclosures.formula import Formula, FormulaCurve
from overtpoly._enclosures.grid import Grid, ends
from overtpoly._enclosures.products import RULES, multiply
from overtpoly._enclosures.steps import Composition, Product, Step, Sum, Univariate, Variable, decompose
from overtpoly._errors import DomainError, LabelError
from overtpoly._graph.expressions import translate
from overtpoly._graph.scalars import Pool

_MOST_REFINED = 4096
"""The number of vertices past which a grid is not refined in order to prove a function defined."""


@dataclass(frozen=True)
class Program:
    """An expression, ready to be bounded on any grid without SymPy."""

    label: str
    steps: tuple[Step, ...]
    fallback: tuple[Step, ...] = ()
    """The same with no formulas. Its sums are exact where they can be, so it can prove ``sqrt(1 - x**2)``
    defined on the whole of [-1, 1], where the rounding of a formula's intervals leaves a doubt."""

    @classmethod
    def of(cls, expression: Any, symbols: Sequence[Any], where: str) -> Program:
        """Translate a SymPy expression in ``symbols``. ``where`` names it in messages."""
        pool, names = Pool(len(symbols)), [symbol.name for symbol in symbols]
        (scalar,) = translate(pool, [expression], symbols, where, smooth=True)
        steps = decompose(pool, scalar, names, formulas=True)
        if any(isinstance(step, Univariate) and isinstance(step.function, Formula) for step in steps):
            return cls(where, steps, decompose(pool, scalar, names, formulas=False))
        return cls(where, steps)

    def run(
        self, grid: Grid, segments: int, products: str, limits: set[str] | None = None
    ) -> tuple[Grid, Band]:
        """A refinement of ``grid``, and finite bounds on it. ``limits`` gains a sentence for each one hit."""
        limits = set() if limits is None else limits
        segments = whole_number(segments, "segments", least=1, most=MAX_SEGMENTS)
        choice(products, "products", RULES)
        for step in self.steps:
            if isinstance(step, Variable | Univariate) and step.name not in grid.axes:
                raise LabelError(f"The grid has no axis '{step.name}', which {self.label} depends on.")
        with np.errstate(all="ignore"):
            try:
                grid, band = _run(self.steps, grid, segments, products, limits)
            except DomainError as fault:
                if not self.fallback:
                    raise
                try:
                    grid, band = _run(self.fallback, grid, segments, products, limits)
                except DomainError:
                    raise fault from None
        if not band.finite:
            raise overflow(f"A bound on {self.label}")
        return grid, band


def _run(
    steps: Sequence[Step], grid: Grid, segments: int, products: str, limits: set[str]
) -> tuple[Grid, Band]:
    axes, curves = dict(grid.axes), dict[int, Curve]()
    for position, step in enumerate(steps):
        if isinstance(step, Univariate):
            curves[position] = _curve(step, *ends(axes[step.name]))
            axes[step.name] = breakpoints(curves[position], axes[step.name], segments, limits)
    # A function of several variables has no breakpoints on the axes, so they are cut evenly, and more finely
    # if that is what it takes to show that its argument stays in its domain.
    inside = {name for step in steps if isinstance(step, Composition) for name in step.names}
    parts = segments
    while True:
        grid = Grid(axes | {name: subdivided(axes[name], parts) for name in inside})
        try:
            return grid, _bound(steps, curves, grid, products)
        except DomainError:
            parts *= 2
            if not inside or max(parts, math.prod(grid.shape) * 2 ** len(inside)) > _MOST_REFINED:
                raise


def _curve(leaf: Univariate, first: float, last: float) -> Curve:
    if isinstance(leaf.function, Formula):
        return FormulaCurve(leaf.function, first, last)
    return TableCurve(leaf.function, first, last)


def _bound(steps: Sequence[Step], curves: dict[int, Curve], grid: Grid, products: str) -> Band:
    names, bands = list(grid.axes), list[Band]()
    for position, step in enumerate(steps):
        if isinstance(step, Sum):
            terms = [bands[index].scaled(factor) for index, factor in step.terms]
            if step.constant or not terms:
                terms.append(Band.constant(step.constant).along(0, len(names)))
            band = sum(terms[1:], terms[0])
        elif isinstance(step, Product):
            band = multiply(bands[step.left], bands[step.right], products)
        elif isinstance(step, Composition):
            band = apply(step.function, bands[step.argument], step.label)
        else:
            points = grid.axes[step.name]
            band = (
                Band.between(points, points) if isinstance(step, Variable) else curves[position].band(points)
            )
            band = band.along(names.index(step.name), len(names))
        bands.append(band)
    return bands[-1]
