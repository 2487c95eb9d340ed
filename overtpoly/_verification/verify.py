"""From a loop to a verdict: try to falsify, take the cheapest bound, and refine where it is not enough."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from overtpoly._errors import DomainError
from overtpoly._job import Job
from overtpoly._loop.closed_loop import CompiledLoop
from overtpoly._loop.simulation import Runs, find_fault
from overtpoly._reachability.adaptive import Adaptive
from overtpoly._reachability.running import intersected, run_strategy
from overtpoly._reachability.strategy import Reachability
from overtpoly._reachability.windowed import Windowed
from overtpoly._results.report import Report
from overtpoly._search.budget import Budget
from overtpoly._search.search import Search
from overtpoly._search.tracker import Tracker
from overtpoly._verification.decide import Decision
from overtpoly._verification.falsify import Falsifier
from overtpoly._verification.reporting import Proof, report
from overtpoly._verification.tubes import unproved_clauses

DEFAULT_WORK = 2e9
_LAST_SEARCH = 1e7  # for a counterexample, once the bounds have failed


def verify(
    loop: CompiledLoop, strategy: Reachability | None, budget: Budget, job: Job, samples: Runs
) -> Report:
    """Decide the loop's property. ``samples`` are some of its runs."""
    falsifier = Falsifier(loop)
    falsifier.consider(samples, budget.deadline)
    # A plant that is undefined before the property fails is a mistake in the model, not a verdict on it.
    found = falsifier.counterexample
    steps = math.ceil(found.position) if found and found.clause.kind != "eventually" else loop.horizon
    if fault := find_fault(loop, samples, steps):
        raise DomainError.of(fault)
    if strategy is None:
        proof = _by_search(loop, budget, job, samples, falsifier)
    elif isinstance(strategy, Adaptive):
        budget = Budget.starting_now(DEFAULT_WORK, strategy.max_cells, strategy.time_limit)
        proof = _tightened(_by_search(loop, budget, job, samples, falsifier), strategy, budget, loop, job)
    else:
        if isinstance(strategy, Windowed):  # its time limit is the falsifier's too
            budget = Budget.starting_now(DEFAULT_WORK, None, strategy.time_limit)
        proof = _by_strategy(loop, strategy, job, falsifier)
    if not (proof.proved or job.interrupted):
        try:
            falsifier.search(_LAST_SEARCH, budget.deadline)
        except KeyboardInterrupt:
            job.interrupted = True
    return report(loop, proof, falsifier)


def _by_search(loop: CompiledLoop, budget: Budget, job: Job, samples: Runs, falsifier: Falsifier) -> Proof:
    search = Search(
        loop,
        Decision(Tracker(loop.monitor.clauses), falsifier, samples, budget.deadline),
        budget,
        job,
        samples,
    )
    search.run()
    proved, tube = search.goal_met, search.tube()
    undefined = not np.isfinite(tube.upper[:, :2]).all()
    if search.fault and undefined and not (falsifier.counterexample or search.cut_short or budget.max_cells):
        raise DomainError.of(search.fault, tube)
    if search.out_of_budget:
        advice = "Raise max_cells or time_limit, or shrink the initial set or the horizon."
    elif loop.large:
        advice = "So large a system is bounded as one cell. Verify parts of the initial set one by one."
    elif not np.isfinite(tube.upper).all():
        advice = "Check that the plant is defined and bounded along its runs, or shorten the horizon."
    else:
        advice = (
            "Splitting the initial set cannot help further: a run touches the property's boundary, or the "
            "disturbance keeps the bounds apart. Leave a margin in the property, or shorten the horizon."
        )
    return Proof(tube, proved, advice)


def _tightened(proof: Proof, strategy: Adaptive, budget: Budget, loop: CompiledLoop, job: Job) -> Proof:
    """The verdict comes first; what time is left goes to the tolerance."""
    if job.interrupted or budget.expired:
        return proof
    try:
        tube = run_strategy(strategy, loop, job, budget.deadline)
    except DomainError as error:
        if error.partial is None:
            raise
        tube = error.partial
    tube = intersected(tube, proof.tube)
    return replace(proof, tube=tube, proved=proof.proved or not unproved_clauses(loop, tube))


def _by_strategy(loop: CompiledLoop, strategy: Reachability, job: Job, falsifier: Falsifier) -> Proof:
    try:
        tube = run_strategy(strategy, loop, job)
    except DomainError as error:
        if error.partial is None or not (
            falsifier.counterexample or np.isfinite(error.partial.upper[:, :2]).all()
        ):
            raise
        tube = error.partial
    unproved = unproved_clauses(loop, tube)
    advice = "Call verify() with no strategy, which refines where the property is undecided."
    return Proof(
        tube, not unproved, f"The tube does not prove: {'; '.join(c.text for c in unproved)}. {advice}"
    )
