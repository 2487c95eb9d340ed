"""Carrying a batch of cells through the whole horizon."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from overtpoly._arrays import Array, Indices, Mask, middle, outward
from overtpoly._loop.closed_loop import CompiledLoop
from overtpoly._search.record import Influence, Record
from overtpoly._sets.linear import Fault, Linearization
from overtpoly._sets.zonotopes import Zonotopes
from overtpoly._step.flow import FINEST, Flow
from overtpoly._step.flowpipe import Segment, segment_between
from overtpoly._step.folding import Phases, fold
from overtpoly._step.linearization import Tape, linearize
from overtpoly._step.paving import paved, tiles_at

Observer = Callable[[Segment, int, Indices], None]
"""Is shown each segment, with its period and its cells."""

HOPELESS = 3
"""Errors of this many times a state's size are not worth integrating further."""

_HUGE = 1e100  # past this a cell is given up, before products of its bounds overflow


def sweep(
    loop: CompiledLoop,
    lower: Array,
    upper: Array,
    *,
    level: int = 0,
    until: Indices | None = None,
    phases: Phases | None = None,
    disturbances: Array | None = None,
    observer: Observer | None = None,
    scale: Array | None = None,
    deadline: float | None = None,
) -> Record:
    """Bound every run from each of the boxes ``(n, cells)``.

    Parameters
    ----------
    level
        A higher one keeps more generators, integrates more finely, and paves what a disturbance spreads.
    until
        The step to which each cell is followed. Its bounds are empty after it.
    phases
        What is known of the controller's neurons on these cells, at each step.
    disturbances
        ``(n, cells, horizon)``: fixes them, instead of letting them range over their box.
    observer
        Sees the time between samples, in continuous time.
    scale
        The size of each state. In continuous time a cell is given up once its errors dwarf it.
    deadline
        The time at which all cells are given up.
    """
    with np.errstate(all="ignore"):
        batch = Batch(loop, lower, upper, Options(level, disturbances, observer, scale, deadline))
        if phases is not None:
            batch.record.phases[...] = phases
        for step in range(loop.horizon):
            if until is not None:
                batch.retire(step, until)
            if not batch.advance(step):
                break
    return batch.record


@dataclass(frozen=True)
class Options:
    """The arguments of :func:`sweep` that hold for every step."""

    level: int = 0
    disturbances: Array | None = None
    observer: Observer | None = None
    scale: Array | None = None
    deadline: float | None = None


class Batch:
    """The cells that still have bounds, at one instant. Within a period, ``sets`` also holds the inputs."""

    def __init__(self, loop: CompiledLoop, lower: Array, upper: Array, options: Options) -> None:
        self._loop, self._options = loop, options
        self._order = (64 + 24 * loop.nstates) << options.level
        self._tiles = tiles_at(loop, options.level) if options.disturbances is None else 0
        self._flow = None
        if loop.integration == "continuous":
            self._flow = Flow(loop, options.level, disturbed=options.disturbances is None)
        self.record = Record(loop, lower, upper)
        self.sets = Zonotopes.of_boxes(lower, upper, self.record.axes)
        self._cells = np.arange(lower.shape[1])
        self._influence = Influence(len(self._cells), loop.nstates, self.sets.axes)
        self._complete = True  # no cell has been lost
        self._observe(0)

    def advance(self, step: int) -> bool:
        """Go from ``step`` to the next one. Says whether any cell is left."""
        if not len(self._cells):
            return False
        self._influence = Influence(len(self._cells), self._loop.nstates, self.sets.axes)
        if self._control(step) and (self._integrate(step, self._flow) if self._flow else self._jump(step)):
            self.record.keep_period(step, self._cells, self._influence)
            self._observe(step + 1)
        return len(self._cells) > 0

    def retire(self, step: int, until: Indices) -> None:
        """Stop following the cells that are wanted no further than ``step``."""
        wanted = until[self._cells] > step
        if not wanted.all():
            self.record.retire(step, self._cells[~wanted])
            self._keep(wanted)

    def _control(self, step: int) -> bool:
        loop, phases = self._loop, self.record.phases[step]
        folded = fold(loop.controller, phases)
        tape = Tape(folded.graph, self.sets.domain(deep=True))
        self.record.work += folded.graph.cost * len(self._cells)
        # The parts of a lost cell inherit these phases too, and the tape says nothing of its runs.
        if self._complete:
            folded.learn(tape, phases)
        line = tape.linearization()
        if self._tiles:
            line, work = paved(folded.graph, self.sets, line, self._tiles)
            self.record.paving += work
        self._apply(line, loop.nstates, loop.nstates + loop.ninputs)
        return self._drop(step + 1, line.fault)

    def _jump(self, step: int) -> bool:
        loop, fixed = self._loop, self._options.disturbances
        line = linearize(loop.step, self.sets.domain(), intervals=loop.plant.kinked)
        self.record.work += loop.step.size * len(self._cells)
        self._influence.apply(line, 0, loop.nstates)  # first, because a disturbance is no error
        low, high = loop.disturbance.lower[:, None], loop.disturbance.upper[:, None]
        if fixed is not None:
            low = high = fixed[:, self._cells, step]
        if low.any() or high.any():
            line = line.shifted(*(loop.gain * part for part in middle(low, high)))
        self.sets = self.sets.mapped(line, 0, loop.nstates, order=self._order)
        return self._drop(step + 1, line.fault)

    def _integrate(self, step: int, flow: Flow) -> bool:
        n, options, elapsed, period = self._loop.nstates, self._options, 0, 1 << FINEST
        if options.disturbances is not None:
            self._hold(options.disturbances[:, self._cells, step])
        while elapsed < period:
            before, stride = self.sets, flow.stride(self.sets, elapsed)
            self.record.work += stride.work * len(self._cells)
            self.record.strides += 1
            elapsed += stride.ticks
            self._apply(stride.line, 0, n if elapsed == period else len(before.centre), stride.extra)
            segment, fault = segment_between(before, self.sets, stride.bulge, self._loop.features)
            low, high = segment.hull()
            self.record.keep_segment(step, self._cells, low, high)
            if options.observer:
                options.observer(segment, step, self._cells)
            wanted = np.isfinite((high - low).max(axis=0))
            if options.scale is not None:
                wanted &= (self.sets.slack[:n] <= HOPELESS * options.scale[:, None]).all(axis=0)
            if not self._drop(step + 1, stride.line.fault or fault, wanted):
                return False
        return True

    def _hold(self, values: Array) -> None:
        """Append constants ``(count, cells)`` to the coordinates."""
        shape, size = values.T.shape, len(self.sets.centre)
        slopes, blame = np.zeros((*shape, size)), np.zeros((*shape, self.sets.axes))
        self._apply(Linearization(values, slopes, np.zeros_like(values), blame), size, size + len(values))

    def _apply(self, line: Linearization, start: int, size: int, extra: Array | None = None) -> None:
        self.sets = self.sets.mapped(line, start, size, order=self._order, extra=extra)
        self._influence.apply(line, start, size)

    def _observe(self, step: int) -> None:
        self.record.keep_states(step, self._cells, self.sets)
        features = self._loop.features
        if features.noutputs:
            line = linearize(features, self.sets.domain(), intervals=len(features.nodes) > 1)
            low, high = outward(line.centre, line.error + self.sets.support(line.jacobian))
            if line.lower is not None and line.upper is not None:
                low, high = np.maximum(low, line.lower), np.minimum(high, line.upper)
            self.record.keep_features(step, self._cells, low, high, line)
            self.record.keep_fault(self._cells, line.fault)

    def _drop(self, step: int, fault: Fault | None, wanted: Mask | bool = True) -> bool:
        """Give up the cells that have no useful bounds for ``step``. Says whether any is left."""
        alive = wanted & (np.abs(self.sets.centre) + self.sets.radius < _HUGE).all(axis=0)
        if self._options.deadline is not None and time.time() > self._options.deadline:
            alive[:], self.record.late = False, True
        if not alive.all():
            self.record.keep_fault(self._cells, fault)
            self._complete = False
            self.record.lose(step, self._cells[~alive])
            self._keep(alive)
        return len(self._cells) > 0

    def _keep(self, cells: Mask) -> None:
        self.sets, self._cells = self.sets.select(cells), self._cells[cells]
        self._influence.keep(cells)
        if self._flow:
            self._flow.select(cells)
