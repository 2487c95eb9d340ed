"""The goal of a verdict: refine only where the property is undecided."""

from __future__ import annotations

from typing import Any

import numpy as np

from overtpoly._arrays import TINY, Array
from overtpoly._loop.closed_loop import CompiledLoop
from overtpoly._loop.simulation import Runs, density_for, simulate
from overtpoly._search.budget import Budget
from overtpoly._search.cover import Cover
from overtpoly._search.goal import Assessment, Goal, Targets
from overtpoly._search.history import History, Objectives
from overtpoly._search.tracker import Tracker
from overtpoly._verification.blocking import BlockingBounds
from overtpoly._verification.falsify import Falsifier
from overtpoly._verification.margins import margins
from overtpoly._verification.tubes import unproved_at_samples

_WITNESSES = 8
_FIRST_SEARCH = 1e7  # the work after which a proof is slow enough in coming that it may not exist
_SEARCH_SHARE = 0.05  # of the work, for the falsifier, each time that it has doubled


class Proving(Goal):
    """Every box proves every clause. Each cell reaches a goal at its own time."""

    narrows = True

    def __init__(self, tracker: Tracker) -> None:
        self.tracker = tracker

    def last_step(self, loop: CompiledLoop) -> int:
        return max(c.first if c.kind == "eventually" else c.last for c in self.tracker.clauses)

    def assess(self, loop: CompiledLoop, history: History) -> Assessment:
        standing, count = history.standing, len(history.lost)
        box, row, sign = np.arange(count), np.zeros(count, dtype=np.intp), np.ones(count)
        undecided = ~standing.decided
        for index in np.unique(standing.clause[undecided]):
            these = undecided & (standing.clause == index)
            bounds = (side[:, standing.step[these], box[these]] for side in (history.lower, history.upper))
            row[these], sign[these] = self.tracker.clauses[index].binding(*bounds)
        aimed = undecided
        if not self.bounds_every_run:
            # Bounds that blow up are nearest to a goal at the very start, which says nothing of the cause.
            goals = np.array([clause.kind == "eventually" for clause in self.tracker.clauses])
            aimed = undecided & ~(goals[standing.clause] & (history.upper[0, -1] == np.inf))
        objectives = Objectives(box, np.where(aimed, standing.step, -1), row, sign)
        urgency = np.where(undecided, np.fmax(-standing.score, TINY), 0.0)
        return Assessment(urgency, objectives, -standing.score, np.full(count, loop.horizon), None)


class Decision(Proving):
    """The same, or else one run breaks a clause."""

    def __init__(self, tracker: Tracker, falsifier: Falsifier, samples: Runs, deadline: float | None) -> None:
        super().__init__(tracker)
        self._deadline = deadline
        self._falsifier, self._samples, self._next_search = falsifier, samples, _FIRST_SEARCH

    def __getstate__(self) -> dict[str, Any]:
        return {"tracker": self.tracker, "_deadline": self._deadline}  # workers only assess

    @property
    def finished(self) -> bool:
        return self._falsifier.counterexample is not None

    def assess(self, loop: CompiledLoop, history: History) -> Assessment:
        """With the margins, starts and disturbances of the runs that the worst boxes' slopes fear most."""
        found = super().assess(loop, history)
        hopeful = np.flatnonzero((found.urgency > 0) & (found.objectives.step < history.lost))
        chosen = found.objectives[hopeful[np.argsort(-found.urgency[hopeful], kind="stable")[:_WITNESSES]]]
        if not len(chosen.box) or history.late:
            return found
        start, disturbances = history.witnesses(chosen, history.sensitivity(chosen))
        margin = margins(loop, simulate(loop, start, disturbances, density_for(loop), self._deadline)).margin
        return Assessment(
            found.urgency, found.objectives, found.deficit, found.until, (margin, start, disturbances)
        )

    def absorb(self, loop: CompiledLoop, evidence: tuple[Array, Array, Array] | None) -> None:
        if evidence:
            self._falsifier.offer(*evidence, self._deadline)

    def after_round(self, budget: Budget, cover: Cover) -> None:
        if budget.work > self._next_search:
            self._next_search = 2 * budget.work
            self._falsifier.search(_SEARCH_SHARE * budget.work, budget.deadline)
        if self._falsifier.closest < 0 and self._falsifier.doubt == "enclosure":
            self.subdivides = False  # a run fails widely, so no proof will come; and a pass finds no runs

    def accepts(self, loop: CompiledLoop, hull: Array) -> bool:
        return not unproved_at_samples(loop, -hull[0], hull[1])

    def targets(self, loop: CompiledLoop, hull: Array) -> Targets:
        return BlockingBounds(loop, self._samples, hull, self._falsifier, self._deadline)
