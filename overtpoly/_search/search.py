"""The one loop that refines bounds until a goal is met or the budget is spent.

It has three ways to refine: bisect the open boxes of the initial set, subdivide their runs where they stand,
and call the solver. At every moment the cover's hull holds every run, since each way changes it only once it
is complete. Rounds and batches do not depend on the executor, so neither does the result.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import reduce

import numpy as np

from overtpoly._arrays import TINY, Array
from overtpoly._graph.graph import Graph
from overtpoly._job import Job
from overtpoly._loop.closed_loop import CompiledLoop
from overtpoly._loop.simulation import Runs
from overtpoly._milp.scip.encoder import ScipEncoder
from overtpoly._milp.unrolling import Formulation
from overtpoly._results.attachments import with_shapes
from overtpoly._results.statistics import Statistics
from overtpoly._results.tube import Tube
from overtpoly._search import solver
from overtpoly._search.best_bounds import BestBounds
from overtpoly._search.bisection import HIGHEST_LEVEL, Task, bound_batch
from overtpoly._search.boxes import Boxes
from overtpoly._search.budget import Budget
from overtpoly._search.chatter import Chatter
from overtpoly._search.cover import Cover, as_zonotopes, most_urgent, shared_phases
from overtpoly._search.goal import Goal
from overtpoly._search.schedule import Schedule
from overtpoly._search.subdivision import Plan, Subdivision
from overtpoly._search.sweep import batch_size, sweep
from overtpoly._search.tracker import Tracker
from overtpoly._step.folding import UNSTABLE, fold, unknown_phases
from overtpoly._step.paving import tiles_at
from overtpoly._step.period import HOPELESS

_BATCHES_IN_A_ROUND = 16
_GRACE_SECONDS = 0.5  # for the first sweep, without which there are no bounds at all
_PAVING_IN_A_BATCH = 2e7  # in tape entries
_MOST_BATCH_VALUES = 24_000_000  # in all the arrays of one batch
_MOST_OPEN_BYTES = 2e8
_MOST_AT_DOMAIN_EDGE = 2_000  # an edge that this many boxes have not cleared is taken to be real
_WORK_FOR_THE_TUBE = (
    5e7  # once the goal is met: this, and as much again as that took, to bound the later steps
)
_MOST_OPEN_SHARE = 0.3  # of their hull; past this, a subdivision starts from the hull and not from the boxes
_MOST_STARTS = 20_000
_TAIL_TOLERANCES = (0.1, 0.01)


class Search:
    """Refines for a goal.

    Parameters
    ----------
    samples
        Some runs, which give the scale of things.
    starts
        Boxes ``(n, boxes)`` to start from, in place of the initial set.
    formulation, solver_work
        For the solver, in place of the defaults.
    """

    def __init__(
        self,
        loop: CompiledLoop,
        goal: Goal,
        budget: Budget,
        job: Job,
        samples: Runs,
        *,
        starts: tuple[Array, Array] | None = None,
        formulation: Formulation | None = None,
        solver_work: float | None = None,
    ) -> None:
        self.loop, self.goal, self.budget, self._job = loop, goal, budget, job
        self.cover = Cover.of(
            loop, *starts or (loop.initial_set.lower[:, None], loop.initial_set.upper[:, None])
        )
        self.bounds = BestBounds(loop) if starts is None else BestBounds(loop, self.cover.hull[:, :, 0])
        """At the sampling instants, from the relaxation and the solver; up to date once it has run."""
        self.limits = list[str]()
        self.goal_met = False
        self.out_of_budget = False
        """Whether a larger budget might have gone further."""
        self.reached = 0
        """The last step to which a subdivision followed every open run with no doubt."""
        self._formulation, self._solver_work = (
            formulation,
            solver.SOLVER_WORK if solver_work is None else solver_work,
        )
        self._solved = loop.integration == "continuous" or not self._solver_work
        self._solved |= loop.jumps and formulation is None
        self._schedule = Schedule()
        self._chatter = Chatter.of(loop, samples) if goal.subdivides else None
        self._scale, self._widths = _sizes(samples, loop.horizon)
        self._batch_size, self._first_work, self._rounds = _batch_size(loop, loop.controller), 0.0, 0
        self._bisecting, self._losing, self._at_domain_edge = True, False, 0
        self._has_tail = False
        self._worst_start = samples.states[:, [np.isnan(samples.states[0]).sum(axis=1).argmax()], 0]
        self._tail, self._started = np.full_like(self.cover.settled, np.inf), time.time()

    @property
    def hull(self) -> Array:
        return np.minimum(self.cover.hull, self._tail)

    @property
    def fault(self) -> str | None:
        """Set if some box is still without bounds because a function may leave its domain."""
        return next((group.fault for group in self.cover.unsettled if group.fault), None)

    @property
    def cut_short(self) -> bool:
        """Whether the user or the clock stopped the search."""
        return self._job.interrupted or self.budget.expired

    def run(self) -> None:
        """It never raises for a domain or for Ctrl-C: see ``fault`` and ``job.interrupted``."""
        try:
            while refine := self._next_refinement():
                refine()
                if self._formulation and self._solved and self.goal.accepts(self.loop, self._best()):
                    self.goal_met = True
                    break
                self.goal_met |= not any(group.urgency > 0 for group in self.cover.unsettled)
                if not self.goal_met:
                    self.goal.after_round(self.budget, self.cover)
            if self._has_tail and not self.fault:
                self._bound_the_tail()
        except KeyboardInterrupt:
            if self._formulation and self._solved:
                self._formulation.interrupted(self._job)
            self._job.interrupted = True
            self.limits.append("interrupted: the bounds are sound, but not refined to the end")
        self._best()

    def tube(self) -> Tube:
        loop, n, steps, hull = self.loop, self.loop.nstates, self.loop.horizon + 1, self.hull
        lower, upper, limits = -hull[0, :n], hull[1, :n], list(self.limits)
        if (last := self.bounds.last_bounded) < loop.horizon:
            limits.append(f"no finite bounds from step {last + 1}: {self.fault or self._why_unbounded()}")
        continuous = loop.integration == "continuous"
        base = Tube(
            loop.time,
            lower[:, :steps],
            upper[:, :steps],
            statistics=Statistics(cells=self.budget.cells, limits=tuple(limits)),
            state_labels=loop.state_labels,
            between_lower=lower[:, steps:] if continuous else None,
            between_upper=upper[:, steps:] if continuous else None,
        )
        base = with_shapes(base, as_zonotopes(self.cover.picture, lower[:, :steps], upper[:, :steps]))
        return self.bounds.tube(self._formulation.tally if self._formulation else None, base)

    def _next_refinement(self) -> Callable[[], None] | None:
        budget, schedule = self.budget, self._schedule
        if self._job.interrupted or not self.cover.unsettled:
            return None
        if (
            self.cover.waiting
            and min(group.boxes.level.min() for group in self.cover.waiting) < 0
            and (not self._rounds or not (budget.expired or self.goal.finished))
        ):
            return self._bisect
        if self.goal.finished:
            return None
        if self.goal_met:
            budget.most_work = min(budget.most_work, 2 * budget.work + _WORK_FOR_THE_TUBE)
        affordable = self._room() >= 2 and not budget.expired
        bisect = self._bisecting and bool(self.cover.waiting)
        subdivide = self.goal.subdivides and not self.goal_met and self.loop.horizon > 0
        subdivide &= self._at_domain_edge <= _MOST_AT_DOMAIN_EDGE and (bisect or schedule.hopeful)
        # A user's budget of cells that has run out ends the work; the default one leaves room for the solver.
        solvable = not (
            self._solved or self.goal_met or budget.expired or (budget.max_cells and not affordable)
        )
        if solvable and (budget.work > budget.default_work or not (affordable and (bisect or subdivide))):
            return self._solve
        if not affordable:
            self.out_of_budget = bisect or subdivide or budget.expired
            self.limits += [budget.limit()] * self.out_of_budget
            return None
        if not self.goal_met and self._chatter and self._chatter.is_due(budget.work):
            return self._slide
        troubled = (self._losing or self.loop.jumps) and self._rounds > 1
        due = schedule.is_due(budget.work - schedule.work, self._first_work, troubled=troubled)
        if subdivide and (due or not bisect):
            return self._subdivide
        return self._bisect if bisect else None

    def _room(self) -> int:
        """How many more boxes the budget allows."""
        paving = max((group.paving for group in self.cover.waiting), default=0.0)
        return self.budget.room(max(self.budget.work / max(self.budget.cells, 1), paving))

    def _bisect(self) -> None:
        """One round: replace the most urgent boxes by their refinements."""
        cover, loop, budget = self.cover, self.loop, self.budget
        most = max(1, int(_PAVING_IN_A_BATCH / (max(group.paving for group in cover.waiting) + 1)))
        size, room = min(self._batch_size, most), max(self._room(), 1)
        parents, rest = most_urgent(cover.waiting, min(size * _BATCHES_IN_A_ROUND, room) // 2)
        boxes = Boxes.joined([group.boxes for group in parents])
        # A third of a batch costs little more than one box, so a few boxes are bisected several times.
        boxes = boxes.refined(max(1, int(math.log2(max(min(size // 3, most // 8, room) / len(boxes), 1)))))
        boxes = boxes[np.lexsort((boxes.until, boxes.level))]
        phases, known = shared_phases(parents), reduce(np.maximum, (group.hull for group in parents))
        if phases.size and not loop.controller.jumps:
            hardest = phases[np.argmax(np.count_nonzero(phases == UNSTABLE, axis=1))]
            self._batch_size = _batch_size(loop, fold(loop.controller, hardest).graph)
        batches = np.array_split(np.arange(len(boxes)), -(-len(boxes) // min(self._batch_size, most)))
        deadline, drawing = budget.deadline, cover.shapes is not None and self.goal.bounds_every_run
        if deadline and not self._rounds:
            deadline = max(deadline, time.time() + _GRACE_SECONDS)
        tasks = (
            Task(loop, self.goal, boxes[b], phases, known, self._scale, self._widths, deadline, drawing)
            for b in batches
        )

        self.goal.expect(self._job)
        results = []
        for batch, result in zip(batches, self._job.map(bound_batch, tasks, deadline=deadline), strict=True):
            self.goal.advance(self._job, len(batch))
            results.append(result)
        closed, opened = ([g for r in results for g in getattr(r, part)] for part in ("closed", "open"))
        self.cover = cover.replaced(rest, closed, opened)
        budget.spend(sum(result.work for result in results), len(boxes))
        self._first_work, self._rounds = self._first_work or budget.work, self._rounds + 1
        for result in results:
            self._at_domain_edge += result.at_domain_edge
            self._has_tail |= result.has_tail
            self.goal.close(result.met, result.broken)
            self.goal.absorb(loop, result.evidence)
        if self._at_domain_edge > _MOST_AT_DOMAIN_EDGE and self.goal.bounds_every_run:
            self._stop_bisecting(f"{budget.cells:,} cells did not clear the edge of a function's domain")
        elif self.cover.nbytes > _MOST_OPEN_BYTES:
            self._stop_bisecting(
                "the open boxes filled their share of memory, so they were merged, not bisected"
            )
        was_losing, self._losing = self._losing, self._losing or any(result.lost for result in results)
        if (
            self._losing
            and not (was_losing or budget.expired or self.goal.finished)
            and self.goal.bounds_every_run
        ):
            self._follow_one_run()

    def _stop_bisecting(self, why: str) -> None:
        self._bisecting = False
        self.limits.append(why)

    def _follow_one_run(self) -> None:
        """If even one run cannot be followed far enough, no bisection will bound them all. Paving may."""
        loop, start, last = self.loop, self._worst_start, self.goal.last_step(self.loop)
        paving = tiles_at(loop, 1) > 0
        if paving and self.budget.room(0) < 2:
            return
        for level in range(HIGHEST_LEVEL + 1) if paving else [1]:
            history = sweep(loop, start, start, level=level, scale=self._scale, deadline=self.budget.deadline)
            self.budget.spend(history.paving, 0)
            if history.late or np.all(history.shapes[: last + 1, 0, :, -1] <= HOPELESS * self._scale):
                if history.paving:
                    self.cover = self.cover.raised(level, history.paving)
                return
        if history.lost[0] <= last:
            self._stop_bisecting(
                f"splitting stopped: even one initial state has no bounds at step {history.lost[0]}"
            )

    def _subdivide(self) -> None:
        """One pass with all the open boxes together."""
        loop, goal, budget, groups = self.loop, self.goal, self.budget, self.cover.unsettled
        boxes = Boxes.joined([group.boxes for group in groups])
        lower, upper = boxes.lower.min(axis=1, keepdims=True), boxes.upper.max(axis=1, keepdims=True)
        share = np.where(upper > lower, (boxes.upper - boxes.lower) / (upper - lower + TINY), 1.0).prod(
            axis=0
        )
        apart = not goal.bounds_every_run or (share.sum() < _MOST_OPEN_SHARE and len(boxes) <= _MOST_STARTS)
        rate = budget.work / max(time.time() - self._started, 1e-3)
        left = min(
            budget.room(0) * budget.work / budget.cells,
            budget.most_work - budget.work,
            rate * budget.seconds_left,
        )
        tight, retire = not goal.tracker.clauses, not goal.bounds_every_run
        allowance = self._schedule.allowance(left)
        plan = Plan(
            self._schedule.tolerance,
            allowance,
            self._widths,
            self._scale,
            budget.deadline,
            0.9 * left,
            retire,
        )
        done = Subdivision(loop, goal.tracker, plan, unknown_phases(loop.controller, loop.horizon))
        goal.expect(self._job)
        if apart:
            lower, upper = boxes.lower, boxes.upper
        done.run(lower, upper, lambda count: goal.advance(self._job, count))

        before, edges = goal.excess(self.hull), np.cumsum([len(group.boxes) for group in groups])[:-1]
        proved, broken = (np.broadcast_to(mask, len(boxes)) for mask in (done.proved, done.broken))
        closed = proved | broken
        if tight:
            accepted = [
                np.full(len(g.boxes), goal.accepts(loop, np.minimum(g.hull, done.hull))) for g in groups
            ]
            closed = np.concatenate(accepted)
        excess = goal.excess(np.maximum(self.cover.settled, done.hull))
        better = (proved.all() and not tight) or (
            excess is not None and before is not None and excess < before
        )
        shapes = self.cover.shapes
        self.cover = self.cover.narrowed(done.hull, np.split(closed, edges), done.proved_hull)
        if better and shapes is not None:
            self.cover = replace(self.cover, shapes=None, picture=(*shapes, done.shapes))
        goal.close(boxes[closed], broken[closed])
        budget.spend(done.work, min(-(-done.advances // loop.horizon), budget.room(0)))
        self._has_tail |= done.has_tail
        self.reached = max(self.reached, done.reached)
        self._schedule.learn(
            done, loop.horizon, excess, before, float(share[closed].sum() / (share.sum() + TINY))
        )
        if (
            done.is_full
            and (note := "the frontier filled its share of memory, so cells were merged") not in self.limits
        ):
            self.limits.append(note)

    def _slide(self) -> None:
        """One pass with a single cell around all the open boxes, for a loop that chatters."""
        assert self._chatter is not None
        goal, budget, groups = self.goal, self.budget, self.cover.unsettled
        boxes = Boxes.joined([group.boxes for group in groups])
        goal.expect(self._job)
        done = self._chatter.follow(goal.tracker, boxes, self._scale, budget)
        goal.advance(self._job, 1)
        closed = [
            np.full(len(g.boxes), done.proved or goal.accepts(self.loop, np.minimum(g.hull, done.hull)))
            for g in groups
        ]
        self.cover, met = self.cover.narrowed(done.hull, closed, done.hull), np.concatenate(closed)
        goal.close(boxes[met], np.zeros(met.sum(), dtype=bool))
        self._has_tail |= done.proved and done.reached < self.loop.horizon and goal.bounds_every_run
        if met.all():  # so whatever stopped the bisection did not limit the result
            self.limits.clear()
        self.reached = max(self.reached, done.reached)

    def _solve(self) -> None:
        self._solved = True
        if (targets := self.goal.targets(self.loop, self._best())) is not None:
            work = self._solver_work
            if self._formulation is None:
                self._formulation = Formulation(self.loop, ScipEncoder(), 2, self.budget.deadline)
                work = solver.solver_work(work, self.budget.seconds_left)
            solver.Solver(self._formulation, self.loop, targets, self.cover, self.bounds, work).run(self._job)

    def _best(self) -> Array:
        self.bounds.offer(slice(None), self.hull[:, :, : self.loop.horizon + 1], "relaxation")
        return self.bounds.outer

    def _bound_the_tail(self) -> None:
        """Follow the runs on, loosely, from the last box that the goal needed."""
        loop, budget = self.loop, self.budget
        self._best()
        first, work = self.bounds.last_bounded, _WORK_FOR_THE_TUBE / 10
        for tolerance in _TAIL_TOLERANCES if first < loop.horizon and not self.cut_short else ():
            plan = Plan(
                tolerance,
                work,
                self._scale[:, None].repeat(loop.horizon + 1, 1),
                self._scale,
                budget.deadline,
            )
            tail = Subdivision(loop, Tracker(), plan, unknown_phases(loop.controller, loop.horizon), first)
            lower, upper = self.bounds.box(first)
            tail.run(lower[:, None], upper[:, None], lambda count: None)
            self._tail, work = np.minimum(self._tail, tail.hull), 5 * work
            if tail.reached == loop.horizon:
                return

    def _why_unbounded(self) -> str:
        if self.cut_short:
            return "the work was cut short; a longer time_limit may find them"
        if self.goal.finished or self.goal_met:
            return "the verdict did not need them; reach() looks further"
        if self.out_of_budget:
            return (
                "they overflow, since some cells were still too wide to follow; raise max_cells or "
                "time_limit, or shrink the initial set"
            )
        if self.loop.integration != "continuous":
            return "they overflow; shorten the horizon, or limit the states with Min and Max"
        return "the integration could not be validated; the plant may be stiff, or escape in finite time"


@np.errstate(all="ignore")
def _sizes(samples: Runs, horizon: int) -> tuple[Array, Array]:
    """The size ``(n,)`` of each state, and how far apart the runs are, ``(n, horizon + 1)``; never zero."""
    states = samples.states
    size = np.fmax.reduce(np.abs(states), axis=(1, 2))
    scale = size + 0.1 * size.max() + (TINY if size.any() else 1.0)
    widths = np.nan_to_num(np.fmax.reduce(states, axis=1) - np.fmin.reduce(states, axis=1))
    widths = np.pad(widths, [(0, 0), (0, max(horizon + 1 - widths.shape[1], 0))], mode="edge")[
        :, : horizon + 1
    ]
    # A state that is narrow only for a moment, or only so far, should not draw all the work.
    widest = np.maximum.accumulate(widths, axis=1)
    floor = 0.02 * (widest / scale[:, None]).max(axis=0) + 1e-9
    return scale, np.maximum(np.maximum(widths, 0.25 * widest), floor * scale[:, None])


def _batch_size(loop: CompiledLoop, controller: Graph) -> int:
    n, quantities = loop.nstates, loop.monitor.graph.noutputs
    tape = (controller.size + loop.plant.size) * (2 * n + 6)
    history, generators = (loop.horizon + 1) * quantities * (3 * n + 12), 300 * n * n
    return max(1, min(batch_size(loop, controller), _MOST_BATCH_VALUES // (history + tape + generators)))
