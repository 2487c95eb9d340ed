"""The check that closes an induction: every run from a set returns to it, and keeps some clauses meanwhile.

Such a run is then again a run from the set, and at least one step later. So it keeps them for ever.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from overtpoly._arrays import Array, Mask
from overtpoly._job import Job
from overtpoly._loop.closed_loop import CompiledLoop
from overtpoly._loop.simulation import simulate
from overtpoly._regions.box import Box
from overtpoly._regions.monitor import Clause
from overtpoly._search.budget import Budget
from overtpoly._search.cover import Cover
from overtpoly._search.search import Search
from overtpoly._search.tracker import Tracker
from overtpoly._sets.raster import Raster
from overtpoly._verification.decide import Proving
from overtpoly._verification.forever.allowance import Allowance
from overtpoly._verification.forever.clauses import Within, arriving, until
from overtpoly._verification.forever.roles import Roles

_SAMPLES = 16


@dataclass(frozen=True)
class Trap:
    """A set that has passed the check."""

    entrance: Raster
    lower: Array  # (n,): bounds on every run from it, at all times
    upper: Array
    steps: int  # no return takes longer


@dataclass(frozen=True)
class Round:
    """What is asked of each way round a trap: an "always" holds throughout it, an "eventually" once."""

    loop: CompiledLoop
    clauses: Sequence[Clause]
    roles: Roles
    anchor: Array  # (n,): values for the states that are ignored
    homes: tuple[Raster, ...] = ()  # if there are any, runs must come to these and need not return

    def tracker(self, candidate: Raster, steps: int) -> Tracker:
        # A run keeps its constants, so it is within the candidate's range of them whatever its bounds say.
        home = Within(self.homes or (candidate,), self.roles.kept(candidate.lower, candidate.upper))
        return Tracker(until(self.clauses, steps), home=arriving(home, 1, steps))

    def starts(self, candidate: Raster, which: Mask | None = None) -> tuple[Array, Array]:
        """Boxes that stand for every state in the candidate's cells that a run can be in."""
        lower, upper = candidate.cells(which)
        whole, ignored = self.roles.discrete, self.roles.ignored
        lower[whole], upper[whole] = np.ceil(lower[whole]), np.floor(upper[whole])
        lower[ignored] = upper[ignored] = self.anchor[ignored, None]
        return lower, upper

    def loop_from(self, lower: Array, upper: Array, steps: int) -> CompiledLoop:
        start = Box(lower.min(axis=1), upper.max(axis=1))
        return replace(self.loop, horizon=steps, initial_set=start, endless=False)


class _Returning(Proving):
    """Every box comes home. One that is beyond help ends the attempt. It leaves the progress bar alone."""

    bounds_every_run = False
    _stuck = False

    @property
    def finished(self) -> bool:
        return self._stuck

    def after_round(self, budget: Budget, cover: Cover) -> None:
        self._stuck = bool(cover.stuck) and not cover.waiting

    def expect(self, job: Job) -> None:
        pass

    def advance(self, job: Job, cells: int) -> None:
        job.advance(0)


def checked(round_: Round, candidate: Raster, steps: int, allowance: Allowance, work: float) -> Trap | None:
    """The candidate as a trap, if so much work proves that every run from it returns within ``steps``."""
    lower, upper = round_.starts(candidate)
    loop, roles = round_.loop_from(lower, upper, steps), round_.roles
    some = allowance.random.integers(lower.shape[1], size=_SAMPLES)
    start, pushes = allowance.points(lower[:, some], upper[:, some]), allowance.pushes(loop, _SAMPLES, steps)
    with allowance.portion(work) as budget:
        samples = simulate(loop, start, pushes, deadline=budget.deadline)
        goal = _Returning(round_.tracker(candidate, steps))
        search = Search(loop, goal, budget, allowance.job, samples, starts=(lower, upper))
        search.run()
    if not search.goal_met or search.cover.unsettled:
        return None
    # The hull holds each run at least until it first returns, and from there it is another of these runs.
    below, above = search.hull[:, : loop.nstates].max(axis=2)
    low, high = (
        np.where(roles.moving, -below, candidate.lower),
        np.where(roles.moving, above, candidate.upper),
    )
    return Trap(candidate, low, high, steps)
