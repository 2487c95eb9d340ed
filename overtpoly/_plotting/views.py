"""Choosing which view of a scene to draw."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, TypeAlias

import numpy as np

from overtpoly._arrays import Array
from overtpoly._checks import choice
from overtpoly._errors import InputError
from overtpoly._labels import position
from overtpoly._plotting.margins import margins_along, margins_within
from overtpoly._plotting.scene import AnyAxes, Paths, Scene, states_of_limits, states_read
from overtpoly._regions.box import Box
from overtpoly._regions.monitor import compile_monitor
from overtpoly._regions.polygon import Polygon, plane_of
from overtpoly._regions.region import leaves
from overtpoly._regions.specifications import (
    Always,
    Eventually,
    Requirement,
    Settles,
    Specification,
    kind_of,
    last_step_named,
)

States: TypeAlias = int | str | Sequence[int | str] | None
Kind: TypeAlias = Literal["bands", "phase", "margin", "inputs"] | None

MAX_PANELS = 64


def plot(scene: Scene, ax: AnyAxes, states: States, kind: Kind, color: Any, label: str | None) -> Any:
    """Choose the view, draw it, and return the axes."""
    choice(kind, "kind", ("bands", "phase", "margin", "inputs", None))
    names = [states] if isinstance(states, str) else states if isinstance(states, list | tuple) else []
    if kind == "inputs" or (
        kind in ("bands", None) and names and all(name in scene.input_labels for name in names)
    ):
        return plot(_inputs(scene), ax, states, "bands", color, label)
    if kind == "margin":
        if states is not None:
            raise InputError("kind='margin' draws every requirement, and takes no states.")
        if not scene.requirements:
            raise InputError(
                "kind='margin' needs a result that has a specification. Under observation noise, a limit on "
                "the control has no margin to draw: use kind='inputs'."
            )
        return plot(_margins(scene), ax, None, "bands", color, label)
    if states is None:
        if kind is None and (scene.bounds is None or np.ndim(np.array(ax, dtype=object))):
            kind = "bands"
        if kind is None and (coupled := _coupled(scene)):
            return plot(_margins(scene), ax, coupled[0], "bands", color, label)
        rows = list(range(len(scene.labels))) if kind == "bands" else _telling_states(scene, kind)
    else:
        rows = rows_of(states, scene.labels)
    phase = kind == "phase" or (kind is None and len(rows) == 2)
    if phase and (len(rows) != 2 or rows[0] == rows[1]):
        raise InputError("A phase plane needs two different states. For one, use kind='bands'.")
    if not 1 <= len(rows) <= MAX_PANELS:
        raise InputError(f"A plot shows 1 to {MAX_PANELS} states, not {len(rows)}. Choose some with states=.")
    from overtpoly._plotting.drawing import draw  # Matplotlib is slow to import

    return draw(scene, ax, rows, phase=phase, color=color, label=label)


def rows_of(states: States, labels: Sequence[str]) -> list[int]:
    """The indices that a name, an index or several of them pick out."""
    keys = states if isinstance(states, list | tuple | range | np.ndarray) else [states]
    return [position(key, labels) for key in keys]


def _coupled(scene: Scene) -> list[int]:
    """The requirements that no plane can show, since a limit involves three states or more."""
    return [
        index
        for index, part in enumerate(scene.requirements)
        if any(len(states) > 2 for states in states_of_limits(part, scene.labels))
    ]


def _margins(scene: Scene) -> Scene:
    """The scene whose states are the requirements' margins, each of which must be at least zero."""
    specification = Specification(scene.requirements)
    monitor = compile_monitor(specification, scene.labels, last_step_named(specification))
    count = len(monitor.clauses)
    floors = np.where(np.eye(count), 0.0, -np.inf)

    def along(paths: Paths | None) -> Paths | None:
        return paths and Paths(paths.time, margins_along(monitor, paths.states))

    return replace(
        scene,
        labels=tuple(f"margin {i + 1}" for i in range(count)) if count > 1 else ("margin",),
        bounds=scene.bounds and margins_within(monitor, scene.bounds, scene.shapes, scene.watched),
        between=scene.between and margins_within(monitor, scene.between),
        shapes=None,
        watched=None,
        invariant=None,
        runs=along(scene.runs),
        counterexample=along(scene.counterexample),
        requirements=tuple(map(_about_margin, scene.requirements, floors)),
    )


def _inputs(scene: Scene) -> Scene:
    """The scene whose states are the inputs. Each period has both its ends, to be drawn as a step."""
    if len(scene.time) < 2 or (scene.bounds and not scene.input_bounds):
        raise InputError(
            "This result has no bounds on the inputs to draw. Compute it again, over some steps."
        )

    def along(paths: Paths | None) -> Paths | None:
        if paths is None or paths.held is None or len(paths.held[0]) < 2:
            return None
        return Paths(paths.held[0].repeat(2)[1:-1], paths.held[1].repeat(2, axis=2))

    bounds = scene.input_bounds
    return Scene(
        scene.input_labels,
        scene.time.repeat(2)[1:-1],
        bounds=bounds and (np.asarray(bounds[0]).repeat(2, axis=1), np.asarray(bounds[1]).repeat(2, axis=1)),
        runs=along(scene.runs),
        counterexample=along(scene.counterexample),
        requirements=scene.input_limits,
        title=scene.title,
    )


def _about_margin(requirement: Requirement, floor: Array) -> Requirement:
    """The same requirement, of the margin that is at least ``floor``."""
    kind, region = kind_of(requirement), Box(floor, np.inf)
    if kind == "settles":
        return Settles(region)
    return (Eventually if kind == "eventually" else Always)(region, steps=requirement.steps)


def _telling_states(scene: Scene, kind: Kind) -> list[int]:
    """A polygon's plane; else the first two states that the property reads, or the only one."""
    for requirement in scene.requirements:
        for region in leaves(requirement.region):
            if isinstance(region, Polygon):
                return list(plane_of(region, scene.labels))
    read = sorted(set().union(*(states_read(part, scene.labels) for part in scene.requirements)))
    if len(read) == 1 and kind is None:
        return read
    return sorted(list(dict.fromkeys([*read, *range(len(scene.labels))]))[:2])
