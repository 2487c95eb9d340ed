"""Accurate numerical integration of a batch of runs. It simulates; it proves nothing."""

from __future__ import annotations

import time
from dataclasses import dataclass

import numpy as np

from overtpoly._arrays import EPS, Array, Indices, Mask
from overtpoly._graph.graph import Graph
from overtpoly._loop.resolution import watch
from overtpoly._loop.steppers import ORDER, Field, Step, explicit_step, implicit_step

_RELATIVE_TOLERANCE, _ABSOLUTE_TOLERANCE = 1e-11, 1e-13  # of each state, and of a run's largest
_LEAST_SIZE = 1e-6  # taken for a run whose states are all smaller
_MOST_ATTEMPTS = 30_000  # in one period
_SHORTEST = 8 * EPS  # of a period: a run that needs a shorter step escapes, or leaves the plant's domain
_SAFETY, _LEAST_FACTOR, _GREATEST_FACTOR = 0.9, 0.2, 10.0  # from one step's length to the next
_STIFF_STEPS = 4  # a run goes over to implicit steps after so many that a fast mode held back
_WORTH_SWITCHING = 10  # steps in a period, below which explicit ones are cheaper all the same
_MOST_DETAILS = 2_000_000  # numbers kept


@dataclass(frozen=True)
class Details:
    """Points of runs that moved too fast for evenly spaced points to show what they did."""

    run: Indices
    position: Array  # when, in periods
    states: Array  # (n, points)


class Integrator:
    """Follows ``x' = plant(x, u) + w`` period by period. Each run takes its own steps."""

    def __init__(self, plant: Graph, period: float, density: int, runs: int, deadline: float | None) -> None:
        self._plant, self._period, self._deadline = plant, period, deadline
        self._watch, self._grid = watch(plant), np.linspace(0, period, density + 1)[1:]
        self._wish = np.full(runs, period)  # the length that accuracy allows
        self._stiffness = np.zeros(runs, dtype=np.intp)
        self._details: list[tuple[Indices, Array, Array]] = []
        self._room = _MOST_DETAILS if density > 1 else 0
        self.steps = self.attempts = 0  # of all the runs together, and of the batch

    def details(self, earlier: Details | None) -> Details | None:
        """Those of the periods that were followed, after some ``earlier`` ones."""
        if not self._details:
            return earlier
        parts = [(earlier.run, earlier.position, earlier.states)] if earlier else []
        return Details(*(np.concatenate(part, axis=-1) for part in zip(*parts, *self._details, strict=True)))

    def advance(self, index: int, start: Array, inputs: Array, pushes: Array) -> Array:
        """The period ``index`` from ``start``, ``(n, runs)``, as ``(density, n, runs)``.

        The points are equally spaced, and the last is at its end. A run that is undefined, escapes or cannot
        be followed is NaN throughout. Raises TimeoutError at the deadline.
        """
        self._index, self._field, self._x = index, Field(self._plant, inputs, pushes), start.copy()
        self._rate, self._tape = self._field(start)
        self._faint = _ABSOLUTE_TOLERANCE * np.maximum(np.abs(start).max(axis=0), _LEAST_SIZE)
        self._time, self._cap = np.zeros(start.shape[1]), np.full(start.shape[1], np.inf)
        self._values = np.empty((len(self._grid), *start.shape))
        going = np.flatnonzero(np.isfinite(self._rate + start).all(axis=0))
        for _ in range(_MOST_ATTEMPTS):
            if not len(going):
                break
            if self._deadline is not None and time.time() > self._deadline:
                raise TimeoutError
            stiff = self._stiffness[going] >= _STIFF_STEPS
            for runs, implicit in (going[~stiff], False), (going[stiff], True):
                if len(runs):
                    self._attempt(runs, implicit)
            going = going[(self._time[going] < self._period) & (self._wish[going] > _SHORTEST * self._period)]
        self._values[-1] = self._x
        self._values[:, :, self._time < self._period] = np.nan
        return self._values

    def _attempt(self, runs: Indices, implicit: bool) -> None:
        self.steps, self.attempts = self.steps + len(runs), self.attempts + 1
        x, now, wish = self._x[:, runs], self._time[runs], self._wish[runs]
        h = np.minimum(np.minimum(wish, self._cap[runs]), self._period - now)
        field = Field(self._plant, self._field.inputs[:, runs], self._field.pushes[:, runs])
        tolerance = self._faint[runs] + _RELATIVE_TOLERANCE * np.abs(x)
        step = (implicit_step if implicit else explicit_step)(field, x, self._rate[:, runs], h, tolerance)
        defined = np.isfinite(step.error + step.rate.sum(axis=0))
        share, at_kink = self._resolved(runs, step, h)
        good = defined & (step.error <= 1) & (share >= 1)

        factor = np.clip(_SAFETY * step.error ** (-1 / ORDER), _LEAST_FACTOR, _GREATEST_FACTOR)
        longest = h * np.where(defined, factor, _LEAST_FACTOR)
        # A step that was cut short, at a kink or at the period's end, says little against a long one.
        longest = np.where(good & (h < wish), np.maximum(longest, 0.5 * wish), longest)
        longest = np.where(share < 1, np.where(at_kink, wish, share * h), longest)
        self._wish[runs] = np.minimum(longest, self._period)
        self._cap[runs] = np.where(at_kink, np.maximum(share * h, _SHORTEST * self._period), np.inf)
        held_back = step.stiff & (implicit | (h * _WORTH_SWITCHING < self._period))
        count = self._stiffness[runs]
        self._stiffness[runs] = np.where(good, np.clip(count + 2 * held_back - 1, 0, 2 * _STIFF_STEPS), count)
        if good.any():
            self._accept(runs, good, step, h, np.where(h >= self._period - now, self._period, now + h))
        if not defined.all():
            self._settle(runs[~defined])

    def _resolved(self, runs: Indices, step: Step, h: Array) -> tuple[Array, Mask]:
        """The share of each step that can hide no bump, and whether it ends at a kink."""
        if not len(self._watch.entries):
            return np.ones(len(runs)), np.zeros(len(runs), dtype=bool)
        first = self._tape[:, runs]
        values = np.array([tape[self._watch.entries] for tape in (first, *step.tapes)])
        share, at_kink = self._watch.share(values, step.instants, first, self._faint[runs])
        long = h > 8 * _SHORTEST * self._period
        return np.where(long, share, 1.0), at_kink & long

    def _accept(self, runs: Indices, good: Mask, step: Step, h: Array, later: Array) -> None:
        now, grid, kept = self._time[runs], self._grid[:-1, None], runs[good]
        points, which = np.nonzero((grid > now) & (grid <= later) & good)
        if len(points):
            first = points[0]
            states = step.between(((grid[first : points[-1] + 1] - now) / h)[:, None])
            self._values[points, :, runs[which]] = states[points - first, :, which]
        self._time[kept], self._x[:, kept] = later[good], step.end[:, good]
        self._rate[:, kept], self._tape[:, kept] = step.rate[:, good], step.tapes[-1][:, good]
        fast = good & (2 * h < self._grid[0]) & (later < self._period)
        if self._room > 0 and fast.any():
            self._details.append((runs[fast], self._index + later[fast] / self._period, step.end[:, fast]))
            self._room -= self._details[-1][2].size

    def _settle(self, runs: Indices) -> None:
        """Steps that overshoot the edge of a domain never reach it, as a tank that runs empty must."""
        x = self._x[:, runs]
        x[np.abs(x) < self._faint[runs]] = 0.0
        rate, tape = Field(self._plant, self._field.inputs[:, runs], self._field.pushes[:, runs])(x)
        defined = np.isfinite(rate).all(axis=0)
        runs = runs[defined]
        self._x[:, runs], self._rate[:, runs] = x[:, defined], rate[:, defined]
        self._tape[:, runs] = tape[:, defined]
