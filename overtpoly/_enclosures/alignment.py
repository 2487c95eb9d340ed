"""Lifting and interpolation: bringing bands to a grid that they share."""

from __future__ import annotations

import numpy as np

from overtpoly._arrays import Array
from overtpoly._enclosures.band import Band
from overtpoly._enclosures.grid import Grid, ends
from overtpoly._errors import InputError


def common_grid(left: Grid, right: Grid) -> Grid:
    """The axes of ``left``, then the others of ``right``, with the points of both."""
    if left == right:
        return left
    for name, points in left.axes.items():
        if name in right.axes and ends(points) != ends(right.axes[name]):
            raise InputError(
                f"Axis {name} covers {list(ends(points))} in one operand and {list(ends(right.axes[name]))} "
                "in the other. Enclose both on the same interval, or lift() them to the part they share."
            )
    return Grid({**left.axes, **lifted_grid(left, right).axes})


def lifted_grid(own: Grid, target: Grid) -> Grid:
    """``target`` with the points of ``own`` that lie in it, after the axes of ``own`` if it lacks any."""
    axes = dict(target.axes)
    for name, points in own.axes.items():
        if name in axes:
            first, last = ends(axes[name])
            if first < points[0] or last > points[-1]:
                raise InputError(
                    f"Axis {name} covers [{first}, {last}] in the new grid, but the bounds hold only on "
                    f"{list(ends(points))}. Enclose the function again on the larger interval."
                )
            axes[name] = np.union1d(axes[name], points[(first < points) & (points < last)])
    return Grid(axes if own.axes.keys() <= axes.keys() else {**own.axes, **axes})


def moved(band: Band, old: Grid, new: Grid) -> Band:
    """The band on ``new``, which has all the axes of ``old`` and skips none of its points."""
    if old is new:
        return band
    for axis, (name, points) in enumerate(old.axes.items()):
        if not np.array_equal(points, new.axes[name]):
            band = band.resampled(axis, points, new.axes[name])
    names = [*old.axes, *(name for name in new.axes if name not in old.axes)]
    order = [names.index(name) for name in new.axes]

    def lifted(values: Array) -> Array:
        return values.reshape(values.shape + (1,) * (len(names) - values.ndim)).transpose(order)

    return Band(*map(lifted, (band.lower, band.upper, band.least, band.most)))
