"""The sets that a report for all time gives: its tube, its invariant, and the steps that a tube proves."""

from __future__ import annotations

import bisect
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from operator import and_, or_

import numpy as np

from overtpoly._arrays import Array
from overtpoly._loop.closed_loop import CompiledLoop
from overtpoly._regions.box import Box
from overtpoly._regions.inequality import signals_read
from overtpoly._regions.monitor import Monitor, compile_monitor
from overtpoly._regions.region import Region
from overtpoly._regions.specifications import Specification, kind_of, requirements_of
from overtpoly._results.report import Report
from overtpoly._results.statistics import Statistics
from overtpoly._results.tube import Tube
from overtpoly._search.best_bounds import BestBounds
from overtpoly._search.search import Search
from overtpoly._search.sweep import sweep
from overtpoly._verification.forever.clauses import hold_on, last_finite_step, lasting, limits_of
from overtpoly._verification.forever.traps import Trap
from overtpoly._verification.tubes import unproved_clauses


def approach_tube(loop: CompiledLoop, search: Search, traps: Sequence[Trap]) -> tuple[Tube, list[Trap]]:
    """Bounds on every run, from a search whose cells retired in ``traps``; and those that runs may enter.

    The search's hull holds each run until it has entered a trap and waited out the delay, and that trap's
    bounds hold it from then on. No run enters a trap before the first step at which the hull meets it.
    """
    n, horizon = loop.nstates, search.loop.horizon
    samples, periods = np.split(search.hull[:, :n], [horizon + 1], axis=2)
    steps = horizon
    if search.goal_met:
        steps = int(np.flatnonzero((samples > -np.inf).all(axis=(0, 1)))[-1])
    samples, periods, entered = samples[:, :, : steps + 1], periods[:, :, :steps], []
    own = samples.copy()
    for trap in traps:
        apart = (own[0] < -trap.entrance.upper[:, None]) | (own[1] < trap.entrance.lower[:, None])
        meets = ~apart.any(axis=0) & (np.arange(steps + 1) >= last_finite_step(loop))
        for entry in np.flatnonzero(meets)[:1] + trap.delay:
            top = np.array([-trap.lower, trap.upper])[:, :, None]
            for later in (samples[:, :, entry + 1 :], periods[:, :, entry:]):
                np.maximum(later, top, out=later)
            entered.append(trap)
    return _tube(replace(search.loop, horizon=steps), samples, periods, search), entered


def _tube(loop: CompiledLoop, samples: Array, periods: Array, search: Search) -> Tube:
    """With one sweep of the whole initial set, which bounds the states that traps ignore."""
    n, start, continuous = loop.nstates, loop.initial_set, loop.integration == "continuous"
    plain = sweep(loop, start.lower[:, None], start.upper[:, None], deadline=search.budget.deadline)
    samples = np.fmin(samples, [-plain.lower[:n, :, 0], plain.upper[:n, :, 0]])
    periods = np.fmin(periods, [-plain.between_lower[:n, :, 0], plain.between_upper[:n, :, 0]])
    bounds = BestBounds(loop)
    bounds.offer(slice(None), samples, "relaxation")
    base = Tube(
        loop.time,
        -samples[0],
        samples[1],
        statistics=Statistics(limits=tuple(search.limits)),
        state_labels=loop.state_labels,
        between_lower=-periods[0] if continuous else None,
        between_upper=periods[1] if continuous else None,
    )
    return bounds.tube(None, base)


def invariant_of(loop: CompiledLoop, specification: Specification, traps: Sequence[Trap]) -> Region:
    """The traps' bounds, cut down to the regions in which their runs are proved to stay."""
    least, most = limits_of(lasting(loop), loop.nstates)
    n, labels = loop.ndeclared, loop.state_labels
    lower = np.maximum([trap.lower for trap in traps], least)
    upper = np.minimum([trap.upper for trap in traps], most)
    regions: list[Region] = [reduce(or_, map(Box, lower[:, :n], upper[:, :n]))]
    for part in requirements_of(specification):
        if signals_read(part.region)[1]:
            continue
        monitor = compile_monitor(part, labels[:n], loop.horizon, endless=True, noise=labels[n:])
        alone = replace(loop, monitor=monitor)
        if not hold_on(alone, lasting(alone), lower.T, upper.T).all():
            regions.append(~part.region if kind_of(part) == "never" else part.region)
    return reduce(and_, regions)


def steps_proved(loop: CompiledLoop, report: Report) -> int:
    """The last step up to which every run is bounded and breaks no clause; -1 if there is none."""
    tube = report.reach
    bounded = int(np.isfinite(tube.upper - tube.lower).all(axis=0).cumprod().sum())

    def doubted(steps: int) -> bool:
        due = [c for c in loop.monitor.clauses if (c.last if c.kind == "eventually" else c.first) <= steps]
        clauses = tuple(replace(clause, last=min(clause.last, steps)) for clause in due)
        return bool(unproved_clauses(replace(loop, monitor=Monitor(loop.monitor.graph, clauses)), tube))

    return (bounded if report else bisect.bisect_left(range(bounded), True, key=doubted)) - 1
