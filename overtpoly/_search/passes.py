"""Subdivisions of the open boxes' runs, each finer than the last, and their share of the work."""

from __future__ import annotations

import math
import time
from dataclasses import replace

import numpy as np

from overtpoly._arrays import TINY, Array
from overtpoly._search.rounds import Rounds
from overtpoly._search.state import SearchState
from overtpoly._search.subdivision import Plan, Subdivision
from overtpoly._search.tracker import Tracker

_LOOSEST, _TIGHTEST = 0.03, 1e-9  # tolerances
_FIRST_ERRORS = 1.0  # of all the steps of the first pass together, in widths
_FIRST_WORK, _LEAST_WORK = 8, 2e6  # times the first sweep's, and in tape entries
_LEAST_CELLS = 64  # even the roughest pass may take about so many
_GROWTH = 4  # of the work, from one pass to the next
_FINER = 1.5, 12  # the least and the most by which the tolerance falls
_WARM_UP = 2e7  # the work that bisection gets first, unless it is losing bounds or meeting jumps
_NOTABLE = 0.1  # of the way to the goal: a pass that gains less has got no further
_CATCHING_UP = 0.5  # nor has one that is behind bisection, with more than this share of the last one's excess
_PATIENCE = 2  # passes in a row that get no further, when there is nothing else to try
_RATIOS = 1 / 10, 30  # the least and the most work for bisection, beside that for passes
# What that ratio is multiplied by, after such a pass. One that is far behind counts for that much more.
_AHEAD, _BEHIND, _ADVANCING, _STALLED = 1 / 3, 3, 0.6, 3
_MOST_OPEN_SHARE, _MOST_STARTS = 0.3, 20_000  # past either, a pass starts from the boxes' hull
_OF_WHAT_IS_LEFT = 0.9
_LAST_BUT_ONE = (
    2.5  # a pass that is ahead takes all that is left, if that is less than this many times its own
)
_TAILS = (0.1, 5e6), (0.01, 2.5e7)  # tolerances and work, for the steps after the verdict
_MERGED = "the frontier filled its share of memory, so cells were merged"


class Passes:
    """The work is shared with bisection, in favour of the one that is ahead."""

    def __init__(self, state: SearchState, rounds: Rounds) -> None:
        self._state, self._rounds, self._started = state, rounds, time.time()
        self._demand: Array | None = None
        self._rate, self._last = 0.0, 0.0  # the last pass's work in a second, and on its cells alone
        self._tolerance = min(_LOOSEST, _FIRST_ERRORS / max(state.loop.horizon, 1))
        self._allowance, self._work, self._ratio = 0.0, 0.0, 1.0
        self._reached, self._excess, self._idle = -1, math.inf, 0

    @property
    def possible(self) -> bool:
        state, rounds = self._state, self._rounds
        # Merging can hold a chaotic run, which one set loses. It cannot hold one that escapes.
        stuck = 0 <= self._reached < rounds.lone_loss
        hopeful = self._idle < _PATIENCE and self._tolerance > _TIGHTEST and not stuck
        return (
            state.goal.subdivides
            and state.loop.horizon > 0
            and not rounds.at_real_edge
            and (rounds.possible or hopeful)
        )

    @property
    def ahead(self) -> bool:
        """Whether they have given better bounds than bisection."""
        return self._ratio < _ADVANCING and math.isfinite(self._excess)

    @property
    def due(self) -> bool:
        rounds = self._rounds
        troubled = (rounds.losing or self._state.loop.jumps) and rounds.count > 1
        turn = self._ratio * (self._work + self._planned() / 2) <= rounds.work
        return turn and (troubled or rounds.work > _WARM_UP) and self._state.budget.room(0) >= _LEAST_CELLS

    def refine(self) -> None:
        state, boxes = self._state, self._state.open_boxes()
        loop, goal, budget = state.loop, state.goal, state.budget
        lower, upper = boxes.lower.min(axis=1, keepdims=True), boxes.upper.max(axis=1, keepdims=True)
        shares = np.where(upper > lower, (boxes.upper - boxes.lower) / (upper - lower + TINY), 1.0).prod(
            axis=0
        )
        sparse = loop.shape or shares.sum() < _MOST_OPEN_SHARE
        if not goal.bounds_every_run or (sparse and len(boxes) <= _MOST_STARTS):
            lower, upper = boxes.lower, boxes.upper
        done, started = Subdivision(loop, goal.tracker, self._plan()), time.time()
        goal.expect(state.job)
        done.run(lower, upper, lambda count: goal.advance(state.job, count))
        self._rate = done.work / max(time.time() - started, 1e-3)

        before, shapes = goal.excess(state.cover.hull), state.cover.shapes
        excess = goal.excess(np.maximum(state.cover.settled, done.hull))
        met = state.narrow(done.hull, done.proved_hull, done.proved, done.broken, done.inputs)
        if shapes is not None and (
            met.all() or (excess is not None and before is not None and excess < before)
        ):
            state.cover = replace(state.cover, shapes=None, picture=(*shapes, done.shapes))
        budget.spend(done.work, min(-(-done.advances // loop.horizon), budget.room(0)))
        state.has_tail, state.reached = state.has_tail or done.has_tail, max(state.reached, done.reached)
        if done.out_of_memory and _MERGED not in state.limits:
            state.limits.append(_MERGED)
        self._learn(done, excess, before, float(shares[met].sum() / (shares.sum() + TINY)))

    def _planned(self) -> float:
        return self._allowance or max(_FIRST_WORK * self._rounds.first_work, _LEAST_WORK)

    def _plan(self) -> Plan:
        state, budget, work = self._state, self._state.budget, self._planned()
        in_time = budget.seconds_left * (self._rate or budget.work / max(time.time() - self._started, 1e-3))
        left = _OF_WHAT_IS_LEFT * min(
            budget.room(0) * budget.work / budget.cells, budget.most_work - budget.work, in_time
        )
        work = left if self.ahead and left < _LAST_BUT_ONE * work else min(work, left)
        if self._work:  # the cells that a tolerance needs are about inversely proportional to it
            self._tolerance /= float(np.clip(work / self._last, *_FINER))
        # The work goes to the steps at which the last pass failed.
        span = state.loop.horizon if self._reached < 0 else 2 * self._reached
        retire = not state.goal.bounds_every_run
        return Plan(
            self._tolerance,
            work,
            state.widths,
            state.scale,
            budget.deadline,
            left,
            span,
            retire,
            self._demand,
        )

    def _learn(self, done: Subdivision, excess: float | None, before: float | None, met: float) -> None:
        """From a pass, the distance from the goal by it and before it, and the share that it closed."""
        further = done.reached - self._reached > _NOTABLE * (self._state.loop.horizon - self._reached)
        improved = (
            further or met > _NOTABLE or (excess is not None and excess < (1 - _NOTABLE) * self._excess)
        )
        factor = _ADVANCING if improved else _STALLED
        if excess is not None and before is not None and math.isfinite(min(excess, before)):
            factor = _AHEAD if excess < before else _BEHIND * np.sqrt(excess / max(before, TINY))
            improved &= excess < max(before, _CATCHING_UP * self._excess)
        self._ratio, self._idle = (
            float(np.clip(self._ratio * factor, *_RATIOS)),
            0 if improved else self._idle + 1,
        )
        self._reached = max(self._reached, done.reached)
        self._excess = min(self._excess, math.inf if excess is None else excess)

        self._work, self._allowance = self._work + done.work, _GROWTH * max(done.work, self._planned() / 2)
        self._demand = done.demand if done.demand.all() else None
        self._last = math.inf if done.loosened else max(done.work - done.overhead, 1.0)


def tail_hull(state: SearchState, first: int, lower: Array, upper: Array) -> Array:
    """Follow the runs on, loosely, from a box that holds them all at the step ``first``."""
    loop, hull = state.loop, np.full_like(state.cover.settled, np.inf)
    widths = state.scale[:, None].repeat(loop.horizon + 1, axis=1)
    for tolerance, work in _TAILS:
        tail = Subdivision(
            loop, Tracker(), Plan(tolerance, work, widths, state.scale, state.budget.deadline), first
        )
        tail.run(lower[:, None], upper[:, None], lambda count: None)
        hull = np.minimum(hull, tail.hull)
        if tail.reached == loop.horizon:
            break
    return hull
