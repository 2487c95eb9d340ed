"""Branch and bound over the initial set, within a budget.

At every moment the groups cover the initial set at each step, so the union of their hulls is a sound tube.
A round replaces some groups by their refinements only once it is complete. Rounds and batches do not depend
on the executor, so neither does the result.
"""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from overtpoly._arrays import TINY, Array
from overtpoly._checks import real_number, whole_number
from overtpoly._graph.graph import Graph
from overtpoly._job import Job
from overtpoly._loop.closed_loop import ClosedLoop
from overtpoly._loop.simulation import Runs
from overtpoly._relaxation.cells import Cells
from overtpoly._relaxation.folding import UNSTABLE, Phases, fold, unknown_phases
from overtpoly._relaxation.inspection import ABSENT, Goal, Group, Outcome, Task, inspect
from overtpoly._relaxation.sweep import sweep
from overtpoly._results.statistics import Statistics
from overtpoly._results.tube import Tube

MAX_CELLS = 10**8

_BATCHES_IN_A_ROUND = 16
_GRACE_SECONDS = 1.0
_MOST_SHAPE_VALUES = 2_000_000  # past this, plots use the last partition that fitted
_MOST_EDGY_CELLS = 2_000  # a domain's edge that this many cells have not cleared is taken to be real


@dataclass(frozen=True)
class Budget:
    """When to stop. By default the count of cells follows from their cost and ``work``."""

    work: float  # in tape entries relaxed
    max_cells: int | None = None
    time_limit: float | None = None
    deadline: float | None = None
    given: bool = False  # whether the user's limits replace ``work``

    @classmethod
    def starting_now(cls, work: float, max_cells: int | None, time_limit: float | None) -> Budget:
        """A checked budget."""
        if max_cells is not None:
            max_cells = whole_number(max_cells, "max_cells", least=1, most=MAX_CELLS)
        if time_limit is None:
            return cls(work, max_cells, given=max_cells is not None)
        seconds = real_number(time_limit, "time_limit", positive=True)
        return cls(work, max_cells, seconds, time.time() + seconds, given=True)

    @property
    def expired(self) -> bool:
        return self.deadline is not None and time.time() > self.deadline


class Search:
    """Refines cells until the goal is met, the budget is spent, or nothing more can be gained."""

    def __init__(self, loop: ClosedLoop, goal: Goal, budget: Budget, job: Job, samples: Runs) -> None:
        self.loop, self.goal, self.budget, self._job = loop, goal, budget, job
        self.cells, self.limits = 0, list[str]()
        self.met = False  # whether at some time every cell met the goal
        self.spent = False  # whether a larger budget might have gone further
        self._batch_size = _batch_size(loop, loop._controller)
        self._work, self._most_work, self._edgy, self._probed = 0.0, budget.work, 0, False
        if budget.given:
            self._most_work = math.inf
        size = np.fmax.reduce(np.abs(samples.states), axis=(1, 2))
        self._scale = size + 0.1 * size.max() + (TINY if size.any() else 1.0)

        self._worst_start = samples.states[:, [np.isnan(samples.states[0]).sum(axis=1).argmax()], 0]

        n, box = loop.nstates, loop.initial_set
        periods = loop.horizon * (loop.integration == "continuous")
        unknown = np.full((2, loop._monitor.graph.noutputs, loop.horizon + 1 + periods), np.inf)
        unknown[0, :n, 0], unknown[1, :n, 0] = -box.lower, box.upper
        whole = Cells(
            box.lower[:, None], box.upper[:, None], np.array([-1]), np.array([loop.horizon]), np.zeros((n, 1))
        )
        phases = unknown_phases(loop._controller, loop.horizon)
        self._state = _Partition(
            -np.inf + np.zeros_like(unknown), (Group(whole, unknown, None, phases, math.inf, None),)
        )

    @property
    def settled(self) -> Array:
        """The hull of the cells that meet the goal."""
        return self._state.settled

    @property
    def unsettled(self) -> tuple[Group, ...]:
        """The other cells."""
        return self._state.waiting + self._state.stuck

    @property
    def hull(self) -> Array:
        return reduce(np.maximum, (group.hull for group in self.unsettled), self.settled)

    @property
    def fault(self) -> str | None:
        """Set if some cell is still without bounds because a function may leave its domain."""
        return next((group.fault for group in self.unsettled if group.fault), None)

    @property
    def cut_short(self) -> bool:
        """Whether the user or the clock stopped the search."""
        return self._job.interrupted or self.budget.expired

    @property
    def unfinished(self) -> bool:
        """Whether there are cells to refine, and the goal and the budget allow it."""
        done = self.limits or self._job.interrupted or (self.cells and self.goal.finished)
        return bool(self._state.waiting) and not done

    def run(self, *, pause: bool = False) -> None:
        """With ``pause``, return once the default work is done, even if the user's budget allows more."""
        try:
            while self.unfinished and not (pause and self.budget.given and self._work > self.budget.work):
                self._round()
        except KeyboardInterrupt:
            self._job.interrupted = True
            self.limits.append("interrupted: the bounds are sound, but not refined to the end")

    def tube(self) -> Tube:
        loop, n, hull = self.loop, self.loop.nstates, self.hull
        lower, upper, steps = -hull[0], hull[1], loop.horizon + 1
        finite = np.isfinite(hull[:, :n, :steps])
        proved_by = np.where(finite, "relaxation", "none")
        proved_by[:, :, 0] = "initial"
        limits = list(self.limits)
        if not finite.all():
            cause = self.fault or ("the work was cut short" if self.cut_short else self._divergence())
            limits.append(f"no finite bounds from step {int(np.argmin(finite.all(axis=(0, 1))))}: {cause}")
        continuous = loop.integration == "continuous"
        return Tube(
            loop.time,
            lower[:n, :steps],
            upper[:n, :steps],
            statistics=Statistics(proved_by=proved_by, cells=self.cells, limits=tuple(limits)),
            state_labels=loop.state_labels,
            between_lower=lower[:n, steps:] if continuous else None,
            between_upper=upper[:n, steps:] if continuous else None,
            _watched=(lower[:, :steps], upper[:, :steps]),
            _shapes=_as_zonotopes(self._state.picture),
        )

    def _divergence(self) -> str:
        if self.loop.integration == "continuous":
            return "the integration could not be validated; the plant may be stiff, or escape in finite time"
        return "they overflow"

    def _round(self) -> None:
        state, size = self._state, self._batch_size
        room = self._room() if self.cells else 1
        if room is None:
            return
        parents, rest = _most_urgent(state.waiting, min(size * _BATCHES_IN_A_ROUND, room) // 2)
        cells = Cells.joined([group.cells for group in parents])
        # A third of a batch costs little more than one cell, so a few cells are bisected several times.
        bisections = max(1, int(math.log2(max(min(self._batch_size // 3, room) / len(cells), 1))))
        cells = cells.refined(bisections)
        cells = cells[np.lexsort((cells.until, cells.level))]
        phases = _shared_phases(parents)
        if len(phases):
            hardest = phases[np.argmax(np.count_nonzero(phases == UNSTABLE, axis=1))]
            self._batch_size = _batch_size(self.loop, fold(self.loop._controller, hardest).graph)
        batches = np.array_split(np.arange(len(cells)), -(-len(cells) // self._batch_size))
        deadline, drawing = self.budget.deadline, state.shapes is not None
        if deadline and not self.cells:  # without the first sweep there are no bounds at all
            deadline = max(deadline, time.time() + _GRACE_SECONDS)
        tasks = (
            Task(self.loop, self.goal, cells[batch], phases, self._scale, deadline, drawing)
            for batch in batches
        )

        self._job.expect(len(cells), "cells")
        outcomes: list[Outcome] = []
        for batch, outcome in zip(batches, self._job.map(inspect, tasks), strict=True):
            self._job.advance(len(batch))
            outcomes.append(outcome)
        self._state = state.replaced(parents, rest, outcomes)
        self.cells += len(cells)
        self.met |= not any(group.urgency > 0 for group in self.unsettled)
        for outcome in outcomes:
            self._work, self._edgy = self._work + outcome.work, self._edgy + outcome.edgy
            self.goal.absorb(self.loop, outcome.evidence)
        self.goal.reflect(self._work)
        if any(outcome.late for outcome in outcomes):
            self._room()
        elif any(outcome.lost for outcome in outcomes) and not (self._probed or self.goal.finished):
            self._probe()

    def _room(self) -> int | None:
        """How many more cells the budget allows, or None after noting why it allows none."""
        budget = self.budget
        if self.met or not any(group.urgency > 0 for group in self._state.waiting):
            # Only the tube's later steps are still unbounded: that is worth a little.
            self._most_work = min(self._most_work, 2 * self._work + 5e7)
        room = (budget.max_cells or MAX_CELLS) - self.cells
        if self._work:
            room = int(min(room, (self._most_work - self._work) * self.cells / self._work))
        self.spent = budget.expired or room < 2
        if budget.expired:
            self.limits.append(f"the time limit of {budget.time_limit:g} s was reached")
        elif self._edgy > _MOST_EDGY_CELLS:
            self.limits.append(f"{self.cells:,} cells did not clear the edge of a function's domain")
        elif self.spent:
            self.limits.append(
                f"the budget of {budget.max_cells or self.cells:,} cells was spent (max_cells)"
            )
        return None if self.limits else room

    def _probe(self) -> None:
        """If even one run cannot be followed far enough, no splitting will bound them all."""
        self._probed = True
        start, scale = self._worst_start, self._scale
        record = sweep(self.loop, start, start, level=1, scale=scale, deadline=self.budget.deadline)
        if record.lost[0] <= self.goal.last_step(self.loop) and not record.late:
            self.limits.append(
                f"splitting stopped: even one initial state has no bounds at step {record.lost[0]}"
            )


@dataclass(frozen=True)
class _Partition:
    settled: Array
    waiting: tuple[Group, ...]
    stuck: tuple[Group, ...] = ()
    shapes: tuple[Array, ...] | None = ()  # of the settled cells; None once there are too many
    picture: tuple[Array, ...] = ()  # shapes that cover every run

    def replaced(self, parents: list[Group], rest: list[Group], outcomes: list[Outcome]) -> _Partition:
        # What held for a cell holds for its parts.
        known = reduce(np.maximum, (group.hull for group in parents))

        def inherit(group: Group) -> Group:
            return replace(group, hull=np.minimum(group.hull, known))

        closed = [inherit(group) for outcome in outcomes for group in outcome.closed]
        done = [group for group in closed if _is_done(group)]
        waiting = (*rest, *(inherit(group) for outcome in outcomes for group in outcome.open))
        stuck = (*self.stuck, *(group for group in closed if not _is_done(group)))
        settled = reduce(np.maximum, (group.hull for group in done), self.settled)
        if self.shapes is not None and all(group.shapes is not None for group in waiting):
            shapes = (*self.shapes, *(group.shapes for group in done if group.shapes is not None))
            picture = (*shapes, *(group.shapes for group in waiting + stuck if group.shapes is not None))
            if sum(part.size for part in picture) <= _MOST_SHAPE_VALUES:
                return _Partition(settled, waiting, stuck, shapes, picture)
        return _Partition(settled, waiting, stuck, None, self.picture)


def _is_done(group: Group) -> bool:
    return group.urgency == 0 and group.fault is None


def _most_urgent(groups: tuple[Group, ...], count: int) -> tuple[list[Group], list[Group]]:
    """Up to ``count`` cells, and at least one, from the most urgent groups; and all the others."""
    chosen, rest, count = list[Group](), list[Group](), max(count, 1)
    for group in sorted(groups, key=lambda group: -group.urgency):
        if count >= len(group.cells):
            chosen.append(group)
        elif not chosen:
            for part, into in ((slice(count), chosen), (slice(count, None), rest)):
                shapes = None if group.shapes is None else group.shapes[:, part]
                into.append(replace(group, cells=group.cells[part], shapes=shapes))
        else:
            rest.append(group)
        count -= len(group.cells)
    return chosen, rest


def _shared_phases(groups: list[Group]) -> Phases:
    """What is known of the neurons on all the groups, at the steps that each stands for."""
    groups = sorted(groups, key=lambda group: -group.cells.until.max())
    shared = groups[0].phases.copy()
    for group in groups[1:]:
        steps = slice(group.cells.until.max())
        shared[steps][shared[steps] != group.phases[steps]] = UNSTABLE
    return shared


def _batch_size(loop: ClosedLoop, controller: Graph) -> int:
    """As many cells as keep a tape near the cache, and all the arrays of a batch within about 200 MB."""
    n, quantities = loop.nstates, loop._monitor.graph.noutputs
    tape = (controller.size + loop._plant.size) * (2 * n + 6)
    record = (loop.horizon + 1) * quantities * (3 * n + 12)
    generators = 300 * n * n
    return max(1, min(512, max(16, 1_000_000 // tape), 24_000_000 // (record + tape + generators)))


def _as_zonotopes(picture: tuple[Array, ...]) -> Array | None:
    """``(cells, steps, n, 1 + generators)``, from the compact shapes of records."""
    if not picture:
        return None
    widest = max(part.shape[3] for part in picture)
    parts = []
    for part in picture:
        padding = np.zeros((*part.shape[:3], widest - part.shape[3]))
        parts.append(
            np.concatenate(
                [part[..., :-1], padding, np.where(np.eye(part.shape[2]), part[..., -1:], 0.0)], axis=3
            )
        )
    shapes = np.concatenate(parts, axis=1)
    # Move each step's own shapes to the front, and fill the rest by repeating them.
    absent = shapes[:, :, 0, 0] == ABSENT
    counts = np.count_nonzero(~absent, axis=1)[:, None]
    order = np.take_along_axis(
        np.argsort(absent, axis=1, kind="stable"), np.arange(counts.max()) % counts, axis=1
    )
    return shapes[np.arange(len(shapes))[:, None], order].transpose(1, 0, 2, 3)
