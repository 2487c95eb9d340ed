"""Cells: sets of states at one step, which advance, branch, split and merge.

Each operation gives cells that together hold every run of those it was given, except runs of cells that it
reports as lost.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from overtpoly._arrays import Array, Indices, Mask
from overtpoly._graph.graph import Graph
from overtpoly._search.edges import Edges
from overtpoly._search.tracker import Standing, Tracker
from overtpoly._sets.batches import concatenated
from overtpoly._sets.clustering import Limit, clustered
from overtpoly._sets.cutting import halved
from overtpoly._sets.merging import merged
from overtpoly._sets.zonotopes import Zonotopes
from overtpoly._step.branching import Range, range_of
from overtpoly._step.period import Image


@dataclass(frozen=True)
class Cells:
    """A batch of sets at one step, with where their runs started and what they have done since."""

    sets: Zonotopes
    origins: Indices
    progress: Array  # as a Tracker keeps it

    def __len__(self) -> int:
        return len(self.origins)

    def __getitem__(self, which: Mask | Indices | slice) -> Cells:
        return Cells(self.sets.select(which), self.origins[which], self.progress[:, :, which])

    @classmethod
    def joined(cls, parts: Sequence[Cells]) -> Cells:
        origins, progress = [part.origins for part in parts], [part.progress for part in parts]
        sets = concatenated([part.sets for part in parts])
        return cls(sets, np.concatenate(origins), np.concatenate(progress, axis=2))

    def split(self, blame: Array, scale: Array) -> tuple[Cells, Indices]:
        """Halves along the axes with the most ``blame``, ``(cells, axes)``; and the cell that each is of."""
        halves, parents = halved(self.sets, scale, blame)
        return Cells(halves, self.origins[parents], self.progress[:, :, parents]), parents

    def merged(
        self, count: int, tracker: Tracker, scale: Array, *, by_origin: bool, only: Limit | None = None
    ) -> tuple[Cells, Indices]:
        """About ``count`` cells that hold these, and the one that holds each.

        Cells are merged only if they agree on the property's progress and on the discrete states, which are
        those known to be one whole number. Unless ``by_origin``, the new cells' origins are the caller's to
        set.
        """
        lower, upper = self.sets.lower, self.sets.upper
        discrete = np.where((lower == upper) & (lower == np.rint(lower)), lower + 0.0, 0.5)
        keys = np.concatenate([tracker.kinds(self.progress), discrete, [self.origins * by_origin]])
        keys = keys[(keys != keys[:, :1]).any(axis=1)]
        kinds = np.unique(keys, axis=1, return_inverse=True)[1].ravel() if len(keys) else 0 * self.origins
        _, firsts, groups, sizes = np.unique(
            clustered(self.sets, kinds, count, scale, only),
            return_index=True,
            return_inverse=True,
            return_counts=True,
        )
        alone, several = sizes == 1, np.flatnonzero(sizes[groups] > 1)
        if not len(several):
            return self, np.arange(len(self))
        sets = merged(self.sets.select(several), (np.cumsum(~alone) - 1)[groups[several]], scale)
        unions = Cells(sets, self.origins[firsts[~alone]], self.progress[:, :, firsts[~alone]])
        places = np.argsort(np.argsort(~alone, kind="stable"))
        return Cells.joined([self[firsts[alone]], unions]), places[groups]


@dataclass(frozen=True)
class Arrival:
    """Cells that have come to a step, with their bounds there."""

    cells: Cells
    lower: Array  # (quantities, cells)
    upper: Array
    features: Range | None  # of the quantities other than the states
    between: Array | None = None  # (2, quantities, cells): over the period before, as upper bounds on ∓ each
    lost: Indices | None = None  # the cells of the step before that have parts without bounds
    lost_standing: Standing | None = None  # of those parts
    inputs: Array | None = None  # (2, m, cells): the control in the period before, as for ``between``

    def select(self, which: Mask) -> Arrival:
        """Some of the cells, with their bounds alone."""
        if which.all():
            return self
        between = None if self.between is None else self.between[:, :, which]
        inputs = None if self.inputs is None else self.inputs[:, :, which]
        return Arrival(
            self.cells[which], self.lower[:, which], self.upper[:, which], None, between, inputs=inputs
        )


def arrival(
    cells: Cells, features: Graph, tracker: Tracker, step: int, edges: Edges | None = None
) -> Arrival:
    """Bound the monitor's quantities on the cells, and bring their progress up to date."""
    lower, upper, found = cells.sets.lower, cells.sets.upper, None
    if not len(cells):
        lower = upper = np.empty((features.ninputs + features.noutputs, 0))
        return Arrival(cells, lower, upper, None)
    if edges:
        lower, upper = edges.bounds(cells.sets, cells.origins)
    if features.noutputs:
        found = range_of(features, cells.sets)
        lower = np.concatenate([lower, np.fmax(found.lower, -np.inf)])  # NaN becomes no bound
        upper = np.concatenate([upper, np.fmin(found.upper, np.inf)])
    tracker.at_sample(cells.progress, step, lower, upper)
    return Arrival(cells, lower, upper, found)


def advanced(
    cells: Cells, image: Image, features: Graph, tracker: Tracker, step: int, edges: Edges | None = None
) -> Arrival:
    """The cells one period after ``step``, given the image of their sets."""
    progress, between = cells.progress[:, :, image.parents], None
    if image.segments:
        between = np.full((2, features.ninputs + features.noutputs, len(image.parents)), -np.inf)
        for pieces, segment in image.segments:
            tracker.between_samples(progress, step, pieces, segment)
            low, high = segment.hull()
            where = pieces if len(pieces) < len(image.parents) else slice(None)
            between[:, :, where] = np.maximum(between[:, :, where], [-low, high])
        between = between[:, :, image.alive]
    lost = standing = None
    if len(image.alive) < len(image.parents) and len(pieces := image.lost):
        lost, standing = image.parents[pieces], tracker.standing(progress[:, :, pieces], step, lost=True)
    after = Cells(image.sets, cells.origins[image.parents[image.alive]], progress[:, :, image.alive])
    bounded = arrival(after, features, tracker, step + 1, edges)
    inputs = None if image.inputs is None else image.inputs[:, :, image.parents[image.alive]]
    return Arrival(after, bounded.lower, bounded.upper, bounded.features, between, lost, standing, inputs)
