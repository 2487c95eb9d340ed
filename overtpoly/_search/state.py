"""What the ways of refining share."""

from __future__ import annotations

import numpy as np

from overtpoly._arrays import TINY, Array, Mask
from overtpoly._job import Job
from overtpoly._loop.closed_loop import CompiledLoop
from overtpoly._loop.simulation import Runs
from overtpoly._search.boxes import Boxes
from overtpoly._search.budget import Budget
from overtpoly._search.cover import Cover
from overtpoly._search.goal import Goal

# A state that is narrow only for a moment, or only so far, should not draw all the work. So its width is at
# least these shares of its greatest so far, and of the widest state's beside that one's size.
_OF_ITS_WIDEST, _OF_THE_WIDEST = 0.25, 0.02
_OF_THE_LARGEST = 0.1  # is added to each state's size


class SearchState:
    """The cover's hull holds every run at every moment: a refinement changes it in one assignment."""

    def __init__(
        self, loop: CompiledLoop, goal: Goal, budget: Budget, job: Job, samples: Runs, cover: Cover
    ) -> None:
        self.loop, self.goal, self.budget, self.job, self.cover = loop, goal, budget, job, cover
        self.scale, self.widths = sizes(samples, loop.horizon)
        self.limits = list[str]()
        self.has_tail = False
        """Whether some steps were left without bounds because the goal needed none."""
        self.reached = 0
        """The last step to which one pass followed every open run with no doubt."""

    def open_boxes(self) -> Boxes:
        return Boxes.joined([group.boxes for group in self.cover.unsettled])

    def narrow(
        self, hull: Array, proved_hull: Array, proved: Mask, broken: Mask, inputs: Array | float = np.inf
    ) -> Mask:
        """Take in a hull of the open boxes' runs, and verdicts on those boxes. Says which meet the goal."""
        groups, boxes = self.cover.unsettled, self.open_boxes()
        counts = [len(group.boxes) for group in groups]
        if self.goal.tracker.clauses:
            met = np.broadcast_to(proved | broken, len(boxes))
        else:
            met = np.repeat([self.goal.accepts(self.loop, np.minimum(g.hull, hull)) for g in groups], counts)
        self.cover = self.cover.narrowed(hull, np.split(met, np.cumsum(counts)[:-1]), proved_hull, inputs)
        self.goal.close(boxes[met], np.broadcast_to(broken, len(boxes))[met])
        if met.all():  # so whatever stopped the bisection did not limit the result
            self.limits.clear()
        return met


@np.errstate(all="ignore")
def sizes(samples: Runs, horizon: int) -> tuple[Array, Array]:
    """The size ``(n,)`` of each state, and how far apart the runs are, ``(n, horizon + 1)``; never zero."""
    states = samples.states
    size = np.fmax.reduce(np.abs(states), axis=(1, 2))
    scale = size + _OF_THE_LARGEST * size.max() + (TINY if size.any() else 1.0)
    widths = np.nan_to_num(np.fmax.reduce(states, axis=1) - np.fmin.reduce(states, axis=1))
    widths = widths[:, np.minimum(np.arange(horizon + 1), widths.shape[1] - 1)]
    widest = np.maximum.accumulate(widths, axis=1)
    floor = _OF_THE_WIDEST * (widest / scale[:, None]).max(axis=0) + 1e-9
    return scale, np.maximum(np.maximum(widths, _OF_ITS_WIDEST * widest), floor * scale[:, None])
