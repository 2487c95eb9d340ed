"""Branch and bound over the initial set, within a budget.

At every moment the groups cover the initial set at each step, so the union of their hulls is a sound tube.
A round replaces some groups by their refinements only once it is complete. Rounds and batches do not depend
on the executor, so neither does the result.
"""

from __future__ import annotations

import math
import time
from functools import reduce

import numpy as np

from overtpoly._arrays import TINY, Array
from overtpoly._graph.graph import Graph
from overtpoly._job import Job
from overtpoly._loop.closed_loop import CompiledLoop
from overtpoly._loop.simulation import Runs
from overtpoly._results.attachments import with_shapes, with_watched
from overtpoly._results.statistics import Statistics
from overtpoly._results.tube import Tube
from overtpoly._search.budget import MAX_CELLS, Budget
from overtpoly._search.cells import Cells
from overtpoly._search.inspection import HIGHEST_LEVEL, Goal, Group, Outcome, Task, inspect
from overtpoly._search.partition import Partition, as_zonotopes, most_urgent, shared_phases
from overtpoly._search.sweep import HOPELESS, sweep
from overtpoly._step.folding import UNSTABLE, fold
from overtpoly._step.paving import tiles_at

_BATCHES_IN_A_ROUND = 16
_GRACE_SECONDS = 1.0
_PAVING_IN_A_BATCH = 2e7  # in tape entries
_MOST_EDGY_CELLS = 2_000  # a domain's edge that this many cells have not cleared is taken to be real


class Search:
    """Refines cells until the goal is met, the budget is spent, or nothing more can be gained."""

    def __init__(self, loop: CompiledLoop, goal: Goal, budget: Budget, job: Job, samples: Runs) -> None:
        self.loop, self.goal, self.budget, self._job = loop, goal, budget, job
        self.cells, self.limits = 0, list[str]()
        self.met = False  # whether at some time every cell met the goal
        self.spent = False  # whether a larger budget might have gone further
        self._batch_size = _batch_size(loop, loop.controller)
        self._work, self._most_work, self._edgy, self._probed = 0.0, budget.work, 0, False
        if budget.given:
            self._most_work = math.inf
        size = np.fmax.reduce(np.abs(samples.states), axis=(1, 2))
        self._scale = size + 0.1 * size.max() + (TINY if size.any() else 1.0)

        self._worst_start = samples.states[:, [np.isnan(samples.states[0]).sum(axis=1).argmax()], 0]

        self._state = Partition.whole(loop)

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
        tube = Tube(
            loop.time,
            lower[:n, :steps],
            upper[:n, :steps],
            statistics=Statistics(proved_by=proved_by, cells=self.cells, limits=tuple(limits)),
            state_labels=loop.state_labels,
            between_lower=lower[:n, steps:] if continuous else None,
            between_upper=upper[:n, steps:] if continuous else None,
        )
        tube = with_watched(tube, (lower[:, :steps], upper[:, :steps]))
        return with_shapes(tube, as_zonotopes(self._state.picture))

    def _divergence(self) -> str:
        if self.loop.integration != "continuous":
            return "they overflow"
        if self.spent or self.goal.finished:
            return "refinement ended while some cells were too wide to follow"
        return "the integration could not be validated; the plant may be stiff, or escape in finite time"

    def _round(self) -> None:
        state = self._state
        paving = max(group.paving for group in state.waiting)
        most = max(1, int(_PAVING_IN_A_BATCH / (paving + 1)))
        size = min(self._batch_size, most)
        room = self._room(paving) if self.cells else 1
        if room is None:
            return
        parents, rest = most_urgent(state.waiting, min(size * _BATCHES_IN_A_ROUND, room) // 2)
        cells = Cells.joined([group.cells for group in parents])
        # A third of a batch costs little more than one cell, so a few cells are bisected several times.
        bisections = max(1, int(math.log2(max(min(size // 3, most // 8, room) / len(cells), 1))))
        cells = cells.refined(bisections)
        cells = cells[np.lexsort((cells.until, cells.level))]
        phases = shared_phases(parents)
        if len(phases):
            hardest = phases[np.argmax(np.count_nonzero(phases == UNSTABLE, axis=1))]
            self._batch_size = _batch_size(self.loop, fold(self.loop.controller, hardest).graph)
        batches = np.array_split(np.arange(len(cells)), -(-len(cells) // min(self._batch_size, most)))
        deadline, drawing = self.budget.deadline, state.shapes is not None
        if deadline and not self.cells:  # without the first sweep there are no bounds at all
            deadline = max(deadline, time.time() + _GRACE_SECONDS)
        tasks = (
            Task(self.loop, self.goal, cells[batch], phases, self._scale, deadline, drawing)
            for batch in batches
        )

        self._job.expect(None, "cells")
        outcomes: list[Outcome] = []
        for batch, outcome in zip(batches, self._job.map(inspect, tasks, deadline=deadline), strict=True):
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

    def _room(self, paving: float = 0.0) -> int | None:
        """How many more cells the budget allows, or None after noting why it allows none."""
        budget = self.budget
        if self.met or not any(group.urgency > 0 for group in self._state.waiting):
            # Only the tube's later steps are still unbounded: that is worth a little.
            self._most_work = min(self._most_work, 2 * self._work + 5e7)
        room = (budget.max_cells or MAX_CELLS) - self.cells
        if self._work:
            room = int(min(room, (self._most_work - self._work) / max(self._work / self.cells, paving)))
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
        """If even one run cannot be followed far enough, no splitting will bound them all. Paving may."""
        self._probed = True
        loop, start, last = self.loop, self._worst_start, self.goal.last_step(self.loop)
        paving = tiles_at(loop, 1) > 0
        if paving and self.cells + 2 > (self.budget.max_cells or MAX_CELLS):
            return
        for level in range(HIGHEST_LEVEL + 1) if paving else [1]:
            record = sweep(loop, start, start, level=level, scale=self._scale, deadline=self.budget.deadline)
            self._work += record.paving
            if record.late or np.all(record.shapes[: last + 1, 0, :, -1] <= HOPELESS * self._scale):
                if record.paving:
                    self._state = self._state.raised(level, record.paving)
                return
        if record.lost[0] <= last:
            self.limits.append(
                f"splitting stopped: even one initial state has no bounds at step {record.lost[0]}"
            )


def _batch_size(loop: CompiledLoop, controller: Graph) -> int:
    """As many cells as keep a tape near the cache, and all the arrays of a batch within about 400 MB."""
    n, quantities = loop.nstates, loop.monitor.graph.noutputs
    tape = (controller.size + loop.plant.size) * (2 * n + 6)
    record = (loop.horizon + 1) * quantities * (3 * n + 12)
    generators = 300 * n * n
    return max(1, min(512, max(16, 1_000_000 // tape), 24_000_000 // (record + tape + generators)))
