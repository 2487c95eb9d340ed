"""Bounds first, solver second: the whole horizon by affine relaxation, then each window where it can help."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from overtpoly._arrays import Array
from overtpoly._graph.intervals import bound_outputs
from overtpoly._job import Job
from overtpoly._loop.closed_loop import CompiledLoop
from overtpoly._loop.simulation import samples_of
from overtpoly._milp.unrolling import Formulation
from overtpoly._reachability.unrolled import solve_window
from overtpoly._regions.box import Box
from overtpoly._results.tube import Tube
from overtpoly._search import solver
from overtpoly._search.best_bounds import BestBounds
from overtpoly._search.budget import Budget
from overtpoly._search.closeness import Closeness, attained_from
from overtpoly._search.search import Search

TOLERANCE = 1e-3
"""A bound is closed once it is within this share of the attained width from an attained value."""

RELAXATION_WORK = 4e6
"""The budget for splitting, in tape entries relaxed, for each step of the longest window up to five.

It is spent once on the whole horizon, and once more on all the windows together.
"""

_LONGEST_PAID = 5
_RESCUE_WORK, _RESCUE_NODES = 20 * RELAXATION_WORK, 2_000  # for steps that are left without bounds


class Relaxed:
    """The state of one analysis. Its bounds are sound whenever it is stopped."""

    def __init__(self, formulation: Formulation, bounds: BestBounds, job: Job, clock: Budget) -> None:
        self._formulation, self._bounds, self._job, self._clock = formulation, bounds, job, clock
        self._loop, self._cells = formulation.loop, 0
        self._whole: tuple[Search, Closeness] | None = None

    def run(self, windows: Sequence[tuple[int, int]]) -> None:
        """Raises as :func:`solve_window` does, and KeyboardInterrupt."""
        loop, bounds = self._loop, self._bounds
        self._check_enclosures()
        work = RELAXATION_WORK * float(np.clip(max(steps for _, steps in windows), 1, _LONGEST_PAID))
        solver_work = solver.SOLVER_WORK * (len(windows) == 1)
        whole, goal = self._search(loop, 0, work, solver_work)
        if bounds.last_bounded < loop.horizon and whole.out_of_budget:
            whole, goal = self._search(loop, 0, _RESCUE_WORK, solver_work)
        for first, steps in windows:
            if first > bounds.last_bounded:
                raise OverflowError
            own = self._window(goal, first, steps, work) if len(windows) > 1 else None
            # Where the relaxation cannot show that a function is defined, the exact model still may.
            while (own or whole).fault and bounds.last_bounded < first + steps:
                solve_window(self._formulation, bounds, bounds.last_bounded, 1, self._job, _RESCUE_NODES)
            self._formulation.check_time()
        if bounds.last_bounded < loop.horizon:
            raise OverflowError

    def tube(self) -> Tube:
        """What is proved so far, with the values that real runs attained."""
        tally = self._formulation.tally
        if self._whole is None:
            return self._bounds.tube(tally)
        search, goal = self._whole
        base = search.tube()
        base = replace(base, statistics=replace(base.statistics, cells=self._cells, limits=()))
        return goal.with_evidence(self._bounds.tube(tally, base))

    def _window(self, whole: Closeness, first: int, steps: int, work: float) -> Search | None:
        """The window's own search, or None if runs from its box show that it cannot improve any bound."""
        span = np.s_[:, :, first : first + steps + 1]
        outer, attained, share = self._bounds.outer[span], whole.attained[span], steps / self._loop.horizon
        if not self._is_open(whole, outer, attained, first):
            return None
        window = self._loop.window(Box(*self._bounds.box(first)), steps, first=first)
        attained = np.maximum(
            attained, attained_from(window, self._clock.deadline, self._formulation.discrete)
        )
        if not self._is_open(whole, outer, attained, first):
            return None
        search, goal = self._search(
            window, first, share * work, math.sqrt(share) * solver.SOLVER_WORK, attained
        )
        if first == 0:
            whole.attained[span] = goal.attained
        return search

    @staticmethod
    def _is_open(whole: Closeness, outer: Array, attained: Array, first: int) -> bool:
        # A later window's first step belongs to the window before it.
        return bool(np.any(whole.gaps(outer, attained)[:, :, min(first, 1) :] > TOLERANCE))

    def _search(
        self, loop: CompiledLoop, first: int, work: float, solver_work: float, attained: Array | None = None
    ) -> tuple[Search, Closeness]:
        """Refine the steps from ``first``, where ``loop`` starts."""
        samples, span = (
            samples_of(loop, self._clock.deadline, self._job),
            slice(first, first + loop.horizon + 1),
        )
        goal, budget = Closeness(loop, TOLERANCE, samples), self._clock.share(work)
        if attained is not None:
            goal.absorb(loop, attained)
        search = Search(
            loop, goal, budget, self._job, samples, formulation=self._formulation, solver_work=solver_work
        )
        search.bounds.offer(slice(None), self._bounds.outer[:, :, span], self._bounds.proved_by[:, :, span])
        search.run()
        if loop is self._loop:
            self._whole = search, goal
        self._cells += budget.cells
        self._bounds.offer(span, search.bounds.outer, search.bounds.proved_by)
        inputs = self._bounds.inputs[:, :, first : first + loop.horizon]
        np.minimum(inputs, search.bounds.inputs, out=inputs)
        if self._job.interrupted:
            raise KeyboardInterrupt
        self._formulation.check_time()
        return search, goal

    def _check_enclosures(self) -> None:
        """A user's mistake in ``enclose`` should show even if no bound turns out to need the solver."""
        loop, box = self._loop, self._loop.initial_set
        if loop.enclose is not None:
            low, high = bound_outputs(loop.controller, box.lower[:, None], box.upper[:, None])
            if np.isfinite(low + high).all():
                self._formulation.updates.from_user(np.append(box.lower, low), np.append(box.upper, high))
