"""What there is to draw."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np

from overtpoly._arrays import Array
from overtpoly._checks import choice
from overtpoly._errors import InputError
from overtpoly._labels import position
from overtpoly._plotting.margins import margins_along, margins_within
from overtpoly._regions.box import Box
from overtpoly._regions.conditions import Quantities
from overtpoly._regions.monitor import compile_monitor
from overtpoly._regions.polygon import Polygon
from overtpoly._regions.specifications import Always, Eventually, Requirement, Specification

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Bounds: TypeAlias = tuple[Array, Array]
States: TypeAlias = int | str | Sequence[int | str] | None
Kind: TypeAlias = Literal["bands", "phase", "margin"] | None
AnyAxes: TypeAlias = "Axes | Sequence[Axes] | np.ndarray | None"

MAX_PANELS = 64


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
    requirements: tuple[Requirement, ...] = ()
    title: str = ""

    def plot(self, ax: AnyAxes, states: States, kind: Kind, color: Any, label: str | None) -> Any:
        """Choose the view, draw it, and return the axes."""
        choice(kind, "kind", ("bands", "phase", "margin", None))
        if kind == "margin":
            if states is not None or not self.requirements:
                raise InputError(
                    "kind='margin' needs a result that has a specification, and takes no states."
                )
            return self._margins().plot(ax, None, "bands", color, label)
        if states is None:
            if kind is None and (self.bounds is None or np.ndim(np.array(ax, dtype=object))):
                kind = "bands"
            if kind is None and (coupled := self._coupled()):
                return self._margins().plot(ax, coupled[0], "bands", color, label)
            rows = list(range(len(self.labels))) if kind == "bands" else self._telling_states(kind)
        else:
            keys = states if isinstance(states, list | tuple | range | np.ndarray) else [states]
            rows = [position(key, self.labels) for key in keys]
        phase = kind == "phase" or (kind is None and len(rows) == 2)
        if phase and (len(rows) != 2 or rows[0] == rows[1]):
            raise InputError("A phase plane needs two different states. For one, use kind='bands'.")
        if not 1 <= len(rows) <= MAX_PANELS:
            raise InputError(
                f"A plot shows 1 to {MAX_PANELS} states, not {len(rows)}. Choose some with states=."
            )
        from overtpoly._plotting.drawing import draw  # Matplotlib is slow to import

        return draw(self, ax, rows, phase=phase, color=color, label=label)

    def _coupled(self) -> list[int]:
        """The requirements that no plane can show, since a limit involves three states or more."""
        return [
            index
            for index, part in enumerate(self.requirements)
            if any(len(states) > 2 for states in _states_of_limits(part, self.labels))
        ]

    def _margins(self) -> Scene:
        """The scene whose states are the requirements' margins, each of which must be at least zero."""
        monitor = compile_monitor(Specification(self.requirements), self.labels, len(self.time) - 1)
        count = len(monitor.clauses)
        floors = np.where(np.eye(count), 0.0, -np.inf)

        def along(paths: Paths | None) -> Paths | None:
            return paths and Paths(paths.time, margins_along(monitor, paths.states))

        return replace(
            self,
            labels=tuple(f"margin {i + 1}" for i in range(count)) if count > 1 else ("margin",),
            bounds=self.bounds and margins_within(monitor, self.bounds, self.shapes, self.watched),
            between=self.between and margins_within(monitor, self.between),
            shapes=None,
            watched=None,
            runs=along(self.runs),
            counterexample=along(self.counterexample),
            requirements=tuple(
                (Eventually if part._kind == "eventually" else Always)(Box(floor, np.inf), steps=part.steps)
                for part, floor in zip(self.requirements, floors, strict=True)
            ),
        )

    def _telling_states(self, kind: Kind) -> list[int]:
        """A polygon's plane; else the first two states that the property reads, or the only one."""
        for requirement in self.requirements:
            if isinstance(requirement.region, Polygon):
                return list(requirement.region._plane(self.labels))
        read = sorted(set().union(*(states_read(part, self.labels) for part in self.requirements)))
        if len(read) == 1 and kind is None:
            return read
        return sorted(list(dict.fromkeys([*read, *range(len(self.labels))]))[:2])


def states_read(requirement: Requirement, labels: Sequence[str]) -> set[int]:
    """The states that a requirement's region sets any limit on."""
    return set().union(*_states_of_limits(requirement, labels))


def _states_of_limits(requirement: Requirement, labels: Sequence[str]) -> list[set[int]]:
    quantities = Quantities(labels)
    rows = sorted(requirement.region._compile(quantities).reads())
    graph = quantities.graph()
    return [set(np.flatnonzero(graph.needs(graph.outputs[[row]])[: len(labels)]).tolist()) for row in rows]
