"""Recording in a result what it is about, and how it was found."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import replace
from typing import TypeVar

import numpy as np

from overtpoly._errors import DomainError
from overtpoly._kernel.loader import KERNEL
from overtpoly._loop.closed_loop import CompiledLoop
from overtpoly._loop.simulation import Runs
from overtpoly._reachability.inputs import with_inputs
from overtpoly._regions.inequality import over_controls, signals_read
from overtpoly._regions.specifications import Settles, Specification, requirements_of
from overtpoly._results.attachments import leading_states, with_backdrop, with_input_limits, with_watched
from overtpoly._results.partition import Partition
from overtpoly._results.tube import Tube
from overtpoly._search.budget import Budget
from overtpoly._system.compile import Compilation
from overtpoly._verification.trajectories import as_trajectory
from overtpoly._version import __version__

Result = TypeVar("Result", Tube, Partition)

_PLOTTED_RUNS = 24


def call_text(name: str, budget: Budget, **more: float) -> str:
    """A call with the settings that were given."""
    given = {**more, "max_cells": budget.max_cells, "time_limit": budget.time_limit}
    return f"{name}({', '.join(f'{key}={value}' for key, value in given.items() if value is not None)})"


def with_provenance(compilation: Compilation, result: Result, settings: str, started: float) -> Result:
    declared, loop = compilation.declaration, compilation.loop
    provenance = {
        "system": declared.name,
        "definition": deepcopy(compilation.definition),
        "controller": declared.controller.fingerprint,
        "strategy": settings,
        "integration": loop.integration,
        "version": __version__,
    }
    statistics = replace(result.statistics, seconds=time.perf_counter() - started, kernel=KERNEL.name)
    return replace(result, state_labels=declared.states, statistics=statistics, provenance=provenance)


def signed(compilation: Compilation, tube: Tube, settings: str, samples: Runs, started: float) -> Tube:
    """The tube, with a record of what it is about and what a plot of it needs."""
    shown = np.unique(np.linspace(0, samples.path.shape[1] - 1, _PLOTTED_RUNS).astype(np.intp))
    runs = as_trajectory(compilation.loop, samples.select(shown))
    tube = with_inputs(tube, compilation.loop, hurried=bool(tube.statistics.limits))
    tube = with_provenance(compilation, leading_states(tube, compilation.loop.ndeclared), settings, started)
    specification = compilation.declaration.specification
    tube = with_input_limits(tube, _input_limits(specification, len(tube) - 1))
    if specification is not None and compilation.loop.noise.any():
        # Under noise the states do not settle the control, so a plot of them cannot show a limit on it.
        parts = [part for part in requirements_of(specification) if not signals_read(part.region)[1]]
        if len(parts) < len(requirements_of(specification)):
            tube, specification = with_watched(tube, None), Specification(parts) if parts else None
    return with_backdrop(tube, runs, specification, compilation.loop.initial_region)


def _input_limits(specification: Specification | None, periods: int) -> Specification | None:
    """The requirements on the control alone. Each lasts to the end of its last step's period."""
    parts = []
    for part in () if specification is None else requirements_of(specification):
        first, last = part.steps or (0, None)
        if signals_read(part.region) == (False, True) and first < periods and not isinstance(part, Settles):
            end = periods if last is None else min(last + 1, periods)
            parts.append(type(part)(over_controls(part.region), steps=(first, end)))
    return Specification(parts) if parts else None


@contextmanager
def declared_partial(loop: CompiledLoop) -> Iterator[None]:
    """Leave the states that are noise out of the tube that an error carries."""
    try:
        yield
    except DomainError as error:
        if isinstance(error.partial, Tube):
            error.partial = leading_states(error.partial, loop.ndeclared)
        raise
