"""Random planar maps with several basins and mixed properties: partitions and verdicts against long runs.

``python -m tests.soundness.fates FIRST COUNT`` tries more of them than the suite does.
"""

import sys
from collections import Counter
from functools import reduce
from math import inf
from operator import and_

import numpy as np

import overtpoly as op
from tests import small

STEPS, STARTS = 1500, 2000
KINDS = op.Always, op.Never, op.Eventually, op.Settles


def runs(layers, start):
    """``(2, runs, steps + 1)`` by NumPy alone."""
    (hidden, output), states = layers, [start]
    for _ in range(STEPS):
        states.append(0.7 * states[-1] + output @ np.tanh(hidden @ states[-1]))
    return np.stack(states, axis=2)


def requirement(rng, run):
    """A kind, a box near a run, and the first and last steps."""
    kind, first = KINDS[rng.integers(4)], rng.choice([0, 0, 3])
    centre, radius = {
        op.Always: (0, rng.uniform(1, 2.5, 2)),
        op.Never: (run[:, rng.integers(2, 25)], 10 ** rng.uniform(-3, -1, 2)),
        op.Eventually: (run[:, rng.integers(2, 25)], 10 ** rng.uniform(-1, 0, 2)),
        op.Settles: (run[:, -1], 10 ** rng.uniform(-3, 0.3, 2)),
    }[kind]
    steps = (int(first), 12 if rng.random() < 0.2 else None)
    return kind, op.Box(centre - radius, centre + radius), (STEPS // 2, None) if kind is op.Settles else steps


def keeps(parts, states):
    kept = np.ones(states.shape[1], dtype=bool)
    for kind, box, (first, last) in parts:
        at = states[:, :, first : last and last + 1].T
        inside = ((box.lower <= at) & (at <= box.upper)).all(axis=2)
        kept &= {op.Never: ~inside.any(axis=0), op.Eventually: inside.any(axis=0)}.get(
            kind, inside.all(axis=0)
        )
    return kept


def check(seed, max_cells):
    """Assert that every verdict agrees with the runs, and count the verdicts."""
    rng = np.random.default_rng(seed)
    layers = rng.normal(size=(3, 2)), 0.25 * rng.normal(size=(2, 3))
    start = rng.uniform(-1, 1, (2, STARTS))
    states = runs(layers, start)
    parts = [requirement(rng, states[:, 0]) for _ in range(rng.integers(1, 4))]
    asked = [kind(box) if kind is op.Settles else kind(box, steps=steps) for kind, box, steps in parts]
    controller = op.Controller.from_weights(layers, [np.zeros(3), np.zeros(2)], "tanh")
    options = {"equation": "update", "horizon": inf, "specification": reduce(and_, asked)}

    def system(lower, upper):
        return small.system(
            lambda x, u: [0.7 * x[i] + u[i] for i in range(2)], lower, upper, controller, **options
        )

    verdicts = system([-1, -1], [1, 1]).partition(0.05, max_cells=max_cells).classify(start.T)
    kept = keeps(parts, states)
    assert kept[verdicts == "verified"].all() and not kept[verdicts == "falsified"].any(), seed

    report = system(start[:, 0] - 0.02, start[:, 0] + 0.02).verify(max_cells=max_cells)
    near, last = runs(layers, start[:, :1] + 0.02 * start[:, :200]), len(report.reach) - 1
    if last <= STEPS:
        small.assert_contains(report.reach, near[:, :, : last + 1], 1e-9)
    if report:
        assert keeps(parts, near).all(), seed
        assert (
            report.invariant is None or report.invariant.contains(near[:, :, last:].reshape(2, -1).T).all()
        ), seed
    elif report.verdict == "falsified":
        assert not keeps(parts, runs(layers, np.asarray(report.counterexample.states[:, :1]))), seed
    return Counter(f"starts {verdict}" for verdict in verdicts) + Counter([str(report.verdict)])


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    total = Counter()
    for seed in range(first, first + count):
        total += check(seed, 1000)
        print(seed, dict(total), flush=True)
