"""The runs that a system's operations ask for, and what they must show."""

from __future__ import annotations

import time
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from overtpoly._arrays import LARGE, Array
from overtpoly._checks import real_array
from overtpoly._errors import DomainError, InputError, UnsupportedError
from overtpoly._job import Job
from overtpoly._loop import simulation
from overtpoly._loop.closed_loop import CompiledLoop
from overtpoly._reachability.strategy import Reachability
from overtpoly._results.tube import Tube
from overtpoly._system.compile import Compilation
from overtpoly._system.opinion import check_on_numbers

_RUN_ERROR = 1e-6  # of a state's size: far more than a simulation is off by
_BRIEF_SECONDS = 2.0
_STEPS_CHECKED = 50  # of runs that have no end, for the second opinion


def sampling_deadline(strategy: Reachability | None) -> float | None:
    """A strategy starts its own clock, so what comes before it must be brief."""
    limit = getattr(strategy, "time_limit", None)
    return time.time() + min(limit, _BRIEF_SECONDS) if isinstance(limit, float) else None


def require_small(loop: CompiledLoop, what: str, instead: str) -> None:
    """Refuse a large loop ``what`` it is too large for."""
    if loop.large:
        noise = ", counting each noisy observation" * bool(loop.noise.any())
        raise UnsupportedError(
            f"{what} is limited to {LARGE} states, and this system has {loop.nstates:,}{noise}. "
            f"{instead}, or reduce the model's order."
        )


def checked_samples(
    system: Any, compilation: Compilation, deadline: float | None, job: Job
) -> simulation.Runs:
    """The runs that an analysis starts from, once the system's own methods have agreed with them."""
    loop = compilation.loop
    if loop.endless:
        require_small(loop, "An infinite horizon", "Set a finite one")
    if loop.integration == "continuous" and np.any(
        (loop.disturbance.upper > loop.disturbance.lower)[~loop.noise]
    ):
        require_small(loop, "A disturbance in continuous time", "Take Euler steps")
    runs = samples = simulation.samples_of(loop, deadline, job)
    if loop.endless and loop.horizon < _STEPS_CHECKED:
        runs = simulation.samples_of(replace(loop, horizon=_STEPS_CHECKED), deadline, job)
    check_on_numbers(system, compilation, runs.states, runs.inputs)
    return samples


def run_from(
    loop: CompiledLoop,
    starts: Array,
    disturbances: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    density: int = 1,
) -> simulation.Runs:
    """Simulate from declared states ``(n, runs)``, under what a user gave or by default its centre."""
    n, runs, centre = *starts.shape, 0.5 * loop.pushes.lower + 0.5 * loop.pushes.upper
    pushes = _signal(disturbances, "disturbances", centre[:n], runs, loop.horizon)
    errors = _signal(noise, "observation_noise", centre[n:], runs, loop.horizon + 1)
    if len(errors):
        starts, pushes = np.concatenate([starts, errors[:, :, 0]]), np.concatenate([pushes, errors[:, :, 1:]])
    return simulation.simulate(loop, starts, pushes, density)


def _signal(given: ArrayLike | None, name: str, default: Array, runs: int, steps: int) -> Array:
    n, values = len(default), default[:, None] if given is None else real_array(given, name)
    if given is not None and values.shape not in ((n, steps), (n, runs, steps)):
        raise InputError(
            f"{name} has shape {values.shape}; it must be ({n}, {steps}) or ({n}, {runs}, {steps})."
        )
    return np.broadcast_to(values[:, None] if values.ndim == 2 else values, (n, runs, steps))


def require_contained(runs: simulation.Runs, tube: Tube, loop: CompiledLoop, strategy: str) -> None:
    """Refuse a proof from a user's tube that plainly misses a run. This finds slips, and proves nothing."""
    states = np.where(np.isfinite(runs.states), runs.states, np.nan)
    room = _RUN_ERROR * np.fmax.reduce(np.abs(states), axis=(1, 2), keepdims=True, initial=1.0)
    outside = (states + room < tube.lower[:, None]) | (states - room > tube.upper[:, None])
    for step, run, row in np.argwhere(outside.T)[:1]:
        raise InputError(
            f"{strategy}.reach bounds {loop.state_labels[row]} by [{tube.lower[row, step]:.7g}, "
            f"{tube.upper[row, step]:.7g}] at step {step}, but the run from {states[:, run, 0].tolist()} is "
            f"at {states[row, run, step]:.7g}. A tube must contain every run; widen its bounds."
        )


def require_finite(loop: CompiledLoop, runs: simulation.Runs, partial: Any) -> None:
    """Refuse runs that are undefined or overflow. The error carries ``partial``."""
    for run, step in np.argwhere(np.isnan(runs.reached().states[0]))[:1]:
        if fault := simulation.find_fault(loop, runs.select(slice(run, run + 1)), loop.horizon):
            raise DomainError.of(fault, partial)
        start = runs.states[: loop.ndeclared, run, 0].tolist()
        error = DomainError(
            f"The run from {start} has no finite state at step {step}: it "
            "overflows, escapes, leaves the plant's domain or moves too fast to integrate. Check the plant "
            "and the controller's scale, or shorten the horizon."
        )
        error.partial = partial
        raise error
