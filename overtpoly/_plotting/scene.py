"""What there is to draw."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from overtpoly._arrays import Array
from overtpoly._regions.conditions import Quantities
from overtpoly._regions.region import compile_region
from overtpoly._regions.specifications import Requirement

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Bounds: TypeAlias = tuple[Array, Array]
AnyAxes: TypeAlias = "Axes | Sequence[Axes] | np.ndarray | None"


@dataclass(frozen=True, eq=False)
class Paths:
    """Runs: ``time`` is ``(K,)`` and ``states`` is ``(n, runs, K)``."""

    time: Array
    states: Array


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
    title: str = ""


def states_read(requirement: Requirement, labels: Sequence[str]) -> set[int]:
    """The states that a requirement's region sets any limit on."""
    return set().union(*states_of_limits(requirement, labels))


def states_of_limits(requirement: Requirement, labels: Sequence[str]) -> list[set[int]]:
    """For each limit of a requirement's region, the states that it involves."""
    quantities = Quantities(labels)
    rows = sorted(compile_region(requirement.region, quantities).reads())
    graph = quantities.graph()
    return [set(np.flatnonzero(graph.needs(graph.outputs[[row]])[: len(labels)]).tolist()) for row in rows]
