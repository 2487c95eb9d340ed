"""Simulated runs as users see them."""

from __future__ import annotations

import numpy as np

from overtpoly._loop.closed_loop import CompiledLoop
from overtpoly._loop.simulation import Runs
from overtpoly._results.trajectory import Trajectory


def as_trajectory(loop: CompiledLoop, runs: Runs, *, single: bool = False) -> Trajectory:
    """The runs with their times and labels, as far as they go; with ``single``, the first alone."""
    runs = (runs.select(slice(1)) if single else runs).reached()
    which, dense = 0 if single else slice(None), runs.density > 1
    position, path = np.arange(runs.path.shape[2]) / runs.density, runs.path[:, which]
    if single and runs.details:
        # The details of a period that was not finished lie past the end.
        position, order = np.unique(np.concatenate([position, runs.details.position]), return_index=True)
        order, position = order[position <= runs.steps], position[position <= runs.steps]
        path = np.concatenate([path, runs.details.states], axis=1)[:, order]
    return Trajectory(
        loop.dt * np.arange(runs.steps + 1.0),
        runs.states[:, which],
        runs.inputs[:, which],
        runs.disturbances[:, which],
        loop.state_labels,
        loop.input_labels,
        _dense_time=loop.dt * position if dense else None,
        _dense_states=path if dense else None,
    )
