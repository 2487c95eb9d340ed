"""Refining only where the property is undecided."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from overtpoly._arrays import TINY, Array, Indices
from overtpoly._loop.closed_loop import CompiledLoop
from overtpoly._loop.simulation import simulate
from overtpoly._search.budget import Budget
from overtpoly._search.inspection import Finding, Goal
from overtpoly._search.record import Objectives, Record
from overtpoly._step.flowpipe import Segment
from overtpoly._verification.claims import Claim, margins
from overtpoly._verification.falsify import Falsifier

_WITNESSES = 8
_SEARCH_SHARE = 0.05


class Decision(Goal):
    """Every cell proves every clause, or one run breaks one. Each cell reaches a goal at its own time."""

    narrows = True

    def __init__(self, falsifier: Falsifier, budget: Budget) -> None:
        self._falsifier, self._budget, self._next_descent = falsifier, budget, 1e7

    def __getstate__(self) -> dict[str, Any]:
        return {}  # workers only judge cells

    def absorb(self, loop: CompiledLoop, evidence: tuple[Array, Array, Array] | None) -> None:
        if evidence:
            self._falsifier.offer(*evidence, self._budget.deadline)

    def last_step(self, loop: CompiledLoop) -> int:
        return max(c.first if c.kind == "eventually" else c.last for c in loop.monitor.clauses)

    def reflect(self, work: float) -> None:
        # A proof that is slow to come may not exist, so a small share of the effort goes to the falsifier.
        if work > self._next_descent:
            self._next_descent = 2 * work
            self._falsifier.search(_SEARCH_SHARE * work, self._budget.deadline)
        self.finished = self._falsifier.counterexample is not None

    def examine(self, loop: CompiledLoop, count: int, run: Callable[..., Record]) -> tuple[Record, Finding]:
        claims = [Claim(clause, loop.horizon, count) for clause in loop.monitor.clauses]

        def observe(segment: Segment, step: int, cells: Indices) -> None:
            for claim in claims:
                claim(segment, step, cells)

        record = run(observer=observe)
        cell = np.arange(count)
        table = np.array([_weakest(claim, record) for claim in claims])
        score, step, row, sign = table[table[:, 0].argmin(axis=0), :, cell].T
        undecided = ~(score >= 0)
        objectives = Objectives(
            cell, np.where(undecided, step, -1).astype(np.intp), row.astype(np.intp), sign
        )
        urgency = np.where(undecided, np.fmax(-score, TINY), 0.0)
        until = np.full(count, loop.horizon)
        return record, Finding(
            urgency, objectives, -score, until, _witnesses(loop, record, objectives, urgency)
        )


def _weakest(claim: Claim, record: Record) -> tuple[Array, Indices, Indices, Indices]:
    """For each cell: the claim's score, and the step and the bound on which it hangs."""
    scores = claim.scores(record.lower, record.upper)
    cell = np.arange(scores.shape[1])
    if claim.universal:
        # After the first failure the bounds may be wild. The worst that is not far worse is the one to mend.
        first = scores[np.argmin(scores >= 0, axis=0), cell]
        index = np.maximum(scores, np.minimum(20 * first, 0)).argmin(axis=0)
        score = np.where(scores.min(axis=0) >= 0, 0.0, scores[index, cell])
    else:
        index = scores.argmax(axis=0)
        score = scores[index, cell]
    step = claim.clause.first + index
    return score, step, *claim.clause.binding(record.lower[:, step, cell], record.upper[:, step, cell])


def _witnesses(
    loop: CompiledLoop, record: Record, objectives: Objectives, urgency: Array
) -> tuple[Array, Array, Array] | None:
    """Margins, initial states and disturbances of the runs that the worst cells' linearizations fear most."""
    hopeful = np.flatnonzero((urgency > 0) & (objectives.step < record.lost))
    chosen = hopeful[np.argsort(-urgency[hopeful], kind="stable")[:_WITNESSES]]
    if not len(chosen):
        return None
    start, disturbances = record.witnesses(objectives[chosen], record.sensitivity(objectives[chosen]))
    return margins(loop, simulate(loop, start, disturbances, density=8)).margin, start, disturbances
