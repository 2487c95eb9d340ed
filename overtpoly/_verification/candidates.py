"""What the falsifier's methods share: the closest runs so far, and ways to draw others."""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from overtpoly._arrays import Array, Indices
from overtpoly._loop.closed_loop import CompiledLoop
from overtpoly._loop.simulation import Runs
from overtpoly._verification.margins import Margins

_BEST = 8  # runs that are kept
_MOST_VALUES = 4_000_000  # in the states of one batch
_FINEST_SCALE = 1e-5  # of a box: the least move that a neighbour makes


@dataclass(frozen=True)
class Candidates:
    """Runs to try."""

    start: Array  # (n, runs)
    disturbances: Array  # (n, runs, horizon)

    def __len__(self) -> int:
        return self.start.shape[1]

    def __getitem__(self, which: Indices | slice | list[int]) -> Candidates:
        return Candidates(self.start[:, which], self.disturbances[:, which])

    def __add__(self, other: Candidates) -> Candidates:
        pairs = (self.start, other.start), (self.disturbances, other.disturbances)
        return Candidates(*(np.concatenate(pair, axis=1) for pair in pairs))

    def toward(self, other: Candidates, shares: Array) -> Candidates:
        """For each share in turn, every run moved that far to its counterpart."""
        pairs = (self.start, other.start), (self.disturbances, other.disturbances)
        return Candidates(*(np.concatenate([a + s * (b - a) for s in shares], axis=1) for a, b in pairs))


Method: TypeAlias = Generator[Candidates | None, tuple[Runs, Margins], None]
"""Yields runs to try, and is sent what they did. It yields None while it has nothing to propose."""


class Pool:
    """The runs that have come closest to breaking the property, the closest first."""

    def __init__(self, loop: CompiledLoop) -> None:
        self.loop, self.random = loop, np.random.default_rng(0)
        self.margins = np.empty(0)
        self.best = Candidates(np.empty((loop.nstates, 0)), np.empty((loop.nstates, 0, loop.horizon)))
        self.work = 0.0  # of all the methods, in tape entries
        self.deadline: float | None = None
        self.promising = False  # set by a method that should be let to finish what it has begun

    @property
    def closest(self) -> float:
        return float(self.margins.min(initial=np.inf))

    def add(self, margins: Array, runs: Candidates) -> None:
        # Of runs that tie, the newest is kept, so that the search can cross a plateau.
        self.margins, order = np.unique(np.concatenate([margins, self.margins]), return_index=True)
        self.margins, self.best = self.margins[:_BEST], (runs + self.best)[order[:_BEST]]

    def affordable(self, count: int) -> int:
        """So many runs, or fewer if they are very long."""
        return max(_BEST, min(count, _MOST_VALUES // (self.loop.nstates * (self.loop.horizon + 1))))

    def clipped(self, runs: Candidates) -> Candidates:
        """The nearest runs whose starts and disturbances lie in their sets as written, unrounded."""
        start, noise = self.loop.admitted(runs.start), self.loop.pushes
        pushes = np.clip(runs.disturbances, noise.lower[:, None, None], noise.upper[:, None, None])
        return Candidates(start, pushes)

    def anywhere(self, count: int) -> Candidates:
        """Runs from all over the initial set, under disturbances that switch at various rates."""
        loop, random = self.loop, self.random
        box, noise, shape = loop.initial_set, loop.disturbance, (loop.nstates, count, loop.horizon)
        switches = random.random(shape) < random.random((count, 1)) ** 3
        high = (np.cumsum(switches, axis=2) + random.integers(2, size=(*shape[:2], 1))) % 2 == 1
        pushes = np.where(high, noise.upper[:, None, None], noise.lower[:, None, None])
        return Candidates(random.uniform(box.lower, box.upper, (count, loop.nstates)).T, pushes)

    def near(self, parents: Candidates, scale: Array) -> Candidates:
        """A neighbour of each parent, about ``scale`` of the boxes away in some coordinates."""
        loop, random, count = self.loop, self.random, len(parents)
        box, noise, shape = loop.initial_set, loop.disturbance, (loop.nstates, count)
        moved = random.random(shape) < random.uniform(0.3, 1.5, count)
        start = parents.start + moved * scale * (box.upper - box.lower)[:, None] * random.normal(size=shape)
        # A disturbance is shifted over one stretch of time: a short one, or by little.
        length = (loop.horizon + 1) ** random.random((count, 1))
        middle, steps = random.uniform(0, loop.horizon, (count, 1)), np.arange(loop.horizon) + 0.5
        size = np.where(random.random(count) < 0.5, scale, 2.0) * (noise.upper - noise.lower)[:, None]
        shift = (size * random.normal(size=shape))[:, :, None] * (np.abs(steps - middle) < length / 2)
        return Candidates(start, parents.disturbances + shift)


def random_search(pool: Pool) -> Method:
    """Neighbours of the closest runs at every scale, and some runs from anywhere. It needs no gradient."""
    while True:
        count, runs = pool.affordable(96), pool.anywhere(pool.affordable(32))
        if len(pool.best):
            parents = pool.best[(len(pool.best) * pool.random.random(count) ** 2).astype(np.intp)]
            runs += pool.near(parents, 0.5 * _FINEST_SCALE ** (pool.random.random(count) ** 2))
            # The closest runs may lie along a narrow valley, and then the lines through them follow it.
            others = pool.best[pool.random.permutation(len(pool.best))]
            runs += pool.best.toward(others, -(10 ** pool.random.uniform(-0.5, 1.5, count // 24 + 1)))
        yield runs
