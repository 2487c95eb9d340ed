"""When the next subdivision is due, and how fine it should be."""

from __future__ import annotations

import math

from overtpoly._search.subdivision import Subdivision

_FIRST_TOLERANCE, _LEAST_TOLERANCE = 0.03, 1e-9
_FIRST_WORK = 8  # times the first sweep's
_LEAST_WORK = 2e6
_GROWTH = 4  # of the work, from one pass to the next
_WARM_UP = 2e7  # the work that bisection gets first, unless it is losing bounds or meeting jumps
_NOTABLE = 0.1  # of the way to the goal: a pass that gains less has got no further
_PATIENCE = 2  # passes in a row that get no further, when there is nothing else to try
_LEAST_RATIO, _MOST_RATIO = 1 / 8, 16


class Schedule:
    """Shares the work between bisection and subdivision, in favour of the one that is ahead."""

    def __init__(self) -> None:
        self.tolerance, self._allowance = _FIRST_TOLERANCE, 0.0
        self.work = 0.0
        """Of all the passes so far."""
        self._ratio = 1.0  # of bisection's work to subdivision's
        self._reached, self._excess, self._idle = -1, math.inf, 0

    @property
    def hopeful(self) -> bool:
        return self._idle < _PATIENCE and self.tolerance > _LEAST_TOLERANCE

    def is_due(self, bisection: float, first_sweep: float, *, troubled: bool) -> bool:
        """Given the work that bisection has had."""
        self._allowance = self._allowance or max(_FIRST_WORK * first_sweep, _LEAST_WORK)
        return (troubled or bisection > _WARM_UP) and self._ratio * (
            self.work + self._allowance / 2
        ) <= bisection

    def allowance(self, left: float) -> float:
        """The work for the next pass. It takes most of what is ``left`` if no finer one could follow."""
        if self._allowance * (1 + _GROWTH) * (1 + self._ratio) < left:
            return self._allowance
        return 0.9 * left / (1 + min(self._ratio, 4) / 4)

    def learn(
        self, done: Subdivision, horizon: int, excess: float | None, before: float | None, closed: float
    ) -> None:
        """From a pass, the distance from the goal by it and before it, and the share that it closed."""
        self.work += done.work
        further = done.reached - self._reached > _NOTABLE * (horizon - self._reached)
        closer = excess is not None and excess < (1 - _NOTABLE) * self._excess
        improved = closer or further or closed > _NOTABLE
        self._idle = 0 if improved else self._idle + 1
        if excess is not None and before is not None and math.isfinite(min(excess, before)):
            self._ratio *= 0.5 if excess < before else 3
        else:
            self._ratio *= 0.7 if improved else 2
        self._ratio = min(max(self._ratio, _LEAST_RATIO), _MOST_RATIO)
        self._reached = max(self._reached, done.reached)
        self._excess = min(self._excess, math.inf if excess is None else excess)
        if done.full_steps:
            self.tolerance, self._allowance = self.tolerance / 1.5, _GROWTH * self._allowance
        else:
            self.tolerance /= 4 if done.work < self._allowance / 8 else 2.5
            self._allowance = max(self._allowance, 2 * _GROWTH * done.work)
