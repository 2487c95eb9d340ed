"""Pictures of bounding sets."""

from __future__ import annotations

from typing import Any

from overtpoly._arrays import Array
from overtpoly._enclosures.grid import Grid
from overtpoly._errors import InputError, InputTypeError

_SIDES = (("lower bound", "tab:blue"), ("upper bound", "tab:orange"))


def draw(grid: Grid, lower: Array, upper: Array, ax: Any) -> Any:
    """Draw a band over one axis or two surfaces over two, and return the Matplotlib axes."""
    names = [name for name, points in grid.axes.items() if len(points) > 1]
    if len(names) not in (1, 2):
        raise InputError(
            f"Only a bounding set over 1 or 2 axes can be drawn, and this has {len(names)}. Choose a slice "
            "with lift(), giving a single point on each of the other axes."
        )
    from matplotlib import pyplot  # slow to load, and only pictures need it
    from matplotlib.axes import Axes

    solid = len(names) == 2
    if ax is None:
        ax = pyplot.figure(layout="constrained").add_subplot(projection="3d" if solid else None)
    if not isinstance(ax, Axes):
        raise InputTypeError(f"ax must be one Matplotlib Axes, not {ax!r:.80}.")
    if (ax.name == "3d") != solid:
        kind = "3-D axes: figure.add_subplot(projection='3d')" if solid else "2-D axes: figure.add_subplot()"
        raise InputError(f"A bounding set over {' and '.join(names)} needs {kind}.")
    (_surfaces if solid else _band)(ax, grid, names, lower.ravel(), upper.ravel())
    ax.set_xlabel(names[0])
    return ax


def _band(ax: Any, grid: Grid, names: list[str], lower: Array, upper: Array) -> None:
    x = grid.axes[names[0]]
    ax.fill_between(x, lower, upper, color="tab:gray", alpha=0.2, linewidth=0)
    for values, (label, colour) in zip((lower, upper), _SIDES, strict=True):
        ax.plot(x, values, color=colour, marker="o", markersize=3, linewidth=1.2, label=label)


def _surfaces(ax: Any, grid: Grid, names: list[str], lower: Array, upper: Array) -> None:
    x, y = (grid.vertices[:, list(grid.axes).index(name)] for name in names)
    for values, (label, colour) in zip((lower, upper), _SIDES, strict=True):
        style = {"color": colour, "edgecolor": colour, "alpha": 0.35, "linewidth": 0.4, "shade": False}
        ax.plot_trisurf(x, y, values, triangles=grid.simplices, label=label, **style)
    ax.set_ylabel(names[1])
