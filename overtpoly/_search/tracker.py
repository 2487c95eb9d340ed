"""What each cell's runs are known to have done about the property so far."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from overtpoly._arrays import TINY, Array, Indices, Mask
from overtpoly._regions.monitor import Clause
from overtpoly._step.flowpipe import Segment

# Progress is an array (fields, clauses, cells). A verdict rests on the sign of the score, on REFUTED, and on
# the step of coming home.
SCORE = 0
"""Not negative if every run has kept the clause so far, or has reached its goal."""
STEP = 1
"""The step that set the score."""
FLOOR = 2
"""After a first failure bounds may be wild, so the score does not fall below this."""
REFUTED = 3
"""1 if every run has broken the clause, or has missed its goal so far."""

_WORST_WORTH_MENDING = 20  # times the first failure
_ZOOMS_TO_PROVE, _ZOOMS_TO_REFUTE = 2, 10


@dataclass(frozen=True)
class Doom:
    """A set from which some run breaks the property, provided that it has missed the goal ``missed``."""

    inside: Clause
    missed: int | None = None  # an index among the tracker's clauses


@dataclass(frozen=True)
class Standing:
    """The verdict on each of some cells or boxes, and the bound on which a proof hangs."""

    score: Array  # not negative only if every run keeps the property
    step: Indices
    clause: Indices
    broken: Mask  # every run breaks it, or has come to a doom

    @property
    def decided(self) -> Mask:
        """Whether there is one verdict. A box that no cell has reported on has both, and so none."""
        return (self.score >= 0) != self.broken


class Tracker:
    """Follows clauses along cells. With none, every cell is proved from the start.

    Parameters
    ----------
    clauses
        Those of the property.
    refutes
        Whether to look for proofs that it is broken, too.
    home
        For all time: the clause of being, at a sample, in a set from which every run is proved to keep the
        property. It counts only once every other goal is reached, and then the cell is done.
    delay
        The steps for which a cell must go on keeping the clauses after it has come home.
    dooms
        For all time, and only with ``home``. An endless goal is never missed by running out of steps.
    """

    def __init__(
        self,
        clauses: Sequence[Clause] = (),
        *,
        refutes: bool = False,
        home: Clause | None = None,
        delay: int = 0,
        dooms: Sequence[Doom] = (),
    ) -> None:
        self._delay = delay
        self.clauses = (*clauses, *filter(None, [home]))
        self._own, self._refutes, self._home, self._dooms = tuple(clauses), refutes, home, tuple(dooms)
        self._endless = np.array([clause.endless for clause in self.clauses], dtype=bool)
        self._goals = np.array([clause.kind == "eventually" for clause in self.clauses], dtype=bool)
        self._lasts = np.array([clause.last for clause in self.clauses], dtype=np.intp)

    def start(self, cells: int) -> Array:
        progress = np.zeros((4, len(self.clauses), cells))
        progress[SCORE], progress[FLOOR] = np.where(self._goals, -np.inf, np.inf)[:, None], -np.inf
        progress[STEP] = np.array([clause.first for clause in self.clauses])[:, None]
        progress[REFUTED, : len(self._own)] = (self._goals & self._refutes)[: len(self._own), None]
        return progress

    def at_sample(self, progress: Array, step: int, lower: Array, upper: Array) -> None:
        """Take in bounds ``(quantities, cells)`` at a sampling instant."""
        for row, clause in enumerate(self._own):
            if clause.first <= step <= clause.last:
                low, high = clause.margin(lower, upper)
                self._scored(progress, row, step, low)
                if self._refutes:
                    join = np.minimum if self._goals[row] else np.maximum
                    join(progress[REFUTED, row], high < 0, out=progress[REFUTED, row])
        if self._home and step >= self._home.first:
            pending = ~(progress[SCORE, :-1][self._goals[:-1]] >= 0).all(axis=0)
            self._scored(progress, -1, step, np.where(pending, -np.inf, self._home.margin(lower, upper)[0]))
        for doom in self._dooms:
            if step >= doom.inside.first:
                missed = True if doom.missed is None else progress[REFUTED, doom.missed] > 0
                progress[REFUTED, -1, missed & (doom.inside.margin(lower, upper)[0] >= 0)] = 1.0

    def between_samples(self, progress: Array, step: int, cells: Indices, segment: Segment) -> None:
        """Take in a part of the period after ``step``, for some distinct cells."""
        for row, clause in enumerate(self._own):
            if not clause.first <= step < clause.last:
                continue
            part, holds, fails = progress[:, :, cells], partial(_holds, clause), partial(_fails, clause)
            if self._goals[row]:
                low, high = np.full(len(cells), -np.inf), clause.margin(*segment.hull())[1]
                if (near := (high >= 0) & (part[SCORE, row] < 0)).any():
                    low[near] = segment.select(near).at_best(holds, _ZOOMS_TO_PROVE)
                if (near := ~(high < 0) & (part[REFUTED, row] > 0)).any():
                    part[REFUTED, row, near] = segment.select(near).throughout(fails) >= 0
            else:
                low = segment.throughout(holds)
                if self._refutes and (near := (low < 0) & (part[REFUTED, row] == 0)).any():
                    part[REFUTED, row, near] = segment.select(near).at_best(fails, _ZOOMS_TO_REFUTE) >= 0
            self._scored(part, row, step + 1, low)
            progress[:, :, cells] = part

    def decided(self, progress: Array, step: int) -> Mask:
        """The cells whose verdict cannot change after ``step``."""
        kept = progress[SCORE] >= 0
        if self._home:
            proved = kept[-1] & ~self._waiting(progress, step)
        else:
            proved = (kept & (self._goals | (self._lasts <= step))[:, None]).all(axis=0)
        return proved | self._broken(progress, step)

    def doubted(self, progress: Array, step: int) -> Mask:
        """The cells that can no longer be proved."""
        return (~(progress[SCORE] >= 0) & (~self._goals | (self._lasts <= step))[:, None]).any(axis=0)

    def seeking(self, progress: Array) -> Mask:
        """The cells that have a goal still to reach."""
        return ~(progress[SCORE, self._goals] >= 0).all(axis=0)

    def kinds(self, progress: Array) -> Array:
        """Rows on which cells must agree to be merged. Any one's progress then serves for them all."""
        entries = [np.where(progress[SCORE, -1:] >= 0, progress[STEP, -1:], -1)] if self._delay else []
        return np.concatenate([progress[SCORE] >= 0, progress[REFUTED], *entries])

    def standing(self, progress: Array, step: int, *, lost: bool = False) -> Standing:
        """Of cells that are followed no further than ``step``, being decided, at the horizon or ``lost``."""
        cells = np.arange(progress.shape[2])
        if not self.clauses:
            nowhere = np.zeros_like(cells)
            return Standing(np.zeros(len(cells)), nowhere, nowhere, nowhere > 0)
        progress = progress.copy()
        progress[SCORE, -1, self._waiting(progress, step)] = -TINY
        if lost:
            for row in np.flatnonzero(~self._goals & (self._lasts > step)).tolist():
                self._scored(
                    progress, row, max(step + 1, self.clauses[row].first), np.full(len(cells), -np.inf)
                )
        weakest = progress[SCORE].argmin(axis=0)
        if self._home and self._own:  # coming home is of no use to a cell that has failed on the way
            own = progress[SCORE, :-1]
            weakest = np.where(own.min(axis=0) < 0, own.argmin(axis=0), weakest)
        score, when = progress[SCORE, weakest, cells], progress[STEP, weakest, cells].astype(np.intp)
        return Standing(score, when, weakest, self._broken(progress, step))

    def _waiting(self, progress: Array, step: int) -> Mask:
        """The cells that came home less than the delay ago."""
        recent = step < progress[STEP, -1] + self._delay
        return np.asarray(recent & (progress[SCORE, -1] >= 0) & bool(self._delay))

    def _broken(self, progress: Array, step: int) -> Mask:
        over = ~self._goals | ((self._lasts <= step) & ~self._endless)
        if self._home:  # its row is set by a doom
            over[-1] = True
        return (progress[REFUTED, over] > 0).any(axis=0)

    def _scored(self, progress: Array, row: int, step: int, low: Array) -> None:
        score, floor = progress[SCORE, row], progress[FLOOR, row]
        if self._goals[row]:
            changed = low > score
        elif (low >= 0).all():
            return
        else:
            low = np.fmax(low, -np.inf)
            np.copyto(floor, _WORST_WORTH_MENDING * low, where=(score >= 0) & (low < 0))
            low = np.maximum(low, floor)
            changed = low < score
        score[changed], progress[STEP, row, changed] = low[changed], step


def _holds(clause: Clause, lower: Array, upper: Array) -> Array:
    return clause.margin(lower, upper)[0]


def _fails(clause: Clause, lower: Array, upper: Array) -> Array:
    return np.nextafter(-clause.margin(lower, upper)[1], -np.inf)
