"""Handing SCIP the bounds that the relaxation leaves open, the worst first, within a budget."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from overtpoly._arrays import Array
from overtpoly._errors import DomainError
from overtpoly._job import Job
from overtpoly._loop.closed_loop import CompiledLoop
from overtpoly._loop.simulation import Runs, simulate
from overtpoly._milp.preactivations import count_unstable
from overtpoly._milp.query import Answer, Query, pose, solve
from overtpoly._milp.unrolling import Formulation, Unrolling
from overtpoly._milp.values import Values
from overtpoly._regions.box import Box
from overtpoly._search.best_bounds import BestBounds
from overtpoly._search.closeness import attained_from
from overtpoly._search.cover import Cover
from overtpoly._search.domains import StepDomains, domains
from overtpoly._search.goal import Targets

SOLVER_WORK = 4e7
"""The default budget, in nodes times the nonzeros of their models."""

MAX_BINARIES, MAX_NONZEROS = 400, 100_000
"""A model stops growing past these, since no budget here would see its solves through."""

_WORK_IN_A_SECOND = 6e6  # roughly
_SHARE_OF_TIME = 0.2
_BATCH = 2  # fixed, so that the result does not depend on the executor
_PATIENCE = 3  # batches in a row that gain nothing
_SHARE = 1 / 24  # of the budget, for the first solve of one bound
_NODE_COST = 1_000  # of a node, besides its model's nonzeros
_ROOT_NODES = 20  # the cost of starting a solve, in nodes, besides one for each binary
_STEP_COST, _BINARY_COST = 4e4, 4e3  # of encoding a step, and each of its binaries


def solver_work(work: float, seconds: float) -> float:
    """The solver's budget. Under a time limit it grows to a share of the time that is left."""
    return work if seconds == math.inf else max(work, _SHARE_OF_TIME * seconds * _WORK_IN_A_SECOND)


class _Window:
    """A model of the runs from one box, on the relaxation's domains, that grows as steps are asked for."""

    def __init__(
        self, formulation: Formulation, whole: CompiledLoop, hull: Array, box: Box, steps: int
    ) -> None:
        self._whole, self._hull = whole, hull
        self.loop: CompiledLoop = whole.window(box, steps)
        self.attained = attained_from(self.loop, formulation.deadline, formulation.discrete)
        self._domains = domains(self.loop, box, steps)
        self.unrolling = Unrolling(formulation, box.lower, box.upper, whole.shape)
        self.quantities: list[Values] = []
        self._growing = True

    def grow(self, step: int) -> None:
        """Encode up to ``step``, or as far as is possible and worthwhile."""
        unrolling, n = self.unrolling, self.loop.nstates
        while self._growing and len(self.quantities) <= step and not unrolling.formulation.expired:
            now = len(self.quantities)
            if now and not self._advance(self._domains[now - 1]):
                self._growing = False
                return
            unrolling.narrow(-self._hull[0, :n, now], self._hull[1, :n, now])
            if now < len(self._domains):
                unrolling.narrow(*(side[:n] for side in self._domains[now].step))
            self.quantities.append(unrolling.quantities())

    def _advance(self, known: StepDomains) -> bool:
        unrolling = self.unrolling
        # Tighter bounds may yet settle some of these units, but seldom most of them.
        if unrolling.binaries + count_unstable(self.loop.controller, *known.controller) / 2 > MAX_BINARIES:
            return False
        try:
            unrolling.advance(known.controller, known.step)
        except (DomainError, OverflowError, TimeoutError):
            return False
        return unrolling.binaries <= MAX_BINARIES and unrolling.nonzeros <= MAX_NONZEROS

    def replay(self, point: Array) -> Runs:
        """The real run that has a solution's initial state and disturbances."""
        loop, (start, chosen) = self._whole, self.unrolling.run_at(point)
        start = self.loop.admitted(start[:, None])
        pushes = np.tile(loop.disturbance.lower, (loop.horizon, 1))
        pushes[: len(chosen)] = np.clip(chosen, loop.disturbance.lower, loop.disturbance.upper)
        return simulate(loop, start, pushes.T[:, None], deadline=self.unrolling.formulation.deadline)


@dataclass(frozen=True)
class _Attempt:
    where: tuple[int, int, int]  # side, quantity and step
    window: _Window
    query: Query
    rest: float  # a bound for the runs that start outside the window's box


def _cost(query: Query, nodes: int) -> float:
    return (nodes + _ROOT_NODES + int(query.problem.binary.sum())) * (query.problem.matrix.nnz + _NODE_COST)


class Solver:
    """Improves ``bounds``, which are of a discrete-time loop. The targets gain the runs that it finds."""

    def __init__(
        self,
        formulation: Formulation,
        loop: CompiledLoop,
        targets: Targets,
        cover: Cover,
        bounds: BestBounds,
        work: float,
    ) -> None:
        self._formulation, self._loop, self._targets, self._cover = formulation, loop, targets, cover
        self._bounds, self._budget, self._left = bounds, work, work
        self._furthest, self._hull, self._outer = loop.horizon, cover.hull, bounds.outer
        self._untried = np.isfinite(self._outer)
        self._effort = np.ones(self._outer.shape)  # grows each time that a solve gains and is cut short
        self._windows: dict[bytes, _Window] = {}

    def run(self, job: Job) -> None:
        idle = 0
        while self._left > 0 and idle < _PATIENCE and not self._formulation.expired:
            attempts: list[_Attempt] = []
            while len(attempts) < _BATCH and self._left > 0 and (where := self._worst()):
                attempts += filter(None, [self._attempt(where)])
            if not attempts:
                break
            job.expect(len(attempts), "solves")
            answers = job.map(
                solve, [attempt.query for attempt in attempts], deadline=self._formulation.deadline
            )
            gained = [self._take(attempt, answer) for attempt, answer in zip(attempts, answers, strict=True)]
            job.advance(len(attempts))
            idle = 0 if any(gained) else idle + 1
            if idle:  # later steps have larger models, which would fare no better
                self._furthest = min(self._furthest, *(attempt.where[2] // 2 for attempt in attempts))
        if self._left <= 0 and self._worst():
            self._formulation.tally.limits.add(
                "the solver's budget ran out before every open bound was tried"
            )

    def _worst(self) -> tuple[int, int, int] | None:
        gaps = self._targets.gaps(self._outer)[:, :, : self._furthest + 1]
        span = np.s_[:, : gaps.shape[1], : self._furthest + 1]
        wanted = self._untried[span] & np.isfinite(gaps) & (gaps > self._targets.tolerance)
        side, row, step = np.unravel_index(
            np.where(wanted, gaps / self._effort[span], 0).argmax(), gaps.shape
        )
        return (int(side), int(row), int(step)) if wanted.any() else None

    def _attempt(self, where: tuple[int, int, int]) -> _Attempt | None:
        side, row, step = where
        self._untried[where] = False
        box, rest = self._cover.survivors(where, self._targets.attained[where])
        if box is None or rest >= self._outer[where]:
            return None
        window = self._window(box, step)
        if len(window.quantities) <= step:
            self._furthest = min(self._furthest, max(len(window.quantities) - 1, 0))
            return None
        values = window.quantities[step]
        if row >= len(values.lower):
            return None
        objective = values.expressions[row] if side else -values.expressions[row]
        self._offer(where, max(float(objective.bounds()[1][0]), rest), "interval")
        attained = self._targets.attained[:, row, step]
        slack = 0.5 * self._targets.tolerance * attained.sum()
        query = pose(
            self._formulation.encoder,
            window.unrolling.model,
            objective,
            gap=0.5 * slack,
            target=max(attained[side] + slack, rest),
            attained=window.attained[where],
            deadline=self._formulation.deadline,
        )
        if query is None:
            return None
        if _cost(query, 0) > self._budget / 4:
            self._furthest = step // 2
            return None
        allowance = min(_SHARE * self._budget * self._effort[where], self._left / _BATCH)
        nodes = max(int(allowance / (_cost(query, 1) - _cost(query, 0))), 1)
        return _Attempt(where, window, replace(query, problem=replace(query.problem, max_nodes=nodes)), rest)

    def _window(self, box: Box, step: int) -> _Window:
        key = box.lower.tobytes() + box.upper.tobytes()
        if key not in self._windows:
            self._windows[key] = _Window(self._formulation, self._loop, self._hull, box, self._furthest)
            self._left -= 0.25 * _STEP_COST * self._furthest
        window = self._windows[key]
        steps, binaries = len(window.quantities), window.unrolling.binaries
        window.grow(step)
        self._left -= _STEP_COST * (len(window.quantities) - steps)
        self._left -= _BINARY_COST * (window.unrolling.binaries - binaries)
        return window

    def _take(self, attempt: _Attempt, answer: Answer) -> bool:
        """Record an answer, and say whether it closed a fair part of the gap."""
        answer.add_to(self._formulation.tally)
        self._left -= _cost(attempt.query, answer.nodes)
        where = attempt.where
        before = self._outer[where] - self._targets.attained[where]
        if answer.point is not None:
            self._targets.absorb_runs(attempt.window.loop, attempt.window.replay(answer.point))
        self._offer(where, max(answer.bound, attempt.rest), "milp")
        gained = bool(self._outer[where] - self._targets.attained[where] < 0.85 * before)
        self._untried[where] = gained and bool(answer.limit)
        self._effort[where] *= 4
        return gained

    def _offer(self, where: tuple[int, int, int], bound: float, proof: str) -> None:
        side, row, step = where
        bounds = np.full((2, row + 1), np.inf)
        bounds[side, row] = max(bound, self._targets.attained[where])  # no true bound is below a real run
        self._bounds.offer(step, bounds, proof)
