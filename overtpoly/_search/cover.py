"""The boxes that together cover the initial set at every step, with their bounds.

A *hull* is ``(2, quantities, instants + periods)``: upper bounds on minus each quantity, and then on each.
Bounds on the control are kept alike, as ``(2, inputs, periods)``. Each goes with the step that it leads to.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from overtpoly._arrays import Array, Mask, middle
from overtpoly._loop.closed_loop import CompiledLoop
from overtpoly._regions.box import Box
from overtpoly._search.boxes import Boxes
from overtpoly._step.folding import UNSTABLE, Phases, unknown_phases

ABSENT = np.inf
"""Fills the shape of a box at the steps that it does not stand for."""

MOST_SHAPE_VALUES = 2_000_000
"""Past this, plots use the last cover that fitted."""


@dataclass(frozen=True)
class BoundedBoxes:
    """Boxes of one batch that share a fate."""

    boxes: Boxes
    hull: Array
    shapes: Array | None
    phases: Phases
    urgency: float  # zero if the boxes meet the goal
    fault: str | None  # set if some were lost to a function's domain
    paving: float = 0.0  # the work that the tiles of each box's successors are expected to take
    inputs: Array | float = np.inf

    def part(self, which: Mask | slice) -> BoundedBoxes:
        return replace(
            self, boxes=self.boxes[which], shapes=None if self.shapes is None else self.shapes[:, which]
        )

    def within(self, hull: Array, inputs: Array | float) -> BoundedBoxes:
        """With further bounds on its runs. Runs that have bounds throughout have no fault."""
        hull, inputs = np.minimum(self.hull, hull), np.minimum(self.inputs, inputs)
        return replace(self, hull=hull, inputs=inputs, fault=self.fault if (hull == np.inf).any() else None)


@dataclass(frozen=True)
class Cover:
    """The hull of the boxes that are done, and those that are not."""

    settled: Array
    waiting: tuple[BoundedBoxes, ...]
    stuck: tuple[BoundedBoxes, ...] = ()  # neither bisection nor a higher level can help these
    shapes: tuple[Array, ...] | None = ()  # of the settled boxes; None once there are too many
    picture: tuple[Array, ...] = ()  # shapes that cover every run
    settled_inputs: Array | float = -np.inf

    @classmethod
    def of(cls, loop: CompiledLoop, lower: Array, upper: Array) -> Cover:
        """Boxes of which nothing is known. Their level of -1 makes their first refinement a plain sweep."""
        n, count = lower.shape
        periods = loop.horizon * (loop.integration == "continuous")
        unknown = np.full((2, loop.monitor.graph.noutputs, loop.horizon + 1 + periods), np.inf)
        unknown[0, :n, 0], unknown[1, :n, 0] = -lower.min(axis=1), upper.max(axis=1)
        boxes = Boxes(lower, upper, np.full(count, -1), np.full(count, loop.horizon), np.zeros((n, count)))
        phases = unknown_phases(loop.controller, loop.horizon)
        return cls(
            np.full_like(unknown, -np.inf), (BoundedBoxes(boxes, unknown, None, phases, np.inf, None),)
        )

    @property
    def unsettled(self) -> tuple[BoundedBoxes, ...]:
        return self.waiting + self.stuck

    @property
    def hull(self) -> Array:
        return reduce(np.maximum, (group.hull for group in self.unsettled), self.settled)

    @property
    def inputs(self) -> Array | float:
        return reduce(np.maximum, (group.inputs for group in self.unsettled), self.settled_inputs)

    @property
    def nbytes(self) -> int:
        """The memory that the unsettled boxes hold."""
        return sum(
            g.hull.nbytes + 8 * np.size(g.inputs) + g.phases.nbytes + 4 * g.boxes.lower.nbytes
            for g in self.unsettled
        )

    def replaced(
        self, rest: list[BoundedBoxes], closed: list[BoundedBoxes], opened: list[BoundedBoxes]
    ) -> Cover:
        """With the ``rest`` of the waiting boxes, and refinements in place of the others."""
        done = [group for group in closed if _is_done(group)]
        waiting, stuck = (*rest, *opened), (*self.stuck, *(group for group in closed if not _is_done(group)))
        settled = reduce(np.maximum, (group.hull for group in done), self.settled)
        inputs = reduce(np.maximum, (group.inputs for group in done), self.settled_inputs)
        if self.shapes is not None and all(group.shapes is not None for group in waiting):
            shapes = (*self.shapes, *(group.shapes for group in done if group.shapes is not None))
            picture = (*shapes, *(group.shapes for group in waiting + stuck if group.shapes is not None))
            if sum(part.size for part in picture) <= MOST_SHAPE_VALUES:
                return Cover(settled, waiting, stuck, shapes, picture, inputs)
        return Cover(settled, waiting, stuck, None, self.picture, inputs)

    def narrowed(self, hull: Array, done: list[Mask], done_hull: Array, inputs: Array | float) -> Cover:
        """With bounds on all the unsettled boxes, of which some are ``done`` and have bounds of their own."""
        settled, kept = self.settled, (list[BoundedBoxes](), list[BoundedBoxes]())
        settled_inputs = self.settled_inputs
        for index, (group, mask) in enumerate(zip(self.unsettled, done, strict=True)):
            group = group.within(hull, inputs)
            if mask.any():
                settled = np.maximum(settled, np.minimum(group.hull, done_hull))
                settled_inputs = np.maximum(settled_inputs, group.inputs)
            if not mask.all():
                kept[index >= len(self.waiting)].append(group.part(~mask))
        shapes = None if any(mask.any() for mask in done) else self.shapes
        return Cover(settled, tuple(kept[0]), tuple(kept[1]), shapes, self.picture, settled_inputs)

    def survivors(self, where: tuple[int, int, int], attained: float) -> tuple[Box | None, float]:
        """Where one entry of the hull may still be above what runs attain.

        Gives a box of initial states (None if there is no such place), and a bound for all runs from outside
        it.
        """
        rest = float(max(self.settled[where], attained))
        parts = [group.boxes for group in self.unsettled if group.hull[where] > rest]
        if not parts:
            return None, rest
        boxes = Boxes.joined(parts)
        return Box(boxes.lower.min(axis=1), boxes.upper.max(axis=1)), rest

    def raised(self, level: int, paving: float) -> Cover:
        """The same, except that waiting boxes below ``level`` go to it next, instead of being split."""

        def raised(group: BoundedBoxes) -> BoundedBoxes:
            boxes = group.boxes
            low = boxes.level < level
            boxes = replace(boxes, level=np.where(low, level - 1, boxes.level), merit=boxes.merit * ~low)
            return replace(group, boxes=boxes, paving=max(group.paving, paving))

        return replace(self, waiting=tuple(map(raised, self.waiting)))


def _is_done(group: BoundedBoxes) -> bool:
    return group.urgency == 0 and group.fault is None


def most_urgent(
    groups: tuple[BoundedBoxes, ...], count: int
) -> tuple[list[BoundedBoxes], list[BoundedBoxes]]:
    """Up to ``count`` boxes, and at least one, from the most urgent groups; and all the others."""
    chosen, rest, count = list[BoundedBoxes](), list[BoundedBoxes](), max(count, 1)
    for group in sorted(groups, key=lambda group: -group.urgency):
        if count >= len(group.boxes):
            chosen.append(group)
        elif not chosen:
            chosen.append(group.part(slice(count)))
            rest.append(group.part(slice(count, None)))
        else:
            rest.append(group)
        count -= len(group.boxes)
    return chosen, rest


def shared_phases(groups: list[BoundedBoxes]) -> Phases:
    """What is known of the neurons on all the groups, at the steps that each stands for."""
    groups = sorted(groups, key=lambda group: -group.boxes.until.max())
    shared = groups[0].phases.copy()
    for group in groups[1:]:
        steps = slice(group.boxes.until.max())
        shared[steps][shared[steps] != group.phases[steps]] = UNSTABLE
    return shared


@np.errstate(all="ignore")
def as_zonotopes(picture: tuple[Array, ...], lower: Array, upper: Array) -> Array | None:
    """``(cells, steps, n, 1 + generators)``, from compact shapes. The box stands in for a missing one."""
    if not picture:
        return None
    steps, _, n, _ = picture[0].shape
    sides, present = max(part.shape[3] for part in picture) - 2, [p[:, :, 0, 0] != ABSENT for p in picture]
    counts = sum(mask.sum(axis=1) for mask in present)
    shapes, filled = np.zeros((steps, np.max(counts), n, 1 + sides + n)), np.zeros((steps, 1), dtype=np.intp)
    centre, radius = (np.where(np.isfinite(part), part, np.nan) for part in middle(lower.T, upper.T))
    diagonal = np.arange(n), 1 + sides + np.arange(n)
    for part, mask in zip(picture, present, strict=True):
        step, place = np.nonzero(mask)[0], (filled + mask.cumsum(axis=1) - 1)[mask]
        own, filled = part[mask], filled + mask.sum(axis=1, keepdims=True)
        missing = np.flatnonzero(np.isnan(own).any(axis=(1, 2)))
        own[missing] = 0.0
        own[missing, :, 0], own[missing, :, -1] = centre[step[missing]], radius[step[missing]]
        shapes[step, place, :, : own.shape[2] - 1] = own[:, :, :-1]
        shapes[step[:, None], place[:, None], *diagonal] = own[:, :, -1]
    # A step that has fewer shapes than the others repeats its own.
    step, place = np.nonzero(np.arange(shapes.shape[1]) >= filled)
    shapes[step, place] = shapes[step, place % np.maximum(filled[step, 0], 1)]
    return shapes.transpose(1, 0, 2, 3)
