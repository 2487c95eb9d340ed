"""Bounds on the monitored quantities at every instant of one integration step."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from overtpoly._arrays import EPS, Array

Score = Callable[[Array, Array], Array]
"""From bounds ``(quantities, ...)`` to a number that is not negative only where some claim is proved."""


@dataclass(frozen=True)
class Passage:
    """At the fraction ``s`` of the step, ``±quantity <= (1 - s) * start + s * end + 4 s (1 - s) * bulge``.

    Arrays are ``(2, quantities, cells)``: first for minus the quantity, then for the quantity itself.
    """

    start: Array
    end: Array
    bulge: Array

    def select(self, cells: np.ndarray) -> Passage:
        return Passage(self.start[..., cells], self.end[..., cells], self.bulge[..., cells])

    def hull(self) -> tuple[Array, Array]:
        """Bounds ``(quantities, cells)`` over the whole step."""
        lower, upper = self.over(np.zeros((1, 1)), np.ones((1, 1)))
        return lower[:, 0], upper[:, 0]

    def over(self, first: Array, last: Array) -> tuple[Array, Array]:
        """Bounds ``(quantities, pieces, cells)`` over the fractions from ``first`` to ``last``."""
        start, end, bulge = self.start[:, :, None], self.end[:, :, None], self.bulge[:, :, None]
        rise = end - start
        # A parabola is greatest at an end of the piece or at its vertex.
        vertex = np.fmin(np.fmax(0.5 + rise / (8 * bulge), first), last)
        pad = 8 * EPS * (np.abs(start) + np.abs(end) + np.abs(bulge))
        values = [start + s * (rise + 4 * (1 - s) * bulge) for s in (first, vertex, last)]
        top = np.maximum(np.maximum(values[0], values[1]), values[2]) + pad
        # One that never turns stays between its ends, exactly: a run may start on a region's boundary.
        top = np.where(4 * bulge + pad <= np.abs(rise), np.minimum(top, np.maximum(start, end)), top)
        return -top[0], top[1]

    def throughout(self, score: Score) -> Array:
        """For each cell, a lower bound on the score at all instants. Time is cut finer until it is proved."""
        least = score(*self.hull())
        cells = np.flatnonzero(~(least >= 0))
        for pieces in (4, 32, 256):
            if not len(cells):
                break
            part, edges = self.select(cells), np.linspace(0, 1, pieces + 1)[:, None]
            least[cells] = score(*part.over(edges[:-1], edges[1:])).min(axis=0)
            # Where a single instant fails, finer pieces will too.
            cells = cells[(least[cells] < 0) & (score(*part.over(edges, edges)).min(axis=0) >= 0)]
        return least

    def at_best(self, score: Score, zooms: int) -> Array:
        """For each cell, the greatest score found at one instant, by zooming in on it."""
        cells = np.arange(self.start.shape[2])
        where, reach = np.full(len(cells), 0.5), 0.5
        for _ in range(zooms):
            instants = np.clip(where + reach * np.linspace(-1, 1, 9)[:, None], 0, 1)
            scores = score(*self.over(instants, instants))
            best = scores.argmax(axis=0)
            where, reach = instants[best, cells], reach / 4
        return scores[best, cells]
