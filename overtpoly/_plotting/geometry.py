"""Reachable sets and regions, projected on a plane as Shapely geometry."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeAlias

import contourpy
import numpy as np
import shapely

from overtpoly._arrays import Array, Indices
from overtpoly._plotting.window import Span
from overtpoly._regions.box import Box
from overtpoly._regions.conditions import Quantities
from overtpoly._regions.polygon import Polygon, plane_of
from overtpoly._regions.region import Intersection, Region, Union, compile_region

Plane: TypeAlias = tuple[int | None, int]
"""The states along the two axes. ``None`` is time."""

_PIECES = 3000  # for all steps together; a union of more is slow and looks no different
_CORNERS = 2_000_000
_THICKNESS = 1e-7  # of the picture, so that a point or a segment is a polygon too


def boxes(lower: Array, upper: Array, spans: Sequence[Span]) -> Any:
    """Rectangles from bounds ``(2, count)``."""
    ends = [
        span.clip(side[axis]) + sign * _THICKNESS * span.width
        for side, sign in ((lower, -1), (upper, 1))
        for axis, span in enumerate(spans)
    ]
    return shapely.box(*ends)


def reachable_sets(lower: Array, upper: Array, shapes: Array | None, spans: Sequence[Span]) -> list[Any]:
    """For each step, the union of the cells' zonotopes ``(cells, steps, 2, 1 + k)``, cut to its box."""
    sets = list(boxes(lower, upper, spans))
    if shapes is None:
        return sets
    scale = np.array([span.width for span in spans])
    for step, box in enumerate(sets):
        cells = shapes[:, step]
        cells = cells[~np.isnan(cells).any(axis=(1, 2))] / scale[:, None]
        if len(cells) and np.all(np.abs(cells) < 1e15):
            corners = _corners(cells, most=int(np.clip(_CORNERS / (2 * len(cells) * len(sets)), 4, 32)))
            groups = _groups(cells[:, :, 0], most=max(16, _PIECES // len(sets)))
            order = np.argsort(groups, kind="stable")
            points, owners = (
                (corners[order] * scale).reshape(-1, 2),
                np.repeat(groups[order], corners.shape[1]),
            )
            union = shapely.union_all(shapely.convex_hull(shapely.linestrings(points, indices=owners)))
            sets[step] = shapely.intersection(union, box)
    return sets


def _corners(zonotopes: Array, most: int) -> Array:
    """The corners ``(cells, corners, 2)``, once all but the ``most`` longest generators are boxed."""
    centre, generators = zonotopes[:, :, :1], zonotopes[:, :, 1:]
    by_length = np.argsort(-np.abs(generators).sum(axis=1, keepdims=True), axis=2)
    generators = np.take_along_axis(generators, by_length, axis=2)
    rest = np.abs(generators[:, :, most:]).sum(axis=2, keepdims=True) + _THICKNESS
    generators = np.concatenate([generators[:, :, :most], rest * np.eye(2)], axis=2)
    # Turned to point upward and taken in order of angle, the generators trace one half of the boundary.
    generators = np.where(np.signbit(generators[:, 1:]), -generators, generators)
    by_angle = np.argsort(np.arctan2(generators[:, 1:], generators[:, :1]), axis=2)
    walk = np.cumsum(np.take_along_axis(generators, by_angle, axis=2), axis=2)
    half = 2 * walk - walk[:, :, -1:]
    return np.concatenate([centre + half, centre - half], axis=2).swapaxes(1, 2)


def _groups(centres: Array, most: int) -> Indices:
    """Numbers from 0 for at most ``most`` groups of neighbouring cells. A group is drawn as its hull."""
    if len(centres) <= most:
        return np.arange(len(centres))
    side = int(np.sqrt(most))
    bins = np.floor((centres - centres.min(axis=0)) / (np.ptp(centres, axis=0) + _THICKNESS) * side)
    return np.unique(np.minimum(bins, side - 1) @ [side, 1], return_inverse=True)[1]


def shadow(region: Region, labels: Sequence[str], plane: Plane, spans: Sequence[Span]) -> Any:
    """The part of the plane that a region leaves open. Limits that involve other states are ignored."""
    if isinstance(region, Polygon):
        own = plane_of(region, labels)
        if set(own) == set(plane):
            return shapely.transform(region.geometry, lambda xy: xy[:, [own.index(row) for row in plane]])
        corners = np.full((2, len(labels), len(shapely.get_parts(region.geometry))), np.inf)
        corners[0] = -np.inf
        corners[:, own] = shapely.bounds(shapely.get_parts(region.geometry)).T.reshape(2, 2, -1)
        return _box_shadows(corners[0], corners[1], plane, spans)
    if isinstance(region, Box):
        return _box_shadows(region.lower[:, None], region.upper[:, None], plane, spans)
    if isinstance(region, Intersection | Union):
        join = shapely.union_all if isinstance(region, Union) else shapely.intersection_all
        return join([shadow(part, labels, plane, spans) for part in region.parts])
    return _traced(region, labels, plane, spans)


def _box_shadows(lower: Array, upper: Array, plane: Plane, spans: Sequence[Span]) -> Any:
    low, high = (
        np.array([np.full(side.shape[1], free) if row is None else side[row] for row in plane])
        for side, free in ((lower, -np.inf), (upper, np.inf))
    )
    return shapely.union_all(boxes(low, high, spans))


def _traced(region: Region, labels: Sequence[str], plane: Plane, spans: Sequence[Span]) -> Any:
    """The region as the contour of its margin on a grid."""
    quantities = Quantities(labels)
    condition = compile_region(region, quantities)
    graph = quantities.graph()
    axes = [
        np.array(span.far) if row is None else _samples(span) for row, span in zip(plane, spans, strict=True)
    ]
    states = np.zeros((len(labels), len(axes[1]), len(axes[0])))
    for row, values in zip(plane, np.meshgrid(*axes), strict=True):
        if row is not None:
            states[row] = values
    values = graph.evaluate(states.reshape(len(labels), -1))
    hidden = [row for row in range(len(labels)) if row not in plane]
    free = np.array([[graph.needs(output[None])[hidden].any()] for output in graph.outputs])
    with np.errstate(all="ignore"):
        margin = condition.margin(np.where(free, -np.inf, values), np.where(free, np.inf, values))[1]
    height = np.clip(np.nan_to_num(margin, nan=-np.inf), -1e100, 1e100).reshape(states.shape[1:])
    tracer = contourpy.contour_generator(axes[0], axes[1], height, fill_type="OuterOffset")
    parts: Any = tracer.filled(0.0, np.inf)
    rings = (np.split(points, offsets[1:-1]) for points, offsets in zip(*parts, strict=True))
    return shapely.union_all([shapely.Polygon(shell, holes).buffer(0) for shell, *holes in rings])


def _samples(span: Span) -> Array:
    """Points along an axis: close together in sight, and ever further apart out to its far ends."""
    outside = span.width * (np.geomspace(1, 1 + (span.far[1] - span.high) / span.width * 4, 120)[1:] - 1) / 4
    return np.concatenate(
        [span.low - outside[::-1], np.linspace(span.low, span.high, 250), span.high + outside]
    )
