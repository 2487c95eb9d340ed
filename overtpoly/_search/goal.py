"""What a search refines for. This is all that differs between a tube, a verdict and a partition."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Protocol

from overtpoly._arrays import Array, Indices, Mask
from overtpoly._job import Job
from overtpoly._loop.closed_loop import CompiledLoop
from overtpoly._loop.simulation import Runs
from overtpoly._search.boxes import Boxes
from overtpoly._search.budget import Budget
from overtpoly._search.cover import Cover
from overtpoly._search.history import History, Objectives
from overtpoly._search.tracker import Tracker


@dataclass(frozen=True)
class Assessment:
    """A goal's view of a batch. Arrays have one entry for each box."""

    urgency: Array  # positive for a box that does not meet the goal; the greatest is refined first
    objectives: Objectives  # the bound that most needs to improve
    deficit: Array  # by how much
    until: Indices  # the last step whose bounds are not good enough
    evidence: Any  # what real runs showed; it is passed to Goal.absorb


class Targets(Protocol):
    """The bounds that are worth a solve: those further than ``tolerance`` from what runs attain."""

    tolerance: float
    attained: Array

    def gaps(self, top: Array) -> Array: ...

    def absorb_runs(self, loop: CompiledLoop, runs: Runs) -> None: ...


class Goal(ABC):
    """Copies of it are sent to workers, which call :meth:`assess` alone."""

    tracker = Tracker()
    """Judges the cells."""

    bounds_every_run = True
    """Whether a tube is wanted. If not, cells are dropped as soon as they are decided."""

    narrows = False
    """Whether a box can meet the goal by being narrower, and not only by having smaller errors."""

    splits_noise = True
    """Whether a box may be halved across the first noise on the observation, as across any state."""

    subdivides = True
    """Whether to follow the open boxes together, too."""

    @property
    def finished(self) -> bool:
        """Whether no more refinement is wanted, though some boxes may not meet the goal."""
        return False

    @abstractmethod
    def assess(self, loop: CompiledLoop, history: History) -> Assessment:
        """Judge a sweep."""

    def absorb(self, loop: CompiledLoop, evidence: Any) -> None:  # noqa: B027
        """Learn from an assessment."""

    def close(self, boxes: Boxes, broken: Mask) -> None:  # noqa: B027
        """Told of boxes that meet the goal, and which of them do so by breaking the property."""

    def expect(self, job: Job) -> None:
        """Set up the progress bar, before each round."""
        job.expect(None, "cells")

    def advance(self, job: Job, cells: int) -> None:
        """Move the progress bar, as cells are bounded."""
        job.advance(cells)

    def after_round(self, budget: Budget, cover: Cover) -> None:  # noqa: B027
        """Do any work of its own, given the boxes as they stand."""

    def excess(self, hull: Array) -> float | None:
        """How far bounds alone are from meeting the goal, which they do at 0; None if bounds cannot say."""
        return None

    def accepts(self, loop: CompiledLoop, hull: Array) -> bool:
        """Whether bounds on every run meet the goal."""
        return self.excess(hull) == 0

    def targets(self, loop: CompiledLoop, hull: Array) -> Targets | None:
        """What to ask of the solver, if anything."""
        return None

    def last_step(self, loop: CompiledLoop) -> int:
        """The step up to which it cannot be met without finite bounds."""
        return loop.horizon
