"""The search for a run that breaks the property."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from overtpoly._arrays import EPS, TINY, Array, middle, outward
from overtpoly._graph.intervals import bound_outputs
from overtpoly._loop.closed_loop import CompiledLoop
from overtpoly._loop.simulation import Runs, quantities, simulate
from overtpoly._regions.monitor import Clause
from overtpoly._search.budget import Budget
from overtpoly._search.record import Objectives, Record
from overtpoly._search.sweep import sweep
from overtpoly._verification.claims import Claim, margins
from overtpoly._verification.evidence import fails_robustly

_DENSITY = 16
_BEST = 8  # runs kept for descent
_AIMED_STEPS, _MOST_AIMS = 6, 128
_MOST_FAILED_REPLAYS = 6
_STRIDES = np.array([1.0, 0.4, 0.1, 0.02])


@dataclass(frozen=True)
class Counterexample:
    run: Runs
    clause: Clause
    position: float  # when it fails, in steps
    margin: float
    enclosed: bool  # whether its failure was proved, and not only seen to be robust


class Falsifier:
    """Keeps the runs that come closest to breaking the property, and replays any that seems to."""

    def __init__(self, loop: CompiledLoop) -> None:
        self._loop = loop
        self.counterexample: Counterexample | None = None
        self._margins = np.empty(0)
        self._starts = np.empty((loop.nstates, 0))
        self._disturbances = np.empty((loop.nstates, 0, loop.horizon))
        self._refused: list[float] = []

    @property
    def closest(self) -> float:
        """The least margin of any run so far."""
        return float(self._margins.min(initial=np.inf))

    def best_runs(self) -> Runs:
        return simulate(self._loop, self._starts, self._disturbances, _DENSITY)

    def attempt(self, start: Array, disturbances: Array) -> None:
        """Try starts ``(n, runs)`` with disturbances ``(n, runs, horizon)``, moved into their boxes."""
        self.consider(simulate(self._loop, *_allowed(self._loop, start, disturbances), _DENSITY))

    def consider(self, runs: Runs) -> None:
        self.offer(margins(self._loop, runs).margin, runs.states[:, :, 0], runs.disturbances)

    def offer(self, margin: Array, start: Array, disturbances: Array) -> None:
        """Take runs whose margins are known."""
        if self.counterexample or not len(margin):
            return
        least = int(np.argmin(margin))
        # A run that fails by rounding alone is refused, and only one that fails by much more is tried next.
        if margin[least] < 2 * min(self._refused, default=0.0) and len(self._refused) < _MOST_FAILED_REPLAYS:
            self.counterexample = _replay(self._loop, start[:, [least]], disturbances[:, [least]])
            self._refused.append(float(margin[least]))
        self._margins, best = np.unique(np.concatenate([self._margins, margin]), return_index=True)
        self._margins, best = self._margins[:_BEST], best[:_BEST]
        self._starts = np.concatenate([self._starts, start], axis=1)[:, best]
        self._disturbances = np.concatenate([self._disturbances, disturbances], axis=1)[:, best]

    def descend(self, budget: Budget, iterations: int) -> None:
        """Frank-Wolfe steps: move the closest runs toward the corners that their gradients point to."""
        loop, box = self._loop, self._loop.initial_set
        for iteration in range(iterations):
            before, start, disturbances = self.closest, self._starts, self._disturbances
            if self.counterexample or budget.expired or not np.isfinite(before):
                return
            near = margins(loop, self.best_runs())
            steps = np.ceil(near.position).astype(np.intp)
            record = sweep(loop, start, start, disturbances=disturbances, deadline=budget.deadline)
            gradient = record.sensitivity(Objectives(np.arange(len(steps)), steps, near.row, near.sign))
            toward, pushes = gradient.corners(box.lower[:, None], box.upper[:, None], loop.disturbance)
            self.attempt(
                np.concatenate([start + stride * (toward - start) for stride in _STRIDES], axis=1),
                np.concatenate(
                    [disturbances + stride * (pushes - disturbances) for stride in _STRIDES], axis=1
                ),
            )
            if not iteration:
                self._aim_at_every_face(record)
            if self.closest > before - 0.01 * abs(before):
                return

    def _aim_at_every_face(self, record: Record) -> None:
        """The closest runs may all near one face of a region, while it is another that can be crossed."""
        loop, box = self._loop, self._loop.initial_set
        aims = [
            (step, row, sign)
            for clause in loop.monitor.clauses
            for step in sorted(set(np.linspace(clause.last, clause.first, _AIMED_STEPS, dtype=int)))
            for row in clause.rows
            for sign in (-1, 1)
        ]
        if aims:
            stride = (len(aims) // _MOST_AIMS + 1) | 1  # odd, so that both signs are kept
            step, row, sign = np.array(aims[::stride]).T
            gradient = record.sensitivity(Objectives(np.zeros_like(step), step, row, sign))
            self.attempt(*gradient.corners(box.lower[:, None], box.upper[:, None], loop.disturbance))


def _allowed(loop: CompiledLoop, start: Array, disturbances: Array) -> tuple[Array, Array]:
    """The nearest starts and disturbances that lie in their boxes as the user wrote them, unrounded."""
    box, noise = loop.starts, loop.pushes
    return (
        np.clip(start, box.lower[:, None], box.upper[:, None]),
        np.clip(disturbances, noise.lower[:, None, None], noise.upper[:, None, None]),
    )


def _replay(loop: CompiledLoop, start: Array, disturbances: Array) -> Counterexample | None:
    """Simulate one run again, and show that it fails by more than rounding."""
    loop, (start, disturbances) = loop.replayed, _allowed(loop, start, disturbances)
    run = simulate(loop, start, disturbances, 4 * _DENSITY)
    near = margins(loop, run)
    margin, position = float(near.margin[0]), float(near.position[0])
    if not margin < 0:
        return None
    clause = loop.monitor.clauses[near.clause[0]]
    last = clause.last if clause.kind == "eventually" else min(clause.last, int(position) + 1)
    enclosed = _enclosure_fails(replace(loop, horizon=last), replace(clause, last=last), start, disturbances)
    if not (enclosed or fails_robustly(loop, clause, run, position)):
        return None
    onset = position if clause.kind == "eventually" else _onset(loop, run, clause, position)
    return Counterexample(run, clause, onset, margin, enclosed)


def _enclosure_fails(loop: CompiledLoop, clause: Clause, start: Array, disturbances: Array) -> bool:
    """Whether bounds on the real-number run prove that it breaks the clause."""
    for level in (0, 3) if loop.integration == "continuous" else (1,):
        claim = Claim(clause, loop.horizon, 1, broken=True)
        record = sweep(loop, *loop.around(start), level=level, disturbances=disturbances, observer=claim)
        with np.errstate(all="ignore"):
            if claim.overall(record.lower, record.upper)[0] >= 0:
                return True
    return loop.integration != "continuous" and _intervals_fail(loop, clause, start, disturbances)


def _intervals_fail(loop: CompiledLoop, clause: Clause, start: Array, disturbances: Array) -> bool:
    """The same by interval arithmetic, which keeps a chaotic run within the range of its map."""
    boxes = [loop.around(start)]
    with np.errstate(all="ignore"):
        for step in range(loop.horizon):
            lower, upper = boxes[-1]
            low, high = bound_outputs(loop.controller, lower, upper)
            low, high = bound_outputs(loop.step, np.concatenate([lower, low]), np.concatenate([upper, high]))
            centre, radius = middle(low, high)
            push = loop.gain * disturbances[:, :, step]
            # The product is rounded once. outward() covers the rounding of the sum.
            boxes.append(outward(centre + push, radius + EPS * np.abs(push) + TINY))
        lower, upper = bound_outputs(loop.monitor.graph, *np.concatenate(boxes, axis=2))
        claim = Claim(clause, loop.horizon, 1, broken=True)
        return bool(claim.overall(lower[..., None], upper[..., None])[0] >= 0)


def _onset(loop: CompiledLoop, run: Runs, clause: Clause, worst: float) -> float:
    """The first point of the run that breaks the clause, in steps."""
    values = quantities(loop, run.path[:, 0, clause.first * run.density : round(worst * run.density) + 1])
    broken = np.flatnonzero(clause.margin(values, values)[1] < 0)
    return clause.first + int(broken[0]) / run.density if len(broken) else worst
