"""Bisecting the initial set, a round at a time. Batches do not depend on the executor, so no result does."""

from __future__ import annotations

import math
import time
from functools import reduce

import numpy as np

from overtpoly._graph.graph import Graph
from overtpoly._loop.closed_loop import CompiledLoop
from overtpoly._loop.simulation import Runs
from overtpoly._search.bisection import HIGHEST_LEVEL, BatchResult, Task, bound_batch
from overtpoly._search.boxes import Boxes
from overtpoly._search.cover import most_urgent, shared_phases
from overtpoly._search.state import SearchState
from overtpoly._search.sweep import batch_size, sweep
from overtpoly._step.folding import UNSTABLE, fold
from overtpoly._step.paving import tiles_at
from overtpoly._step.period import HOPELESS

_BATCHES_IN_A_ROUND = 16
_GRACE_SECONDS = 0.5  # for the first sweep, without which there are no bounds at all
_PAVING_IN_A_BATCH = 2e7  # in tape entries
_MOST_BATCH_VALUES = 24_000_000  # in all the arrays of one batch
_MOST_OPEN_BYTES = 2e8
_MOST_AT_DOMAIN_EDGE = 2_000  # an edge that this many boxes have not cleared is taken to be real


class Rounds:
    """Each round replaces the most urgent open boxes by their halves, or by themselves at a higher level."""

    def __init__(self, state: SearchState, samples: Runs) -> None:
        self._state, self._batch_size = state, _batch_size(state.loop, state.loop.controller)
        self._worst_start = samples.states[:, [np.isnan(samples.states[0]).sum(axis=1).argmax()], 0]
        self._stopped, self._at_domain_edge = False, 0
        self.count, self.work, self.first_work = 0, 0.0, 0.0
        self.losing = False
        """Whether some box has lost its bounds."""
        self.lone_loss = -1
        """The step at which even one run could not be followed, if there is one."""

    @property
    def possible(self) -> bool:
        return bool(self._state.cover.waiting) and not self._stopped

    @property
    def unswept(self) -> bool:
        """Whether some box has no bounds of its own yet."""
        return any(group.boxes.level.min() < 0 for group in self._state.cover.waiting)

    @property
    def at_real_edge(self) -> bool:
        """Whether runs seem to come to the very edge of a function's domain, which nothing can clear."""
        return self._at_domain_edge > _MOST_AT_DOMAIN_EDGE and self._state.goal.bounds_every_run

    def room(self) -> int:
        """How many more boxes the budget allows."""
        budget, paving = self._state.budget, max((g.paving for g in self._state.cover.waiting), default=0.0)
        return budget.room(max(budget.work / max(budget.cells, 1), paving))

    def refine(self) -> None:
        state = self._state
        cover, loop, goal = state.cover, state.loop, state.goal
        most = max(1, int(_PAVING_IN_A_BATCH / (max(group.paving for group in cover.waiting) + 1)))
        size, room = min(self._batch_size, most), max(self.room(), 1)
        parents, rest = most_urgent(cover.waiting, min(size * _BATCHES_IN_A_ROUND, room) // 2)
        boxes = Boxes.joined([group.boxes for group in parents])
        # A third of a batch costs little more than one box, so a few boxes are bisected several times.
        boxes = boxes.refined(max(1, int(math.log2(max(min(size // 3, most // 8, room) / len(boxes), 1)))))
        if loop.shape and not len(boxes := boxes.meeting(loop.shape, shave=goal.bounds_every_run)):
            state.cover = cover.replaced(rest, [], [])
            return
        boxes = boxes[np.lexsort((boxes.until, boxes.level))]
        phases, known = shared_phases(parents), reduce(np.maximum, (group.hull for group in parents))
        if phases.size and not loop.controller.jumps:
            hardest = phases[np.argmax(np.count_nonzero(phases == UNSTABLE, axis=1))]
            self._batch_size = _batch_size(loop, fold(loop.controller, hardest).graph)
        batches = np.array_split(np.arange(len(boxes)), -(-len(boxes) // min(self._batch_size, most)))
        deadline, drawing = state.budget.deadline, cover.shapes is not None and goal.bounds_every_run
        if deadline and not self.count:
            deadline = max(deadline, time.time() + _GRACE_SECONDS)
        tasks = (
            Task(loop, goal, boxes[b], phases, known, state.scale, state.widths, deadline, drawing)
            for b in batches
        )

        goal.expect(state.job)
        results = []
        for batch, result in zip(batches, state.job.map(bound_batch, tasks, deadline=deadline), strict=True):
            goal.advance(state.job, len(batch))
            results.append(result)
        closed, opened = [g for r in results for g in r.closed], [g for r in results for g in r.open]
        state.cover = cover.replaced(rest, closed, opened)
        self._learn(results, len(boxes))

    def _learn(self, results: list[BatchResult], boxes: int) -> None:
        state, work = self._state, sum(result.work for result in results)
        state.budget.spend(work, boxes)
        self.count, self.work, self.first_work = self.count + 1, self.work + work, self.first_work or work
        for result in results:
            self._at_domain_edge += result.at_domain_edge
            state.has_tail |= result.has_tail
            state.goal.close(result.met, result.broken)
            state.goal.absorb(state.loop, result.evidence)
        if self.at_real_edge:
            self._stop(f"{state.budget.cells:,} cells did not clear the edge of a function's domain")
        elif state.cover.nbytes > _MOST_OPEN_BYTES:
            self._stop("the open boxes filled their share of memory, so they were merged, not bisected")
        if not self.losing and any(result.lost for result in results):
            self.losing = True
            if state.goal.bounds_every_run and not (state.budget.expired or state.goal.finished):
                self._follow_one_run()

    def _stop(self, why: str) -> None:
        self._stopped = True
        self._state.limits.append(why)

    def _follow_one_run(self) -> None:
        """If even one run cannot be followed far enough, no bisection will bound them all. Paving may."""
        state, start = self._state, self._worst_start
        last, paving = state.goal.last_step(state.loop), tiles_at(state.loop, 1) > 0
        if paving and state.budget.room(0) < 2:
            return
        for level in range(HIGHEST_LEVEL + 1) if paving else [1]:
            history = sweep(
                state.loop, start, start, level=level, scale=state.scale, deadline=state.budget.deadline
            )
            state.budget.spend(history.paving, 0)
            if history.late or np.all(history.shapes[: last + 1, 0, :, -1] <= HOPELESS * state.scale):
                if history.paving:
                    state.cover = state.cover.raised(level, history.paving)
                return
        if history.lost[0] <= last:
            self.lone_loss = int(history.lost[0])
            self._stop(f"splitting stopped: even one initial state has no bounds at step {history.lost[0]}")


def _batch_size(loop: CompiledLoop, controller: Graph) -> int:
    n, quantities = loop.nstates, loop.monitor.graph.noutputs
    tape = (controller.size + loop.plant.size) * (2 * n + 6)
    history, generators = (loop.horizon + 1) * quantities * (3 * n + 12), 300 * n * n
    return max(1, min(batch_size(loop, controller), _MOST_BATCH_VALUES // (history + tape + generators)))
