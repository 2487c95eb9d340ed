"""How many steps a search for all time needs, and whether its open boxes have shown that to be wrong."""

from __future__ import annotations

import numpy as np

from overtpoly._search.boxes import Boxes
from overtpoly._search.budget import Budget
from overtpoly._search.cover import Cover
from overtpoly._verification.forever.induction import Induction, Survey
from overtpoly._verification.sorting import is_disturbed

MOST_STEPS = 100_000
"""Of one search."""

_SPARE_SHARE, _SPARE_STEPS = 0.3, 6  # a cell comes home later than a run does
_FIRST_LOOK, _LOOK_GROWTH = 1e7, 3  # in work
_POINTS = 48


def steps_for(induction: Induction, surveys: list[Survey], share: float) -> int:
    """Enough steps for cells round this ``share`` of the runs that came home, and of those that failed."""
    ends, homes = np.hstack([[survey.ends, survey.home] for survey in surveys])
    fates = [ends[np.isfinite(ends) & side] for side in (ends == homes, ends < homes)]
    steps = max((float(np.quantile(fate, share)) for fate in fates if len(fate)), default=0.0)
    if is_disturbed(induction.loop):  # a lucky run comes home long before all its siblings
        steps += max((trap.steps for trap in induction.keeping.traps), default=steps)
    return max(min(int((1 + _SPARE_SHARE) * steps) + _SPARE_STEPS, MOST_STEPS), induction.loop.horizon)


class Watch:
    """Surveys runs from the open boxes of a search, each time that its work has grown."""

    def __init__(self, induction: Induction, steps: int, share: float) -> None:
        self.induction, self.steps, self._share = induction, steps, share
        self.surveys = list[Survey]()
        self.short = self.strayed = self.found = False
        """Whether those runs needed more steps; whether one did not come home; whether they led to traps."""
        self._next = max(_FIRST_LOOK, induction.allowance.budget.work / _LOOK_GROWTH)

    @property
    def outdated(self) -> bool:
        return self.short or self.strayed or self.found

    def look(self, budget: Budget, cover: Cover) -> None:
        induction = self.induction
        if budget.work < self._next or not cover.unsettled:
            return
        self._next = _LOOK_GROWTH * budget.work
        boxes = Boxes.joined([group.boxes for group in cover.unsettled])
        traps = len(induction.keeping.traps)
        start = induction.allowance.starts(induction.loop, boxes.lower, boxes.upper, _POINTS)
        self.surveys = induction.survey(start)
        self.short = steps_for(induction, self.surveys, self._share) > (1 + _SPARE_SHARE / 2) * self.steps
        self.strayed = bool(np.isinf(self.surveys[0].home).any())
        self.found = len(induction.keeping.traps) > traps
