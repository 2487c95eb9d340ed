"""Regions drawn in the plane of two states."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import shapely

from overtpoly._arrays import Array, Mask
from overtpoly._errors import InputError, InputTypeError
from overtpoly._labels import position
from overtpoly._regions.conditions import Condition, Quantities
from overtpoly._regions.planar import LARGEST, SHORTEST, InPolygon, covers, edges_of
from overtpoly._regions.region import Region


class Polygon(Region):
    """The states of which two lie in a Shapely geometry, its boundary included.

    Parameters
    ----------
    geometry
        A valid ``shapely.Polygon`` or ``MultiPolygon``. It may be non-convex and have holes.
    states
        The states along its x and y axes, by index or by name. If either is a name, :meth:`contains` takes
        the two coordinates instead of a whole state.
    """

    def __init__(self, geometry: Any, states: Sequence[int | str] = (0, 1)) -> None:
        self._geometry = _polygonal(geometry)
        pair = tuple(states) if isinstance(states, tuple | list | np.ndarray) else ()
        if len(pair) != 2 or any(isinstance(s, bool) or not isinstance(s, str | Integral) for s in pair):
            raise InputTypeError(
                f"Polygon states must be two indices or names, as in (0, 1), not {states!r}."
            )
        self._states = tuple(str(state) if isinstance(state, str) else int(state) for state in pair)

    @property
    def geometry(self) -> Any:
        """The Shapely geometry."""
        return self._geometry

    @property
    def states(self) -> tuple[int | str, ...]:
        """The two states of its plane."""
        return self._states

    def __repr__(self) -> str:
        return f"Polygon({self.geometry!r}, states={self.states})"

    def _plane(self, labels: Sequence[str]) -> tuple[int, int]:
        first, second = (position(state, labels) for state in self.states)
        if first == second:
            raise InputError(f"Polygon states {self.states} are the same state; give two different ones.")
        return first, second

    def _key(self) -> Hashable:
        return self.geometry.wkb, self.states

    def _check_whole_states(self) -> None:
        if any(isinstance(state, str) for state in self.states):
            raise InputError(
                f"contains() cannot tell where {self.states} stand in a state. Give the Polygon its states "
                "by index, or ask it alone."
            )

    def _contains(self, points: Array) -> Mask:
        if not any(isinstance(state, str) for state in self.states):
            points = points[:, self._plane([f"x[{i}]" for i in range(points.shape[1])])]
        elif points.shape[1] != 2:
            raise InputError(f"This Polygon knows its states by name, so give the two values {self.states}.")
        return covers(self.geometry, points)

    def _compile(self, quantities: Quantities) -> Condition:
        return InPolygon(self.geometry, self._plane(quantities.labels), quantities)

    def _text(self, labels: Sequence[str]) -> str:
        first, second = self._plane(labels)
        span = "[{0:.6g}, {2:.6g}] x [{1:.6g}, {3:.6g}]".format(*self.geometry.bounds)
        return f"({labels[first]}, {labels[second]}) in the polygon that spans {span}"


def plane_of(polygon: Polygon, labels: Sequence[str]) -> tuple[int, int]:
    """The indices of the polygon's two states."""
    return polygon._plane(labels)


def _polygonal(geometry: Any) -> Any:
    if not isinstance(geometry, shapely.Geometry):
        raise InputTypeError(
            f"Polygon takes a Shapely geometry, not {geometry!r:.60}. Wrap vertices in shapely.Polygon(...)."
        )
    if geometry.is_empty:
        raise InputError("The Polygon's geometry is empty. Check how it was made.")
    parts = shapely.get_parts(geometry)
    while any(part.geom_type in ("GeometryCollection", "MultiPolygon") for part in parts):
        parts = shapely.get_parts(parts)
    parts = parts[~shapely.is_empty(parts)]
    for part in parts:
        if part.geom_type != "Polygon":
            raise InputError(
                f"Polygon needs an area, not a {part.geom_type}. Widen it with .buffer(distance)."
            )
    if not np.all(np.abs(shapely.get_coordinates(geometry)) <= LARGEST):
        raise InputError(f"The Polygon's coordinates must be finite and within {LARGEST:g}.")
    lengths = np.hypot(*edges_of(parts).T)
    if np.any((lengths > 0) & (lengths < SHORTEST)):
        raise InputError(
            f"The Polygon has an edge shorter than {SHORTEST:g}. Rescale the states, or merge its ends."
        )
    if not geometry.is_valid:
        raise InputError(
            f"The Polygon's geometry is invalid: {shapely.is_valid_reason(geometry)}. Mend it with "
            "shapely.make_valid, or join overlapping parts with shapely.union_all."
        )
    return shapely.force_2d(
        shapely.union_all(parts) if geometry.geom_type == "GeometryCollection" else geometry
    )
