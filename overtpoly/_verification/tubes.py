"""What a tube proves by itself."""

from __future__ import annotations

import numpy as np

from overtpoly._arrays import Array
from overtpoly._graph.intervals import bound_outputs
from overtpoly._loop.closed_loop import CompiledLoop
from overtpoly._regions.monitor import Clause
from overtpoly._results.attachments import watched_bounds
from overtpoly._results.tube import Tube


def unproved_clauses(loop: CompiledLoop, tube: Tube) -> list[Clause]:
    """The clauses that the tube alone does not prove."""
    with np.errstate(all="ignore"):
        lower, upper = bound_outputs(loop.monitor.graph, tube.lower, tube.upper)
        if (watched := watched_bounds(tube)) is not None:
            lower, upper = np.fmax(lower, watched[0]), np.fmin(upper, watched[1])
        failing = unproved_at_samples(loop, lower, upper)
        return [c for c in loop.monitor.clauses if c in failing or not _holds_between(loop, c, tube)]


def unproved_at_samples(loop: CompiledLoop, lower: Array, upper: Array) -> list[Clause]:
    """The clauses that bounds ``(quantities, horizon + 1)`` do not prove at the sampling instants."""
    unproved = []
    for clause in loop.monitor.clauses:
        window = slice(clause.first, clause.last + 1)
        holds = clause.margin(lower[:, window], upper[:, window])[0] >= 0
        if not (holds.any() if clause.kind == "eventually" else holds.all()):
            unproved.append(clause)
    return unproved


def _holds_between(loop: CompiledLoop, clause: Clause, tube: Tube) -> bool:
    if loop.integration != "continuous" or clause.kind == "eventually" or clause.first == clause.last:
        return True
    if tube.between_lower is None or tube.between_upper is None:
        return False
    periods = slice(clause.first, clause.last)
    bounds = bound_outputs(loop.monitor.graph, tube.between_lower[:, periods], tube.between_upper[:, periods])
    return bool(np.all(clause.margin(*bounds)[0] >= 0))
