"""Drawing the boxes of a partition with Matplotlib."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path

from overtpoly._arrays import TINY, Array, Mask
from overtpoly._errors import InputTypeError
from overtpoly._plotting.drawing import LITERAL
from overtpoly._plotting.window import span_of

# In the order of painting. Colour-blind readers can tell them apart, and so can a printer without colour.
_COLOURS = {"unknown": "#F0F0F0", "verified": "#2B7BBA", "falsified": "#F2A65A"}
_MOST_OUTLINES = 20_000
"""More boxes than this are drawn as an image, since a vector file of them would be slow to open."""
_PIXELS = 1600
"""Along each side of that image: over 300 to the inch at the default size."""
_TITLE_WIDTH = 56


def draw_tiles(
    ax: Any,
    whole: Array,
    corners: Mapping[str, Array],
    *,
    axis_labels: Sequence[str],
    legend: Mapping[str, str],
    legend_title: str | None,
    title: str,
    margins: Array | None = None,
) -> Axes:
    """Fill ``whole``, ``(2, axes)``, with each verdict's boxes ``(2, axes, boxes)``. One axis is a strip.

    With ``margins`` on a grid ``(y, x)``, what is below zero is left blank.
    """
    strip = len(axis_labels) == 1
    if ax is not None and not isinstance(ax, Axes):
        raise InputTypeError(f"ax must be a Matplotlib Axes, not {ax!r:.60}.")
    own = ax is None
    if own:
        ax = pyplot.figure(figsize=(5.4, 2.1 if strip else 5.0), layout="constrained").add_subplot()
    # An axis that has no width, or no state, is given some, and every box spans it.
    view, flat = np.array([[0.0, 0.0], [1.0, 1.0]]), np.ones(2, dtype=bool)
    for axis, ends in enumerate(whole.T):
        flat[axis], span = ends[0] == ends[1], span_of(ends)
        view[:, axis] = (span.low, span.high) if flat[axis] else ends
    layers = {name: np.where(flat[:, None], view[..., None], corners[name]) for name in _COLOURS}

    if sum(layer.shape[2] for layer in layers.values()) > _MOST_OUTLINES:
        codes = np.zeros((_PIXELS, _PIXELS), dtype=np.intp)
        for code, layer in enumerate(layers.values()):
            codes[_covered(layer, view)] = code
        image = (255 * to_rgba_array(list(_COLOURS.values()))).round().astype(np.uint8)[codes]
        ax.imshow(image, origin="lower", extent=tuple(view.T.ravel()), aspect="auto")
    else:
        # The undecided colour lies under everything, so no gap shows between the others.
        for name, layer in (layers | {"unknown": view[..., None]}).items():
            ax.add_artist(
                PathPatch(_outline(layer), facecolor=_COLOURS[name], linewidth=0, snap=False, gid=name)
            )

    if margins is not None and margins.min() < 0:
        x, y = (
            np.linspace(ends[0], ends[1], count)
            for ends, count in zip(view.T, margins.shape[::-1], strict=True)
        )
        ax.contourf(x, y, margins, levels=[2 * margins.min(), -TINY], colors=[ax.get_facecolor()], zorder=1.5)

    ax.set(xlim=view[:, 0], ylim=view[:, 1])
    ax.set_xlabel(axis_labels[0], **LITERAL)
    if strip:
        ax.set_yticks([])
    else:
        ax.set_ylabel(axis_labels[1], **LITERAL)
    if title:
        ax.set_title(textwrap.fill(title, _TITLE_WIDTH), fontsize="medium", **LITERAL)
    keys = [
        Patch(facecolor=_COLOURS[name], edgecolor="0.3", linewidth=0.5, label=legend[name]) for name in legend
    ]
    style: dict[str, Any] = {
        "handles": keys,
        "title": legend_title,
        "fontsize": "small",
        "title_fontsize": "small",
    }
    if own:
        ax.figure.legend(loc="outside lower center", ncols=3, frameon=False, columnspacing=1.2, **style)
    else:
        ax.legend(loc="upper right", **style)
    return ax


def _outline(boxes: Array) -> Path:
    """All the rectangles as one path, which is filled with no seams between them."""
    (left, bottom), (right, top) = boxes
    return Path.make_compound_path_from_polys(
        np.array([[left, bottom], [right, bottom], [right, top], [left, top]]).transpose(2, 0, 1)
    )


def _covered(boxes: Array, view: Array) -> Mask:
    """Which pixels, ``(y, x)``, have their centre in a box: signs at its corners, summed along both axes."""
    centres = view[0, :, None] + (view[1] - view[0])[:, None] * (np.arange(_PIXELS) + 0.5) / _PIXELS
    (left, right), (bottom, top) = (np.searchsorted(centres[axis], boxes[:, axis]) for axis in range(2))
    signs = np.zeros((_PIXELS + 1, _PIXELS + 1), dtype=np.int32)
    for y, x, sign in ((bottom, left, 1), (bottom, right, -1), (top, left, -1), (top, right, 1)):
        np.add.at(signs, (y, x), sign)
    return signs.cumsum(axis=0).cumsum(axis=1)[:-1, :-1] > 0
