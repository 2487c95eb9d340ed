"""What a sweep finds for each cell: its bounds, and the sensitivities that say how to improve them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from overtpoly._arrays import Array, Indices, Mask
from overtpoly._loop.closed_loop import CompiledLoop
from overtpoly._regions.box import Box
from overtpoly._sets.linear import Fault, Linearization
from overtpoly._sets.zonotopes import Zonotopes
from overtpoly._step.folding import unknown_phases


@dataclass(frozen=True)
class Objectives:
    """Bounds of interest: each is ``sign`` times the monitor's quantity ``row``, at a step, over a cell."""

    cell: Indices
    step: Indices
    row: Indices
    sign: Array

    def __getitem__(self, which: Indices) -> Objectives:
        return Objectives(self.cell[which], self.step[which], self.row[which], self.sign[which])


@dataclass(frozen=True)
class Sensitivity:
    """How each of some objectives depends on what went before, to first order."""

    start: Array  # (n, objectives): the gradient in the initial state
    disturbances: Array  # (n, objectives, horizon): the gradient in the state that each disturbance enters
    blame: Array  # (n, objectives): the error caused by the width of each side
    error: Array  # (objectives,): all the error
    pushes: Array  # (objectives,): the width that the disturbances cause

    def corners(self, lower: Array, upper: Array, noise: Box) -> tuple[Array, Array]:
        """The corners of the initial boxes, and of each step's disturbance, that the gradients point to."""
        pushes = np.where(self.disturbances > 0, noise.upper[:, None, None], noise.lower[:, None, None])
        return np.where(self.start > 0, upper, lower), pushes


class Influence:
    """How the sets depend on the first state of their period, and the errors made since then.

    It steers the search, and no bound rests on it.
    """

    def __init__(self, cells: int, n: int, axes: int) -> None:
        self.transition = np.eye(n)[None].repeat(cells, axis=0)
        self.blame = np.zeros((cells, n, axes + 1))  # on each side, and then all the error

    def apply(self, line: Linearization, start: int, size: int) -> None:
        """Follow ``Zonotopes.mapped``."""

        def spliced(old: Array, new: Array) -> Array:
            rest = old[:, start + new.shape[1] : size]
            return new if new.shape[1] == size else np.concatenate([old[:, :start], new, rest], axis=1)

        blame = np.abs(line.jacobian) @ self.blame
        blame[:, :, :-1] += line.blame
        blame[:, :, -1] += line.error.T
        self.blame = spliced(self.blame, blame)
        self.transition = spliced(self.transition, line.jacobian @ self.transition)

    def keep(self, cells: Mask) -> None:
        self.transition, self.blame = self.transition[cells], self.blame[cells]


class Record:
    """Bounds are ``(quantities, steps, cells)``.

    They are infinite from the step at which a cell was lost, and empty after the step at which it retired.
    """

    def __init__(self, loop: CompiledLoop, lower: Array, upper: Array) -> None:
        n, horizon, cells = loop.nstates, loop.horizon, lower.shape[1]
        quantities = loop.monitor.graph.noutputs
        self.loop, self.cell_lower, self.cell_upper = loop, lower, upper
        self.axes = np.flatnonzero((upper > lower).any(axis=1))
        self.lower = np.full((quantities, horizon + 1, cells), -np.inf)
        self.upper = -self.lower
        # Over each whole period; with no periods in discrete time. They start empty and grow.
        periods = horizon if loop.integration == "continuous" else 0
        self.between_lower = np.full((quantities, periods, cells), np.inf)
        self.between_upper = -self.between_lower
        self.shapes = np.full((horizon + 1, cells, n, len(self.axes) + 2), np.nan)  # centre, sides, slack
        self.lost = np.full(cells, horizon + 1)
        self.fault: str | None = None
        self.faulty = np.zeros(cells, dtype=bool)
        self.fault_blame = np.zeros((n, cells))
        self.phases = unknown_phases(loop.controller, horizon)
        self.late = False
        self.work = self.paving = 0  # in tape entries: of the cells themselves, and of their tiles
        self.strides = 0  # integration steps
        self._transitions = np.zeros((horizon, cells, n, n))
        self._blame = np.zeros((horizon, cells, n, len(self.axes) + 1))
        self._gradients = np.zeros((horizon + 1, cells, quantities - n, n))
        self._feature_blame = np.zeros((horizon + 1, cells, quantities - n, len(self.axes) + 1))

    def keep_states(self, step: int, cells: Indices, sets: Zonotopes) -> None:
        n, where = self.loop.nstates, self._index(cells)
        self.lower[:n, step, where], self.upper[:n, step, where] = sets.lower, sets.upper
        parts = [sets.centre.T[:, :, None], sets.generators[:, :, : sets.axes], sets.slack.T[:, :, None]]
        self.shapes[step, where] = np.concatenate(parts, axis=2)

    def keep_features(
        self, step: int, cells: Indices, lower: Array, upper: Array, line: Linearization
    ) -> None:
        n, where = self.loop.nstates, self._index(cells)
        self.lower[n:, step, where] = np.fmax(lower, -np.inf)  # NaN becomes no bound
        self.upper[n:, step, where] = np.fmin(upper, np.inf)
        self._gradients[step, where] = line.jacobian
        self._feature_blame[step, where] = np.concatenate([line.blame, line.error.T[:, :, None]], axis=2)

    def keep_period(self, step: int, cells: Indices, influence: Influence) -> None:
        where = self._index(cells)
        self._transitions[step, where], self._blame[step, where] = influence.transition, influence.blame

    def keep_segment(self, step: int, cells: Indices, lower: Array, upper: Array) -> None:
        where = self._index(cells)
        self.between_lower[:, step, where] = np.minimum(self.between_lower[:, step, where], lower)
        self.between_upper[:, step, where] = np.maximum(self.between_upper[:, step, where], upper)

    def keep_fault(self, cells: Indices, fault: Fault | None) -> None:
        if fault:
            self.fault = self.fault or fault.message
            self.faulty[cells[fault.cells]] = True
            self.fault_blame[np.ix_(self.axes, cells[fault.cells])] = fault.blame[fault.cells].T

    def lose(self, step: int, cells: Indices) -> None:
        self.lost[cells] = step
        self.between_lower[:, step - 1 :, cells], self.between_upper[:, step - 1 :, cells] = -np.inf, np.inf

    def retire(self, step: int, cells: Indices) -> None:
        self.lower[:, step + 1 :, cells], self.upper[:, step + 1 :, cells] = np.inf, -np.inf

    def sensitivity(self, objectives: Objectives) -> Sensitivity:
        """One backward pass through the linearized steps."""
        n, count = self.loop.nstates, len(objectives.cell)
        cell, step, row = objectives.cell, objectives.step, objectives.row
        seeds, blame = np.zeros((count, n)), np.zeros((count, len(self.axes) + 1))
        state = row < n
        seeds[state, row[state]] = 1.0
        feature = (step[~state], cell[~state], row[~state] - n)
        seeds[~state], blame[~state] = self._gradients[feature], self._feature_blame[feature]
        seeds *= objectives.sign[:, None]

        gradient, entering = np.zeros((count, 1, n)), np.zeros((n, count, self.loop.horizon))
        with np.errstate(all="ignore"):
            for t in range(int(step.max(initial=0)), -1, -1):
                gradient[step == t, 0] = seeds[step == t]
                if t:
                    entering[:, :, t - 1] = gradient[:, 0].T
                    blame += (np.abs(gradient) @ self._blame[t - 1, cell])[:, 0]
                    gradient = gradient @ self._transitions[t - 1, cell]
            noise = self.loop.disturbance
            pushes = self.loop.gain * (noise.upper - noise.lower) @ np.abs(entering).sum(axis=2)
        sides = np.zeros((n, count))
        sides[self.axes] = blame[:, :-1].T
        parts = gradient[:, 0].T, entering, sides, blame[:, -1], pushes
        return Sensitivity(*(np.nan_to_num(part) for part in parts))

    def linearized_optimum(self, objectives: Objectives, sensitivity: Sensitivity) -> Array:
        """The value that the linearization expects of each witness."""
        where = (objectives.row, objectives.step, objectives.cell)
        width = (self.cell_upper - self.cell_lower)[:, objectives.cell]
        spread = (np.abs(sensitivity.start) * width).sum(axis=0) + sensitivity.pushes
        return np.nan_to_num(
            0.5 * (objectives.sign * (self.lower[where] + self.upper[where]) + spread), nan=np.inf
        )

    def witnesses(self, objectives: Objectives, sensitivity: Sensitivity) -> tuple[Array, Array]:
        """The initial states and disturbances that make the linearized objectives greatest."""
        lower, upper = self.cell_lower[:, objectives.cell], self.cell_upper[:, objectives.cell]
        return sensitivity.corners(lower, upper, self.loop.disturbance)

    def _index(self, cells: Indices) -> Indices | slice:
        return slice(None) if len(cells) == len(self.lost) else cells
