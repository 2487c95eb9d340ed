"""How near simulated runs come to breaking the property."""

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
    # Of what was not simulated, one point is enough.
    values = quantities(loop, runs.path[:, :, : runs.steps * runs.density + 2])
    each, found = np.arange(values.shape[1]), []
    for clause in clauses or loop.monitor.clauses:
        universal = clause.kind != "eventually"
        first, last = (min(step * runs.density, values.shape[2] - 1) for step in (clause.first, clause.last))
        window = values[:, :, first : last + 1]
        scores = clause.margin(window, window)[0]
        # Where a run is undefined it neither breaks a clause nor keeps it.
        undefined = np.isnan(window[clause.rows]).any(axis=0)
        scores = np.where(undefined, np.inf, scores)
        index = first + (scores.argmin(axis=1) if universal else scores.argmax(axis=1))
        margin, there = scores[each, index - first], values[:, each, index]
        if loop.integration == "continuous":
            for neighbour in (np.maximum(index - 1, first), np.minimum(index + 1, last)):
                margin = _along_chord(clause, margin, there, values[:, each, neighbour])
        position = index / runs.density
        if runs.details:
            _among_details(loop, clause, runs.details, margin, position, there)
        found.append((margin, position, *clause.binding(there, there)))
    table = np.array(found)
    worst = table[:, 0].argmin(axis=0)
    margin, position, row, sign = table[worst, :, each].T
    return Margins(margin, worst, position, row.astype(np.intp), sign)


def _among_details(
    loop: CompiledLoop, clause: Clause, details: Details, margin: Array, position: Array, there: Array
) -> None:
    """Amend each run's margin, with its instant and quantities, by the points of its fast transients."""
    sign, values = 1.0 if clause.kind != "eventually" else -1.0, quantities(loop, details.states)
    scores = clause.margin(values, values)[0]
    within = (clause.first <= details.position) & (details.position <= clause.last)
    better = np.flatnonzero(within & np.isfinite(scores) & (sign * scores < sign * margin[details.run]))
    better = better[np.argsort(sign * scores[better], kind="stable")]
    run, first = np.unique(details.run[better], return_index=True)
    best = better[first]
    margin[run], position[run], there[:, run] = scores[best], details.position[best], values[:, best]


def _along_chord(clause: Clause, margin: Array, start: Array, end: Array) -> Array:
    """The margin, after a look between two points of the path: a thin region can lie between them."""
    sign = -1.0 if clause.kind != "eventually" else 1.0
    chord = Segment(np.stack([-start, start]), np.stack([-end, end]), np.zeros((2, *start.shape)))
    with np.errstate(all="ignore"):
        best = chord.at_best(lambda lower, upper: sign * clause.margin(lower, upper)[0], zooms=8)
    return np.where(np.isfinite(best), sign * np.maximum(sign * margin, best), margin)
