"""The search for a run that breaks the property."""

from __future__ import annotations

import time
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from overtpoly._arrays import Array
from overtpoly._loop.closed_loop import CompiledLoop
from overtpoly._loop.simulation import Runs, density_for, simulate
from overtpoly._results.tube import Tube
from overtpoly._verification.bisection import bisection
from overtpoly._verification.candidates import Candidates, Method, Pool, random_search
from overtpoly._verification.descent import descent
from overtpoly._verification.margins import Margins, margins
from overtpoly._verification.replay import Counterexample, breakable, leaves, replay

Doubt: TypeAlias = Literal["time", "rounding", "jump", "enclosure"]

_DENSITY = 16
_SLIGHT = 1e-6  # of the states' size: a failure by no more may be the error of an enclosure or a simulation
_FREE_REPLAYS = 6  # of ever deeper failures; any more must fit in their share of the work
_REPLAY_SHARE = 0.25
# In tape entries: enclosing one step of one run; proposing and judging a batch, and each point of its runs.
_REPLAY_WORK, _BATCH_WORK, _POINT_WORK = 50_000, 30_000, 2


@dataclass
class _Searcher:
    method: Method
    weight: float  # its share of the work, beside the others'
    work: float = 0.0
    proposal: Candidates | None = None


class Falsifier:
    """Keeps the runs that come closest to breaking the property, and replays any that seems to."""

    def __init__(self, loop: CompiledLoop) -> None:
        self._loop, self._pool = loop, Pool(loop)
        self.counterexample: Counterexample | None = None
        self._refused: list[float] = []
        self._late = False  # whether the last replay ran out of time
        self._allowed, self._clauses = 0.0, list(filter(breakable, loop.monitor.clauses))
        methods = (descent, 2.0), (bisection, 2.0), (random_search, 1.0)
        free = self._clauses and any(
            np.any(box.upper > box.lower) for box in (loop.initial_set, loop.disturbance)
        )
        self._searchers = [_Searcher(method(self._pool), weight) for method, weight in methods if free]

    @property
    def closest(self) -> float:
        """The least margin of any run so far."""
        return self._pool.closest

    @property
    def doubt(self) -> Doubt:
        """Why the closest run is no counterexample, though its margin is negative."""
        if self._late:
            return "time"
        size = np.abs(self._pool.best.start[:, 0]).max()
        if -self.closest <= _SLIGHT * max(size, 1.0):
            return "rounding"
        return "jump" if self._loop.jumps or self._loop.monitor.graph.jumps else "enclosure"

    def best_runs(self, deadline: float | None = None) -> Runs:
        return self._simulated(self._pool.best, deadline)

    def consider(self, runs: Runs, deadline: float | None = None) -> Margins:
        """Take runs of the system."""
        near = margins(self._loop, runs, self._clauses)
        self.offer(near.margin, runs.states[:, :, 0], runs.disturbances, deadline)
        return near

    def offer(self, margin: Array, start: Array, disturbances: Array, deadline: float | None = None) -> None:
        """Take runs whose margins are known."""
        if self.counterexample or not len(margin):
            return
        least, runs = int(np.argmin(margin)), Candidates(start, disturbances)
        if self._worth_replaying(float(margin[least])):
            run = self._pool.clipped(runs[[least]])
            self.counterexample = replay(self._loop, run.start, run.disturbances, deadline)
            self._refused.append(float(margin[least]))
            self._late = deadline is not None and time.time() > deadline
        self._pool.add(margin, runs)

    def search(self, work: float, deadline: float | None = None) -> None:
        """Search on, for about ``work`` more tape entries: by gradients, by bisection and at random.

        What one call overspends is taken from the next.
        """
        pool = self._pool
        pool.deadline, self._allowed = deadline, self._allowed + work
        with np.errstate(all="ignore"):
            while (pool.work < self._allowed or pool.promising) and not self.counterexample:
                if deadline is not None and time.time() > deadline:
                    return
                if not pool.promising:
                    self._searchers.sort(key=lambda each: each.work / each.weight)
                if (searcher := next(filter(self._turn, self._searchers), None)) is None:
                    return
                self._searchers.sort(key=lambda each: each is not searcher)

    def check(self, tube: Tube) -> None:
        """Drop a counterexample that rests on simulation, if it leaves a tube that holds every real run."""
        found = self.counterexample
        if found and not found.enclosed:
            outside = leaves(found.run, tube.lower, tube.upper)
            if tube.between_lower is not None and tube.between_upper is not None:
                outside |= leaves(found.run, tube.between_lower, tube.between_upper, between=True)
            if outside:
                self.counterexample = None

    def _turn(self, searcher: _Searcher) -> bool:
        """Try what a method proposes, and say whether there was anything."""
        pool, before = self._pool, self._pool.work
        searcher.proposal = searcher.proposal or next(searcher.method)
        if not searcher.proposal:
            return False
        runs = self._simulated(pool.clipped(searcher.proposal), pool.deadline)
        pool.work += runs.work + _BATCH_WORK + _POINT_WORK * runs.path.size
        near = self.consider(runs, pool.deadline)
        if runs.whole and not self.counterexample:  # runs that were cut short are proposed again
            searcher.proposal = searcher.method.send((runs, near))
        searcher.work += pool.work - before
        return True

    def _simulated(self, runs: Candidates, deadline: float | None) -> Runs:
        return simulate(
            self._loop, runs.start, runs.disturbances, density_for(self._loop, _DENSITY), deadline
        )

    def _worth_replaying(self, margin: float) -> bool:
        """After a run was refused, as one that fails by rounding is, the next must fail by more, or wait."""
        if margin < 2 * min(self._refused, default=0.0) and len(self._refused) < _FREE_REPLAYS:
            return True
        cost = len(self._refused) * _REPLAY_WORK * (self._loop.horizon + 1)
        return margin < 0 and margin not in self._refused and cost < _REPLAY_SHARE * self._pool.work
