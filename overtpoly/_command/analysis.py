"""One run of the command, from its options to its exit status."""

from __future__ import annotations

import sys
import warnings
from argparse import Namespace
from contextlib import redirect_stdout
from typing import Any

import numpy as np

from overtpoly._command.failures import STATUS, split_target
from overtpoly._command.outputs import check_paths, deliver, plot_view
from overtpoly._command.targets import build_system
from overtpoly._command.workers import executor_for
from overtpoly._errors import DomainError
from overtpoly._reachability.adaptive import Adaptive
from overtpoly._reachability.windowed import Concrete, HybridSymbolic, Symbolic
from overtpoly._results.partition import Partition
from overtpoly._results.report import Report
from overtpoly._results.tube import Tube

_ROUNDING = 1e-9  # of a share, which is a sum of many volumes
_STRATEGIES: dict[str, Any] = {
    "adaptive": Adaptive,
    "concrete": Concrete,
    "symbolic": Symbolic,
    "hybrid": HybridSymbolic,
}


def run(options: Namespace) -> int:
    """Check everything that can be checked at once, then analyse, print and write."""
    check_paths(options, [name for name in (split_target(options.system)[0], options.controller) if name])
    settings = _settings(options)
    view: dict[str, Any] = {}
    try:
        # Standard output is for the result, whatever the user's file prints.
        with redirect_stdout(sys.stderr), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(
                f"overtpoly: warning: {message}", file=sys.stderr
            )
            system = build_system(options)
            inputs = [] if options.command == "partition" else system.input_labels
            view = plot_view(options.plot_states, system.state_labels, inputs)
            analyse = getattr(system, options.command)
            with executor_for(options.jobs, options.scheduler) as executor:
                result = analyse(**settings, executor=executor, progress=options.progress)
    except DomainError as error:
        if isinstance(error.partial, Tube):
            deliver(error.partial, options, view)
        raise
    deliver(result, options, view)
    if isinstance(result, Report):
        return STATUS[result.verdict]
    if isinstance(result, Partition):
        return STATUS["unknown"] if result.shares["unknown"] > options.tolerance * (1 + _ROUNDING) else 0
    interrupted = any(limit.lower().startswith("interrupted") for limit in result.statistics.limits)
    return STATUS["unknown"] if interrupted or not np.isfinite([result.lower, result.upper]).all() else 0


def _settings(options: Namespace) -> dict[str, Any]:
    """The keywords of the analysis: a strategy, or else the budgets of one that needs none."""
    names = ("tolerance", "max_cells", "time_limit", "window")
    settings = {name: getattr(options, name) for name in names if getattr(options, name) is not None}
    if options.no_relaxation:
        settings["relaxation"] = False
    if options.command == "partition" or (
        options.command == "verify" and options.strategy is None and options.tolerance is None
    ):
        return settings
    return {"strategy": _STRATEGIES[options.strategy or "adaptive"](**settings)}
