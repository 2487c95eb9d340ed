"""Simulated runs as users see them."""

from __future__ import annotations

import numpy as np

from overtpoly._loop.closed_loop import CompiledLoop
from overtpoly._loop.simulation import Runs
from overtpoly._results.attachments import with_path
from overtpoly._results.trajectory import Trajectory


def as_trajectory(loop: CompiledLoop, runs: Runs, *, single: bool = False) -> Trajectory:
    """The runs with their times and labels, as far as they go; with ``single``, the first alone."""
    runs = (runs.select(slice(1)) if single else runs).reached()
    which, dense = 0 if single else slice(None), runs.density > 1
    position, path = runs.points() if single else (np.arange(runs.path.shape[2]) / runs.density, runs.path)
    trajectory = Trajectory(
        loop.dt * np.arange(runs.steps + 1.0),
        runs.states[:, which],
        runs.inputs[: loop.ninputs, which],
        runs.disturbances[:, which],
        loop.state_labels,
        loop.input_labels,
    )
    return with_path(trajectory, loop.dt * position, path) if dense else trajectory
