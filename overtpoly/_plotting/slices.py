"""Choosing the plane in which a partition is drawn, and its boxes there."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from overtpoly._arrays import Array, Mask
from overtpoly._checks import real_array
from overtpoly._errors import InputError
from overtpoly._plotting.views import States, rows_of
from overtpoly._regions.box import Box
from overtpoly._regions.shape import Shape

_EDGE_POINTS = 400  # along each axis, for the edge of an initial set that is no box


@dataclass(frozen=True, eq=False)
class Tiling:
    """Boxes ``(n, boxes)`` that fill ``whole``. For each verdict: its boxes, and its share in words."""

    labels: tuple[str, ...]
    whole: Box
    lower: Array
    upper: Array
    members: dict[str, Mask]
    shares: dict[str, str]
    title: str
    shape: Shape | None = None  # if only the part of the boxes in it counts


def plot_slice(tiling: Tiling, ax: Any, states: States, through: Any) -> Any:
    """Draw the boxes that meet the plane, or the line, of ``states`` through a point. Returns the axes."""
    whole, labels = tiling.whole, tiling.labels
    wide = np.flatnonzero(whole.lower < whole.upper).tolist()
    rows = (wide[:2] or [0]) if states is None else rows_of(states, labels)
    if not 1 <= len(rows) <= 2 or len(set(rows)) < len(rows):
        raise InputError(f"A partition is drawn over one state or two different ones, not {states!r:.60}.")
    point = 0.5 * whole.lower + 0.5 * whole.upper if through is None else real_array(through, "through")
    if point.shape != whole.lower.shape:
        raise InputError(f"through has shape {point.shape}; give one number for each of {', '.join(labels)}.")
    hidden = [row for row in wide if row not in rows]
    met = np.ones(tiling.lower.shape[1], dtype=bool)
    for row in hidden:
        if not whole.lower[row] <= point[row] <= whole.upper[row]:
            raise InputError(
                f"through has {labels[row]} = {point[row]:g}, outside the initial set. Give a value from "
                f"{whole.lower[row]:g} to {whole.upper[row]:g}."
            )
        met &= (tiling.lower[row] <= point[row]) & (point[row] <= tiling.upper[row])
    from overtpoly._plotting.tiles import draw_tiles  # Matplotlib is slow to import

    corners = {
        verdict: np.stack([side[rows][:, met & members] for side in (tiling.lower, tiling.upper)])
        for verdict, members in tiling.members.items()
    }
    fixed = ", ".join(f"{labels[row]}={point[row]:.4g}" for row in hidden)
    return draw_tiles(
        ax,
        np.stack([whole.lower[rows], whole.upper[rows]]),
        corners,
        axis_labels=[labels[row] for row in rows],
        legend={verdict: f"{verdict}, {share}" for verdict, share in tiling.shares.items()},
        legend_title="shares of the whole initial set" if hidden else None,
        title=", ".join(filter(None, [tiling.title, fixed and f"at {fixed}"])),
        margins=_margins(tiling.shape, whole, rows, point) if tiling.shape else None,
    )


def _margins(shape: Shape, whole: Box, rows: list[int], point: Array) -> Array:
    """The shape's margin on a grid ``(y, x)`` over the picture."""
    points = np.tile(point[:, None, None], (1, _EDGE_POINTS if len(rows) == 2 else 2, _EDGE_POINTS))
    for row, layout in zip(rows, (np.s_[None], np.s_[:, None]), strict=False):
        points[row] = np.linspace(whole.lower[row], whole.upper[row], _EDGE_POINTS)[layout]
    return np.clip(shape.margin(points.reshape(len(point), -1)).reshape(points.shape[1:]), -1e100, 1e100)
