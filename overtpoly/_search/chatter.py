"""Following a loop that chatters across one guard, with a single cell that never branches."""

from __future__ import annotations

import numpy as np

from overtpoly._arrays import Array, middle
from overtpoly._loop.simulation import Runs
from overtpoly._search.cells import Cells, arrival
from overtpoly._search.state import SearchState
from overtpoly._search.sweep import is_long_tail
from overtpoly._sets.zonotopes import Zonotopes
from overtpoly._step.relay import Relay, relay_of
from overtpoly._step.sliding import slide

_CROSSINGS = 6  # of the average run; with fewer, the branches stay few enough to follow
_FIRST_TILES = 256, 2048  # the least and the most, for each step of the first pass
_TILES_SHARE = 0.6  # of the budget, for those
_MORE_TILES, _MOST_TILES = 3, 20_000
_ORDER = 100  # generators for each state, since the errors of a slow mode fade over hundreds of steps
_LOST = 1e6  # times the size of a state: a set this large will not come back


class Chatter:
    """The passes over a relay. Each has more tiles than the last, while that gains anything."""

    def __init__(self, state: SearchState, relay: Relay) -> None:
        self._state, self._relay, self._tiles, self._reached = state, relay, 0, -1
        self._work, self._hopeful = 0.0, True

    @classmethod
    def of(cls, state: SearchState, samples: Runs) -> Chatter | None:
        """For a loop that is a relay, and whose sampled runs cross its guard again and again."""
        loop = state.loop
        if loop.horizon <= _CROSSINGS or (relay := relay_of(loop)) is None:
            return None
        states = samples.reached().states
        guard = relay.guard.evaluate(states.reshape(loop.nstates, -1)).reshape(states.shape[1:])
        crossings = np.sum(np.abs(np.diff(np.sign(guard), axis=1)) > 0, axis=1)
        return cls(state, relay) if crossings.mean() >= _CROSSINGS else None

    @property
    def due(self) -> bool:
        """After the first pass, the other ways of refining get as much work as the passes had."""
        return self._hopeful and self._state.budget.work >= 2 * self._work

    def refine(self) -> None:
        state = self._state
        state.goal.expect(state.job)
        hull, proved = self._follow()
        state.goal.advance(state.job, 1)
        state.narrow(hull, hull, np.array([proved]), np.array([False]))
        state.has_tail |= proved and self._reached < state.loop.horizon and state.goal.bounds_every_run
        state.reached = max(state.reached, self._reached)

    @np.errstate(all="ignore")
    def _follow(self) -> tuple[Array, bool]:
        """One pass from around the open boxes: the hull, and whether there is a property and it is proved."""
        loop, budget, scale, boxes = (
            self._state.loop,
            self._state.budget,
            self._state.scale,
            self._state.open_boxes(),
        )
        tracker, retire, n = self._state.goal.tracker, not self._state.goal.bounds_every_run, loop.nstates
        lower, upper = boxes.lower.min(axis=1, keepdims=True), boxes.upper.max(axis=1, keepdims=True)
        affordable = _TILES_SHARE * (budget.most_work - budget.work) / (loop.horizon * self._relay.guard.cost)
        self._tiles = self._tiles or int(np.clip(affordable, *_FIRST_TILES))
        hull = np.full((2, loop.monitor.graph.noutputs, loop.horizon + 1), np.inf)
        noise = middle(loop.disturbance.lower[:, None], loop.disturbance.upper[:, None])
        push = loop.gain * noise[0], loop.gain * noise[1]
        cells = Cells(Zonotopes.of_boxes(lower, upper, np.arange(n)), np.arange(1), tracker.start(1))
        work, reached, proved, paved = 0.0, 0, False, False
        for step in range(loop.horizon + 1):
            found = arrival(cells, loop.features, tracker, step)
            hull[:, :, step] = -found.lower[:, 0], found.upper[:, 0]
            if tracker.doubted(cells.progress, step)[0]:
                break
            reached, decided = step, tracker.decided(cells.progress, step)[0] and bool(tracker.clauses)
            if decided:
                proved = bool(tracker.standing(cells.progress, step).score[0] >= 0)
            if proved and retire:
                hull[:, :, step + 1 :] = -np.inf
                break
            if step == loop.horizon or (decided and is_long_tail(step, loop.horizon)):
                break
            if budget.work + work > budget.most_work or budget.expired:
                break
            slid = slide(self._relay, cells.sets, tiles=self._tiles, order=_ORDER * n, push=push)
            work, paved = work + slid.work, paved or slid.paved
            if not (np.abs(slid.sets.centre) + slid.sets.radius < _LOST * scale[:, None]).all():
                break
            cells = Cells(slid.sets, cells.origins, cells.progress)
        self._tiles *= _MORE_TILES
        self._hopeful = paved and self._reached < reached < loop.horizon and self._tiles <= _MOST_TILES
        self._reached, self._work = reached, self._work + work
        budget.spend(work, 1)
        return hull, proved
