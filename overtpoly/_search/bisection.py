"""The unit of work of bisection: sweep a batch of boxes, ask the goal which are done, plan the others."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from overtpoly._arrays import TINY, Array, Indices, Mask
from overtpoly._loop.closed_loop import CompiledLoop
from overtpoly._search.boxes import Boxes
from overtpoly._search.cover import ABSENT, BoundedBoxes
from overtpoly._search.goal import Goal
from overtpoly._search.history import History, Objectives
from overtpoly._search.sweep import sweep
from overtpoly._step.folding import Phases
from overtpoly._step.paving import tiles_at

HIGHEST_LEVEL = 3
"""Of effort, as a sweep takes it."""

_LARGE_ERROR = 0.2  # of a state's size
_NARROWEST = 1e-9, 1e-14  # a side is not halved below these shares of the initial set's, or of its own ends
_GAIN_PER_BLAME = 2  # halving a side takes about half the error that it causes off each end of the bound
# Halving must promise these shares of the error and of the deficit, or the level is raised instead.
_ERROR_WORTH_HALVING, _DEFICIT_WORTH_HALVING = 0.03, 0.1
_DEFICIT_AT_LAST_RESORT = 0.002  # the same, when there is no higher level
_ERROR_BEFORE_PAVING = (
    0.25  # paving multiplies a cell's cost, so it waits until the sides cause less than this
)
_SPREAD_PER_ERROR = (
    4  # growth is put down to the disturbance if that spreads runs this much further than errors
)
_WIDTH_AT_A_JUMP = 1.5  # the merit of the widest side, over the greatest that slopes show
_PAVING_PER_LEVEL = 4  # a level allows eight times the tiles, and seldom needs them all


@dataclass(frozen=True)
class Task:
    loop: CompiledLoop
    goal: Goal
    boxes: Boxes
    phases: Phases
    known: Array  # a hull of all their runs
    scale: Array
    widths: Array | None
    deadline: float | None
    keep_shapes: bool


@dataclass(frozen=True)
class BatchResult:
    closed: list[BoundedBoxes]  # done, or beyond help
    open: list[BoundedBoxes]
    met: Boxes  # those that meet the goal, though they may have no bounds at later steps
    broken: Mask  # which of those break the property
    evidence: Any
    work: float
    lost: bool  # whether some box has no bounds at the end of the horizon
    at_domain_edge: int  # the boxes lost to a function's domain while their errors were still small
    has_tail: bool


@np.errstate(all="ignore")
def bound_batch(task: Task) -> BatchResult:
    """Runs in a worker."""
    loop, boxes, goal = task.loop, task.boxes, task.goal
    level = int(boxes.level.max())
    history = sweep(
        loop,
        boxes.lower,
        boxes.upper,
        tracker=goal.tracker,
        retire=not goal.bounds_every_run,
        level=level,
        until=boxes.until,
        phases=task.phases,
        scale=task.scale,
        widths=None if level else task.widths,
        deadline=task.deadline,
    )
    if goal.bounds_every_run:  # else what is known leaves out the runs that had retired
        history.narrow(task.known)
    assessment = goal.assess(loop, history)
    unmet, lost = assessment.urgency > 0, (history.lost <= loop.horizon) | history.faulty
    lost &= (history.upper == np.inf).any(axis=(0, 1)) if goal.bounds_every_run else unmet
    pending = unmet | lost
    objectives, diverged = _before_divergence(history, assessment.objectives, task.scale)
    merit = np.zeros_like(boxes.lower)
    if pending.any():
        merit = _merit(task, history, objectives, assessment.deficit, lost | diverged | history.branched)
    splitting = np.any(merit > 0, axis=0)
    going = pending & (splitting | (level < HIGHEST_LEVEL))
    until = np.where(lost, boxes.until, np.minimum(assessment.until, boxes.until))
    planned = replace(boxes, merit=merit, level=np.where(splitting, boxes.level, level), until=until)

    paving = history.paving / len(boxes)
    if (going & ~splitting).any():
        paving = _PAVING_PER_LEVEL * paving if level else tiles_at(loop, 1) * history.work / len(boxes)

    def bounded(mask: Mask, after: Indices, upto: Indices, urgency: Array) -> list[BoundedBoxes]:
        """The boxes in ``mask``, standing for the steps later than ``after`` and no later than ``upto``."""
        if not mask.any():
            return []
        steps = np.arange(loop.horizon + 1)[:, None]
        covered = (steps > after[mask]) & (steps <= upto[mask])
        (hull, inputs), shapes = hull_of(history, mask, covered), None
        if task.keep_shapes:
            shapes = history.shapes.compress(mask, axis=1)
            shapes[~covered] = ABSENT
        fault = history.fault if (history.faulty & lost)[mask].any() else None
        most = float(urgency[mask].max())
        return [BoundedBoxes(planned[mask], hull, shapes, history.phases, most, fault, paving, inputs)]

    # A box that goes on is done with its steps after `until`.
    start, calm = np.full(len(boxes), -1), np.zeros(len(boxes))
    done = ~pending | (going & (until < boxes.until))
    closed = bounded(done, np.where(going, until, start), boxes.until, calm)
    closed += bounded(pending & ~going, start, boxes.until, assessment.urgency)
    return BatchResult(
        closed,
        bounded(going, start, until, assessment.urgency),
        boxes[~unmet],
        history.standing.broken[~unmet],
        assessment.evidence,
        float(history.work + history.paving),
        bool(lost.any()),
        int(np.count_nonzero(history.faulty & ~diverged)),
        history.has_tail,
    )


def hull_of(history: History, boxes: Mask, covered: Mask) -> tuple[Array, Array]:
    """The hull of some boxes at the steps that each has ``covered``, and the bounds on their control."""
    inputs = np.array([-history.input_lower[:, :, boxes], history.input_upper[:, :, boxes]])
    inputs = inputs.max(axis=3, where=covered[1:], initial=-np.inf)
    covered = np.concatenate([covered, covered[1 : 1 + history.between_lower.shape[1]]])
    sides = (history.lower, history.between_lower), (history.upper, history.between_upper)
    lower, upper = (np.concatenate([part[:, :, boxes] for part in side], axis=1) for side in sides)
    return np.stack([-lower, upper]).max(axis=3, where=covered, initial=-np.inf), inputs


def _before_divergence(history: History, objectives: Objectives, scale: Array) -> tuple[Objectives, Mask]:
    """Slopes mean little once errors are large, so look instead at the state whose error grew large first.

    The same is done for a box that has no objective, which a negative step marks.
    """
    n, box = len(scale), objectives.box
    growth = np.minimum(np.nan_to_num(history.shapes[..., -1] / scale), _LARGE_ERROR)
    growth = growth.transpose(1, 0, 2).reshape(len(box), -1)
    first = growth.argmax(axis=1)
    aimless = objectives.step < 0
    diverged = (growth[box, first] >= _LARGE_ERROR) & (aimless | (first // n <= objectives.step))
    if diverged.any() and tiles_at(history.loop, 1):  # what a disturbance spreads is no error
        cause = history.sensitivity(Objectives(box, first // n, first % n, objectives.sign))
        diverged &= ~(cause.pushes > _SPREAD_PER_ERROR * cause.error)
    instead = aimless | diverged | (history.lost <= objectives.step)
    step, row = np.where(instead, first // n, objectives.step), np.where(instead, first % n, objectives.row)
    return Objectives(box, step, row, objectives.sign), diverged


def _merit(task: Task, history: History, objectives: Objectives, deficit: Array, wild: Mask) -> Array:
    """The gain from halving each side; all zero for a box that a higher level is likelier to help."""
    boxes, whole = task.boxes, task.loop.initial_set
    width = boxes.upper - boxes.lower
    share = width / (whole.upper - whole.lower + TINY)[:, None]
    divisible = (share > _NARROWEST[0]) & (width > _NARROWEST[1] * np.abs(boxes.upper))
    divisible[task.loop.noise] &= task.goal.splits_noise

    sensitivity = history.sensitivity(objectives)
    merit = _GAIN_PER_BLAME * sensitivity.blame
    extent = np.abs(sensitivity.start) * width
    # The corners of a box that lies across the edge of the initial set are not all starts.
    across = ~shape.sides(boxes.lower, boxes.upper)[0] if (shape := task.loop.shape) else False
    if task.goal.narrows or shape:
        unexplained = np.clip(deficit - 2 * sensitivity.error, 0, extent.sum(axis=0))
        unexplained *= task.goal.narrows | across
        merit += np.where(wild, 0.0, extent * unexplained / (extent.sum(axis=0) + TINY))
    # No slope shows a jump, or that edge; so such boxes are also halved for width alone.
    merit += (
        (history.branched | across)
        * share
        * (_WIDTH_AT_A_JUMP * merit.max(axis=0) / (share.max(axis=0) + TINY))
    )
    merit = np.where(history.faulty & history.fault_blame.any(axis=0), history.fault_blame, merit)
    merit = np.nan_to_num(merit) * divisible
    gain = merit.sum(axis=0)
    # Errors that the sides do not cause come from disturbances or from rounding, and outlive any splitting.
    deepest = boxes.level.max() >= HIGHEST_LEVEL
    pushed = sensitivity.pushes > extent.sum(axis=0)
    needed = np.where(deepest & ~pushed, _DEFICIT_AT_LAST_RESORT, _DEFICIT_WORTH_HALVING) * deficit
    promising = gain > np.maximum(_ERROR_WORTH_HALVING * sensitivity.error, needed)
    worth_paving = pushed & (gain < _ERROR_BEFORE_PAVING * sensitivity.error) & (not deepest)
    return np.where(wild & ~(gain > 0), share * divisible, merit) * ((promising | wild) & ~worth_paving)
