"""A partition for all time. What is decided joins the sets in which cells retire."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from overtpoly._arrays import Array
from overtpoly._job import Job
from overtpoly._loop.closed_loop import CompiledLoop
from overtpoly._loop.simulation import Runs, sample
from overtpoly._results.partition import Partition
from overtpoly._search.budget import Budget
from overtpoly._search.cover import Cover
from overtpoly._search.search import Search
from overtpoly._sets.raster import Raster
from overtpoly._verification.forever.allowance import Allowance
from overtpoly._verification.forever.funnels import widen
from overtpoly._verification.forever.induction import MOST_EFFORT, Induction
from overtpoly._verification.forever.watch import MOST_STEPS, Watch, steps_for
from overtpoly._verification.partition import assembled, limits_of, partition
from overtpoly._verification.sorting import Ledger, Sorting

_SURVEYED, _SAMPLES = 160, 24
_FOLLOWED = 0.9  # the share of runs that get enough steps; the rest are left until the sets have grown
_AMPLE = 1.3  # times the steps that seem needed: cells retire, and a fresh start sweeps every open box again
_FUNNEL_SHARE = 0.2  # of the budget, at most
_GRID_HALVINGS, _MOST_GRID_AXES = 18, 6


def partition_forever(
    loop: CompiledLoop, tolerance: float, budget: Budget, job: Job, samples: Runs
) -> Partition:
    """As :func:`partition`, for a loop that is endless."""
    if not any(clause.endless for clause in loop.monitor.clauses):
        return partition(loop, tolerance, budget, job, samples)
    ledger, allowance, limits = Ledger(loop.initial_set, tolerance), Allowance(budget, job), list[str]()
    try:
        _sort(Induction(loop, allowance), ledger, limits)
    except KeyboardInterrupt:
        job.interrupted = True
    if job.interrupted:
        limits = ["interrupted: more is unknown than the tolerance allows"]
    elif allowance.spent:
        limits = [budget.limit()]
    return assembled(loop, ledger, limits, budget, job)


def _sort(induction: Induction, ledger: Ledger, limits: list[str]) -> None:
    """Search again from the undecided boxes, for as long as more steps or more effort may decide them."""
    loop, allowance, growth, steps = induction.loop, induction.allowance, _Growth(induction), 0
    while not (allowance.spent or ledger.enough or ledger.full):
        lower, upper = ledger.undecided()
        if not steps:
            surveys = induction.survey(allowance.starts(loop, lower, upper, _SURVEYED))
            if not induction.funnels:
                with allowance.portion(share=_FUNNEL_SHARE) as budget:
                    widen(induction, surveys[0], Allowance(budget, allowance.job))
                if induction.funnels:
                    surveys = induction.survey(surveys[0].start)
            steps = steps_for(induction, surveys, _FOLLOWED)
        steps = min(int(_AMPLE * steps), max(steps, MOST_STEPS))
        finite, watch = replace(loop, horizon=steps, endless=False), Watch(induction, steps, _FOLLOWED)
        with allowance.portion() as budget:
            goal, samples = _Growing(ledger, watch, growth), sample(finite, _SAMPLES, budget.deadline)
            search = Search(finite, goal, budget, allowance.job, samples, starts=(lower, upper))
            search.run()
        if not allowance.job.interrupted:
            ledger.balance(search.cover)
        limits[:] = limits_of(ledger, search)
        if search.out_of_budget or not search.cover.unsettled:
            limits[:] = [allowance.budget.limit()]
            return
        if watch.short and steps < MOST_STEPS:
            steps = steps_for(induction, watch.surveys, _FOLLOWED)
        elif induction.effort < MOST_EFFORT:
            induction.try_harder()
            steps = 0
        else:
            return


class _Growth:
    """Keeps the decided boxes on grids over the initial set, where that says something of later steps.

    A verified box keeps, from step 0 on, every endless clause that begins at step 0. So does any run from the
    step at which it enters the box. If there are no other clauses, then the same goes for a falsified box.
    """

    def __init__(self, induction: Induction) -> None:
        self._induction, self._taken = induction, 0
        loop, roles = induction.loop, induction.keeping.roles
        lasting = [c for c in loop.monitor.clauses if c.endless and c.kind != "eventually"]
        whole = loop.initial_set
        axes = np.flatnonzero(~roles.ignored & ~loop.noise & (whole.upper > whole.lower)).tolist()
        self._grows = bool(lasting) and len(axes) <= _MOST_GRID_AXES and not any(c.first for c in lasting)
        self._dooms = len(lasting) == len(loop.monitor.clauses)
        if self._grows:
            sides = (
                np.where(roles.ignored, -np.inf, whole.lower),
                np.where(roles.ignored, np.inf, whole.upper),
            )
            halvings = _GRID_HALVINGS // max(len(axes), 1)
            grid = Raster.blank(*sides, {a: _halved(whole.lower[a], whole.upper[a], halvings) for a in axes})
            induction.good = induction.bad = (grid,)

    def take(self, ledger: Ledger) -> None:
        induction, parts = self._induction, ledger.parts[self._taken :]
        if not (self._grows and parts):
            return
        self._taken += len(parts)
        lower, upper = np.hstack([part.lower for part in parts]), np.hstack([part.upper for part in parts])
        broken, ignored = np.concatenate([part.broken for part in parts]), induction.keeping.roles.ignored
        lower[ignored], upper[ignored] = -np.inf, np.inf
        induction.good = (induction.good[0].within(lower[:, ~broken], upper[:, ~broken]),)
        if self._dooms:
            induction.bad = (induction.bad[0].within(lower[:, broken], upper[:, broken]),)


class _Growing(Sorting):
    """Its tracker learns, after each round, of the sets that have been proved."""

    def __init__(self, ledger: Ledger, watch: Watch, growth: _Growth) -> None:
        induction = watch.induction
        tracker = induction.tracker(watch.steps, refutes=True)
        super().__init__(induction.loop, tracker, ledger, induction.allowance.budget.deadline)
        self._watch, self._growth = watch, growth

    @property
    def finished(self) -> bool:
        return super().finished or self._watch.short

    def after_round(self, budget: Budget, cover: Cover) -> None:
        super().after_round(budget, cover)
        if not self.finished:
            self._growth.take(self._ledger)
            self._watch.look(budget, cover)
            self.tracker = self._watch.induction.tracker(self._watch.steps, refutes=True)


def _halved(low: float, high: float, times: int) -> Array:
    """The edges that bisection gives an interval."""
    edges = np.array([low, high])
    for _ in range(times):
        edges = np.union1d(edges, 0.5 * edges[:-1] + 0.5 * edges[1:])
    return edges
