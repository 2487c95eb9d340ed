"""The groups of cells that together cover the initial set at every step."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from overtpoly._arrays import Array
from overtpoly._loop.closed_loop import CompiledLoop
from overtpoly._search.cells import Cells
from overtpoly._search.inspection import ABSENT, Group, Outcome
from overtpoly._step.folding import UNSTABLE, Phases, unknown_phases

_MOST_SHAPE_VALUES = 2_000_000  # past this, plots use the last partition that fitted


@dataclass(frozen=True)
class Partition:
    """The hull of the cells that are done, and the groups that are not."""

    settled: Array
    waiting: tuple[Group, ...]
    stuck: tuple[Group, ...] = ()
    shapes: tuple[Array, ...] | None = ()  # of the settled cells; None once there are too many
    picture: tuple[Array, ...] = ()  # shapes that cover every run

    @classmethod
    def whole(cls, loop: CompiledLoop) -> Partition:
        """One cell of which nothing is known. Its level of -1 makes its first refinement a plain sweep."""
        n, box = loop.nstates, loop.initial_set
        periods = loop.horizon * (loop.integration == "continuous")
        unknown = np.full((2, loop.monitor.graph.noutputs, loop.horizon + 1 + periods), np.inf)
        unknown[0, :n, 0], unknown[1, :n, 0] = -box.lower, box.upper
        whole = Cells(
            box.lower[:, None], box.upper[:, None], np.array([-1]), np.array([loop.horizon]), np.zeros((n, 1))
        )
        phases = unknown_phases(loop.controller, loop.horizon)
        return cls(np.full_like(unknown, -np.inf), (Group(whole, unknown, None, phases, np.inf, None),))

    def replaced(self, parents: list[Group], rest: list[Group], outcomes: list[Outcome]) -> Partition:
        # What held for a cell holds for its parts.
        known = reduce(np.maximum, (group.hull for group in parents))

        def inherit(group: Group) -> Group:
            return replace(group, hull=np.minimum(group.hull, known))

        closed = [inherit(group) for outcome in outcomes for group in outcome.closed]
        done = [group for group in closed if _is_done(group)]
        waiting = (*rest, *(inherit(group) for outcome in outcomes for group in outcome.open))
        stuck = (*self.stuck, *(group for group in closed if not _is_done(group)))
        settled = reduce(np.maximum, (group.hull for group in done), self.settled)
        if self.shapes is not None and all(group.shapes is not None for group in waiting):
            shapes = (*self.shapes, *(group.shapes for group in done if group.shapes is not None))
            picture = (*shapes, *(group.shapes for group in waiting + stuck if group.shapes is not None))
            if sum(part.size for part in picture) <= _MOST_SHAPE_VALUES:
                return Partition(settled, waiting, stuck, shapes, picture)
        return Partition(settled, waiting, stuck, None, self.picture)

    def raised(self, level: int, paving: float) -> Partition:
        """The same, except that waiting cells below ``level`` go to it next, instead of being split."""

        def raised(group: Group) -> Group:
            cells = group.cells
            low = cells.level < level
            cells = replace(cells, level=np.where(low, level - 1, cells.level), merit=cells.merit * ~low)
            return replace(group, cells=cells, paving=max(group.paving, paving))

        return replace(self, waiting=tuple(map(raised, self.waiting)))


def _is_done(group: Group) -> bool:
    return group.urgency == 0 and group.fault is None


def most_urgent(groups: tuple[Group, ...], count: int) -> tuple[list[Group], list[Group]]:
    """Up to ``count`` cells, and at least one, from the most urgent groups; and all the others."""
    chosen, rest, count = list[Group](), list[Group](), max(count, 1)
    for group in sorted(groups, key=lambda group: -group.urgency):
        if count >= len(group.cells):
            chosen.append(group)
        elif not chosen:
            for part, into in ((slice(count), chosen), (slice(count, None), rest)):
                shapes = None if group.shapes is None else group.shapes[:, part]
                into.append(replace(group, cells=group.cells[part], shapes=shapes))
        else:
            rest.append(group)
        count -= len(group.cells)
    return chosen, rest


def shared_phases(groups: list[Group]) -> Phases:
    """What is known of the neurons on all the groups, at the steps that each stands for."""
    groups = sorted(groups, key=lambda group: -group.cells.until.max())
    shared = groups[0].phases.copy()
    for group in groups[1:]:
        steps = slice(group.cells.until.max())
        shared[steps][shared[steps] != group.phases[steps]] = UNSTABLE
    return shared


def as_zonotopes(picture: tuple[Array, ...]) -> Array | None:
    """``(cells, steps, n, 1 + generators)``, from the compact shapes of records."""
    if not picture:
        return None
    widest = max(part.shape[3] for part in picture)
    parts = []
    for part in picture:
        padding = np.zeros((*part.shape[:3], widest - part.shape[3]))
        parts.append(
            np.concatenate(
                [part[..., :-1], padding, np.where(np.eye(part.shape[2]), part[..., -1:], 0.0)], axis=3
            )
        )
    shapes = np.concatenate(parts, axis=1)
    # Move each step's own shapes to the front, and fill the rest by repeating them.
    absent = shapes[:, :, 0, 0] == ABSENT
    counts = np.count_nonzero(~absent, axis=1)[:, None]
    order = np.take_along_axis(
        np.argsort(absent, axis=1, kind="stable"), np.arange(counts.max()) % counts, axis=1
    )
    return shapes[np.arange(len(shapes))[:, None], order].transpose(1, 0, 2, 3)
