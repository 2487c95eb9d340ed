"""Refining until every bound is close to a value that a real run attains."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from overtpoly._arrays import TINY, Array
from overtpoly._job import Job
from overtpoly._loop.closed_loop import CompiledLoop
from overtpoly._loop.simulation import Runs, quantities, samples_of, simulate
from overtpoly._regions.box import Box
from overtpoly._results.tube import Tube
from overtpoly._search.budget import Budget
from overtpoly._search.inspection import Finding, Goal
from overtpoly._search.record import Objectives, Record
from overtpoly._search.search import Search

_MOST_WITNESSES = 512


class Closeness(Goal):
    """Bounds within ``tolerance`` times the attained width of an attained value.

    Arrays are ``(2, quantities, horizon + 1)``: first for minus each quantity, then for the quantity.
    """

    def __init__(self, loop: CompiledLoop, tolerance: float, samples: Runs) -> None:
        self.tolerance = tolerance
        self._noise = 1e-8 if loop.integration == "continuous" else 1e-11
        self.attained = extremes(loop, samples.states)

    def absorb(self, loop: CompiledLoop, evidence: Array) -> None:
        self.attained = np.maximum(self.attained, evidence)

    def absorb_runs(self, loop: CompiledLoop, runs: Runs) -> None:
        self.absorb(loop, extremes(loop, runs.states))

    def gaps(self, top: Array, attained: Array | None = None) -> Array:
        """How far bounds ``(2, quantities, horizon + 1, ...)`` are beyond the attained values, in widths.

        What is at the level of rounding does not count, or a state without width could never be close.
        """
        attained = self.attained if attained is None else attained
        size = np.abs(np.where(np.isfinite(attained), attained, 0.0)).max(axis=(0, 2))
        floor = self._noise * (size + 1e-2 * (size.max() or 100.0))[:, None] + 1e30 * TINY
        batch = (..., *[None] * (top.ndim - 3))
        with np.errstate(all="ignore"):
            width = np.maximum(attained.sum(axis=0), floor / self.tolerance)
            return np.nan_to_num((top - attained[batch]) / width[batch], nan=np.inf, posinf=np.inf)

    def examine(self, loop: CompiledLoop, count: int, run: Callable[..., Record]) -> tuple[Record, Finding]:
        record = run()
        top = np.stack([-record.lower, record.upper])
        attained = self._witnessed(loop, record, top)
        gaps = self.gaps(top, attained)
        # Among bounds that are a whole width off, the earliest is the cause of the others.
        by_step = np.minimum(gaps, 1.0).transpose(3, 2, 1, 0)
        cell = np.arange(count)
        step, row, side = np.unravel_index(by_step.reshape(count, -1).argmax(axis=1), by_step.shape[1:])
        worst = gaps.max(axis=(0, 1))
        until = loop.horizon - np.argmax(worst[::-1] > self.tolerance, axis=0)
        worst = worst.max(axis=0)
        beyond = top[side, row, step, cell] - attained[side, row, step]
        deficit = beyond * (1 - self.tolerance / gaps[side, row, step, cell])
        urgency = np.where(worst > self.tolerance, worst, 0.0)
        return record, Finding(urgency, Objectives(cell, step, row, 2.0 * side - 1), deficit, until, attained)

    def _witnessed(self, loop: CompiledLoop, record: Record, top: Array) -> Array:
        """The attained values, after running the most promising corner for each bound still far off."""
        promise = np.where(np.isfinite(top), top, -np.inf)
        gaps = self.gaps(promise.max(axis=3))
        far = np.argsort(-gaps, axis=None, kind="stable")[
            : min(np.sum(gaps > self.tolerance), _MOST_WITNESSES)
        ]
        if not len(far):
            return self.attained
        promise[:, : loop.nstates] -= np.nan_to_num(record.shapes[..., -1]).transpose(2, 0, 1)
        side, row, step = np.unravel_index(far, gaps.shape)
        objectives = Objectives(promise[side, row, step].argmax(axis=1), step, row, 2.0 * side - 1)
        sensitivity = record.sensitivity(objectives)
        # A run costs a pass through the whole network, so make only those expected to gain something.
        expected = self.attained.copy()
        expected[side, row, step] = record.linearized_optimum(objectives, sensitivity)
        worthwhile = self.gaps(expected)[side, row, step] > 0.03 * self.tolerance
        if not worthwhile.any():
            return self.attained
        start, disturbances = (part[:, worthwhile] for part in record.witnesses(objectives, sensitivity))
        varying = loop.disturbance.upper > loop.disturbance.lower
        keys = np.vstack([start, *disturbances[varying].transpose(0, 2, 1)]).T
        distinct = list({key.tobytes(): i for i, key in enumerate(keys)}.values())
        runs = simulate(loop, start[:, distinct], disturbances[:, distinct, : step[worthwhile].max()])
        attained, seen = self.attained.copy(), slice(runs.states.shape[2])
        attained[:, :, seen] = np.maximum(attained[:, :, seen], extremes(loop, runs.states))
        return attained


def extremes(loop: CompiledLoop, states: Array) -> Array:
    """The greatest of minus each quantity, and of each quantity, over runs ``(n, runs, horizon + 1)``."""
    values = quantities(loop, states)
    return np.fmax.reduce(np.stack([-values, values]), axis=2, initial=-np.inf)


@dataclass(frozen=True)
class Refinement:
    """What :func:`tighten` found. Arrays are ``(quantities, horizon + 1)``, and the states come first."""

    search: Search
    goal: Closeness

    @property
    def lower(self) -> Array:
        return -self.search.hull[0, :, : self.search.loop.horizon + 1]

    @property
    def upper(self) -> Array:
        return self.search.hull[1, :, : self.search.loop.horizon + 1]

    @property
    def attained_lower(self) -> Array:
        """The least values of real runs; plus infinity where no run is defined."""
        return -self.goal.attained[0]

    @property
    def attained_upper(self) -> Array:
        return self.goal.attained[1]

    @property
    def fault(self) -> str | None:
        """Set if bounds are infinite because a function may leave its domain."""
        return self.search.fault

    def survivors(self, row: int, step: int, sign: int) -> tuple[Box | None, float]:
        """Where the greatest ``sign * quantity[row]`` at ``step`` may still be far from what runs attain.

        Gives a box of initial states (None if there is no such place), and a bound on ``sign * quantity`` for
        all runs that start outside it.
        """
        where = (int(sign > 0), row, step)
        rest = max(self.search.settled[where], self.goal.attained[where])
        cells = [group.cells for group in self.search.unsettled if group.hull[where] > rest]
        if not cells:
            return None, float(rest)
        lower = np.min([part.lower.min(axis=1) for part in cells], axis=0)
        return Box(lower, np.max([part.upper.max(axis=1) for part in cells], axis=0)), float(rest)

    def tube(self) -> Tube:
        return self.with_evidence(self.search.tube())

    def with_evidence(self, tube: Tube) -> Tube:
        """The tube, with the attained values and its gap to them. More runs go in through the goal."""
        n = len(tube.lower)
        top = np.full_like(self.goal.attained, -np.inf)
        top[:, :n] = -tube.lower, tube.upper
        gap = float(self.goal.gaps(top)[:, :n].max(initial=0.0))
        return replace(
            tube, attained_lower=self.attained_lower[:n], attained_upper=self.attained_upper[:n], gap=gap
        )


def tighten(loop: CompiledLoop, job: Job, tolerance: float, budget: Budget) -> Refinement:
    """Split the initial set until the bounds are close, the budget is spent, or the search pauses.

    It never raises for a domain or for Ctrl-C: see ``Refinement.fault`` and ``job.interrupted``.
    """
    samples = samples_of(loop, budget.deadline, job)
    goal = Closeness(loop, tolerance, samples)
    search = Search(loop, goal, budget, job, samples)
    search.run(pause=True)
    return Refinement(search, goal)
