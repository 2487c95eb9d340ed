"""The one loop that refines bounds until a goal is met or the budget is spent."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from overtpoly._arrays import Array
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
from overtpoly._search.budget import Budget
from overtpoly._search.chatter import Chatter
from overtpoly._search.cover import Cover, as_zonotopes
from overtpoly._search.goal import Goal
from overtpoly._search.lookahead import Lookahead
from overtpoly._search.passes import Passes, tail_hull
from overtpoly._search.rounds import Rounds
from overtpoly._search.state import SearchState
from overtpoly._search.undivided import sweep_undivided

_WORK_FOR_THE_TUBE = 5e7  # once the goal is met: this, and as much again as that took, for later steps
_SEGMENTS = 2  # of each enclosure in the default solver's models


class Search(SearchState):
    """Refines for a goal: by rounds of bisection, by passes that split and merge cells, or by the solver.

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
        cover = Cover.of(loop, *starts or (loop.initial_set.lower[:, None], loop.initial_set.upper[:, None]))
        super().__init__(loop, goal, budget, job, samples, cover)
        self.bounds = BestBounds(loop, cover.hull[:, :, 0])
        """At the sampling instants, from the relaxation and the solver; up to date once it has run."""
        self.goal_met = False
        self.out_of_budget = False
        """Whether a larger budget might have gone further."""
        self._rounds = Rounds(self, samples)
        self._passes = Passes(self, self._rounds)
        self._chatter = Chatter.of(self, samples) if goal.subdivides and not loop.large else None
        self._lookahead = Lookahead.of(self)
        self._formulation, self._solved = formulation, False
        self._solver_work = solver.SOLVER_WORK if solver_work is None else solver_work
        if loop.integration == "continuous" or (loop.jumps and formulation is None):
            self._solver_work = 0.0
        self._tail = np.full_like(cover.settled, np.inf)

    def run(self) -> None:
        """It never raises for a domain or for Ctrl-C: see ``fault`` and ``job.interrupted``."""
        try:
            while refine := self._next_refinement():
                refine()
                if self._solved and self.goal.accepts(self.loop, self._best()):
                    self.goal_met = True
                    break
                self.goal_met |= not any(group.urgency > 0 for group in self.cover.unsettled)
                if not self.goal_met:
                    self.goal.after_round(self.budget, self.cover)
            self._best()
            if (
                self.has_tail
                and self.bounds.last_bounded < self.loop.horizon
                and not (self.fault or self.cut_short)
            ):
                first = self.bounds.last_bounded
                self._tail = tail_hull(self, first, *self.bounds.box(first))
        except KeyboardInterrupt:
            if self._formulation and self._solved:
                self._formulation.interrupted(self.job)
            self.job.interrupted = True
            self.limits.append("interrupted: the bounds are sound, but not refined to the end")
        self._best()

    def _next_refinement(self) -> Callable[[], None] | None:
        budget, rounds, passes = self.budget, self._rounds, self._passes
        if self.job.interrupted or not self.cover.unsettled:
            return None
        if self.loop.large:
            return partial(sweep_undivided, self) if self.cover.waiting else None
        if not rounds.count or (rounds.unswept and not (budget.expired or self.goal.finished)):
            return rounds.refine
        if self.goal.finished:
            return None
        if self.goal_met:
            budget.most_work = min(budget.most_work, 2 * budget.work + _WORK_FOR_THE_TUBE)
        subdivide = passes.possible and not self.goal_met
        affordable, possible = rounds.room() >= 2 and not budget.expired, rounds.possible or subdivide
        # A user's budget of cells that has run out ends the work; the default one leaves room for the solver.
        closed = self._solved or self.goal_met or budget.expired or (budget.max_cells and not affordable)
        if (
            self._solver_work
            and not closed
            and ((budget.work > budget.default_work and not passes.ahead) or not (affordable and possible))
        ):
            return self._solve
        if not affordable:
            self.out_of_budget = possible or budget.expired
            self.limits += [budget.limit()] * self.out_of_budget
            return None
        if self._chatter and self._chatter.due and not self.goal_met:
            return self._chatter.refine
        if self._lookahead and not self.goal_met and self._lookahead.is_due():
            return self._lookahead.refine
        if subdivide and (passes.due or not rounds.possible):
            return passes.refine
        return rounds.refine if rounds.possible else None

    def _solve(self) -> None:
        work, self._solver_work = self._solver_work, 0.0
        if (targets := self.goal.targets(self.loop, self._best())) is not None:
            if self._formulation is None:
                self._formulation = Formulation(self.loop, ScipEncoder(), _SEGMENTS, self.budget.deadline)
                work = solver.solver_work(work, self.budget.seconds_left)
            self._solved = True
            solver.Solver(self._formulation, self.loop, targets, self.cover, self.bounds, work).run(self.job)

    def _best(self) -> Array:
        self.bounds.offer(slice(None), self.hull[:, :, : self.loop.horizon + 1], "relaxation")
        if self.goal.bounds_every_run:
            self.bounds.inputs = np.minimum(self.bounds.inputs, self.cover.inputs)
        return self.bounds.outer

    @property
    def hull(self) -> Array:
        """From the relaxation alone."""
        return np.minimum(self.cover.hull, self._tail)

    @property
    def fault(self) -> str | None:
        """Set if some box is still without bounds because a function may leave its domain."""
        return next((group.fault for group in self.cover.unsettled if group.fault), None)

    @property
    def cut_short(self) -> bool:
        """Whether the user or the clock stopped the search."""
        return self.job.interrupted or self.budget.expired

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
