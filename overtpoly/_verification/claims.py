"""Scores that prove a clause, or prove it broken, from bounds; and the margins of simulated runs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from overtpoly._arrays import Array, Indices
from overtpoly._loop.closed_loop import CompiledLoop
from overtpoly._loop.integration import Details
from overtpoly._loop.simulation import Runs, quantities
from overtpoly._regions.monitor import Clause
from overtpoly._step.flowpipe import Segment


class Claim:
    """That a clause holds on each of some cells, or with ``broken`` that it fails on each.

    Either its condition is claimed at all instants of the window, or at one. Call it as the observer of a
    sweep, so that it sees the time between samples.
    """

    def __init__(self, clause: Clause, horizon: int, cells: int, *, broken: bool = False) -> None:
        self.clause, self._broken = clause, broken
        self.universal = (clause.kind != "eventually") != broken
        self._between = np.full((horizon, cells), np.inf if self.universal else -np.inf)

    def score(self, lower: Array, upper: Array) -> Array:
        """Not negative only where the bounds prove the claim's condition."""
        low, high = self.clause.margin(lower, upper)
        return np.nextafter(-high, -np.inf) if self._broken else low

    def __call__(self, segment: Segment, step: int, cells: Indices) -> None:
        if not self.clause.first <= step < self.clause.last:
            return
        best = self._between[step]
        if self.universal:
            best[cells] = np.minimum(best[cells], segment.throughout(self.score))
            return
        low, high = self.clause.margin(*segment.hull())
        near = (low < 0 if self._broken else high >= 0) & ~(self._between[:, cells] >= 0).any(axis=0)
        if near.any():
            found = segment.select(near).at_best(self.score, zooms=10 if self._broken else 2)
            best[cells[near]] = np.maximum(best[cells[near]], found)

    def scores(self, lower: Array, upper: Array) -> Array:
        """``(steps of the window, cells)``, from bounds ``(quantities, horizon + 1, cells)``.

        A period counts with the step that ends it. So a cell that was lost within one is scored by infinite
        bounds there, whatever was seen of the period's first part.
        """
        first, last = self.clause.first, self.clause.last
        scores = self.score(lower[:, first : last + 1], upper[:, first : last + 1])
        scores[1:] = (np.minimum if self.universal else np.maximum)(scores[1:], self._between[first:last])
        return scores

    def overall(self, lower: Array, upper: Array) -> Array:
        """For each cell, a score that is not negative only if the claim is proved."""
        scores = self.scores(lower, upper)
        return scores.min(axis=0) if self.universal else scores.max(axis=0)


@dataclass(frozen=True)
class Margins:
    """For each run, the clause that it comes closest to breaking. These guide a search and prove nothing."""

    margin: Array  # negative if the run seems to break the clause
    clause: Indices
    position: Array  # when, in steps
    row: Indices  # raising sign * quantity[row] there lowers the margin
    sign: Array


def margins(loop: CompiledLoop, runs: Runs, clauses: Sequence[Clause] = ()) -> Margins:
    """Against some of the loop's ``clauses``, or by default all."""
    values = quantities(loop, runs.path)
    each, found = np.arange(values.shape[1]), []
    for clause in clauses or loop.monitor.clauses:
        claim = Claim(clause, 0, 0)
        first, last = clause.first * runs.density, clause.last * runs.density
        window = values[:, :, first : last + 1]
        scores = claim.score(window, window)
        # Where a run is undefined it neither breaks a clause nor keeps it.
        undefined = np.isnan(window[clause.rows]).any(axis=0)
        scores = np.where(undefined, np.inf, scores)
        index = first + (scores.argmin(axis=1) if claim.universal else scores.argmax(axis=1))
        margin, there = scores[each, index - first], values[:, each, index]
        if loop.integration == "continuous":
            for neighbour in (np.maximum(index - 1, first), np.minimum(index + 1, last)):
                margin = _along_chord(claim, margin, there, values[:, each, neighbour])
        position = index / runs.density
        if runs.details:
            _among_details(loop, claim, runs.details, margin, position, there)
        found.append((margin, position, *clause.binding(there, there)))
    table = np.array(found)
    worst = table[:, 0].argmin(axis=0)
    margin, position, row, sign = table[worst, :, each].T
    return Margins(margin, worst, position, row.astype(np.intp), sign)


def _among_details(
    loop: CompiledLoop, claim: Claim, details: Details, margin: Array, position: Array, there: Array
) -> None:
    """Amend each run's margin, with its instant and quantities, by the points of its fast transients."""
    sign, values = 1.0 if claim.universal else -1.0, quantities(loop, details.states)
    scores = claim.score(values, values)
    within = (claim.clause.first <= details.position) & (details.position <= claim.clause.last)
    better = np.flatnonzero(within & np.isfinite(scores) & (sign * scores < sign * margin[details.run]))
    better = better[np.argsort(sign * scores[better], kind="stable")]
    run, first = np.unique(details.run[better], return_index=True)
    best = better[first]
    margin[run], position[run], there[:, run] = scores[best], details.position[best], values[:, best]


def _along_chord(claim: Claim, margin: Array, start: Array, end: Array) -> Array:
    """The margin, after a look between two points of the path: a thin region can lie between them."""
    sign = -1.0 if claim.universal else 1.0
    chord = Segment(np.stack([-start, start]), np.stack([-end, end]), np.zeros((2, *start.shape)))
    with np.errstate(all="ignore"):
        best = chord.at_best(lambda lower, upper: sign * claim.score(lower, upper), zooms=8)
    return np.where(np.isfinite(best), sign * np.maximum(sign * margin, best), margin)
