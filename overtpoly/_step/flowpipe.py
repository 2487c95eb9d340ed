"""Bounds on the monitored quantities at every instant of one integration step."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from overtpoly._arrays import EPS, TINY, Array, Indices, Mask, outward
from overtpoly._graph.graph import Graph
from overtpoly._sets.linear import Domain, Fault
from overtpoly._sets.zonotopes import Zonotopes, times
from overtpoly._step.linearization import linearize

Score = Callable[[Array, Array], Array]
"""From bounds ``(quantities, ...)`` to a number that is not negative only where some claim is proved."""


@dataclass(frozen=True)
class Segment:
    """At the fraction ``s`` of the step, ``±quantity <= (1 - s) * start + s * end + 4 s (1 - s) * bulge``.

    Arrays are ``(2, quantities, cells)``: first for minus the quantity, then for the quantity itself.
    """

    start: Array
    end: Array
    bulge: Array

    def select(self, cells: Mask | Indices) -> Segment:
        return Segment(self.start[..., cells], self.end[..., cells], self.bulge[..., cells])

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


def segment_between(
    before: Zonotopes, after: Zonotopes, bulge: Array, features: Graph
) -> tuple[Segment, Fault | None]:
    """The segment of the states, which stray from each run's chord by ``bulge``, and then of ``features``."""
    n = features.ninputs
    start, end = (np.stack([-sets.lower[:n], sets.upper[:n]]) for sets in (before, after))
    states = Segment(start, end, bulge)
    if not features.noutputs:
        return states, None
    # One linearization holds along the whole step, and a linear map keeps the form of a segment.
    domain = _swept(before.domain(n), after.domain(n), states)
    line = linearize(features, domain)
    rising, falling = np.maximum(line.jacobian, 0), np.maximum(-line.jacobian, 0)
    rounding = (2 * n + 8) * EPS

    def at(sets: Zonotopes) -> Array:
        offset = sets.centre[:n] - domain.centre
        # Both terms have an EPS to spare for their sum, and `outward` has one for each sum in its arguments.
        radius = sets.support(line.jacobian) + rounding * times(rising + falling, np.abs(offset))
        low, high = outward(line.centre + times(line.jacobian, offset), line.error + radius)
        return np.stack([-low, high])

    raised = bulge + rounding * np.abs(bulge)
    swell = times(rising, raised) + times(falling, raised[::-1]) + TINY
    pairs = (start, at(before)), (end, at(after)), (bulge, swell)
    return Segment(*(np.concatenate(pair, axis=1) for pair in pairs)), line.fault


def _swept(first: Domain, last: Domain, states: Segment) -> Domain:
    """A domain that holds the chord between the two ends of each run, and the run's bulge beyond it.

    A run has the same ``e`` at both ends. So for ``|t| <= 1`` its chord is the mean of the two domains, plus
    ``t / 2`` times the change in the centre and in ``generators @ e``.
    """
    turn = 0.5 * np.abs(last.generators - first.generators).sum(axis=0)
    generators = 0.5 * np.concatenate([first.generators + last.generators, [last.centre - first.centre]])
    centre = 0.5 * (first.centre + last.centre)
    slack = np.maximum(first.slack, last.slack) + turn + np.maximum(states.bulge.max(axis=0), 0)
    slack += (len(generators) + 6) * EPS * (slack + np.abs(centre) + np.abs(generators).sum(axis=0)) + TINY
    return Domain(centre, generators, slack, *states.hull(), first.axes)
