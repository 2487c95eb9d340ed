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
from overtpoly._milp.unrolling import Formulation
from overtpoly._reachability.finishing import SOLVER_WORK, finish
from overtpoly._reachability.ledger import Ledger
from overtpoly._reachability.marching import attained_from, march
from overtpoly._regions.box import Box
from overtpoly._results.tube import Tube
from overtpoly._search.budget import Budget
from overtpoly._search.tighten import Refinement, tighten

TOLERANCE = 1e-3
"""A bound is closed once it is within this share of the attained width from an attained value."""

RELAXATION_WORK = 4e6
"""The budget for splitting, in tape entries relaxed, for each step of the longest window up to five.

It is spent once on the whole horizon, and once more on all the windows together.
"""

_RESCUE_NODES = 2_000


class Relaxed:
    """The state of one analysis. Its ledger is sound whenever it is stopped."""

    def __init__(self, formulation: Formulation, ledger: Ledger, job: Job, clock: Budget) -> None:
        self._formulation, self._ledger, self._job, self._clock = formulation, ledger, job, clock
        self._loop, self._cells = formulation.loop, 0
        self._whole: Refinement | None = None

    def run(self, windows: Sequence[tuple[int, int]]) -> None:
        """Raises as :func:`march` does, and KeyboardInterrupt."""
        loop, ledger = self._loop, self._ledger
        self._check_enclosures()
        work = RELAXATION_WORK * float(np.clip(max(steps for _, steps in windows), 1, 5))
        whole = self._tighten(loop, 0, work)
        if ledger.last_bounded < loop.horizon and whole.search.spent:
            whole = self._tighten(loop, 0, 20 * RELAXATION_WORK)
        for first, steps in windows:
            if first > ledger.last_bounded:
                raise OverflowError
            share = steps / max(loop.horizon, 1) or 1.0
            own = whole if steps == loop.horizon else self._window(whole, first, steps, share * work)
            if own is not None:
                finish(self._formulation, own, ledger, first, self._job, math.sqrt(share) * SOLVER_WORK)
                if first == 0 and own is not whole:
                    whole.goal.attained[:, :, : steps + 1] = own.goal.attained
            # Where the relaxation cannot show that a function is defined, the exact model still may.
            while (own or whole).fault and ledger.last_bounded < first + steps:
                march(self._formulation, ledger, ledger.last_bounded, 1, self._job, max_nodes=_RESCUE_NODES)
            self._formulation.check_time()
        if ledger.last_bounded < loop.horizon:
            raise OverflowError

    def tube(self) -> Tube:
        """What is proved so far, with the values that real runs attained."""
        tally = self._formulation.tally
        if self._whole is None:
            return self._ledger.tube(tally)
        base = self._whole.search.tube()
        base = replace(base, statistics=replace(base.statistics, cells=self._cells, limits=()))
        return self._whole.with_evidence(self._ledger.tube(tally, base))

    def _window(self, whole: Refinement, first: int, steps: int, work: float) -> Refinement | None:
        """The window's own refinement, or None if runs from its box show that it cannot improve any bound."""
        span = np.s_[:, :, first : first + steps + 1]
        outer, attained = self._ledger.outer[span], whole.goal.attained[span]
        if not self._is_open(whole, outer, attained, first):
            return None
        window = replace(self._loop, initial_set=Box(*self._ledger.box(first)), horizon=steps)
        attained = np.maximum(attained, attained_from(window))
        if not self._is_open(whole, outer, attained, first):
            return None
        own = self._tighten(window, first, work)
        own.goal.absorb(window, attained)
        return own

    @staticmethod
    def _is_open(whole: Refinement, outer: Array, attained: Array, first: int) -> bool:
        # A later window's first step belongs to the window before it.
        return bool(np.any(whole.goal.gaps(outer, attained)[:, :, min(first, 1) :] > TOLERANCE))

    def _tighten(self, loop: CompiledLoop, first: int, work: float) -> Refinement:
        budget = replace(self._clock, work=work, given=False)
        refinement = tighten(loop, self._job, tolerance=TOLERANCE, budget=budget)
        if loop is self._loop:
            self._whole = refinement
        self._cells += refinement.search.cells
        bounds = np.stack([-refinement.lower, refinement.upper])
        self._ledger.offer(slice(first, first + loop.horizon + 1), bounds, "relaxation")
        if self._job.interrupted:
            raise KeyboardInterrupt
        self._formulation.check_time()
        return refinement

    def _check_enclosures(self) -> None:
        """A user's mistake in ``enclose`` should show even if no bound turns out to need the solver."""
        loop, box = self._loop, self._loop.initial_set
        if loop.enclose is not None:
            low, high = bound_outputs(loop.controller, box.lower[:, None], box.upper[:, None])
            if np.isfinite(low + high).all():
                self._formulation.updates.from_user(np.append(box.lower, low), np.append(box.upper, high))
