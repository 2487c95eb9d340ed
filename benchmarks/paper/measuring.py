"""Running one row."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import numpy as np

from benchmarks import harness

HEADINGS = (
    "system",
    "method           ",
    "step",
    "seconds",
    "volume",
    "/ runs",
    "unstable",
    "solves",
    "outcome",
)
RUNS = 10_000


def simulated_volume(system, step):
    """The volume of the hull of runs from corners, faces and the inside, under extreme disturbances."""
    rng, box, noise = np.random.default_rng(0), system.initial_set, system.loop.disturbance
    shares = np.clip(rng.uniform(-1, 2, (RUNS, system.nstates)), 0, 1)
    jumped = np.arange(system.horizon) >= rng.integers(system.horizon, size=(system.nstates, RUNS, 1))
    high = jumped ^ (rng.random((system.nstates, RUNS, 1)) < 0.5)
    pushes = np.where(high, noise.upper[:, None, None], noise.lower[:, None, None])
    states = system.simulate(box.lower + shares * (box.upper - box.lower), pushes).states
    return float(np.ptp(states[:, :, step], axis=1).prod())


def run_row(row, networks, cap):
    """The cells of one row."""
    system, step = row.build(networks), row.reported or row.steps
    with ThreadPoolExecutor(row.workers) if row.workers > 1 else nullcontext() as executor:
        analyse = system.verify if row.verify else system.reach
        run = harness.timed(analyse, row.strategy(cap), executor=executor, progress=False)
    tube, outcome = (run.value.reach, str(run.value.verdict)) if row.verify else (run.value, "done")
    statistics, volume = tube.statistics, float(tube.volume[step])
    if any("time limit" in limit for limit in statistics.limits):
        outcome = f"capped in step {np.isfinite(tube.volume).sum() - 1}"
    measured = (
        (f"{volume:.3e}", volume / simulated_volume(system, step)) if np.isfinite(volume) else (None, None)
    )
    counts = statistics.unstable_relus, statistics.solves
    return row.label or row.system, row.method, step, run.seconds, *measured, *counts, outcome
