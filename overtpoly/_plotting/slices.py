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
    )
