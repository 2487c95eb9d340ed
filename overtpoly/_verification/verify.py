"""From a loop to a verdict: try to falsify, take the cheapest bound, and refine where it is not enough."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from overtpoly._errors import DomainError
from overtpoly._graph.intervals import bound_outputs
from overtpoly._job import Job
from overtpoly._loop.closed_loop import ClosedLoop
from overtpoly._loop.simulation import Runs, find_fault
from overtpoly._reachability.adaptive import Adaptive
from overtpoly._reachability.running import intersected, resumed, run_strategy
from overtpoly._reachability.strategy import Reachability
from overtpoly._regions.monitor import Clause
from overtpoly._relaxation.search import Budget, Search
from overtpoly._results.report import Report, Verdict
from overtpoly._results.tube import Tube
from overtpoly._verification.claims import Claim
from overtpoly._verification.decide import Decision
from overtpoly._verification.falsify import Falsifier
from overtpoly._verification.solving import solved_tube
from overtpoly._verification.trajectories import as_trajectory

DEFAULT_WORK = 1e9


@dataclass(frozen=True)
class _Proof:
    tube: Tube
    proved: bool
    advice: str


def verify(
    loop: ClosedLoop, strategy: Reachability | None, budget: Budget, job: Job, samples: Runs
) -> Report:
    """Decide the loop's property. ``samples`` are some of its runs."""
    falsifier = Falsifier(loop)
    falsifier.consider(samples)
    if not falsifier.counterexample and (fault := find_fault(loop, samples)):
        raise DomainError.of(fault)
    if strategy is None:
        proof = _by_refinement(loop, budget, job, samples, falsifier)
    elif type(strategy).reach is Adaptive.reach and isinstance(strategy, Adaptive):
        budget = Budget.starting_now(DEFAULT_WORK, strategy.max_cells, strategy.time_limit)
        proof = _tightened(_by_refinement(loop, budget, job, samples, falsifier), strategy, budget, loop, job)
    else:
        proof = _by_strategy(loop, strategy, job, falsifier)
    if not (proof.proved or job.interrupted):
        try:
            falsifier.descend(budget, iterations=20)
        except KeyboardInterrupt:
            job.interrupted = True
    return _report(loop, proof, falsifier)


def _by_refinement(loop: ClosedLoop, budget: Budget, job: Job, samples: Runs, falsifier: Falsifier) -> _Proof:
    search = Search(loop, Decision(falsifier, budget), budget, job, samples)
    search.run(pause=True)
    proved, tube = search.met, search.tube()
    if not (proved or falsifier.counterexample or loop.integration == "continuous"):
        tube = solved_tube(search, samples, falsifier, job)
        proved = not _unproved(loop, tube)
    if search.unfinished and (search.met or not (proved or falsifier.counterexample)):
        tube = resumed(search, tube)
        proved = search.met or not _unproved(loop, tube)
    undefined = not np.isfinite(tube.upper[:, :2]).all()
    if search.fault and undefined and not (falsifier.counterexample or search.cut_short or budget.max_cells):
        raise DomainError.of(search.fault, tube)
    if search.spent:
        advice = "Raise max_cells or time_limit, or shrink the initial set or the horizon."
    elif not np.isfinite(tube.upper).all():
        advice = "Check that the plant is defined and bounded along its runs, or shorten the horizon."
    else:
        advice = (
            "Splitting the initial set cannot help further: a run touches the property's boundary, or the "
            "disturbance keeps the bounds apart. Leave a margin in the property, or shorten the horizon."
        )
    return _Proof(tube, proved, advice)


def _tightened(proof: _Proof, strategy: Adaptive, budget: Budget, loop: ClosedLoop, job: Job) -> _Proof:
    """The verdict comes first; what time is left goes to the tolerance."""
    if job.interrupted or budget.expired:
        return proof
    try:
        tube = strategy._reach_by(budget.deadline, loop, job)
    except DomainError as error:
        tube = error.partial
    tube = intersected(tube, proof.tube)
    return replace(proof, tube=tube, proved=proof.proved or not _unproved(loop, tube))


def _by_strategy(loop: ClosedLoop, strategy: Reachability, job: Job, falsifier: Falsifier) -> _Proof:
    try:
        tube = run_strategy(strategy, loop, job)
    except DomainError as error:
        if error.partial is None or not (
            falsifier.counterexample or np.isfinite(error.partial.upper[:, :2]).all()
        ):
            raise
        tube = error.partial
    unproved = _unproved(loop, tube)
    advice = "Call verify() with no strategy, which refines where the property is undecided."
    return _Proof(
        tube, not unproved, f"The tube does not prove: {'; '.join(c.text for c in unproved)}. {advice}"
    )


def _unproved(loop: ClosedLoop, tube: Tube) -> list[Clause]:
    """The clauses that the tube alone does not prove."""
    with np.errstate(all="ignore"):
        lower, upper = bound_outputs(loop._monitor.graph, tube.lower, tube.upper)
        if tube._watched is not None:
            lower, upper = np.fmax(lower, tube._watched[0]), np.fmin(upper, tube._watched[1])
        unproved = []
        for clause in loop._monitor.clauses:
            claim = Claim(clause, loop.horizon, 1)
            proved = claim.overall(lower[..., None], upper[..., None])[0] >= 0
            if loop.integration == "continuous" and claim.universal and clause.first < clause.last:
                proved &= _holds_between(loop, claim, tube)
            if not proved:
                unproved.append(clause)
    return unproved


def _holds_between(loop: ClosedLoop, claim: Claim, tube: Tube) -> bool:
    if tube.between_lower is None or tube.between_upper is None:
        return False
    periods = slice(claim.clause.first, claim.clause.last)
    bounds = bound_outputs(
        loop._monitor.graph, tube.between_lower[:, periods], tube.between_upper[:, periods]
    )
    return bool(np.all(claim.score(*bounds) >= 0))


def _report(loop: ClosedLoop, proof: _Proof, falsifier: Falsifier) -> Report:
    text = "; ".join(clause.text for clause in loop._monitor.clauses)
    if found := falsifier.counterexample:
        when = found.position * loop.dt
        if found.clause.kind == "eventually":
            how = f"misses the goal by {-found.margin:.3g}, at its closest (t = {when:.6g})"
        else:
            step = f"step {found.position:g}" if found.position.is_integer() else "between samples"
            how = f"first breaks it at t = {when:.6g} ({step}), and is {-found.margin:.3g} beyond it at worst"
        which = f"Of '{found.clause.text}': the" if len(loop._monitor.clauses) > 1 else "The"
        return Report(
            Verdict.FALSIFIED,
            proof.tube,
            counterexample=as_trajectory(loop, found.run, single=True),
            specification=text,
            reason=f"{which} run {how}.",
            failure_time=when,
        )
    if proof.proved:
        return Report(Verdict.VERIFIED, proof.tube, specification=text)
    closest = f" The closest run found has a margin of {falsifier.closest:.3g}." * bool(
        np.isfinite(falsifier.closest)
    )
    reason = f"The bounds do not prove the property, and no run was shown to break it.{closest}"
    return Report(Verdict.UNKNOWN, proof.tube, specification=text, reason=reason, advice=proof.advice)
