"""Random loops near the edge of stability, whose verdicts for all time are held against very long runs.

``python -m tests.soundness.edge FIRST COUNT`` tries more of them than the suite does.
"""

import sys
from collections import Counter
from itertools import pairwise
from math import inf

import numpy as np

import overtpoly as op
from tests import small

STEPS = 100_000
START = np.array([[0.1, 0.1, 0.2, 0.2], [0.1, 0.2, 0.1, 0.2]])
GOAL = 0.1


def parameters(seed):
    """A turning loop with a spectral radius near 1, and a network that is strong enough to tip it."""
    rng = np.random.default_rng(seed)
    angle, stretch = rng.uniform(0.3, 2.5), np.eye(2) + 0.3 * rng.normal(size=(2, 2))
    gap = rng.choice([-1, -1, 1]) * 10 ** rng.uniform(-4.5, -1)
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    return {
        "matrix": (1 + gap) * stretch @ turn @ np.linalg.inv(stretch),
        "hidden": rng.normal(size=(4, 2)),
        "bias": 0.3 * rng.normal(size=(4, 1)),
        "output": gap * rng.normal(size=(2, 4)),
        "limit": rng.uniform(0.3, 1),
    }


def system(seed):
    """Odd seeds must settle, too."""
    matrix, hidden, bias, output, limit = parameters(seed).values()
    controller = op.Controller.from_weights([hidden, output], [bias[:, 0], np.zeros(2)], "relu")
    specification = op.Always(op.Box([-limit] * 2, [limit] * 2))
    if seed % 2:
        specification &= op.Settles(op.Box([-GOAL] * 2, [GOAL] * 2))
    options = {"equation": "update", "horizon": inf, "specification": specification}
    return small.system(lambda x, u: list(matrix @ x + u), START[:, 0], START[:, 3], controller, **options)


def long_runs(seeds):
    """``(loops, 2, corners, steps + 1)``, by NumPy alone."""
    matrix, hidden, bias, output, _ = map(
        np.array, zip(*(parameters(s).values() for s in seeds), strict=True)
    )
    states = np.empty((STEPS + 1, len(seeds), *START.shape))
    states[0] = START
    with np.errstate(all="ignore"):
        for x, following in pairwise(states):
            np.add(matrix @ x, output @ np.maximum(hidden @ x + bias, 0), out=following)
    return np.moveaxis(states, 0, -1)


def check(seeds, **budget):
    """Assert that each verdict agrees with the runs, and count the verdicts."""
    verdicts = Counter()
    for seed, states in zip(seeds, long_runs(seeds), strict=True):
        loop, limit = system(seed), parameters(seed)["limit"]
        report = loop.verify(**budget)
        last = len(report.reach) - 1
        small.assert_contains(report.reach, states[:, :, : last + 1], 1e-9)
        if report:
            assert np.abs(states).max() <= limit, seed
            assert report.invariant.contains(states[:, :, last:].reshape(2, -1).T).all(), seed
            assert seed % 2 == 0 or np.abs(states[:, :, last:]).max() <= GOAL, seed
        elif report.failure_kind == "always":
            assert np.abs(report.counterexample.states).max() > limit, seed
        elif report.failure_kind == "settles":
            run = loop.simulate(report.counterexample.states[:, 0], steps=STEPS)
            assert np.abs(run.states[:, -STEPS // 10 :]).max() > GOAL, seed
        else:
            assert np.abs(states[:, :, : report.proved_steps + 1]).max() <= limit, seed
        verdicts[str(report.verdict)] += 1
    return verdicts


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    for batch in range(first, first + count, 10):
        print(batch, dict(check(range(batch, batch + 10), time_limit=5)), flush=True)
