"""Carrying a batch of cells through the whole horizon."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from overtpoly._arrays import EPS, TINY, Array, Indices, Mask, middle, outward
from overtpoly._loop.closed_loop import ClosedLoop
from overtpoly._relaxation.flow import FINEST, Flow
from overtpoly._relaxation.folding import Phases, fold
from overtpoly._relaxation.linearization import Domain, Fault, Linearization, Tape, linearize
from overtpoly._relaxation.passage import Passage
from overtpoly._relaxation.record import Record
from overtpoly._relaxation.zonotopes import Zonotopes

Observer = Callable[[Passage, int, Indices], None]
"""Is shown each passage, with its period and its cells."""

_HUGE = 1e100  # past this a cell is given up, before products of its bounds overflow


def sweep(
    loop: ClosedLoop,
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

    A higher ``level`` keeps more generators and integrates more finely. Each cell is followed to its step in ``until``, and has empty
    bounds after it. ``phases`` is what is known of the controller's neurons on these cells, at each step.
    ``disturbances``, ``(n, cells,
    horizon)``, fixes them instead of letting them range over their box. In continuous time a cell is given up
    once its errors dwarf ``scale``, the size of each state. At the ``deadline`` all cells are.
    """
    with np.errstate(all="ignore"):
        batch = Batch(loop, lower, upper, level, disturbances, observer, scale, deadline)
        if phases is not None:
            batch.record.phases[...] = phases
        for step in range(loop.horizon):
            if until is not None:
                batch.retire(step, until)
            if not batch.advance(step):
                break
    return batch.record


class Batch:
    """The cells that still have bounds, at one instant."""

    def __init__(
        self,
        loop: ClosedLoop,
        lower: Array,
        upper: Array,
        level: int = 0,
        disturbances: Array | None = None,
        observer: Observer | None = None,
        scale: Array | None = None,
        deadline: float | None = None,
    ) -> None:
        self._loop, self._disturbances, self._observer = loop, disturbances, observer
        self._scale, self._deadline = scale, deadline
        self._order = (64 + 24 * loop.nstates) << level
        self._flow = (
            Flow(loop, level, disturbed=disturbances is None) if loop.integration == "continuous" else None
        )
        self.record = Record(loop, lower, upper)
        self.sets = Zonotopes.of_boxes(lower, upper, self.record.axes)
        self._cells = np.arange(lower.shape[1])
        # Within a period: the derivative of the sets in the period's first state; and the errors made so far,
        # as blame on each side and then in all. These steer the search, and no bound rests on them.
        self._transition = self._blame = np.empty((len(self._cells), 0, 0))
        self._identity = np.eye(loop.nstates)[None]
        self._complete = True  # no cell has been lost
        self._observe(0)

    def advance(self, step: int) -> bool:
        """Go from ``step`` to the next one. Says whether any cell is left."""
        loop, n = self._loop, self._loop.nstates
        self._transition = self._identity.repeat(len(self._cells), axis=0)
        self._blame = np.zeros((len(self._cells), n, self.sets.axes + 1))
        if not len(self._cells):
            return False
        control = self._control(step)
        self._apply(control, n, n + loop.ninputs)
        if self._drop(step + 1, control.fault):
            self._integrate(step, self._flow) if self._flow else self._jump(step)
        if len(self._cells):
            self.record.keep_period(step, self._cells, self._transition, self._blame)
            self._observe(step + 1)
        return len(self._cells) > 0

    def retire(self, step: int, until: Indices) -> None:
        """Stop following the cells that are wanted no further than ``step``."""
        wanted = until[self._cells] > step
        if not wanted.all():
            self.record.retire(step, self._cells[~wanted])
            self._keep(wanted)

    def _control(self, step: int) -> Linearization:
        phases = self.record.phases[step]
        folded = fold(self._loop._controller, phases)
        tape = Tape(folded.graph, self.sets.domain(deep=True), intervals=False)
        self.record.work += (folded.graph.size + folded.graph.weights // 100) * len(self._cells)
        if self._complete:
            folded.learn(tape, phases)
        return tape.linearization()

    def _jump(self, step: int) -> None:
        loop = self._loop
        line = linearize(loop._step, self.sets.domain(), intervals=loop._plant.kinked)
        self.record.work += loop._step.size * len(self._cells)
        own = line.error
        if loop.disturbance.lower.any() or loop.disturbance.upper.any():
            if self._disturbances is None:
                low, high = loop.disturbance.lower[:, None], loop.disturbance.upper[:, None]
            else:
                low = high = self._disturbances[:, self._cells, step]
            line = _shifted(line, *(loop._gain * part for part in middle(low, high)))
        self._apply(line, 0, loop.nstates, own=own)
        self._drop(step + 1, line.fault)

    def _integrate(self, step: int, flow: Flow) -> None:
        n, elapsed, period = self._loop.nstates, 0, 1 << FINEST
        if self._disturbances is not None:
            held, size = self._disturbances[:, self._cells, step], len(self.sets.centre)
            zeros = np.zeros((len(self._cells), n, size))
            line = Linearization(held, zeros, 0 * held, zeros[:, :, :1].repeat(self.sets.axes, axis=2))
            self._apply(line, size, size + n)
        while elapsed < period:
            before, stride = self.sets, flow.stride(self.sets, elapsed)
            self.record.work += stride.work * len(self._cells)
            elapsed += stride.ticks
            self._apply(stride.line, 0, n if elapsed == period else len(before.centre), stride.extra)
            passage, fault = self._passage(before, stride.bulge)
            self.record.keep_passage(step, self._cells, *passage.hull())
            if self._observer:
                self._observer(passage, step, self._cells)
            sound = np.isfinite(passage.start + passage.end + passage.bulge).all(axis=(0, 1))
            if self._scale is not None:
                sound &= (self.sets.slack[:n] <= 3 * self._scale[:, None]).all(axis=0)
            if not self._drop(step + 1, stride.line.fault or fault, sound):
                return

    def _apply(
        self, line: Linearization, start: int, size: int, extra: Array | None = None, own: Array | None = None
    ) -> None:
        self.sets = self.sets.mapped(line, start, size, self._order, extra)
        blame = np.abs(line.jacobian) @ self._blame
        blame[:, :, :-1] += line.blame
        blame[:, :, -1] += (line.error if own is None else own).T

        def spliced(old: Array, new: Array) -> Array:
            rest = old[:, start + new.shape[1] : size]
            return new if new.shape[1] == size else np.concatenate([old[:, :start], new, rest], axis=1)

        self._blame = spliced(self._blame, blame)
        self._transition = spliced(self._transition, line.jacobian @ self._transition)

    def _observe(self, step: int) -> None:
        self.record.keep_states(step, self._cells, self.sets)
        features = self._loop._features
        if features.noutputs:
            line = linearize(features, self.sets.domain(), intervals=len(features.nodes) > 1)
            low, high = outward(line.centre, line.error + self.sets.support(line.jacobian))
            if line.lower is not None and line.upper is not None:
                low, high = np.maximum(low, line.lower), np.minimum(high, line.upper)
            self.record.keep_features(step, self._cells, low, high, line)
            self.record.keep_fault(self._cells, line.fault)

    def _passage(self, before: Zonotopes, bulge: Array) -> tuple[Passage, Fault | None]:
        n, after, features = self._loop.nstates, self.sets, self._loop._features
        states = Passage(*(np.stack([-sets.lower[:n], sets.upper[:n]]) for sets in (before, after)), bulge)
        if not features.noutputs:
            return states, None
        # One linearization holds along the whole step, and a linear map keeps the form of a passage.
        domain = _swept(before.domain(n), after.domain(n), states)
        line = linearize(features, domain)
        rising, falling = np.maximum(line.jacobian, 0), np.maximum(-line.jacobian, 0)
        rounding = (2 * n + 8) * EPS

        def times(matrices: Array, vectors: Array) -> Array:
            return np.einsum("coi,...ic->...oc", matrices, vectors)

        ends = []
        for sets in (before, after):
            offset = sets.centre[:n] - domain.centre
            radius = (
                line.error + sets.support(line.jacobian) + rounding * times(rising + falling, np.abs(offset))
            )
            low, high = outward(line.centre + times(line.jacobian, offset), radius * (1 + rounding))
            ends.append(np.stack([-low, high]))
        bulge = bulge + rounding * np.abs(bulge)
        ends.append(times(rising, bulge) + times(falling, bulge[::-1]) + TINY)
        parts = zip((states.start, states.end, states.bulge), ends, strict=True)
        return Passage(*(np.concatenate(pair, axis=1) for pair in parts)), line.fault

    def _drop(self, step: int, fault: Fault | None, sound: Mask | bool = True) -> bool:
        """Give up the cells that have no finite bounds for ``step``. Says whether any is left."""
        alive = sound & (np.abs(self.sets.centre) + self.sets.radius < _HUGE).all(axis=0)
        if self._deadline is not None and time.time() > self._deadline:
            alive[:], self.record.late = False, True
        if not alive.all():
            self.record.keep_fault(self._cells, fault)
            self._complete = False
            self.record.lose(step, self._cells[~alive])
            self._transition, self._blame = self._transition[alive], self._blame[alive]
            self._keep(alive)
        return len(self._cells) > 0

    def _keep(self, cells: Mask) -> None:
        self.sets, self._cells = self.sets.select(cells), self._cells[cells]
        if self._flow:
            self._flow.select(cells)


def _shifted(line: Linearization, shift: Array, radius: Array) -> Linearization:
    """Add the interval ``shift ± radius``, whose two parts may each be off by a rounding."""
    radius = radius + 2 * EPS * (np.abs(shift) + radius)
    centre = line.centre + shift
    line = replace(line, centre=centre, error=(line.error + radius) * (1 + 2 * EPS) + EPS * np.abs(centre))
    if line.lower is None or line.upper is None:
        return line
    low, high = line.lower + (shift - radius), line.upper + (shift + radius)
    moved = 2 * EPS * (radius > 0)  # an undisturbed state keeps its exact bounds
    return replace(line, lower=low - moved * np.abs(low), upper=high + moved * np.abs(high))


def _swept(first: Domain, last: Domain, states: Passage) -> Domain:
    """A domain that holds the chord between the two ends of each run, and the run's bulge beyond it."""
    turn = 0.5 * np.abs(last.generators - first.generators).sum(axis=0)
    generators = 0.5 * np.concatenate([first.generators + last.generators, [last.centre - first.centre]])
    centre = 0.5 * (first.centre + last.centre)
    slack = np.maximum(first.slack, last.slack) + turn + np.maximum(states.bulge.max(axis=0), 0)
    slack += (len(generators) + 6) * EPS * (slack + np.abs(centre) + np.abs(generators).sum(axis=0)) + TINY
    return Domain(centre, generators, slack, *states.hull(), first.axes)
