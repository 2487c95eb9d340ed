"""The unit of work of a search: sweep a batch of cells, ask the goal which are done, and plan the others."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from overtpoly._arrays import TINY, Array, Indices, Mask
from overtpoly._loop.closed_loop import CompiledLoop
from overtpoly._search.cells import Cells
from overtpoly._search.record import Objectives, Record
from overtpoly._search.sweep import sweep
from overtpoly._step.folding import Phases
from overtpoly._step.paving import tiles_at

ABSENT = np.inf
"""Fills the shape of a cell at the steps that it does not stand for."""

HIGHEST_LEVEL = 3
"""Of effort, as a sweep takes it."""

_LARGE_ERROR = 0.2  # of a state's size
_CALLS = 12_000  # the fixed cost of one step of one batch, in tape entries


@dataclass(frozen=True)
class Finding:
    """A goal's view of a batch. Arrays have one entry for each cell."""

    urgency: Array  # positive for a cell that does not meet the goal; the greatest is refined first
    objectives: Objectives  # the bound that most needs to improve
    deficit: Array  # by how much
    until: Indices  # the last step whose bounds are not good enough
    evidence: Any  # what real runs showed; it is passed to Goal.absorb


class Goal(ABC):
    """What a search refines for. Copies of it are sent to workers."""

    narrows = False
    """Whether a cell can meet the goal by being narrower, and not only by having smaller errors."""

    finished = False
    """Set when no more refinement is wanted."""

    @abstractmethod
    def examine(self, loop: CompiledLoop, count: int, run: Callable[..., Record]) -> tuple[Record, Finding]:
        """Call ``run``, which is ``sweep`` with ``count`` cells given, and judge its record."""

    @abstractmethod
    def absorb(self, loop: CompiledLoop, evidence: Any) -> None:
        """Learn from a finding."""

    def last_step(self, loop: CompiledLoop) -> int:
        """The step up to which it cannot be met without finite bounds."""
        return loop.horizon

    def reflect(self, work: float) -> None:  # noqa: B027
        """Called after each round, with all the work done so far."""


@dataclass(frozen=True)
class Group:
    """Cells of one batch that share a fate."""

    cells: Cells
    hull: Array  # (2, quantities, instants + periods): upper bounds on minus each quantity, and on each
    shapes: Array | None
    phases: Phases
    urgency: float  # zero if the cells meet the goal
    fault: str | None  # set if some were lost to a function's domain
    paving: float = 0.0  # the work that the tiles of each cell's successors are expected to take


@dataclass(frozen=True)
class Task:
    loop: CompiledLoop
    goal: Goal
    cells: Cells
    phases: Phases
    scale: Array
    deadline: float | None
    keep_shapes: bool


@dataclass(frozen=True)
class Outcome:
    closed: list[Group]  # done, or beyond help
    open: list[Group]
    evidence: Any
    work: float
    lost: bool  # whether some cell has no bounds at the end of the horizon
    edgy: int  # the cells lost to a function's domain while their errors were still small
    late: bool


def inspect(task: Task) -> Outcome:
    """Runs in a worker."""
    loop, cells = task.loop, task.cells
    level = int(cells.level.max())
    options = {"until": cells.until, "phases": task.phases, "scale": task.scale, "deadline": task.deadline}
    with np.errstate(all="ignore"):
        run = partial(sweep, loop, cells.lower, cells.upper, level=level, **options)  # type: ignore[arg-type]
        record, finding = task.goal.examine(loop, len(cells), run)
        lost = (record.lost <= loop.horizon) | record.faulty
        pending = (finding.urgency > 0) | lost
        objectives, diverged = _before_divergence(record, finding.objectives, task.scale)
        merit = np.zeros_like(cells.lower)
        if pending.any():
            merit = _merit(task, record, objectives, finding.deficit, lost | diverged)
    splitting = np.any(merit > 0, axis=0)
    going = pending & (splitting | (level < HIGHEST_LEVEL))
    until = np.where(lost, cells.until, np.minimum(finding.until, cells.until))
    planned = replace(cells, merit=merit, level=np.where(splitting, cells.level, level), until=until)

    paving = record.paving / len(cells)
    if (going & ~splitting).any():  # a level allows eight times the tiles, and seldom needs them all
        paving = 4 * paving if level else tiles_at(loop, 1) * record.work / len(cells)

    def group(mask: Mask, after: Indices, upto: Indices, urgency: Array) -> list[Group]:
        """The cells in ``mask``, standing for the steps later than ``after`` and no later than ``upto``."""
        if not mask.any():
            return []
        steps = np.arange(loop.horizon + 1)[:, None]
        covered = (steps > after[mask]) & (steps <= upto[mask])
        hull, shapes = _hull(record, mask, covered), None
        if task.keep_shapes:
            shapes = np.where(covered[..., None, None], record.shapes[:, mask], ABSENT)
        fault = record.fault if record.faulty[mask].any() else None
        return [Group(planned[mask], hull, shapes, record.phases, float(urgency[mask].max()), fault, paving)]

    # A cell that goes on is done with its steps after `until`.
    start, calm = np.full(len(cells), -1), np.zeros(len(cells))
    done = ~pending | (going & (until < cells.until))
    closed = group(done, np.where(going, until, start), cells.until, calm)
    closed += group(pending & ~going, start, cells.until, finding.urgency)
    waiting = group(going, start, until, finding.urgency)
    edgy = int(np.count_nonzero(record.faulty & ~diverged))
    return Outcome(
        closed, waiting, finding.evidence, _work(record, cells), bool(lost.any()), edgy, record.late
    )


def _work(record: Record, cells: Cells) -> float:
    """The cost of a sweep in tape entries: its own, and the worth of its zonotopes and NumPy calls."""
    steps, n = np.minimum(record.lost, cells.until), record.loop.nstates
    calls = steps.max() + 2 + 3 * record.strides
    return float(record.work + record.paving + (30 + 3 * n * n) * steps.sum() + _CALLS * calls)


def _hull(record: Record, cells: Mask, covered: Mask) -> Array:
    covered = np.concatenate([covered, covered[1 : 1 + record.between_lower.shape[1]]])
    sides = (record.lower, record.between_lower), (record.upper, record.between_upper)
    lower, upper = (np.concatenate([part[:, :, cells] for part in side], axis=1) for side in sides)
    return np.stack([-lower, upper]).max(axis=3, where=covered, initial=-np.inf)


def _before_divergence(record: Record, objectives: Objectives, scale: Array) -> tuple[Objectives, Mask]:
    """Slopes mean little once errors are large, so look instead at the state whose error grew large first.

    The same is done for a cell that has no objective, which a negative step marks.
    """
    n, cell = len(scale), objectives.cell
    growth = np.minimum(np.nan_to_num(record.shapes[..., -1] / scale), _LARGE_ERROR)
    growth = growth.transpose(1, 0, 2).reshape(len(cell), -1)
    first = growth.argmax(axis=1)
    aimless = objectives.step < 0
    diverged = (growth[cell, first] >= _LARGE_ERROR) & (aimless | (first // n <= objectives.step))
    if diverged.any() and tiles_at(record.loop, 1):  # what a disturbance spreads is no error
        cause = record.sensitivity(Objectives(cell, first // n, first % n, objectives.sign))
        diverged &= ~(cause.pushes > 4 * cause.error)
    instead = aimless | diverged | (record.lost <= objectives.step)
    step, row = np.where(instead, first // n, objectives.step), np.where(instead, first % n, objectives.row)
    return Objectives(cell, step, row, objectives.sign), diverged


def _merit(task: Task, record: Record, objectives: Objectives, deficit: Array, wild: Mask) -> Array:
    """The gain from halving each side; all zero for a cell that a higher level is likelier to help."""
    cells, whole = task.cells, task.loop.initial_set
    width = cells.upper - cells.lower
    share = width / (whole.upper - whole.lower + TINY)[:, None]
    divisible = (share > 1e-9) & (width > 1e-14 * np.abs(cells.upper))

    sensitivity = record.sensitivity(objectives)
    merit = 2 * sensitivity.blame
    extent = np.abs(sensitivity.start) * width
    if task.goal.narrows:
        unexplained = np.clip(deficit - 2 * sensitivity.error, 0, extent.sum(axis=0))
        merit += np.where(wild, 0.0, extent * unexplained / (extent.sum(axis=0) + TINY))
    merit = np.where(record.faulty & record.fault_blame.any(axis=0), record.fault_blame, merit)
    merit = np.nan_to_num(merit) * divisible
    gain = merit.sum(axis=0)
    # Errors that the sides do not cause come from disturbances or from rounding, and outlive any splitting.
    deepest = cells.level.max() >= HIGHEST_LEVEL
    pushed = sensitivity.pushes > extent.sum(axis=0)
    needed = np.where(deepest & ~pushed, 0.002, 0.1) * deficit
    promising = gain > np.maximum(0.03 * sensitivity.error, needed)
    # Paving multiplies the cost of a cell, so it waits until halving the sides has little left to give.
    worth_paving = pushed & (gain < 0.25 * sensitivity.error) & (not deepest)
    return np.where(wild & ~(gain > 0), share * divisible, merit) * ((promising | wild) & ~worth_paving)
