"""A verdict for all time: bring every run into a trap, or find one that fails or is doomed."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from overtpoly._arrays import Array
from overtpoly._job import Job
from overtpoly._loop.closed_loop import CompiledLoop
from overtpoly._loop.simulation import Runs, density_for, sample, simulate
from overtpoly._regions.specifications import Specification
from overtpoly._results.report import Report, Verdict
from overtpoly._search.budget import Budget
from overtpoly._search.cover import Cover
from overtpoly._search.search import Search
from overtpoly._search.sweep import sweep
from overtpoly._search.tracker import Tracker
from overtpoly._verification.decide import Decision
from overtpoly._verification.falsify import Falsifier
from overtpoly._verification.forever.allowance import Allowance
from overtpoly._verification.forever.bounds import approach_tube, invariant_of, steps_proved
from overtpoly._verification.forever.clauses import on_the_way, truncated, until
from overtpoly._verification.forever.induction import MOST_EFFORT, Induction, Survey
from overtpoly._verification.forever.watch import Watch, steps_for
from overtpoly._verification.reporting import Proof, property_text, report
from overtpoly._verification.trajectories import as_trajectory
from overtpoly._verification.verify import verify

ENDLESS_WORK = 3e9
_INDUCTION_SHARE = 0.85  # of the budget; the rest is for what can be said without one
_SAMPLES, _REPLAYED = 24, 3
_FIRST_FINITE, _FINITE_GROWTH, _LONGEST_FINITE = 16, 4, 1000  # steps
_FINITE_WORK, _TUBE_WORK = 3e8, 1e7


def verify_forever(
    loop: CompiledLoop, specification: Specification, budget: Budget, job: Job, samples: Runs
) -> Report:
    """Decide a property that has endless clauses. ``samples`` are some runs, of which the starts are used."""
    if not any(clause.endless for clause in loop.monitor.clauses):
        return verify(loop, None, budget, job, samples)
    whole, found = Allowance(budget, job), None
    with whole.portion(share=_INDUCTION_SHARE) as part:
        prover = _Prover(Induction(loop, Allowance(part, job)), specification)
        try:
            found = prover.run(samples.states[:, :, 0])
        except KeyboardInterrupt:
            job.interrupted = True
        advice = prover.advice()
    if found is None:
        found = _finitely(loop, whole, prover.obstacle, advice)
    limits = found.reach.statistics.limits
    if found.verdict is Verdict.UNKNOWN and prover.allowance.spent:
        cause = "interrupted" if job.interrupted else replace(budget, deadline=part.deadline).limit()
        limits = (cause, *(limit for limit in limits if limit.startswith("no finite bounds")))
    tube = replace(found.reach, statistics=replace(found.reach.statistics, cells=budget.cells, limits=limits))
    return replace(found, reach=tube, specification=property_text(loop))


class _Approach(Decision):
    """Every box comes home, or one run breaks a clause on the way."""

    def __init__(self, tracker: Tracker, falsifier: Falsifier, samples: Runs, watch: Watch) -> None:
        super().__init__(tracker, falsifier, samples, watch.induction.allowance.budget.deadline)
        self._watch = watch
        # With no trap to bound them afterwards, runs are followed to the end.
        self.bounds_every_run = not watch.induction.keeping.clauses

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"bounds_every_run": self.bounds_every_run}

    @property
    def finished(self) -> bool:
        return super().finished or self._watch.outdated

    def after_round(self, budget: Budget, cover: Cover) -> None:
        super().after_round(budget, cover)
        if not self.finished:
            self._watch.look(budget, cover)

    def accepts(self, loop: CompiledLoop, hull: Array) -> bool:
        return False

    def targets(self, loop: CompiledLoop, hull: Array) -> None:  # type: ignore[override]
        return None


class _Prover:
    def __init__(self, induction: Induction, specification: Specification) -> None:
        self._induction, self._specification = induction, specification
        self._loop, self.allowance = induction.loop, induction.allowance
        self.obstacle = "The work ended before a trap was found."
        """Why there is no verdict so far."""

    def run(self, start: Array) -> Report | None:
        induction, steps = self._induction, 0
        surveys = induction.survey(start)
        while True:
            for survey in surveys:
                if (found := self._refutation(survey)) is not None:
                    return found
            if self.allowance.spent:
                return None
            main, hopeful = surveys[0], True
            if np.isinf(np.minimum(main.home, main.doomed)).any() or np.isinf(main.home).all():
                hopeful = induction.effort == 0 or induction.refused
                self._note_stray(main)
            else:
                steps = max(steps_for(induction, surveys, 1.0), steps)
                watch = Watch(induction, steps, 1.0)
                if (found := self._approach(watch)) is not None:
                    return found
                if watch.outdated:
                    surveys, start = watch.surveys, np.hstack([start, watch.surveys[0].start])
                    continue
                steps += steps // 2
            if not hopeful or induction.effort == MOST_EFFORT or self.allowance.spent:
                return None
            induction.try_harder()
            surveys = induction.survey(start)

    def advice(self) -> str:
        if self.allowance.spent:
            return "Raise max_cells or time_limit, or shrink the initial set."
        return (
            "Simulate a long run, to see whether it settles with room to spare inside the property. "
            "partition() shows from which starts it does."
        )

    def _note_stray(self, survey: Survey) -> None:
        run = int(np.argmax(np.isinf(survey.home)))
        start = ", ".join(f"{value:.6g}" for value in survey.start[: self._loop.ndeclared, run])
        self.obstacle = f"The run from [{start}] entered no set to which runs provably return."
        if not self._induction.keeping.clauses or np.isfinite(survey.failed[run]):
            self.obstacle = f"The run from [{start}] was not seen to keep the property."

    def _approach(self, watch: Watch) -> Report | None:
        induction, steps, job = self._induction, watch.steps, self.allowance.job
        loop, traps = truncated(self._loop, steps), list(induction.keeping.traps)
        self.obstacle = (
            "Simulated runs keep the property, but the bounds did not follow every run far enough."
        )
        tracker = induction.tracker(steps, refutes=False)
        if not traps:
            tracker = Tracker(until(on_the_way(self._loop), steps))
        with self.allowance.portion() as budget:
            falsifier, samples = Falsifier(loop), sample(loop, _SAMPLES, budget.deadline)
            falsifier.consider(samples, budget.deadline)
            search = Search(loop, _Approach(tracker, falsifier, samples, watch), budget, job, samples)
            search.run()
        if not (search.goal_met or falsifier.counterexample):
            return None
        tube, entered = approach_tube(self._loop, search, traps) if traps else (search.tube(), [])
        found = report(loop, Proof(tube, search.goal_met, ""), falsifier)
        if found and entered:
            return replace(found, invariant=invariant_of(self._loop, self._specification, entered))
        return None if found.verdict is Verdict.UNKNOWN else found

    def _refutation(self, survey: Survey) -> Report | None:
        """A falsified verdict, if a run of the survey that seems to fail provably does."""
        deadline = self.allowance.budget.deadline
        for fate in (survey.failed, survey.doomed):
            runs = np.argsort(fate, kind="stable")[: min(_REPLAYED, np.isfinite(fate).sum())]
            if not len(runs) or self.allowance.job.interrupted:
                continue
            # A run that has only just failed, or only just entered a trap, may have done so by rounding.
            steps = max(min(int(1.25 * fate[runs[-1]]) + 4, survey.pushes.shape[2]), self._loop.horizon)
            loop, pushes = truncated(self._loop, steps), np.array(survey.pushes[:, runs, :steps])
            samples = simulate(loop.replayed, survey.start[:, runs], pushes, density_for(loop), deadline)
            with self.allowance.portion(_TUBE_WORK) as budget:
                finite = verify(loop, None, budget, self.allowance.job, samples)
            if finite.verdict is Verdict.FALSIFIED:
                return finite
            if fate is survey.doomed and (found := self._doomed(loop, samples, finite)) is not None:
                return found
        return None

    def _doomed(self, loop: CompiledLoop, runs: Runs, finite: Report) -> Report | None:
        """The verdict, if bounds on one of these runs enter a trap that breaks a clause."""
        induction, real = self._induction, loop.is_start(runs.states[:, :, 0])
        for purpose in filter(lambda purpose: purpose.traps, induction.breaking):
            history = sweep(
                loop.replayed,
                *loop.around(runs.states[:, :, 0]),
                tracker=induction.doom_tracker(purpose, loop.horizon),
                retire=True,
                level=1,
                disturbances=runs.disturbances,
                deadline=self.allowance.budget.deadline,
            )
            for run in np.flatnonzero(history.standing.broken & history.standing.decided & real)[:1]:
                assert purpose.breaks is not None
                entry = np.flatnonzero(history.lower[0, :, run] < np.inf)[-1]
                again = (
                    "leaves the region again and again"
                    if purpose.breaks.kind == "settles"
                    else "never reaches the goal"
                )
                what = (
                    "disturbance and noise are held as they end"
                    if loop.noise.any()
                    else "disturbance is held as it ends"
                )
                held = f", if its {what}" if runs.disturbances.any() else ""
                return Report(
                    Verdict.FALSIFIED,
                    finite.reach,
                    counterexample=as_trajectory(loop, runs.select(slice(run, run + 1)), single=True),
                    reason=(
                        f"Of '{purpose.breaks.text}': at step {entry} the run is in a set to which it "
                        f"provably returns for ever, and so it {again}{held}."
                    ),
                    failure_time=float(entry * loop.dt),
                    failure_kind=purpose.breaks.kind,
                )
        return None


def _finitely(loop: CompiledLoop, allowance: Allowance, obstacle: str, advice: str) -> Report:
    """With no induction: prove ever more steps, or find a run that fails within them."""
    steps, best, most = max(loop.horizon, _FIRST_FINITE), None, -1
    while True:
        finite = truncated(loop, steps)
        with allowance.portion(_FINITE_WORK if allowance.budget.deadline is None else math.inf) as budget:
            try:
                samples = sample(finite, _SAMPLES, 0.0 if allowance.job.interrupted else budget.deadline)
                found = verify(finite, None, budget, allowance.job, samples)
            except KeyboardInterrupt:
                allowance.job.interrupted = True
                continue
        if found.verdict is Verdict.FALSIFIED:
            return found
        if (proved := steps_proved(finite, found)) > most or best is None:
            best, most = found, proved
        if not found or steps >= _LONGEST_FINITE or allowance.spent:
            break
        steps = min(_FINITE_GROWTH * steps, _LONGEST_FINITE)
    reason = f"No proof for all time was found, and no run was shown to break the property. {obstacle}"
    return Report(Verdict.UNKNOWN, best.reach, reason=reason, advice=advice, proved_steps=max(most, 0))
