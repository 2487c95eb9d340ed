"""Zonotopes with one generator for each state. Halving them never leaves a generator behind."""

from __future__ import annotations

import numpy as np

from overtpoly._arrays import EPS, TINY, Array, Indices
from overtpoly._sets.batches import assembled, concatenated
from overtpoly._sets.zonotopes import Zonotopes


def triangular(sets: Zonotopes, weights: Array) -> Zonotopes:
    """Parallelotopes around the sets, in which the states that matter most depend on the fewest axes.

    A state matters by its width times its weight ``(n,)``. The first moves along one axis alone, so halving
    that axis halves it.
    """
    cells, n, count = sets.generators.shape
    each, rest = np.arange(cells), sets.generators
    frame, rows = np.zeros((cells, n, n)), np.zeros((cells, n, count))
    waiting = np.ones((cells, n), dtype=bool)
    for axis in range(n):
        state = np.where(waiting, np.abs(rest).sum(axis=2) * weights, -1.0).argmax(axis=1)
        waiting[each, state], rows[:, axis] = False, rest[each, state]
        row = rows[:, axis, None]
        frame[:, :, axis, None] = (rest @ row.mT) / (row @ row.mT + TINY)
        rest = rest - frame[:, :, axis, None] * row
    # generators @ e = frame @ (rows @ e) + residual @ e. The residual is measured, so any frame is sound.
    rounding = (n + count + 8) * EPS
    generators = frame * (np.abs(rows).sum(axis=2) * (1 + rounding))[:, None]
    residual = np.abs(sets.generators - frame @ rows).sum(axis=2) + rounding * np.abs(generators).sum(axis=2)
    dust = (sets.dust + residual.T) * (1 + rounding) + TINY
    return assembled(sets.centre, generators, dust, sets.lower, sets.upper, n)


def halved_along(sets: Zonotopes, axes: Indices) -> tuple[Zonotopes, Indices]:
    """The halves of each set along one of its generators, side by side; and the set that each came from."""
    each, generators = np.arange(len(axes)), sets.generators.copy()
    generators[each, :, axes] /= 2
    shift = generators[each, :, axes].T
    dust = (sets.dust + EPS * (np.abs(sets.centre) + np.abs(shift))) * (1 + 2 * EPS) + TINY
    halves = concatenated(
        [
            assembled(sets.centre + s, generators, dust, sets.lower, sets.upper, sets.axes)
            for s in (-shift, shift)
        ]
    )
    order = np.arange(2 * len(axes)).reshape(2, -1).T.ravel()
    kept = order[~(halves.lower > halves.upper).any(axis=0)[order]]  # a half may miss the set's box
    return halves.select(kept), kept % len(axes)
