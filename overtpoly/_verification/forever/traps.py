"""The check that closes an induction: every run from a set returns to it, and keeps some clauses meanwhile.

Such a run is then again a run from the set, and at least one step later. So it keeps them for ever.

With a delay ``j``, runs need not keep the clauses on the way round. They return within ``k`` steps, and keep
them from step ``j`` to step ``j + k``. Each time from ``j`` on is that far after some return.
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
from overtpoly._verification.forever.clauses import Within, arriving, hold_on, limits_of, until
from overtpoly._verification.forever.roles import Roles

_SAMPLES = 16


@dataclass(frozen=True)
class Candidate:
    """A set to be checked."""

    entrance: Raster
    steps: int  # that a return may take
    delay: int = 0


@dataclass(frozen=True)
class Trap:
    """A set that has passed the check."""

    entrance: Raster
    lower: Array  # (n,): bounds on every run from it, at all times from the delay on
    upper: Array
    steps: int  # no return takes longer
    delay: int  # the steps after its entry from which a run keeps the clauses


@dataclass(frozen=True)
class Round:
    """What is asked of each way round a trap: an "always" holds throughout it, an "eventually" once."""

    loop: CompiledLoop
    clauses: Sequence[Clause]
    roles: Roles
    anchor: Array  # (n,): values for the states that are ignored
    homes: tuple[Raster, ...] = ()  # if there are any, runs must come to these and need not return

    @property
    def always(self) -> list[Clause]:
        return [clause for clause in self.clauses if clause.kind == "always"]

    def safe(self, lower: Array, upper: Array) -> Mask:
        """The boxes ``(n, boxes)`` in which a way round may be."""
        return hold_on(self.loop, self.always, lower, upper)

    def box(self, lower: Array, upper: Array, margin: Array) -> Raster:
        """A box with a margin on the states that move, cut to the limits that the clauses set."""
        roles, (least, most) = self.roles, limits_of(self.always, len(margin))
        lower = np.where(roles.moving, np.clip(lower - margin, least, most), lower)
        upper = np.where(roles.moving, np.clip(upper + margin, least, most), upper)
        return Raster(np.where(roles.ignored, -np.inf, lower), np.where(roles.ignored, np.inf, upper))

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
    """Every box is proved. One that is beyond help ends the attempt. It leaves the progress bar alone."""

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


def checked(round_: Round, candidate: Candidate, allowance: Allowance, work: float) -> Trap | None:
    """The candidate as a trap, if so much work for each search proves it one."""
    entrance, steps, delay = candidate.entrance, candidate.steps, candidate.delay
    tracker = (replace(round_, clauses=()) if delay else round_).tracker(entrance, steps)
    # This hull holds each run at least until it first returns, and from there it is another of these runs.
    hull = _proved(round_, entrance, tracker, steps, allowance, work)
    if hull is not None and delay:
        steps = int(np.flatnonzero((hull[:, :, : steps + 1] > -np.inf).all(axis=(0, 1)))[-1])
        window = Tracker([replace(clause, first=delay, last=delay + steps) for clause in round_.clauses])
        if (hull := _proved(round_, entrance, window, delay + steps, allowance, work)) is not None:
            hull = np.dstack([part[:, :, delay:] for part in np.split(hull, [delay + steps + 1], axis=2)])
    if hull is None:
        return None
    (below, above), moving = hull[:, : round_.loop.nstates].max(axis=2), round_.roles.moving
    lower, upper = np.where(moving, -below, entrance.lower), np.where(moving, above, entrance.upper)
    return Trap(entrance, lower, upper, steps, delay)


def _proved(
    round_: Round, entrance: Raster, tracker: Tracker, steps: int, allowance: Allowance, work: float
) -> Array | None:
    """If the tracker proves every run from a set, the hull of those runs until it does."""
    lower, upper = round_.starts(entrance)
    loop, some = (
        round_.loop_from(lower, upper, steps),
        allowance.random.integers(lower.shape[1], size=_SAMPLES),
    )
    start, pushes = allowance.points(lower[:, some], upper[:, some]), allowance.pushes(loop, _SAMPLES, steps)
    with allowance.portion(work) as budget:
        samples = simulate(loop, start, pushes, deadline=budget.deadline)
        search = Search(loop, _Returning(tracker), budget, allowance.job, samples, starts=(lower, upper))
        search.run()
    return search.hull if search.goal_met and not search.cover.unsettled else None
