"""What a sweep finds for each box: its bounds, and the sensitivities that say how to improve them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from overtpoly._arrays import Array, Indices, middle
from overtpoly._loop.closed_loop import CompiledLoop
from overtpoly._regions.box import Box
from overtpoly._search.cells import Arrival
from overtpoly._search.tracker import Standing
from overtpoly._sets.linear import Fault
from overtpoly._step.folding import unknown_phases
from overtpoly._step.period import Image


@dataclass(frozen=True)
class Objectives:
    """Bounds of interest: each is ``sign`` times the monitor's quantity ``row``, at a step, over a box."""

    box: Indices
    step: Indices
    row: Indices
    sign: Array

    def __getitem__(self, which: Indices) -> Objectives:
        return Objectives(self.box[which], self.step[which], self.row[which], self.sign[which])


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


class History:
    """Bounds are ``(quantities, steps, boxes)``, and hold all the cells that descend from each box.

    They are infinite from the step at which a cell was lost, and empty after the last one retired.
    """

    def __init__(self, loop: CompiledLoop, lower: Array, upper: Array) -> None:
        n, horizon, boxes = loop.nstates, loop.horizon, lower.shape[1]
        quantities = loop.monitor.graph.noutputs
        self.loop, self.box_lower, self.box_upper = loop, lower, upper
        self.axes = np.flatnonzero((upper > lower).any(axis=1))
        self.lower = np.full((quantities, horizon + 1, boxes), np.inf)
        self.upper = -self.lower
        # Over each whole period; with no periods in discrete time.
        periods = horizon if loop.integration == "continuous" else 0
        self.between_lower = np.full((quantities, periods, boxes), np.inf)
        self.between_upper = -self.between_lower
        self.input_lower = np.full((loop.ninputs, horizon, boxes), np.inf)
        self.input_upper = -self.input_lower
        kept, sides = (0, 0) if loop.large else (n, len(self.axes))  # of shapes and slopes
        self.shapes = np.full((horizon + 1, boxes, kept, sides + 2), np.nan)  # centre, sides, slack
        self.lost = np.full(boxes, horizon + 1)
        self.branched = np.zeros(boxes, dtype=bool)
        step, clause = np.zeros((2, boxes), dtype=np.intp)
        self.standing = Standing(np.full(boxes, np.inf), step, clause, np.ones(boxes, dtype=bool))
        self.fault: str | None = None
        self.faulty = np.zeros(boxes, dtype=bool)
        self.fault_blame = np.zeros((n, boxes))
        self.phases = unknown_phases(loop.controller, horizon)
        self.deadline: float | None = None
        self.late = False
        self.has_tail = False  # whether some box was left without bounds because its verdict needed none
        self.work = self.paving = 0.0  # in tape entries: of the cells themselves, and of their tiles
        # Where a box has several cells, these are of any one of them.
        self._transitions = np.zeros((horizon, boxes, kept, kept))
        self._blame = np.zeros((horizon, boxes, kept, sides + 1))
        self._gradients = np.zeros((horizon + 1, boxes, quantities - n, kept))
        self._feature_blame = np.zeros((horizon + 1, boxes, quantities - n, sides + 1))

    def keep(self, step: int, arrival: Arrival) -> None:
        """Take in the cells at a step."""
        origins, sets, n = arrival.cells.origins, arrival.cells.sets, self.loop.nstates
        if not len(origins):
            return
        where = self._index(origins)
        self._widen(self.lower[:, step], self.upper[:, step], origins, arrival.lower, arrival.upper)
        if (features := arrival.features) is not None:
            self._keep_fault(origins, features.fault)
        if self.loop.large:
            return
        parts = [sets.centre.T[:, :, None], sets.generators[:, :, : sets.axes], sets.slack.T[:, :, None]]
        self.shapes[step, where] = np.concatenate(parts, axis=2)
        if self.loop.jumps and len(several := np.flatnonzero(np.bincount(origins) > 1)):
            centre, radius = middle(self.lower[:n, step, several], self.upper[:n, step, several])
            self.branched[several], self.shapes[step, several] = True, 0.0
            self.shapes[step, several, :, 0], self.shapes[step, several, :, -1] = centre.T, radius.T
        if features is not None:
            self._gradients[step, where] = features.jacobian
            self._feature_blame[step, where] = features.blame

    def keep_period(self, step: int, origins: Indices, image: Image, after: Arrival) -> None:
        """Take in the period after ``step``, which cells from these ``origins`` began."""
        self.work, self.paving = self.work + image.work, self.paving + image.paving
        self.late |= image.late
        for cells, fault in image.faults:
            self._keep_fault(origins[cells], fault)
        if after.lost is not None and after.lost_standing is not None:
            self.judge(origins[after.lost], after.lost_standing)
            self.abandon(step + 1, origins[after.lost])
            np.minimum.at(self.lost, origins[after.lost], step + 1)
        if len(origins := after.cells.origins):
            if not self.loop.large:
                where = self._index(origins)
                self._transitions[step, where] = image.influence.transition
                self._blame[step, where] = image.influence.blame
            if after.inputs is not None:
                sides = self.input_lower[:, step], self.input_upper[:, step]
                self._widen(*sides, origins, -after.inputs[0], after.inputs[1])
            if after.between is not None:
                sides = self.between_lower[:, step], self.between_upper[:, step]
                self._widen(*sides, origins, -after.between[0], after.between[1])
        self.keep(step + 1, after)

    def judge(self, origins: Indices, cells: Standing) -> None:
        """Take in cells that are followed no further. A box has a verdict only if all its cells have it."""
        own = self.standing
        np.minimum.at(own.score, origins, cells.score)
        weakest = cells.score == own.score[origins]
        own.step[origins[weakest]], own.clause[origins[weakest]] = cells.step[weakest], cells.clause[weakest]
        own.broken[origins[~cells.broken]] = False

    def narrow(self, hull: Array) -> None:
        """Take in a hull of all the boxes' runs, ``(2, quantities, instants + periods)``."""
        instants = self.lower.shape[1]
        for lower, upper, part in (
            (self.lower, self.upper, hull[:, :, :instants, None]),
            (self.between_lower, self.between_upper, hull[:, :, instants:, None]),
        ):
            np.maximum(lower, -part[0], out=lower)
            np.minimum(upper, part[1], out=upper)

    def abandon(self, step: int, boxes: Indices) -> None:
        """Leave boxes without bounds from ``step`` on."""
        self.lower[:, step:, boxes], self.upper[:, step:, boxes] = -np.inf, np.inf
        self.between_lower[:, step - 1 :, boxes], self.between_upper[:, step - 1 :, boxes] = -np.inf, np.inf
        self.input_lower[:, step - 1 :, boxes], self.input_upper[:, step - 1 :, boxes] = -np.inf, np.inf

    def sensitivity(self, objectives: Objectives) -> Sensitivity:
        """One backward pass through the linearized steps."""
        n, count = self.loop.nstates, len(objectives.box)
        box, step, row = objectives.box, objectives.step, objectives.row
        seeds, blame = np.zeros((count, n)), np.zeros((count, len(self.axes) + 1))
        state = row < n
        seeds[state, row[state]] = 1.0
        feature = (step[~state], box[~state], row[~state] - n)
        seeds[~state], blame[~state] = self._gradients[feature], self._feature_blame[feature]
        seeds *= objectives.sign[:, None]

        gradient, entering = np.zeros((count, 1, n)), np.zeros((n, count, self.loop.horizon))
        with np.errstate(all="ignore"):
            for t in range(int(step.max(initial=0)), -1, -1):
                gradient[step == t, 0] = seeds[step == t]
                if t:
                    entering[:, :, t - 1] = gradient[:, 0].T
                    blame += (np.abs(gradient) @ self._blame[t - 1, box])[:, 0]
                    gradient = gradient @ self._transitions[t - 1, box]
            noise = self.loop.disturbance
            pushes = self.loop.gain[:, 0] * (noise.upper - noise.lower) @ np.abs(entering).sum(axis=2)
        sides = np.zeros((n, count))
        sides[self.axes] = blame[:, :-1].T
        parts = gradient[:, 0].T, entering, sides, blame[:, -1], pushes
        return Sensitivity(*(np.nan_to_num(part) for part in parts))

    def linearized_optimum(self, objectives: Objectives, sensitivity: Sensitivity) -> Array:
        """The value that the linearization expects of each witness."""
        where = (objectives.row, objectives.step, objectives.box)
        width = (self.box_upper - self.box_lower)[:, objectives.box]
        spread = (np.abs(sensitivity.start) * width).sum(axis=0) + sensitivity.pushes
        return np.nan_to_num(
            0.5 * (objectives.sign * (self.lower[where] + self.upper[where]) + spread), nan=np.inf
        )

    def witnesses(self, objectives: Objectives, sensitivity: Sensitivity) -> tuple[Array, Array]:
        """The initial states and disturbances that make the linearized objectives greatest."""
        lower, upper = self.box_lower[:, objectives.box], self.box_upper[:, objectives.box]
        start, pushes = sensitivity.corners(lower, upper, self.loop.disturbance)
        return self.loop.admitted(start) if self.loop.shape else start, pushes

    def _keep_fault(self, origins: Indices, fault: Fault | None) -> None:
        if fault:
            self.fault = self.fault or fault.message
            self.faulty[origins[fault.cells]] = True
            self.fault_blame[np.ix_(self.axes, origins[fault.cells])] = fault.blame[fault.cells].T

    def _widen(self, lower: Array, upper: Array, origins: Indices, low: Array, high: Array) -> None:
        if self.loop.jumps:
            np.minimum.at(lower.T, origins, low.T)
            np.maximum.at(upper.T, origins, high.T)
        else:
            lower[:, self._index(origins)], upper[:, self._index(origins)] = low, high

    def _index(self, origins: Indices) -> Indices | slice:
        """Without jumps a box has one cell, and the cells keep their order."""
        return slice(None) if len(origins) == len(self.lost) and not self.loop.jumps else origins
