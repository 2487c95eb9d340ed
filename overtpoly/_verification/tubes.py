"""What a tube proves by itself."""

from __future__ import annotations

import numpy as np

from overtpoly._graph.intervals import bound_outputs
from overtpoly._loop.closed_loop import CompiledLoop
from overtpoly._regions.monitor import Clause
from overtpoly._results.attachments import watched_bounds
from overtpoly._results.tube import Tube
from overtpoly._verification.claims import Claim


def unproved_clauses(loop: CompiledLoop, tube: Tube) -> list[Clause]:
    """The clauses that the tube alone does not prove."""
    with np.errstate(all="ignore"):
        lower, upper = bound_outputs(loop.monitor.graph, tube.lower, tube.upper)
        if (watched := watched_bounds(tube)) is not None:
            lower, upper = np.fmax(lower, watched[0]), np.fmin(upper, watched[1])
        unproved = []
        for clause in loop.monitor.clauses:
            claim = Claim(clause, loop.horizon, 1)
            proved = claim.overall(lower[..., None], upper[..., None])[0] >= 0
            if loop.integration == "continuous" and claim.universal and clause.first < clause.last:
                proved &= _holds_between(loop, claim, tube)
            if not proved:
                unproved.append(clause)
    return unproved


def _holds_between(loop: CompiledLoop, claim: Claim, tube: Tube) -> bool:
    if tube.between_lower is None or tube.between_upper is None:
        return False
    periods = slice(claim.clause.first, claim.clause.last)
    bounds = bound_outputs(loop.monitor.graph, tube.between_lower[:, periods], tube.between_upper[:, periods])
    return bool(np.all(claim.score(*bounds) >= 0))
