"""The bounds that stand between a tube and the property, as the solver's targets."""

from __future__ import annotations

import numpy as np

from overtpoly._arrays import TINY, Array, Mask
from overtpoly._loop.closed_loop import CompiledLoop
from overtpoly._loop.simulation import Runs
from overtpoly._search.closeness import Closeness
from overtpoly._verification.falsify import Falsifier


class BlockingBounds(Closeness):
    """Only the bounds that keep a clause unproved are open, and they must come within the runs' margin."""

    def __init__(
        self, loop: CompiledLoop, samples: Runs, top: Array, falsifier: Falsifier, deadline: float | None
    ) -> None:
        super().__init__(loop, 1.0, samples)
        self._falsifier, self._deadline = falsifier, deadline
        self.absorb_runs(loop, falsifier.best_runs(deadline))
        self._blocking = _blocking(loop, top, self.attained)
        widest = float(self.attained.sum(axis=0).max(where=self._blocking.any(axis=0), initial=TINY))
        self.tolerance = float(np.fmax(np.fmin(0.5 * falsifier.closest / widest, 0.1), 1e-6))

    def gaps(self, top: Array, attained: Array | None = None) -> Array:
        wanted = self._blocking & (self._falsifier.counterexample is None)
        return np.where(wanted, super().gaps(top, attained), 0.0)

    def absorb_runs(self, loop: CompiledLoop, runs: Runs) -> None:
        super().absorb_runs(loop, runs)
        self._falsifier.consider(runs, self._deadline)


def _blocking(loop: CompiledLoop, top: Array, attained: Array) -> Mask:
    """Lower the binding bounds to the attained values, one after the other, until each clause would hold."""
    hoped, blocking = top.copy(), np.zeros(top.shape, dtype=bool)
    for clause in loop.monitor.clauses:
        steps = np.arange(clause.first, clause.last + 1)
        if clause.kind == "eventually":
            steps = steps[[np.argmax(clause.margin(-attained[0][:, steps], attained[1][:, steps])[0])]]
        for _ in range(2 * len(clause.rows)):
            steps = steps[~(clause.margin(-hoped[0][:, steps], hoped[1][:, steps])[0] >= 0)]
            if not len(steps):
                break
            row, sign = clause.binding(-hoped[0][:, steps], hoped[1][:, steps])
            where = ((sign > 0).astype(np.intp), row, steps)
            hoped[where], blocking[where] = attained[where], True
    return blocking
