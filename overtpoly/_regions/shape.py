"""A region that is no box, as it lies across boxes: which of them it meets, and how much of each."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from overtpoly._arrays import Array, Mask
from overtpoly._graph.intervals import bound_outputs
from overtpoly._regions.conditions import Quantities
from overtpoly._regions.monitor import Clause
from overtpoly._regions.region import Region

_SLICES = 8  # of a side, for each to be tested on its own
_POINTS, _LEAST_POINTS = 2**17, 8  # that measure the region's volume: in all, and in one box
_MOST_VALUES = 2_000_000  # in the points of one batch


class Shape:
    """Boxes are ``(n, boxes)``. They may have further rows, on which the region sets no limit."""

    def __init__(self, region: Region, labels: Sequence[str]) -> None:
        quantities = Quantities(labels)
        self.region, self.labels = region, tuple(labels)
        self.clause = Clause("always", 0, 0, "", region._compile(quantities))
        self.graph = quantities.graph()

    @np.errstate(all="ignore")
    def sides(self, lower: Array, upper: Array) -> tuple[Mask, Mask]:
        """The boxes that are proved to lie in the region, and those that are proved to miss it."""
        if not lower.shape[1]:
            return np.zeros(0, dtype=bool), np.zeros(0, dtype=bool)
        n = len(self.labels)
        low, high = self.clause.margin(*bound_outputs(self.graph, lower[:n], upper[:n]))
        return low >= 0, high < 0

    @np.errstate(all="ignore")
    def margin(self, points: Array) -> Array:
        """Not negative, up to rounding, for the points in the region."""
        values = self.graph.evaluate(points[: len(self.labels)])
        return self.clause.margin(values, values)[0]

    def shaved(self, lower: Array, upper: Array) -> tuple[Array, Array, Mask]:
        """The boxes without outer slices that miss the region, and which of them may still meet it."""
        (inside, outside), lower, upper = self.sides(lower, upper), lower.copy(), upper.copy()
        shares = np.linspace(0, 1, _SLICES + 1)[:, None]
        for axis in np.flatnonzero((upper > lower)[: len(self.labels)].any(axis=1)):
            if not len(across := np.flatnonzero(~inside & ~outside)):
                break
            start, end = lower[axis, across], upper[axis, across]
            edges = np.maximum.accumulate(np.clip((1 - shares) * start + shares * end, start, end))
            low, high = np.tile(lower[:, across], _SLICES), np.tile(upper[:, across], _SLICES)
            low[axis], high[axis] = edges[:-1].ravel(), edges[1:].ravel()
            met, each = ~self.sides(low, high)[1].reshape(_SLICES, -1), np.arange(len(across))
            lower[axis, across] = edges[met.argmax(axis=0), each]
            upper[axis, across] = edges[_SLICES - met[::-1].argmax(axis=0), each]
            outside[across] = ~met.any(axis=0)
        return lower, upper, ~outside

    def filled(self, lower: Array, upper: Array, shares: Array) -> Array:
        """An estimate of how much of each box is in the region, which is finer for greater ``shares``."""
        inside, outside = self.sides(lower, upper)
        filled, n = inside.astype(float), len(self.labels)
        counts = 2 ** np.rint(np.log2(np.maximum(shares * _POINTS, _LEAST_POINTS))).astype(np.intp)
        for count in np.unique(counts[~inside & ~outside]):
            unit = np.random.default_rng(0).random((n, 1, count // 2))
            unit = np.concatenate([unit, 1 - unit], axis=2)
            boxes = np.flatnonzero(~inside & ~outside & (counts == count))
            for part in np.array_split(boxes, min(len(boxes), 1 + len(boxes) * unit.size // _MOST_VALUES)):
                points = (1 - unit) * lower[:n, part, None] + unit * upper[:n, part, None]
                held = self.margin(points.reshape(n, -1)).reshape(len(part), count) >= 0
                filled[part] = np.maximum(held.sum(axis=1), 0.01) / count  # a sliver may slip between them
        return filled


def halves(lower: Array, upper: Array, scale: Array) -> tuple[Array, Array]:
    """The lower halves of the boxes and then the upper ones, across the widest sides for ``scale``."""
    side, each = (
        ((upper - lower) / np.where(scale > 0, scale, 1)[:, None]).argmax(axis=0),
        np.arange(lower.shape[1]),
    )
    start, end, below, above = lower[side, each], upper[side, each], upper.copy(), lower.copy()
    below[side, each] = above[side, each] = np.clip(0.5 * start + 0.5 * end, start, end)
    return np.hstack([lower, above]), np.hstack([below, upper])
