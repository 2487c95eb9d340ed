"""Run random closed loops through every strategy: ``python -m tests.soundness.campaign FIRST LAST``."""

import sys
import time
import traceback
import warnings
from collections import Counter

import numpy as np

import overtpoly as op
from overtpoly._search.sweep import sweep
from overtpoly._step.paving import tiles_at
from tests.soundness.generator import generate, requirement, strategies


def check(seed):
    """Assert that every tube holds every run and that no verdict is wrong. Returns what happened, counted."""
    case, rng = generate(seed), np.random.default_rng([seed, 1])
    paths = case.runs(rng)
    if not np.all(np.abs(paths) < 1e6):
        return _check_runaway(case)
    specification, margin = requirement(rng, case, paths)
    system, seen = case.system(specification), Counter(systems=1, **{case.kind: 1})
    # The allowance is for the test's own simulator. Runge-Kutta loses its order at a kink.
    allowance = (2e-6 if case.kind == "continuous" else 1e-11) * (1 + np.abs(paths).max())

    ways = [{"max_cells": 300}, {"strategy": op.Adaptive(max_cells=200)}]
    if case.kind != "continuous":
        ways += [{"strategy": strategy} for strategy in strategies(rng, case.horizon)]
    verdicts = set()
    for way in ways:
        try:
            report = system.verify(**way)
        except op.OvertPolyError as error:
            assert isinstance(error, ArithmeticError), (way, error)
            seen["refused"] += 1
            continue
        _check_tube(case, report.reach, paths, allowance, way)
        if report.verdict == "verified":
            assert margin(paths).min() >= -allowance, way
        elif report.verdict == "falsified":
            _check_counterexample(case, report.counterexample, margin, allowance)
        verdicts.add(str(report.verdict))
        seen.update(["tubes", str(report.verdict)])
        seen["solves"] += report.reach.statistics.solves
    assert not {"verified", "falsified"} <= verdicts
    seen["paved"] += _check_paving(system.loop, 1 + seed % 3, paths[:, :: case.density], allowance)
    return seen


def _check_tube(case, tube, paths, allowance, way):
    states = paths[:, :: case.density]
    assert np.all(tube.lower <= states.min(axis=2) + allowance), way
    assert np.all(tube.upper >= states.max(axis=2) - allowance), way
    if case.kind == "continuous":
        periods = paths[:, 1:].reshape(case.n, case.horizon, -1)
        assert np.all(tube.between_lower <= periods.min(axis=2) + allowance), way
        assert np.all(tube.between_upper >= periods.max(axis=2) - allowance), way


def _check_paving(loop, level, states, allowance):
    """Budgets as small as those above seldom get as far as paving. Says whether there was any."""
    if not tiles_at(loop, level):
        return False
    record = sweep(loop, loop.initial_set.lower[:, None], loop.initial_set.upper[:, None], level=level)
    assert np.all(record.lower[: loop.nstates] <= states + allowance)
    assert np.all(record.upper[: loop.nstates] >= states - allowance)
    return record.paving > 0


def _check_counterexample(case, run, margin, allowance):
    start, pushes = run.states[:, :1], run.disturbances.T[:, None, :, None]
    assert np.all((case.start[0] <= start.T) & (case.start[1] >= start.T))
    assert np.all((case.noise[0] <= run.disturbances.T) & (case.noise[1] >= run.disturbances.T))
    path = case.simulate(start, pushes)
    np.testing.assert_allclose(path[:, :: case.density, 0], run.states, rtol=1e-9, atol=allowance)
    # Between two of its points, the test's path can hide a violation as deep as its stride.
    stride = np.abs(np.diff(path, axis=1)).sum(axis=0).max() if case.kind == "continuous" else 0.0
    assert margin(path)[0] < allowance + stride


def _check_runaway(case):
    """A loop that leaves a domain or explodes must get an error, or bounds that admit it."""
    try:
        tube = case.system().reach(op.Adaptive(max_cells=200))
    except op.OvertPolyError as error:
        assert isinstance(error, ArithmeticError), error
    else:
        assert np.abs([tube.lower, tube.upper]).max() >= 1e6
    return Counter(systems=1, runaway=1)


def main(first, last):
    warnings.simplefilter("error", RuntimeWarning)
    total = Counter()
    for seed in range(first, last):
        started = time.process_time()
        try:
            total += check(seed)
        except Exception:
            total["faults"] += 1
            print(f"seed {seed}: {traceback.format_exc(limit=-3)}", flush=True)
        if (seconds := time.process_time() - started) > 10:
            print(f"seed {seed} took {seconds:.0f} s", flush=True)
        if (seed + 1) % 50 == 0 or seed + 1 == last:
            print(f"seeds {first} to {seed}: {dict(sorted(total.items()))}", flush=True)
    return int(total["faults"] > 0)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
