"""Simulated runs as users see them."""

from __future__ import annotations

import numpy as np

from overtpoly._loop.closed_loop import CompiledLoop
from overtpoly._loop.simulation import Runs
from overtpoly._results.trajectory import Trajectory


def as_trajectory(loop: CompiledLoop, runs: Runs, *, single: bool = False) -> Trajectory:
    """The runs with their times and labels; with ``single``, the first one alone."""
    which, dense = 0 if single else slice(None), runs.density > 1
    return Trajectory(
        loop.time,
        runs.states[:, which],
        runs.inputs[:, which],
        runs.disturbances[:, which],
        loop.state_labels,
        loop.input_labels,
        _dense_time=loop.dt * np.arange(runs.path.shape[2]) / runs.density if dense else None,
        _dense_states=runs.path[:, which] if dense else None,
    )
