"""Finding the boxes of a tiling that hold some points."""

from __future__ import annotations

import numpy as np

from overtpoly._arrays import Array, Indices

_FEW_POINTS = 8
"""For so few, a pass over all the boxes for each is cheaper than dividing the boxes."""
_FEW_PAIRS = 2**14
"""Comparing this many points with boxes at once costs about as much as one more division."""


def highest_rank(lower: Array, upper: Array, ranks: Indices, points: Array) -> Indices:
    """For each of the points ``(n, samples)``, the highest rank of a closed box that holds it, or 0.

    Boxes and points are divided together, as in a k-d tree. A point goes to every part whose extent holds it,
    so the answer is right for any boxes, and quick for those that come from bisection.
    """
    found = np.zeros(points.shape[1], dtype=np.intp)
    pending = [(np.arange(lower.shape[1]), np.arange(points.shape[1]))]
    while pending:
        boxes, samples = pending.pop()
        if len(boxes) * len(samples) <= _FEW_PAIRS or len(boxes) == 1:
            at = points[:, samples, None]
            inside = ((lower[:, None, boxes] <= at) & (at <= upper[:, None, boxes])).all(axis=0)
            found[samples] = np.maximum(found[samples], (inside * ranks[boxes]).max(axis=1, initial=0))
        elif len(samples) <= _FEW_POINTS or (division := _divide(lower, upper, boxes)) is None:
            for sample in samples:
                holding = boxes
                for low, high, value in zip(lower, upper, points[:, sample], strict=True):
                    holding = holding[(low[holding] <= value) & (value <= high[holding])]
                found[sample] = ranks[holding].max(initial=found[sample])
        else:
            axis, left, right = division
            values = points[axis, samples]
            pending.append((left, samples[values <= upper[axis, left].max()]))
            pending.append((right, samples[values >= lower[axis, right].min()]))
    return found


def _divide(lower: Array, upper: Array, boxes: Indices) -> tuple[int, Indices, Indices] | None:
    """An axis, and the boxes on each side of its middle, where the two sides overlap least."""
    best, least = None, np.inf
    for axis in range(len(lower)):
        low, high = lower[axis, boxes] / 2, upper[axis, boxes] / 2  # halved, so that no sum overflows
        start, end = low.min(), high.max()
        left = low + high < start + end
        if left.any() and not left.all():
            overlap = (high[left].max() - low[~left].min()) / (end - start)
            if overlap < least:
                best, least = (axis, boxes[left], boxes[~left]), overlap
            if overlap <= 0:
                break
    return best
