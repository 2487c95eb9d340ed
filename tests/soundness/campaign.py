"""Hold the library's claims about random programs against a judge that shares no code with it.

``python -m tests.soundness.campaign FIRST LAST`` checks those seeds, and prints the source of any that fails.
Even seeds run on the kernel, if there is one, and odd seeds on NumPy.
"""

import sys
import time
import traceback
import warnings
from collections import Counter
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import numpy as np
import shapely
import sympy as sp

import overtpoly as op
from overtpoly._kernel.loader import KERNEL
from overtpoly._search.state import sizes
from overtpoly._search.subdivision import Plan, Subdivision
from overtpoly._search.sweep import sweep
from overtpoly._search.tracker import Tracker
from overtpoly._step.paving import tiles_at
from tests.soundness.generator import Program, pick
from tests.soundness.judge import Judge, Runs

RUNS, SUSPECTS = 160, 6
SECONDS = 0.5  # for one analysis, which must be sound wherever it stops
LONG, LONGER = 80, 1500  # steps that stand for all time: at first, and for a run that seems to disagree


class Trial:
    """One program, and a count of what was checked on it."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.program = program = Program(self.rng)
        self.source, self.judge, self.seen = program.source, Judge(program.source), Counter(systems=1)
        self.steps = LONG if program.endless else program.steps
        self.runs = self.judge.draw(self.rng, RUNS, self.steps)
        self.paths = self.judge.simulate(self.runs, self.steps)

    def check(self):
        program, rng, seen = self.program, self.rng, self.seen
        tame, mixed = self.paths.trusted.all(), rng.random() < 0.3 + 0.2 * program.endless
        text = "op.Always(op.Inequality(lambda x: abs(x[0]) <= 100))"
        text = program.specification(self.judge, self.paths, mixed=mixed) if tame else text
        self.source += f"Loop.specification = {text}\n"
        self.requirements, names = self.judge.evaluate(text), {"op": op, "sp": sp, "np": np}
        exec(self.source, names := names | {"shapely": shapely, "inf": np.inf})
        system = names["Loop"]()
        seen.update([program.kind, f"on {KERNEL.name}"])
        seen.update(jumping=+system.loop.jumps, endless=+program.endless, runaway=+(not tame))
        seen.update(disturbed=+(system.disturbance is not None), noisy=+system.loop.noise.any().item())
        seen["not from a box"] += system.loop.initial_region is not None
        budget = {"max_cells": 400 if program.endless else pick(rng, [1, 8, 40]), "time_limit": SECONDS}
        budget["time_limit"] *= 1 + 3 * program.endless
        if mixed:
            self._attempt(self._partition, system, budget | {"max_cells": 3 * budget["max_cells"] + 30})
        else:
            self._attempt(self._verify, system, budget)
        if not program.endless:
            self._subdivide(system.loop)
            if rng.random() < 0.15:
                self._attempt(self._reach, system, op.Adaptive(max_cells=30, time_limit=SECONDS))
            if rng.random() < 0.3 and tiles_at(system.loop, 1):
                self._pave(system.loop)
            if rng.random() < 0.15 and program.kind != "continuous" and self.steps < 5:
                self._attempt(self._verify, system, {"strategy": milp_strategy(rng)})
        return seen

    def _attempt(self, analysis, *arguments):
        try:
            analysis(*arguments)
        except op.OvertPolyError as error:
            assert isinstance(error, ArithmeticError), error
            self.seen["refused"] += 1
            if isinstance(error.partial, op.Tube):
                self._hold_tube(error.partial)

    def _reach(self, system, strategy):
        self._hold_tube(system.reach(strategy))

    def _verify(self, system, settings):
        report, endless = system.verify(**settings), self.program.endless
        self._hold_tube(report.reach)
        self.seen[f"{report.verdict}{' for all time' * endless}"] += 1
        self.seen["solves"] += report.reach.statistics.solves
        if report:
            self._hold_verdicts(self.runs, self.paths, np.ones(RUNS))
        elif report.counterexample is not None:
            self._hold_counterexample(report.counterexample)
        if report.invariant is not None:

            def escapes(paths):
                later = slice((len(report.reach) - 1) * paths.density, None)
                states = paths.states[:, later].astype(float)
                shifts = self.judge.accuracy * np.array([0, -1, 1])[:, None, None, None] * self._signs(states)
                points = (states + shifts).transpose(0, 2, 3, 1)
                held = report.invariant.contains(points.reshape(-1, len(states))).reshape(points.shape[:3])
                return (~held.any(axis=0) & paths.trusted[later]).any(axis=0)

            steps = len(report.reach) + LONG
            paths = self.judge.simulate(self.runs, steps)
            self._refute("a run leaves the invariant", escapes, self.runs, paths, steps)

    @staticmethod
    def _signs(states):
        """Towards the middle of the runs, in each state that varies."""
        return np.sign(np.median(states, axis=(1, 2), keepdims=True) - states)

    def _partition(self, system, budget):
        partition = system.partition(**budget)
        # Half the starts are corners of the boxes, where two verdicts meet.
        boxes = self.rng.integers(len(partition.verdicts), size=RUNS)
        lower, upper = np.asarray(partition.lower)[:, boxes], np.asarray(partition.upper)[:, boxes]
        corners = np.where(self.rng.random(lower.shape) < 0.5, lower, upper)
        chosen = (np.arange(RUNS) % 2 > 0) & self.judge.are_starts(corners)
        runs = replace(self.runs, start=np.where(chosen, corners, self.runs.start))
        names = partition.classify(runs.start.T)
        claims = (names == "verified") * 1 - (names == "falsified")
        self._hold_verdicts(runs, self.judge.simulate(runs, self.steps), claims, some=True)
        self.seen[f"partitions{' for all time' * self.program.endless}"] += 1
        self.seen["points classified"] += np.count_nonzero(claims)

    def _starts(self):
        """With the first noise on the observation, which the engine takes for further states."""
        noise = self.judge.system.observation_noise
        sides = [] if noise is None else np.flatnonzero(noise.lower < noise.upper)
        return np.concatenate([self.runs.start, self.runs.errors[0, sides]])

    def _subdivide(self, loop):
        """A pass over a few boxes with so little room that cells are split and merged at once."""
        rng, start = self.rng, self._starts()
        boxes = np.argsort(np.argsort(start[0])) * pick(rng, [1, 3, 16, 40]) // RUNS
        lower, upper = (
            np.array([side(start[:, boxes == box], axis=1) for box in np.unique(boxes)]).T
            for side in (np.min, np.max)
        )
        states = np.where(self.paths.trusted, self.paths.states, np.nan)[:, :: self.paths.density]
        noise = np.broadcast_to(start[loop.ndeclared :, None], (loop.noise.sum(), *states.shape[1:]))
        states = np.concatenate([states, noise])
        scale, widths = sizes(SimpleNamespace(states=states.transpose(0, 2, 1)), self.steps)
        work, retire = pick(rng, [1, 3e4]) * self.steps, rng.random() < 0.3
        plan = Plan(10 ** rng.uniform(-4, -1.5), work, widths, scale, time.time() + SECONDS, retire=retire)
        clauses = loop.monitor.clauses if rng.random() < 0.6 else ()
        done = Subdivision(loop, Tracker(clauses, refutes=True), plan)
        done.run(lower, upper, lambda count: None)
        if clauses:
            self._hold_verdicts(self.runs, self.paths, (done.proved * 1 - done.broken)[boxes])
        if not (retire and clauses):
            hull = done.hull[:, : loop.ndeclared]
            self._hold_bounds(-hull[0], hull[1], self.steps + 1)
        self.seen.update(merges=done.merges, merging=+(done.merges > 0))
        self.seen["splitting"] += done.advances > self.steps * len(lower.T)

    def _pave(self, loop):
        """Budgets as small as those above seldom get as far as paving."""
        start = self._starts()
        history = sweep(loop, start.min(axis=1)[:, None], start.max(axis=1)[:, None], level=1)
        self._hold_bounds(
            history.lower[: loop.ndeclared, :, 0], history.upper[: loop.ndeclared, :, 0], self.steps + 1
        )
        self.seen["paved"] += history.paving > 0

    def _hold_tube(self, tube):
        sides = [(tube.lower, tube.between_lower), (tube.upper, tube.between_upper)]
        lower, upper = (np.hstack([np.asarray(part) for part in side if part is not None]) for side in sides)
        self._hold_bounds(lower, upper, len(tube))
        if tube.input_lower is not None:
            low, high = np.asarray(tube.input_lower), np.asarray(tube.input_upper)
            self._hold_bounds(low, high, len(tube) - 1, "controls")

    def _hold_bounds(self, lower, upper, samples, signals="states"):
        """Bounds ``(signals, samples + periods)``."""

        def escapes(paths):
            points = np.arange(min((samples - 1) * paths.density + 1, paths.states.shape[1]))
            step, within = np.divmod(points, paths.density)
            columns = np.where(within > 0, samples + step, step)
            points, columns = (part[columns < lower.shape[1]] for part in (points, columns))
            states = getattr(paths, signals)[:, points]
            room = self.judge.accuracy * (10 if signals == "controls" else 1) * (1 + np.abs(states))
            with np.errstate(invalid="ignore"):
                held = (lower[:, columns, None] <= states + room) & (states - room <= upper[:, columns, None])
            return (~held.all(axis=0) & paths.trusted[points]).any(axis=0)

        steps = int(np.clip(samples - 1, 0, self.steps))
        self._refute(f"a run leaves the bounds on the {signals}", escapes, self.runs, self.paths, steps)
        self.seen[f"bounds on the {signals}"] += 1

    def _hold_verdicts(self, runs, paths, claims, *, some=False):
        """A claim is 1 if every run keeps the property, and -1 if every run breaks it, or ``some`` run."""
        for claim in (1, -1):
            if claim < 0 and some and self.judge.disturbed:
                self._seek_failures(runs.start[:, claims < 0][:, :SUSPECTS])
                continue

            def wrong(paths, claim=claim):
                return paths.verdicts(self.requirements, self.program.endless) == -claim

            self._refute(f"a run refutes the claim {claim}", wrong, runs, paths, among=claims == claim)

    def _seek_failures(self, starts):
        """That no run is found to fail from a start refutes nothing, so it is only counted."""
        for start in starts.T:
            runs = replace(self.runs, start=np.repeat(start[:, None], RUNS, axis=1))
            found = (
                self.judge.simulate(runs, self.steps).verdicts(self.requirements, self.program.endless) < 1
            ).any()
            self.seen["disturbed failures found" if found else "disturbed failures not found"] += 1

    def _hold_counterexample(self, run):
        system, steps = self.judge.system, run.disturbances.shape[1]
        start, signals = np.asarray(run.states)[:, :1], []
        assert self.judge.are_starts(start).all()
        for values, box in (
            (run.disturbances, system.disturbance),
            (run.observation_noise, system.observation_noise),
        ):
            values = np.zeros((1, steps + 1)) if values is None else np.asarray(values)
            assert not values.any() if box is None else box.contains(values, None).all()
            signals.append(
                np.pad(values, [(0, 0), (0, LONGER * self.program.endless)], mode="edge").T[..., None]
            )
        runs = Runs(start, signals[0][:, None], signals[1])
        paths = self.judge.simulate(runs, max(steps, self.steps))
        self._hold_verdicts(runs, paths, np.array([-1]))

        def differs(paths):
            states, trusted = (part[..., :: paths.density, :] for part in (paths.states, paths.trusted))
            apart = np.abs(states[:, : steps + 1] - np.asarray(run.states)[:, :, None])
            return ((apart > 1e-5 * (1 + np.abs(states[:, : steps + 1]))) & trusted[: steps + 1]).any(
                axis=(0, 1)
            )

        self._refute("the counterexample is not a run", differs, runs, paths, steps)

    def _refute(self, what, wrong, runs, paths, steps=None, among=True):
        """Fail if a run is ``wrong``, and still is when it is simulated with care."""
        if len(suspects := np.flatnonzero(wrong(paths) & among)[:SUSPECTS]):
            if steps is None:
                steps = (
                    self.steps if not self.program.endless else LONGER // (10 if self.judge.continuous else 1)
                )
            confirmed = suspects[wrong(self.judge.carefully(runs[suspects], steps))]
            if len(confirmed) and self.judge.continuous:  # it may cut a corner between two points
                density = 2048 if steps < 10 else 512
                confirmed = confirmed[wrong(self.judge.carefully(runs[confirmed], steps, density))]
            assert not len(confirmed), f"{what}, from {runs.start[:, confirmed[0]].tolist()}"
            self.seen["simulated again"] += 1


def milp_strategy(rng):
    """With or without the relaxation, under encoder options drawn at random."""
    encoder = op.ScipEncoder(
        enclosure=pick(rng, ["cc", "dcc"]),
        bounds=pick(rng, ["interval", "maxsens", "crown"]),
        cuts=pick(rng, [0, 0, 5]),
        dependencies=pick(rng, [True, True, False]),
        products=pick(rng, ["mccormick", "interval"]),
        abstraction=pick(rng, ["terms", "terms", "whole", "relational"]),
        warm_start=pick(rng, [True, False]),
        max_binaries=pick(rng, [8, 32]),
        max_nodes=pick(rng, [1, 20, 100]),
    )
    options = {"encoder": encoder, "segments": pick(rng, [1, 2]), "relaxation": rng.random() < 0.2}
    return pick(rng, [op.Concrete, op.Symbolic, partial(op.HybridSymbolic, 2)])(time_limit=SECONDS, **options)


def check(seed):
    """Assert that no claim about one program is wrong. Returns what was checked, counted."""
    trial = Trial(seed)
    try:
        with KERNEL.using("numpy" if seed % 2 else None):
            return trial.check()
    except Exception as error:
        error.add_note(trial.source)
        raise


def main(first, last):
    warnings.simplefilter("error", RuntimeWarning)
    total = Counter()
    for seed in range(first, last):
        started = time.process_time()
        try:
            total += check(seed)
        except Exception:
            total["faults"] += 1
            print(f"seed {seed}: {traceback.format_exc(limit=-6)}", flush=True)
        if (seconds := time.process_time() - started) > 10:
            print(f"seed {seed} took {seconds:.0f} s", flush=True)
        if (seed + 1) % 50 == 0 or seed + 1 == last:
            counts = {name: int(count) for name, count in sorted(total.items())}
            print(f"seeds {first} to {seed}, {time.process_time():.0f} s: {counts}", flush=True)
    return int(total["faults"] > 0)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
