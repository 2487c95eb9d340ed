"""Following the runs that part round an obstacle or a saddle, depth first.

The starts that bisection cannot prove then lie on a thin sheet, and take ever more boxes. But the loop soon
stretches that sheet wide open, and there a few cuts divide it. So each cell looks ahead to the horizon, and
retires if that proves it. If not, it advances one period when that adds little to it, and else it is halved.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from overtpoly._arrays import TINY, Array, Mask
from overtpoly._search.cells import Arrival, Cells, advanced, arrival
from overtpoly._search.state import SearchState
from overtpoly._search.sweep import step_overhead
from overtpoly._sets.parallelotopes import halved_along, triangular
from overtpoly._sets.zonotopes import Zonotopes
from overtpoly._step.folding import unknown_phases
from overtpoly._step.influence import Influence
from overtpoly._step.period import Effort, Period

_LONGEST, _MOST_STATES = 30, 12  # every look costs the rest of the horizon, and every halving gains one side
_MANY, _THIN = 1000, 0.03  # open boxes, and their share of the initial set
_SHARE = 6  # its work, beside all the other work, while the open boxes are many and thin
_SLICE = 3e6  # of work, between two checks that it is not in vain
_BATCH = 1024
# A period may add these shares of the cell's own thickness in any direction, and of the runs' spread.
_OF_THE_CELL, _OF_THE_SPREAD = 0.3, 0.02
_ATTEMPTS = 4  # each allows half the last one's share of the spread


@dataclass(frozen=True)
class _Look:
    """What some cells lead to. ``arrivals`` are at the steps after theirs, with their places as origins."""

    proved: Mask
    arrivals: list[Arrival]
    influence: Influence  # of the first period


class Lookahead:
    """It proves all the open boxes at once, or none. Every run from them is in a waiting cell, or retired."""

    def __init__(self, state: SearchState) -> None:
        loop = state.loop
        self._state, self._phases = state, unknown_phases(loop.controller, 1)[0]
        self._period = Period(
            loop, Effort(4 * loop.nstates, scale=state.scale, deadline=state.budget.deadline)
        )
        self._work, self._attempts, self._open, self._wanted = 0.0, 0, 0, False
        self._waiting = list[list[Cells]]()  # a stack for each step
        self._hull, self._inputs = (
            state.cover.settled,
            np.empty(0),
        )  # of the retired cells and their ancestors
        self._extremes = np.full((2, *state.widths.shape), -np.inf)
        self._gains = np.zeros(loop.nstates)  # the steepest that the next state has been in each state

    @classmethod
    def of(cls, state: SearchState) -> Lookahead | None:
        """For the proof of a property over a few steps, in a loop without jumps."""
        loop, goal = state.loop, state.goal
        small = 0 < loop.horizon <= _LONGEST and loop.nstates <= _MOST_STATES and not loop.jumps
        return cls(state) if small and goal.tracker.clauses and goal.bounds_every_run else None

    def is_due(self) -> bool:
        """While the open boxes are many and thin, and the last change left no fewer."""
        state, count = self._state, sum(len(group.boxes) for group in self._state.cover.unsettled)
        spent = self._attempts == _ATTEMPTS and not self._waiting
        if spent or not state.goal.subdivides or self._work > _SHARE * (state.budget.work - self._work):
            return False
        if count != self._open:
            self._wanted, self._open = count > max(self._open, _MANY) and self._open_share() < _THIN, count
        return self._wanted

    def _open_share(self) -> float:
        boxes, whole = self._state.open_boxes(), self._state.loop.initial_set
        sides = whole.upper > whole.lower
        shares = (boxes.upper - boxes.lower)[sides] / (whole.upper - whole.lower)[sides, None]
        return float(shares.prod(axis=0).sum())

    @np.errstate(all="ignore")
    def refine(self) -> None:
        state, until = self._state, self._work + _SLICE
        state.goal.expect(state.job)
        if not self._waiting:
            self._begin()
        while True:
            step, cells = self._next_batch()
            failed = self._take(cells, step)
            if (
                not any(self._waiting)
                or self._work > until
                or state.budget.expired
                or state.budget.room(1) < 1
            ):
                break
        if not any(self._waiting):
            state.narrow(self._hull, self._hull, np.array([True]), np.array([False]), self._inputs)
        elif failed and not self._look(_centres(failed), step).proved.all():
            self._waiting = []  # the cells hold states that no halving will prove, so begin again, finer

    def _begin(self) -> None:
        state, boxes = self._state, self._state.open_boxes()
        lower, upper = boxes.lower.min(axis=1, keepdims=True), boxes.upper.max(axis=1, keepdims=True)
        sets = Zonotopes.of_boxes(lower, upper, np.arange(len(lower)))
        cells = Cells(sets, np.arange(1), state.goal.tracker.start(1))
        self._attempts, self._waiting = (
            self._attempts + 1,
            [[cells]] + [[] for _ in range(state.loop.horizon)],
        )
        self._hull = np.full_like(state.cover.settled, -np.inf)
        self._inputs = np.full((2, state.loop.ninputs, state.loop.horizon), -np.inf)
        start = arrival(cells, state.loop.features, state.goal.tracker, 0)
        self._hull[:, :, 0] = -start.lower[:, 0], start.upper[:, 0]

    def _next_batch(self) -> tuple[int, Cells]:
        """From the last step that has a full batch, which keeps the stacks short; or else from the first."""
        counts = np.array([sum(map(len, stack)) for stack in self._waiting])
        step = int(np.flatnonzero(counts >= _BATCH)[-1] if counts.max() >= _BATCH else np.argmax(counts > 0))
        stack, parts = self._waiting[step], list[Cells]()
        while stack and sum(map(len, parts)) < _BATCH / 2:
            parts.append(stack.pop())
        return step, Cells.joined(parts)

    def _wait(self, cells: Cells, step: int) -> None:
        self._waiting[step] += [cells[part : part + _BATCH] for part in range(0, len(cells), _BATCH)]

    def _take(self, cells: Cells, step: int) -> Cells:
        """Retire, advance or halve each cell. Gives those that did not retire."""
        state, look = self._state, self._look(cells, step)
        for later, found in enumerate(look.arrivals, step + 1):
            self._keep(found, look.proved[found.cells.origins], later)
        first, before = look.arrivals[0], state.widths[:, step, None]
        merit = np.abs(cells.sets.generators / before).max(axis=1)  # for a cell that is lost at once
        going = np.zeros(len(cells), dtype=bool)
        if len(alive := first.cells.origins):
            close, merit[alive] = self._judged(cells[alive], first, look.influence, step)
            going[alive] = close = close & ~look.proved[alive]
            if close.any():
                self._keep(first, close, step + 1)
                moved = first.cells[close]
                self._wait(replace(moved, sets=triangular(moved.sets, self._gains)), step + 1)
        if (stay := ~(look.proved | going)).any():
            halves, parents = halved_along(cells.sets.select(stay), merit[stay].argmax(axis=1))
            self._wait(replace(cells[np.flatnonzero(stay)[parents]], sets=halves), step)
        return cells[~look.proved]

    def _look(self, cells: Cells, step: int) -> _Look:
        state, count = self._state, len(cells)
        loop, tracker, work = state.loop, state.goal.tracker, 0.0
        cells, proved = replace(cells, origins=np.arange(count)), np.ones(count, dtype=bool)
        arrivals, influences = list[Arrival](), list[Influence]()
        for now in range(step, loop.horizon):
            image = self._period.advance(cells.sets, self._phases)
            work += image.work + step_overhead(loop, len(cells), image.strides)
            after = advanced(cells, image, loop.features, tracker, now)
            arrivals.append(after)
            influences.append(image.influence)
            if after.lost is not None:
                proved[cells.origins[after.lost]] = False
            doubted = tracker.doubted(after.cells.progress, now + 1)
            proved[after.cells.origins[doubted]] = False
            if not len(cells := after.cells[~doubted] if doubted.any() else after.cells):
                break
        proved[cells.origins[~(tracker.standing(cells.progress, loop.horizon).score >= 0)]] = False
        self._work += work
        state.budget.spend(work, min(count, state.budget.room(0)))
        state.goal.advance(state.job, count)
        return _Look(proved, arrivals, influences[0])

    def _judged(self, cells: Cells, after: Arrival, influence: Influence, step: int) -> tuple[Mask, Array]:
        """Whether each cell may take the period; and the gain ``(cells, axes)`` from halving each axis."""
        tracker, n, sets = self._state.goal.tracker, len(self._gains), after.cells.sets
        # The runs that part are rare, and spread further than any sample shows.
        seen = self._extremes[:, :, step + 1]
        np.maximum(seen, [-sets.centre.min(axis=1), sets.centre.max(axis=1)], out=seen)
        widths = np.maximum(self._state.widths[:, step + 1], seen.sum(axis=0))[:, None]
        self._gains = np.fmax(self._gains, np.abs(influence.transition / widths).max(axis=(0, 1)))

        own, whole = influence.transition @ cells.sets.generators / widths, sets.generators / widths
        own = np.clip(np.nan_to_num(own), -1e4, 1e4)
        spread, shape = _OF_THE_SPREAD / 2 ** (self._attempts - 1), own @ own.mT
        allowed = _OF_THE_CELL**2 * shape + spread**2 * np.eye(n)
        added = np.einsum("cij,cji->c", np.linalg.inv(allowed), whole @ whole.mT - shape)
        merit = (influence.blame[:, :, :-1] / widths).sum(axis=1)
        # A cell that fails at the next sample must also be narrower, in the quantity that fails.
        if (failing := tracker.doubted(after.cells.progress, step + 1)).any():
            gradients = np.eye(n)[None].repeat(len(cells), axis=0)
            if after.features is not None:
                gradients = np.concatenate([gradients, after.features.jacobian], axis=1)
            weakest = tracker.standing(after.cells.progress, step + 1).clause
            for index in np.unique(weakest[failing]):
                these = np.flatnonzero(failing & (weakest == index))
                row = tracker.clauses[index].binding(after.lower[:, these], after.upper[:, these])[0]
                gradient = gradients[these, row, None]
                errors = np.abs(gradient) @ influence.blame[these, :, :-1]
                merit[these] = (2 * errors + np.abs(gradient @ (own[these] * widths)))[:, 0]
        close = (added < 1) & ~failing & (step + 1 < self._state.loop.horizon)
        return close, np.nan_to_num(merit) + TINY * np.abs(own).max(axis=1)

    def _keep(self, found: Arrival, which: Mask, step: int) -> None:
        """Take in the bounds of some cells that have come to ``step``."""
        horizon, found = self._state.loop.horizon, found.select(which)
        parts = [(self._hull[:, :, step], np.array([-found.lower, found.upper]))]
        if found.between is not None:
            parts.append((self._hull[:, :, horizon + step], found.between))
        if found.inputs is not None:
            parts.append((self._inputs[:, :, step - 1], found.inputs))
        for known, bounds in parts:
            np.maximum(known, bounds.max(axis=2, initial=-np.inf), out=known)


def _centres(cells: Cells) -> Cells:
    points = np.clip(cells.sets.centre, cells.sets.lower, cells.sets.upper)
    return replace(cells, sets=Zonotopes.of_boxes(points, points, np.arange(len(points))))
