"""One control period: the controller's line, and then the plant's step or its validated flow."""

from __future__ import annotations

import time
from dataclasses import dataclass, field, replace

import numpy as np

from overtpoly._arrays import Array, Indices, Mask, middle
from overtpoly._graph.graph import Graph
from overtpoly._loop.closed_loop import CompiledLoop
from overtpoly._sets.cutting import clipped
from overtpoly._sets.linear import Fault, Linearization
from overtpoly._sets.zonotopes import Zonotopes
from overtpoly._step.branching import branched
from overtpoly._step.flow import FINEST, Flow
from overtpoly._step.flowpipe import Segment, segment_between
from overtpoly._step.folding import Phases, fold
from overtpoly._step.influence import Influence
from overtpoly._step.linearization import Tape
from overtpoly._step.paving import paved

HOPELESS = 3
"""Errors of this many times a state's size are not worth integrating further."""

_HUGE = 1e100  # past this a cell is given up, before products of its bounds overflow


@dataclass(frozen=True)
class Effort:
    """How finely a period is taken."""

    order: int  # the most generators that a set keeps
    level: int = 0  # a higher one integrates more finely
    tiles: int = 0  # for the controller's line on each set
    scale: Array | None = None  # the size of each state; integration gives up once errors dwarf it
    deadline: float | None = None  # when to give up every set


@dataclass
class Image:
    """Where a batch of sets goes. Each set becomes one *piece* for each branch that it may take."""

    parents: Indices  # for each piece, the set that it came from
    alive: Indices  # the pieces that still have bounds
    sets: Zonotopes  # of those; within a period they also hold the inputs
    influence: Influence  # of those
    segments: list[tuple[Indices, Segment]] = field(default_factory=list)  # pieces between the samples
    empty: list[Indices] = field(default_factory=list)  # pieces that turned out to hold no run
    faults: list[tuple[Indices, Fault]] = field(default_factory=list)  # each with the sets that it is about
    inputs: Array | None = None  # (2, m, sets): upper bounds on ∓ the control, on the pieces that were kept
    work: int = 0  # in tape entries
    paving: int = 0  # the same, for tiles
    strides: int = 0  # integration steps
    late: bool = False

    @property
    def lost(self) -> Indices:
        """The pieces that may hold runs, and have no bounds."""
        missing = np.ones(len(self.parents), dtype=bool)
        for pieces in (self.alive, *self.empty):
            missing[pieces] = False
        return np.flatnonzero(missing)


class Period:
    """Advances batches of sets of one loop. Call it under ``np.errstate(all="ignore")``."""

    def __init__(self, loop: CompiledLoop, effort: Effort, *, disturbed: bool = True) -> None:
        self._loop, self._effort, self._flow = loop, effort, None
        if loop.integration == "continuous":
            self._flow = Flow(loop, effort.level, disturbed=disturbed)
        self._noise = loop.disturbance.lower[:, None], loop.disturbance.upper[:, None]
        self.cuts = loop.plant.kinked or loop.jumps
        """Whether it may cut sets. If not, each run keeps its ``e`` for their sides."""

    def tolerate(self, errors: Array) -> None:
        """Let integration make errors ``(n,)`` in each period from now on."""
        if self._flow:
            self._flow.negligible = errors[:, None]

    def advance(
        self, sets: Zonotopes, phases: Phases, *, learn: bool = False, disturbance: Array | None = None
    ) -> Image:
        """The image of ``sets``, whose runs keep the controller's neurons in these ``phases``.

        With ``learn``, the phases gain what holds on all the sets. A ``disturbance``, ``(n, cells)``, takes
        the place of the whole box, and needs a period that is not ``disturbed``.
        """
        n, cells = sets.centre.shape
        image = Image(np.arange(cells), np.arange(cells), sets, Influence.at_start(cells, n, sets.axes))
        self._control(image, phases, learn)
        if len(image.alive):
            if self._flow:
                self._integrate(image, self._flow, disturbance)
                self._renew_noise(image, disturbance)
            else:
                self._update(image, disturbance)
        if not len(image.alive):  # they may have gone while the sets still held the inputs
            image.sets, image.influence = sets.select(image.alive), Influence.at_start(0, n, sets.axes)
        elif self.cuts:
            before, (image.sets, occupied) = image.sets, clipped(image.sets)
            if image.sets is not before:
                self._drop(image, None, empty=~occupied)
        return image

    def _control(self, image: Image, phases: Phases, learn: bool) -> None:
        graph, n, count = self._loop.controller, self._loop.nstates, len(image.alive)
        if graph.jumps:
            line = self._branch(image, graph)
        else:
            folded = fold(graph, phases, len(image.alive) * (1 + self._effort.tiles))
            tape = Tape(folded.graph, image.sets.domain(deep=True))
            image.work += folded.graph.cost * len(image.alive)
            if learn:
                folded.learn(tape, phases)
            line = tape.linearization()
            if self._effort.tiles:
                line, work = paved(folded.graph, image.sets, line, self._effort.tiles)
                image.paving += work
        self._map(image, line, n, n + graph.noutputs)
        self._drop(image, line.fault)
        rows = slice(n, n + self._loop.ninputs)
        image.inputs = top = np.array([-image.sets.lower[rows], image.sets.upper[rows]])
        if graph.jumps or len(image.alive) < count:
            image.inputs = np.full((*top.shape[:2], count), -np.inf)
            np.maximum.at(image.inputs.T, image.parents[image.alive], top.T)

    def _update(self, image: Image, disturbance: Array | None) -> None:
        loop = self._loop
        line = self._branch(image, loop.step)
        image.influence = image.influence.mapped(line, 0, loop.nstates)  # a disturbance is no error
        low, high = self._noise if disturbance is None else [disturbance[:, image.parents[image.alive]]] * 2
        if low.any() or high.any():
            line = line.shifted(*(loop.gain * part for part in middle(low, high)))
        image.sets = image.sets.mapped(line, 0, loop.nstates, order=self._effort.order)
        self._drop(image, line.fault)

    def _branch(self, image: Image, graph: Graph) -> Linearization:
        """Replace each piece by its parts on either side of the graph's jumps, and give their lines."""
        branches = branched(graph, image.sets)
        image.work += branches.work
        if branches.parents is not None:
            lost = image.parents[image.lost]
            image.parents = np.concatenate([image.parents[image.alive[branches.parents]], lost])
            image.alive, image.empty = np.arange(len(branches.parents)), []
            influence = image.influence.select(branches.parents)
            # A side that is followed only because its guard is in doubt is an error as large as the set.
            overlap = branches.sets.radius.T[:, :, None] * branches.doubt[:, None]
            image.sets, image.influence = branches.sets, replace(influence, blame=influence.blame + overlap)
        return branches.line

    def _integrate(self, image: Image, flow: Flow, disturbance: Array | None) -> None:
        n, scale, elapsed, period = self._loop.nstates, self._effort.scale, 0, 1 << FINEST
        if disturbance is not None:
            self._hold(image, disturbance[:, image.parents[image.alive]] * ~self._loop.noise[:, None])
        while elapsed < period and len(image.alive):
            before, stride = image.sets, flow.stride(image.sets, elapsed)
            image.work, image.strides = image.work + stride.work * len(image.alive), image.strides + 1
            elapsed += stride.ticks
            self._map(image, stride.line, 0, n if elapsed == period else len(before.centre), stride.extra)
            segment, fault = segment_between(before, image.sets, stride.bulge, self._loop.features)
            image.segments.append((image.alive, segment))
            wanted = np.isfinite((segment.start + segment.end + segment.bulge).sum(axis=(0, 1)))
            if scale is not None:
                sets = image.sets
                excess = np.minimum(sets.slack[:n], 0.5 * (sets.upper[:n] - sets.lower[:n]))
                wanted &= (excess <= HOPELESS * scale[:, None]).all(axis=0)
            if (kept := self._drop(image, stride.line.fault or fault, wanted)) is not None:
                flow.select(kept)

    def _renew_noise(self, image: Image, disturbance: Array | None) -> None:
        """The flow has held the observation's noise. The next sample has its own."""
        first, n, cells = self._loop.ndeclared, self._loop.nstates, len(image.alive)
        if first == n or not cells:
            return
        sides = self._noise if disturbance is None else [disturbance[:, image.parents[image.alive]]] * 2
        centre, radius = middle(*(np.broadcast_to(side[first:], (n - first, cells)) for side in sides))
        slopes, blame = np.zeros((cells, n - first, n)), np.zeros((cells, n - first, image.sets.axes))
        line = Linearization(centre, slopes, np.zeros_like(radius), blame)
        image.influence = image.influence.mapped(line, first, n)  # noise is no error
        image.sets = image.sets.mapped(replace(line, error=radius), first, n, order=self._effort.order)

    def _hold(self, image: Image, values: Array) -> None:
        """Append constants ``(count, cells)`` to the coordinates."""
        shape, size = values.T.shape, len(image.sets.centre)
        slopes, blame = np.zeros((*shape, size)), np.zeros((*shape, image.sets.axes))
        self._map(
            image, Linearization(values, slopes, np.zeros_like(values), blame), size, size + len(values)
        )

    def _map(
        self, image: Image, line: Linearization, start: int, size: int, extra: Array | None = None
    ) -> None:
        image.sets = image.sets.mapped(line, start, size, order=self._effort.order, extra=extra)
        image.influence = image.influence.mapped(line, start, size)

    def _drop(
        self, image: Image, fault: Fault | None, wanted: Mask | bool = True, empty: Mask | bool = False
    ) -> Mask | None:
        """Give up the pieces that have no useful bounds, or no run. If there are any, say which are kept."""
        sets, deadline = image.sets, self._effort.deadline
        bounded = wanted & (np.abs(sets.centre) + sets.radius < _HUGE).all(axis=0)
        if deadline is not None and time.time() > deadline:
            bounded[:], image.late = False, True
        # Every run is in both the zonotope and the box, so where those miss each other there is none.
        empty = empty | (bounded & (sets.lower > sets.upper).any(axis=0))
        kept = bounded & ~empty
        if kept.all():
            return None
        if fault:
            image.faults.append((image.parents[image.alive], fault))
        image.empty.append(image.alive[empty])
        image.alive, image.sets = image.alive[kept], sets.select(kept)
        image.influence = image.influence.select(kept)
        return kept
