"""What is proved about the far future of a loop, and the survey of runs that says what to prove next."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from overtpoly._arrays import TINY, Array, Indices, Mask
from overtpoly._loop.closed_loop import CompiledLoop
from overtpoly._loop.simulation import quantities
from overtpoly._regions.box import Box
from overtpoly._regions.conditions import Not
from overtpoly._regions.monitor import Clause
from overtpoly._search.tracker import Doom, Tracker
from overtpoly._sets.raster import Raster
from overtpoly._verification.forever.allowance import Allowance
from overtpoly._verification.forever.attractors import Attractor, Seed, attractor_of, seeds_of
from overtpoly._verification.forever.candidates import candidates
from overtpoly._verification.forever.clauses import (
    Within,
    arriving,
    last_finite_step,
    lasting,
    on_the_way,
    until,
)
from overtpoly._verification.forever.grids import has_extent
from overtpoly._verification.forever.roles import Roles
from overtpoly._verification.forever.traps import Round, Trap, checked
from overtpoly._verification.sorting import is_disturbed

MOST_EFFORT = 3

_FIRST_STEPS, _STEPS_TO_SETTLE = 64, 512  # of a survey; and before a run is taken to go round for good
_LONGEST_SURVEY, _MOST_SURVEY_VALUES = 2048, 6_000_000
_FIRST_CHECK = 2e7  # the work for one candidate
_GROWTH = 4  # of those steps and that work, at each further effort
_MOST_ATTEMPTS = 24  # attractors for one purpose, in one survey
_MOST_WASTE = 3  # times the work of one check, on attractors that gave no trap
_MOST_SLAB_HALVINGS = 10
_SAME_PLACE = 1e-4  # of a state's size
_OVERLAP = 1e-6  # of a constant's range: a cell's bounds on it are a little wider than its box


@dataclass
class Purpose:
    """A use for traps: to keep the property, or to break one clause of it."""

    clauses: Sequence[Clause]  # for each way round
    roles: Roles
    breaks: Clause | None = None
    traps: list[Trap] = field(default_factory=list)
    tried: list[Raster] = field(default_factory=list)  # places, at the present effort
    waste: float = 0.0  # the work that they took, where it came to nothing


@dataclass(frozen=True)
class Survey:
    """Some runs, and the first step at which each was seen to meet each fate; infinite if it was not."""

    start: Array  # (n, runs)
    pushes: Array  # (n, runs, steps)
    failed: Array  # it broke a clause, or became undefined
    home: Array
    doomed: Array

    @property
    def ends(self) -> Array:
        return np.minimum(np.minimum(self.failed, self.home), self.doomed)


class Induction:
    """The traps of one loop. Whatever it holds is proved, whenever it is interrupted."""

    def __init__(self, loop: CompiledLoop, allowance: Allowance) -> None:
        self.loop, self.allowance, self.effort = loop, allowance, 0
        self.keeping = Purpose(lasting(loop), Roles.of(loop, lasting(loop)))
        self.breaking = [_breaking(loop, clause) for clause in loop.monitor.clauses if _is_promise(clause)]
        self.good = self.bad = tuple[Raster, ...]()
        """Further sets from which every run keeps the lasting clauses, or some run breaks the property."""
        self.funnels = tuple[Raster, ...]()
        """Boxes round the traps that are good in the same sense."""
        self.refused = False
        """Whether a candidate has failed the check at the present effort."""
        if not self.keeping.clauses:
            self.good = (Raster(np.full(loop.nstates, -np.inf), np.full(loop.nstates, np.inf)),)
        self._scale = np.zeros(loop.nstates)

    @property
    def delay(self) -> int:
        """The steps for which a run that has entered a trap must still be followed."""
        return max((trap.delay for trap in self.keeping.traps), default=0)

    def try_harder(self) -> None:
        self.effort, self.refused = self.effort + 1, False
        for purpose in (self.keeping, *self.breaking):
            purpose.tried, purpose.waste = [], 0.0

    def tracker(self, steps: int, *, refutes: bool) -> Tracker:
        """Judges runs from the initial set for all time, by their first ``steps``."""
        clauses, dooms = until(on_the_way(self.loop), steps), self._dooms() if refutes else ()
        return Tracker(clauses, refutes=refutes, home=self._home(steps), delay=self.delay, dooms=dooms)

    def doom_tracker(self, purpose: Purpose, steps: int) -> Tracker:
        """Finds cells broken only if they are doomed to break this one clause."""
        doom, nowhere = self._doom(purpose), arriving(self._within(replace(purpose, traps=[])), 0, steps)
        own = [] if doom.missed is None else until([on_the_way(self.loop)[doom.missed]], steps)
        return Tracker(own, refutes=True, home=nowhere, dooms=[replace(doom, missed=0 if own else None)])

    def survey(self, start: Array) -> list[Survey]:
        """Follow runs until their fates are known, proving traps where they go.

        The first survey is under any disturbances. A doom needs only one run, so the others hold them fixed.
        """
        if not (is_disturbed(self.loop) and self.breaking):
            return [self._followed(self.loop, start, [self.keeping, *self.breaking])]
        surveys = [self._followed(self.loop, start, [self.keeping], dooms=False)]
        lower, upper = self.loop.pushes.lower, self.loop.pushes.upper
        alternate = np.cumsum(upper > lower) % 2 == 0
        corners = [upper, lower, np.where(alternate, lower, upper), np.where(alternate, upper, lower)]
        for push in np.unique([*corners, np.clip(0.5 * lower + 0.5 * upper, lower, upper)], axis=0):
            pinned = replace(self.loop.replayed, disturbance=Box(push, push))
            surveys.append(self._followed(pinned, start, self.breaking))
        return surveys

    def _home(self, steps: int) -> Clause:
        within = self._within(self.keeping, self.good)
        within = replace(within, targets=within.targets + self.funnels)
        return arriving(within, last_finite_step(self.loop), steps)

    def _dooms(self) -> list[Doom]:
        dooms = [self._doom(purpose) for purpose in self.breaking if purpose.traps]
        if self.bad:
            dooms.append(Doom(arriving(self._within(replace(self.keeping, traps=[]), self.bad), 0, 0)))
        return dooms

    def _doom(self, purpose: Purpose) -> Doom:
        """A trap that misses a goal is a doom only for the runs that have missed it so far."""
        clauses = on_the_way(self.loop)
        missed = clauses.index(purpose.breaks) if purpose.breaks in clauses else None
        return Doom(arriving(self._within(purpose), 0, 0), missed)

    def _within(self, purpose: Purpose, shortcuts: tuple[Raster, ...] = ()) -> Within:
        kept = purpose.roles.kept(self.loop.initial_set.lower, self.loop.initial_set.upper)
        return Within(tuple(trap.entrance for trap in purpose.traps), kept, shortcuts)

    @np.errstate(all="ignore")
    def _followed(
        self, loop: CompiledLoop, start: Array, purposes: list[Purpose], *, dooms: bool = True
    ) -> Survey:
        allowance, (n, count), attempts = self.allowance, start.shape, _MOST_ATTEMPTS * len(purposes)
        longest = min(_LONGEST_SURVEY * _GROWTH**self.effort, _MOST_SURVEY_VALUES // (n * count))
        longest = max(longest, loop.horizon + _FIRST_STEPS)
        survey = Survey(start, allowance.pushes(loop, count, longest), *np.full((3, count), np.inf))
        states = start[:, :, None]
        going: Indices = np.arange(count)
        while len(going) and (steps := states.shape[2] - 1) < longest and not allowance.spent:
            more = survey.pushes[:, going, steps : max(2 * steps, _FIRST_STEPS)]
            later = allowance.simulate(loop, states[:, :, -1], more)
            if allowance.budget.expired:
                break
            states = np.concatenate([states, later[:, :, 1:]], axis=2)
            states, going = self._sorted(survey, states, going, dooms)
            if not len(going):
                break
            self._measure(states)
            cycles, last = states.shape[2] > min(_STEPS_TO_SETTLE, longest), states.shape[2] > longest
            for purpose in purposes:
                attempts -= self._explore(loop, purpose, states, attempts, cycles=cycles, last=last)
            states, going = self._sorted(survey, states, going, dooms)
        return survey

    def _measure(self, states: Array) -> None:
        """The size of each state, from the first steps of the first runs."""
        if not self._scale.any():
            size = np.fmax.reduce(np.abs(states[:, :, : _FIRST_STEPS // 4]), axis=(1, 2))
            self._scale = size + 0.1 * size.max() + (TINY if size.any() else 1.0)

    def _sorted(self, survey: Survey, states: Array, going: Indices, dooms: bool) -> tuple[Array, Indices]:
        """Enter the fates of these runs in the survey, and give those that have none yet."""
        loop, values, steps = self.loop, quantities(self.loop, states), np.arange(states.shape[2])

        def first(happens: Mask) -> Array:
            return np.where(happens.any(axis=1), happens.argmax(axis=1), np.inf)

        def met(clause: Clause) -> Array:
            return first((clause.margin(values, values)[0] >= 0) & (steps >= clause.first))

        failed, ready = first(np.isnan(states[0])), np.full(len(going), float(last_finite_step(loop)))
        for clause in on_the_way(loop):
            if clause.kind != "eventually":
                within = (steps >= clause.first) & (clause.endless | (steps <= clause.last))
                failed = np.minimum(failed, first((clause.margin(values, values)[1] < 0) & within))
            elif clause.endless:
                ready = np.maximum(ready, met(clause))
            elif steps[-1] >= clause.last:
                failed = np.where(met(clause) > clause.last, np.minimum(failed, clause.last), failed)
        home = first((self._home(0).margin(values, values)[0] >= 0) & (steps >= ready[:, None]))
        home, doomed = home + self.delay, np.full(len(going), np.inf)
        if steps[-1] < survey.pushes.shape[2]:
            home[home > steps[-1]] = np.inf
        for doom in self._dooms() if dooms else ():
            entry = met(doom.inside)
            missed = True if doom.missed is None else met(on_the_way(loop)[doom.missed]) > entry
            doomed = np.where(missed, np.minimum(doomed, entry), doomed)
        survey.failed[going] = np.where(failed <= home, failed, np.inf)
        survey.home[going], survey.doomed[going] = np.where(failed <= home, np.inf, home), doomed
        open_ = np.isinf(survey.ends[going])
        return states[:, open_], going[open_]

    def _explore(
        self, loop: CompiledLoop, purpose: Purpose, states: Array, most: int, *, cycles: bool, last: bool
    ) -> int:
        """Look for traps where these runs go, at most so many times, and say how many it took."""
        if purpose.breaks is not None and purpose.breaks.kind == "eventually":
            values = quantities(loop, states[:, :, purpose.breaks.first :])
            states = states[:, ~(purpose.breaks.margin(values, values)[0] >= 0).any(axis=1)]
        if not (purpose.clauses and states.shape[1] and most > 0):
            return 0
        attempts = 0
        for seed in seeds_of(
            loop, purpose.roles, states, self._scale, self.allowance, cycles=cycles, last=last
        ):
            if attempts == most or self._exhausted(purpose):
                break
            known = (*purpose.tried, *(trap.entrance for trap in purpose.traps))
            if seed and not any(place.holds(seed.state[:, None], seed.state[:, None]) for place in known):
                self._attempt(Round(loop, purpose.clauses, purpose.roles, seed.state), purpose, seed)
                attempts += 1
        return attempts

    def _attempt(self, round_: Round, purpose: Purpose, seed: Seed) -> None:
        """Prove a trap at the seed: for all values of the constants, or else for a slab round its own."""
        roles, whole = purpose.roles, self.loop.initial_set
        lower, upper, room = whole.lower.copy(), whole.upper.copy(), _OVERLAP * (whole.upper - whole.lower)
        wide = np.flatnonzero(roles.constant & (room > 0))
        place = seed.state, seed.state
        for halving in range(_MOST_SLAB_HALVINGS + 1 if len(wide) else 1):
            slab = np.maximum(lower - room, whole.lower), np.minimum(upper + room, whole.upper)
            if attractor := attractor_of(round_.loop, roles, seed, slab, self._scale, self.allowance):
                place, keeping = (attractor.lower, attractor.upper), _keeping(round_, attractor)
                if keeping == 0 or (keeping == 1 and self._trapped(round_, purpose, attractor)):
                    break
            if self._exhausted(purpose):
                break
            if len(wide):
                axis = wide[halving % len(wide)]
                middle = 0.5 * lower[axis] + 0.5 * upper[axis]
                (upper if seed.state[axis] <= middle else lower)[axis] = middle
        margin = np.where(roles.ignored, np.inf, _SAME_PLACE * self._scale)
        margin = np.where(roles.constant, 0.0, margin)
        purpose.tried.append(
            Raster(np.minimum(place[0], seed.state) - margin, np.maximum(place[1], seed.state) + margin)
        )

    def _exhausted(self, purpose: Purpose) -> bool:
        return self.allowance.spent or purpose.waste > _MOST_WASTE * self._check_work

    @property
    def _check_work(self) -> float:
        return float(_FIRST_CHECK * _GROWTH**self.effort)

    def _trapped(self, round_: Round, purpose: Purpose, attractor: Attractor) -> bool:
        """Keep the first candidate that passes the check, and say whether there was one."""
        # A disturbance takes up most of the room in a box, so what is left of the start must shrink further.
        allowance, steps = self.allowance, attractor.steps << bool(self.effort or is_disturbed(round_.loop))
        before, attractor = allowance.budget.work, replace(attractor, steps=steps)
        for candidate in candidates(round_, attractor, allowance, self.effort, delays=not purpose.breaks):
            if allowance.spent:
                break
            if trap := checked(round_, candidate, allowance, self._check_work):
                purpose.traps.append(trap)
                return True
            self.refused = True
        self.refused |= has_extent(round_, attractor)  # a finer grid may close
        purpose.waste += allowance.budget.work - before
        return False


def _is_promise(clause: Clause) -> bool:
    """Whether no finite run breaks the clause."""
    return clause.endless and clause.kind in ("eventually", "settles")


def _breaking(loop: CompiledLoop, clause: Clause) -> Purpose:
    """A run misses a goal if each round avoids it, and does not settle if each round leaves the region."""
    kind = "always" if clause.kind == "eventually" else "eventually"
    outside = Clause(kind, 0, 0, "", Not(clause.condition), endless=True)  # type: ignore[arg-type]
    return Purpose([outside], Roles.of(loop, [clause]), clause)


def _keeping(round_: Round, attractor: Attractor) -> float:
    """The share of the attractor's runs that seem to do what a round asks."""
    values, good = quantities(round_.loop, attractor.points), np.ones(attractor.points.shape[1], dtype=bool)
    for clause in round_.clauses:
        holds = clause.margin(values, values)[0] >= 0
        good &= holds.all(axis=1) if clause.kind == "always" else holds.any(axis=1)
    return float(good.mean())
