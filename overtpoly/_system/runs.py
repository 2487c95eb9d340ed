"""The runs that a system's operations ask for, and what they must show."""

from __future__ import annotations

import time
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from overtpoly._arrays import Array
from overtpoly._checks import real_array
from overtpoly._errors import DomainError, InputError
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


def checked_samples(
    system: Any, compilation: Compilation, deadline: float | None, job: Job
) -> simulation.Runs:
    """The runs that an analysis starts from, once the system's own methods have agreed with them."""
    loop = compilation.loop
    runs = samples = simulation.samples_of(loop, deadline, job)
    if loop.endless and loop.horizon < _STEPS_CHECKED:
        runs = simulation.samples_of(replace(loop, horizon=_STEPS_CHECKED), deadline, job)
    check_on_numbers(system, compilation, runs.states, runs.inputs)
    return samples


def checked_pushes(loop: CompiledLoop, disturbances: ArrayLike | None, runs: int) -> Array:
    """The disturbances that a user gave, or by default their centre, as ``(n, runs, horizon)``."""
    n, horizon = loop.nstates, loop.horizon
    if disturbances is None:
        values = (0.5 * loop.pushes.lower + 0.5 * loop.pushes.upper)[:, None]
    else:
        values = real_array(disturbances, "disturbances")
        if values.shape not in ((n, horizon), (n, runs, horizon)):
            raise InputError(
                f"disturbances has shape {values.shape}; "
                f"it must be ({n}, {horizon}) or ({n}, {runs}, {horizon})."
            )
    return np.broadcast_to(values[:, None] if values.ndim == 2 else values, (n, runs, horizon))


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
        error = DomainError(
            f"The run from {runs.states[:, run, 0].tolist()} has no finite state at step {step}: it "
            "overflows, escapes, leaves the plant's domain or moves too fast to integrate. Check the plant "
            "and the controller's scale, or shorten the horizon."
        )
        error.partial = partial
        raise error
