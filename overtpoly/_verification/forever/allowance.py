"""Sharing one budget among the many searches and simulations of a proof for all time."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from overtpoly._arrays import Array
from overtpoly._job import Job
from overtpoly._loop.closed_loop import CompiledLoop
from overtpoly._loop.simulation import simulate
from overtpoly._search.budget import Budget
from overtpoly._verification.sorting import shares_of

_STEPPING, _INTEGRATING = 1_000, 15_000  # the fixed cost of simulating one period, in tape entries


class Allowance:
    """A budget, with the job that may be interrupted and a repeatable source of random numbers."""

    def __init__(self, budget: Budget, job: Job) -> None:
        self.budget, self.job, self.random = budget, job, np.random.default_rng(0)

    @property
    def spent(self) -> bool:
        return self.job.interrupted or self.budget.expired or self.budget.room(1) < 2

    @contextmanager
    def portion(self, work: float = math.inf, share: float = 1.0) -> Iterator[Budget]:
        """A budget of at most so much work, and so great a share of what is left. This one pays for it."""
        budget = self.budget
        work = min(work, share * (budget.most_work - budget.work))
        cells = budget.max_cells and max(int(share * (budget.max_cells - budget.cells)), 1)
        deadline = budget.deadline and min(time.time() + share * budget.seconds_left, budget.deadline)
        part = Budget(min(work, budget.default_work), cells, budget.time_limit, deadline, work)
        try:
            yield part
        finally:
            budget.spend(part.work, part.cells)

    def simulate(self, loop: CompiledLoop, start: Array, pushes: Array) -> Array:
        """The states ``(n, runs, steps + 1)`` of runs; NaN from where the time ran out."""
        runs = simulate(loop, start, pushes, deadline=self.budget.deadline)
        calls = _INTEGRATING if loop.integration == "continuous" else _STEPPING
        self.budget.spend(runs.work + calls * pushes.shape[2], 0)
        return runs.states

    def pushes(self, loop: CompiledLoop, runs: int, steps: int) -> Array:
        """Disturbances that jump between corners: rarely in some runs, at every step in others."""
        lower, upper = loop.pushes.lower[:, None, None], loop.pushes.upper[:, None, None]
        if np.array_equal(lower, upper):
            return np.broadcast_to(lower, (len(lower), runs, steps))
        jumps = self.random.random((len(lower), runs, steps)) < 0.5 * self.random.random((runs, 1)) ** 3
        high = (np.cumsum(jumps, axis=2) + self.random.integers(2, size=(len(lower), runs, 1))) % 2 == 1
        return np.where(high, upper, lower)

    def starts(self, loop: CompiledLoop, lower: Array, upper: Array, count: int) -> Array:
        """Initial states from some boxes, of which the larger get more."""
        volumes = np.cumsum(shares_of(loop.initial_set, lower, upper))
        some = np.searchsorted(volumes, volumes[-1] * self.random.random(count))
        start = self.points(lower[:, some], upper[:, some], corners=0.1)
        return loop.admitted(start)

    def points(self, lower: Array, upper: Array, corners: float = 0.5) -> Array:
        """A point in each of the boxes ``(n, boxes)``; for a share of them, a corner."""
        unit = self.random.random(lower.shape)
        unit = np.where(self.random.random(lower.shape[1]) < corners, np.rint(unit), unit)
        return np.clip((1 - unit) * lower + unit * upper, lower, upper)
