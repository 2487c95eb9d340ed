"""Simulated runs as users see them."""

from __future__ import annotations

import numpy as np

from overtpoly._arrays import Array
from overtpoly._loop.closed_loop import CompiledLoop, noisy_sides
from overtpoly._loop.simulation import Runs
from overtpoly._regions.box import floats_within
from overtpoly._results.attachments import with_path
from overtpoly._results.trajectory import Trajectory


def as_trajectory(loop: CompiledLoop, runs: Runs, *, single: bool = False) -> Trajectory:
    """The runs with their times and labels, as far as they go; with ``single``, the first alone."""
    runs = (runs.select(slice(1)) if single else runs).reached()
    which, dense = 0 if single else slice(None), runs.density > 1
    position, path = runs.points() if single else (np.arange(runs.path.shape[2]) / runs.density, runs.path)
    n, states, noise = loop.ndeclared, runs.states[:, which], None
    if loop.observation_noise is not None:
        noise = np.multiply.outer(floats_within(loop.observation_noise)[0].lower, np.ones(states.shape[1:]))
        # Not from the later states, which are NaN once a run has overflowed.
        drawn = np.concatenate([states[n:, ..., :1], runs.disturbances[n:, which]], axis=-1)
        noise[noisy_sides(loop.observation_noise)] = drawn
    trajectory = Trajectory(
        loop.dt * np.arange(runs.steps + 1.0),
        states[:n],
        runs.inputs[: loop.ninputs, which],
        runs.disturbances[:n, which],
        loop.state_labels[:n],
        loop.input_labels,
        observation_noise=noise,
    )
    return with_path(trajectory, loop.dt * position, path[:n]) if dense else trajectory


def loop_states(loop: CompiledLoop, run: Trajectory) -> Array:
    """The states of a trajectory, followed by those that stand for its noise."""
    if run.observation_noise is None:
        return np.asarray(run.states)
    return np.concatenate([run.states, run.observation_noise[noisy_sides(loop.observation_noise)]])
