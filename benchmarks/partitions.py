"""partition(): from which starts does the property hold?

Shares are of the initial set, in percent. "truth" is from simulation, or exact for the preimages. "of truth"
is the verified share over it. "agrees" simulates random starts, and a start in each of some decided boxes,
and checks the verdicts that they were given.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf

import numpy as np

import overtpoly as op
from benchmarks import harness, published, rows
from benchmarks.jumps import acas_xu
from benchmarks.published.lyapunov import SETTLED
from benchmarks.rows import Row, paper, task

POINTS = 2000
"""How many random starts are checked, and at most how many boxes of each verdict."""
LONG_RUN = 1000
"""The steps after which every run of these loops has settled, if it is not next to a saddle."""
PREIMAGE_AREAS = {1: 0.25, 2: 0.22871, 3: 0.13206, 4: 0.08025, 5: 0.05157}
"""Exact, in a domain of area 100."""


@dataclass(frozen=True, kw_only=True)
class Split(Row):
    """``expected`` is the true share, and ``keeps(system, states)`` says which runs keep the property."""

    tolerance: float
    keeps: Callable[..., np.ndarray]


def is_attracted(system, states):
    box = system.initial_set
    inside = (box.lower[:, None, None] <= states) & (states <= box.upper[:, None, None])
    return inside.all(axis=(0, 2)) & (np.abs(states[:, :, -1]) <= SETTLED).all(axis=0)


def ends_on_target(system, states):
    return system.target.contains(states[:, :, -1].T)


def ends_upright(system, states):
    return np.cos(states[0, :, -1]) >= 0.95


def keeps_apart(system, states):
    return (np.hypot(states[0], states[1]) >= 500).all(axis=1)


def attraction(system, network, share, seconds=30):
    """Leaves so little undecided that 99% of the true region is verified."""
    make = paper(system, network=f"lyapunov_{network}")
    return Split(make, share, seconds, tolerance=0.01 * share, keeps=is_attracted)


def preimage(steps, share):
    """Leaves so little undecided that the inner and the outer set are within 2% of the exact one."""
    make = paper(published.DoubleIntegrator, horizon=steps)
    return Split(make, share, 5, tolerance=0.02 * share, keeps=ends_on_target)


def swing_up(folder, **more):
    upright = op.systems.SwingUp.specification.region
    return task("swing-up", horizon=inf, specification=op.Settles(upright))(folder, **more)


ROWS = {
    "pendulum-large": attraction(published.Pendulum, "pendulum_large", 0.8612),
    "pendulum-small": attraction(published.Pendulum, "pendulum_small", 0.9754),
    "path-large": attraction(published.PathTracking, "path_large", 0.8041),
    "path-small": attraction(published.PathTracking, "path_small", 0.6743),
    "pvtol": attraction(published.Pvtol, "pvtol", 0.207, seconds=600),
    **{f"preimage-{steps}": preimage(steps, area / 100) for steps, area in PREIMAGE_AREAS.items()},
    "swing-up": Split(swing_up, 1.0, tolerance=0.05, keeps=ends_upright),
    "acas-collision": Split(acas_xu("collision"), None, 300, tolerance=0.05, keeps=keeps_apart),
}


def agrees(row, system, partition):
    """Whether simulation gives every decided start that is tried the verdict of its box."""
    rng, whole = np.random.default_rng(1), system.initial_set
    decided = [rng.permutation(np.flatnonzero(partition.verdicts == code))[:POINTS] for code in (1, -1)]
    inside = [rng.uniform(partition.lower[:, boxes], partition.upper[:, boxes]).T for boxes in decided]
    starts = np.vstack([rng.uniform(whole.lower, whole.upper, (POINTS, system.nstates)), *inside])
    kept = row.keeps(system, rows.simulate(system, starts, min(system.horizon, LONG_RUN), rng))
    verdicts = partition.classify(starts)
    return bool(kept[verdicts == "verified"].all() and not kept[verdicts == "falsified"].any())


def partition(name, folder, time_limit):
    row = ROWS[name]
    options = {"time_limit": time_limit or row.seconds, "progress": False}
    run = harness.timed(lambda: row(folder).partition(row.tolerance, **options))
    return run, agrees(row, row(folder), run.value)


def main(arguments=None):
    options = rows.command_line("partitions", __doc__, ROWS).parse_intermixed_args(arguments)

    def cells(name):
        run, right = harness.isolated(partition, name, options.folder, options.time_limit)
        row, shares = ROWS[name], run.value.shares
        percents = [f"{100 * shares[verdict]:.4g}" for verdict in ("verified", "falsified", "unknown")]
        truth = [None, None]
        if row.expected is not None:
            truth = [f"{100 * row.expected:.4g}", f"{shares['verified'] / row.expected:.2%}"]
        return *percents, *truth, run.seconds, row.seconds, run.megabytes, run.value.statistics.cells, right

    print(harness.machine())
    shares = ("verified", "falsified", "unknown", "truth", "of truth")
    headings = (*shares, "seconds", "limit", "peak MB", "cells", "agrees")
    rows.print_rows("``partition()``", headings, options.names, cells)


if __name__ == "__main__":
    main()
