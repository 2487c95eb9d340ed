"""What there is to draw."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from overtpoly._arrays import Array
from overtpoly._regions.conditions import Quantities
from overtpoly._regions.region import Region, compile_region
from overtpoly._regions.specifications import Requirement, kind_of, steps_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Bounds: TypeAlias = tuple[Array, Array]
AnyAxes: TypeAlias = "Axes | Sequence[Axes] | np.ndarray | None"


@dataclass(frozen=True, eq=False)
class Paths:
    """Runs: ``time`` is ``(K,)`` and ``states`` is ``(n, runs, K)``."""

    time: Array
    states: Array
    held: tuple[Array, Array] | None = None  # the sampling instants, and the inputs ``(m, runs, periods)``


@dataclass(frozen=True, eq=False)
class Scene:
    """The parts of a picture. Each but the first two may be missing."""

    labels: tuple[str, ...]
    time: Array
    bounds: Bounds | None = None
    between: Bounds | None = None
    shapes: Array | None = None
    watched: Bounds | None = None
    runs: Paths | None = None
    counterexample: Paths | None = None
    failure_time: float | None = None
    failure: str = "fails"
    requirements: tuple[Requirement, ...] = ()
    endless: bool = False
    """Whether the requirements go on past the last instant."""
    initial_region: Region | None = None
    invariant: Region | None = None
    title: str = ""
    input_labels: tuple[str, ...] = ()
    input_bounds: Bounds | None = None
    input_limits: tuple[Requirement, ...] = ()

    def steps(self, requirement: Requirement) -> tuple[int, float]:
        """The first and the last step of a requirement. If endless, they may lie past the last instant."""
        shown = len(self.time) - 1
        if not self.endless:
            return steps_of(requirement, shown)
        first, last = (shown, None) if kind_of(requirement) == "settles" else requirement.steps or (0, None)
        return first, math.inf if last is None else last

    def time_of(self, step: float) -> float:
        """The instant of any step."""
        return float(self.time[0] + step * (self.time[1] - self.time[0] if len(self.time) > 1 else 1))


def states_read(requirement: Requirement, labels: Sequence[str]) -> set[int]:
    """The states that a requirement's region sets any limit on."""
    return set().union(*states_of_limits(requirement, labels))


def states_of_limits(requirement: Requirement, labels: Sequence[str]) -> list[set[int]]:
    """For each limit of a requirement's region, the states that it involves."""
    quantities = Quantities(labels)
    rows = sorted(compile_region(requirement.region, quantities).reads())
    graph = quantities.graph()
    return [set(np.flatnonzero(graph.needs(graph.outputs[[row]])[: len(labels)]).tolist()) for row in rows]
