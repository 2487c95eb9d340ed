"""The one sweep that a large loop gets: a cell costs too much to have many, or to keep slopes for."""

from __future__ import annotations

import numpy as np

from overtpoly._arrays import LARGE
from overtpoly._search.bisection import hull_of
from overtpoly._search.cover import BoundedBoxes
from overtpoly._search.state import SearchState
from overtpoly._search.sweep import sweep


@np.errstate(all="ignore")
def sweep_undivided(state: SearchState) -> None:
    """Bound the open boxes as they are, and leave none waiting."""
    loop, goal, budget, boxes = state.loop, state.goal, state.budget, state.open_boxes()
    goal.expect(state.job)
    history = sweep(
        loop, boxes.lower, boxes.upper, tracker=goal.tracker, scale=state.scale, deadline=budget.deadline
    )
    goal.advance(state.job, len(boxes))
    budget.spend(history.work, len(boxes))
    hull, inputs = hull_of(
        history, np.ones(len(boxes), dtype=bool), np.ones((loop.horizon + 1, 1), dtype=bool)
    )
    met = history.standing.decided.all() if goal.tracker.clauses else goal.accepts(loop, hull)
    group = BoundedBoxes(boxes, hull, None, history.phases, float(not met), history.fault, inputs=inputs)
    state.cover = state.cover.replaced([], [group], [])
    if history.late:
        state.limits.append(budget.limit())
    elif not met:
        state.limits.append(f"with more than {LARGE} states, the initial set is not split")
