"""Calling a strategy, which may be a user's, and combining tubes."""

from __future__ import annotations

import inspect
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from overtpoly._errors import InputError, InputTypeError, UnsupportedError
from overtpoly._job import Job
from overtpoly._loop.closed_loop import CompiledLoop
from overtpoly._reachability.adaptive import Adaptive
from overtpoly._reachability.features import STRATEGY_METHODS, check_features
from overtpoly._reachability.strategy import MADE_FOR, Reachability
from overtpoly._results.attachments import with_watched
from overtpoly._results.tube import Tube


def check_strategy(strategy: Any, loop: CompiledLoop) -> None:
    """Refuse what is not a strategy, or is not one for this loop."""
    if isinstance(strategy, type) and issubclass(strategy, Reachability):
        raise InputTypeError(f"The strategy must be an instance: write {strategy.__name__}().")
    if not isinstance(strategy, Reachability):
        raise InputTypeError(f"The strategy must be a Reachability, such as Adaptive(), not {strategy!r}.")
    try:
        inspect.signature(strategy.reach).bind(loop, None)
    except TypeError:
        raise InputTypeError(f"{type(strategy).__name__}.reach must take (self, loop, job).") from None
    if loop.integration not in strategy.integrations:
        raise UnsupportedError(
            f"{type(strategy).__name__} does not support integration={loop.integration!r}. Use Adaptive(), "
            "or verify() with no strategy."
        )
    check_features(strategy, STRATEGY_METHODS, loop)


def run_strategy(strategy: Reachability, loop: CompiledLoop, job: Job, deadline: float | None = None) -> Tube:
    """The strategy's tube, checked for its type and shape. ``Adaptive`` also stops at the ``deadline``."""
    if deadline is not None and isinstance(strategy, Adaptive):
        strategy = copy(strategy)
        strategy._deadline = deadline
    tube, name, shape = strategy.reach(loop, job), type(strategy).__name__, (loop.nstates, loop.horizon + 1)
    if not isinstance(tube, Tube):
        raise InputTypeError(f"{name}.reach must return a Tube, not {type(tube).__name__}.")
    if tube.lower.shape != shape:
        raise InputError(f"{name}.reach gave bounds of shape {tube.lower.shape}; the loop needs {shape}.")
    if not np.allclose(tube.time, loop.time, rtol=1e-9, atol=0):  # as steps, say; results are in loop.time
        tube = replace(tube, time=loop.time)
    # Any other tube may have been made for another property or initial set, whose quantities are not these.
    # Or it may be one of ours with new bounds on the states, by code that knows of none on the control.
    if MADE_FOR.get(tube) is loop:
        return tube
    return with_watched(replace(tube, input_lower=None, input_upper=None), None)


def intersected(tube: Tube, other: Tube) -> Tube:
    """``tube``, cut to another of this library's tubes of the same loop, with the work and limits of both."""
    bounds: dict[str, Any] = {}
    for prefix in ("", "between_", "input_"):
        for name, better in ((f"{prefix}lower", np.maximum), (f"{prefix}upper", np.minimum)):
            if (ours := getattr(other, name)) is not None:
                bounds[name] = ours if getattr(tube, name) is None else better(getattr(tube, name), ours)
    first, second = tube.statistics, other.statistics
    counts = ("cells", "solves", "binaries", "unstable_relus", "nodes")
    totals: dict[str, Any] = {name: getattr(first, name) + getattr(second, name) for name in counts}
    improved = np.array([other.lower > tube.lower, other.upper < tube.upper])
    totals["proved_by"] = np.where(improved, np.asarray(second.proved_by), np.asarray(first.proved_by))
    unbounded = not np.isfinite([bounds["lower"], bounds["upper"]]).all()
    limits = dict.fromkeys(first.limits + second.limits)
    totals["limits"] = tuple(limit for limit in limits if unbounded or not limit.startswith("no finite"))
    return replace(tube, statistics=replace(first, **totals), input_labels=other.input_labels, **bounds)
