"""The box round an initial set that is no box, which knows the points that are real starts."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from overtpoly._arrays import TINY, Array, Mask
from overtpoly._errors import InputError
from overtpoly._graph.expressions import real_symbols
from overtpoly._regions.box import Box
from overtpoly._regions.extent import extent
from overtpoly._regions.inequality import Inequality
from overtpoly._regions.polytope import Polytope
from overtpoly._regions.region import Intersection, Region, Union
from overtpoly._regions.shape import Shape, halves

_LARGEST = 1e50
_PAVING_ROUNDS, _PAVING_VALUES = 60, 2048  # for the box: of halving, and in the corners of all its parts
_ANCHORS = 64
_NEWTON_STEPS, _FIRST_NEWTON_STEPS = 12, 200
_NUDGE, _OVERSHOOT, _NEAR = 1e-7, 1e-9, 1e-9  # of the box's sides
_GRID = 2.0**-36  # of the box's size: on it, the points of a flat set such as x + y = 1 are floats
_SECTIONS, _SECTION_ROUNDS = 16, 4  # of the way to an anchor


class Hull(Box):
    """Bounds are found for all of it, or for the parts that meet ``shape``; but a run starts in the shape.

    A loop that is given a plain box in its place, as for a later window, has thereby lost the shape too.
    """

    def __init__(self, lower: ArrayLike, upper: ArrayLike, shape: Shape, anchors: Array, flat: bool) -> None:
        super().__init__(lower, upper)
        self.shape = shape
        self.anchors = anchors
        """Some points of the shape, ``(n, anchors)``."""
        self.flat = flat
        """Whether it has no interior. Simulated runs then start only next to it."""

    def __reduce__(self) -> Any:
        return Hull, (*self._sides, self.shape, self.anchors, self.flat)

    def resized(self, box: Box) -> Hull:
        """Another box, which may have further sides, with the same shape."""
        lower, upper = np.array(box._sides, dtype=object)
        return Hull(lower, upper, self.shape, self.anchors, self.flat)

    def admitted(self, points: Array) -> Array:
        """The points ``(n, count)`` that are in the shape, and for each of the others one nearby that is."""
        n, points = len(self.anchors), points.copy()
        if len(strays := np.flatnonzero(~self._accepts(points))):
            moved = self._projected(points[:n, strays], _NEWTON_STEPS)
            if (left := ~self._accepts(moved)).any():
                moved[:, left] = self._drawn_in(moved[:, left])
            points[:n, strays] = moved
        return points

    def holds(self, points: Array) -> Mask:
        """Which points are proved to be in the shape."""
        inside, outside = self.shape.sides(points, points)
        for index in np.flatnonzero(~inside & ~outside):
            inside[index] = _holds_exactly(
                self.shape.region, points[: len(self.anchors), index], self.shape.labels
            )
        return inside

    @property
    def _widths(self) -> Array:
        return (self.upper - self.lower)[: len(self.anchors), None]

    def _accepts(self, points: Array) -> Mask:
        if not self.flat:
            return self.shape.sides(points, points)[0]
        points = points[: len(self.anchors)]
        return ~self.shape.sides(points - _NEAR * self._widths, points + _NEAR * self._widths)[1]

    @np.errstate(all="ignore")
    def _projected(self, points: Array, steps: int) -> Array:
        """Newton's steps on the limit that each point breaks most. They need not end in the shape."""
        n, widths = len(points), self._widths
        lower, upper = (side[:n, None] for side in self._inner)
        probes = _NUDGE * widths[:, :, None] * np.eye(n, n + 1, 1)[:, :, None]
        points, going = np.clip(points, lower, upper), np.arange(points.shape[1])
        for _ in range(steps):
            margins = self.shape.margin((points[:, None, going] + probes).reshape(n, -1)).reshape(n + 1, -1)
            outside = margins[0] < 0
            if not len(going := going[outside]):
                break
            margin, slopes = margins[0, outside], (margins[1:, outside] - margins[0, outside]) / _NUDGE
            slopes[np.where(slopes > 0, points[:, going] >= upper, points[:, going] <= lower)] = 0.0
            length = np.linalg.norm(slopes, axis=0)
            move = np.nan_to_num(slopes / length * (_OVERSHOOT * (not self.flat) - margin / length))
            points[:, going] = np.clip(points[:, going] + widths * move, lower, upper)
        if self.flat:
            grid = _GRID * 2 ** np.ceil(np.log2(np.abs([lower, upper]).max() + TINY))
            points = np.where(
                widths > grid / _NEAR, np.clip(np.rint(points / grid) * grid, lower, upper), points
            )
        return points

    def _drawn_in(self, points: Array) -> Array:
        """Points of the shape on the way from each of these to its nearest anchor."""
        offsets = (points[:, :, None] - self.anchors[:, None]) / (self._widths[:, :, None] + TINY)
        inner, each = self.anchors[:, np.abs(offsets).sum(axis=0).argmin(axis=1)], np.arange(points.shape[1])
        for _ in range(_SECTION_ROUNDS):
            way = points[:, None] + np.linspace(0, 1, _SECTIONS + 1)[:, None] * (inner - points)[:, None]
            way[:, -1] = inner
            accepted = self._accepts(way.reshape(len(way), -1)).reshape(way.shape[1:])
            accepted[-1] = True
            first = accepted.argmax(axis=0)
            points, inner = way[:, np.maximum(first - 1, 0), each], way[:, first, each]
        return inner


def hull_of(region: Region, labels: Sequence[str], where: str) -> Hull:
    """Refuses a region that is not seen to be bounded, or in which no point is found."""
    shape, top = Shape(region, labels), extent(region, labels)
    empty = f"{where} is empty, so there is no run to prove anything about. Check the signs of its limits."
    if np.any(-top[0] > top[1]):
        raise InputError(empty)
    if not np.all(top < _LARGEST):
        raise InputError(
            f"{where} must be bounded, and within 1e50. Give it limits on every state, as in "
            "Box(lower, upper) & region. An Inequality always needs such a box round it."
        )
    lower, upper = _paved(shape, -top[0], top[1])
    if not lower.size:
        raise InputError(empty)
    least, most, random = lower.min(axis=1), upper.max(axis=1), np.random.default_rng(0)
    some, unit = random.integers(lower.shape[1], size=_ANCHORS), random.random((len(labels), _ANCHORS))
    points = np.c_[0.5 * least + 0.5 * most, (1 - unit) * lower[:, some] + unit * upper[:, some]]
    for flat in (False, True):
        hull = Hull(least, most, shape, points, flat)
        moved = hull._projected(points, _FIRST_NEWTON_STEPS)
        if (found := hull._accepts(moved)).any():
            return Hull(least, most, shape, moved[:, found], flat)
    raise InputError(
        f"No point of {where} was found. Check that it is not empty, and give it a Box that fits it closely."
    )


def _paved(shape: Shape, least: Array, most: Array) -> tuple[Array, Array]:
    """A few boxes that cover the shape within these bounds."""
    lower, upper = least[:, None], most[:, None]
    for _ in range(_PAVING_ROUNDS):
        lower, upper, met = shape.shaved(lower, upper)
        lower, upper = lower[:, met], upper[:, met]
        if not 0 < lower.size <= _PAVING_VALUES // 2:
            break
        lower, upper = halves(lower, upper, upper.max(axis=1) - lower.min(axis=1))
    return lower, upper


def _holds_exactly(region: Region, point: Array, labels: Sequence[str]) -> bool:
    """For a point so near the boundary that intervals cannot tell. False proves nothing."""
    if isinstance(region, Intersection | Union):
        parts = (_holds_exactly(part, point, labels) for part in region.parts)
        return all(parts) if isinstance(region, Intersection) else any(parts)
    if isinstance(region, Polytope):
        x = list(map(Fraction, point.tolist()))
        return all(
            sum(Fraction(a) * b for a, b in zip(row, x, strict=False)) <= row[-1] for row in region._rows
        )
    if isinstance(region, Inequality) and _is_polynomial(relation := region._relation(labels)):
        values = dict(zip(real_symbols(labels), map(sp.Rational, point.tolist()), strict=True))
        return relation.xreplace(values | {f: sp.Rational(f) for f in relation.atoms(sp.Float)}) is sp.true
    return bool(Shape(region, labels).sides(point[:, None], point[:, None])[0][0])


def _is_polynomial(relation: Any) -> bool:
    """Whether SymPy decides it in rational arithmetic."""
    powers = all(power.exp.is_Integer and power.exp > 0 for power in relation.atoms(sp.Pow))
    return powers and not relation.atoms(sp.Function, sp.NumberSymbol)
