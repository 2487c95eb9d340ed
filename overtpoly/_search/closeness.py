"""Refining until every bound is close to a value that a real run attains."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from overtpoly._arrays import TINY, Array, Mask
from overtpoly._loop.closed_loop import CompiledLoop
from overtpoly._loop.simulation import Runs, quantities, sample, simulate
from overtpoly._results.tube import Tube
from overtpoly._search.goal import Assessment, Goal, Targets
from overtpoly._search.history import History, Objectives

_WORTH_A_RUN = 0.03  # of the tolerance: the least gain that is expected of a witness
_MOST_WITNESSES = 512


class Closeness(Goal):
    """Bounds within ``tolerance`` times the attained width of an attained value.

    Arrays are ``(2, quantities, horizon + 1)``: first for minus each quantity, then for the quantity.
    """

    def __init__(self, loop: CompiledLoop, tolerance: float, samples: Runs) -> None:
        self.tolerance = tolerance
        self._noise = 1e-8 if loop.integration == "continuous" else 1e-11
        self.attained = extremes(loop, samples.states)

    def absorb(self, loop: CompiledLoop, evidence: Array) -> None:
        self.attained = np.maximum(self.attained, evidence)

    def absorb_runs(self, loop: CompiledLoop, runs: Runs) -> None:
        self.absorb(loop, extremes(loop, runs.states))

    def gaps(self, top: Array, attained: Array | None = None) -> Array:
        """How far bounds ``(2, quantities, horizon + 1, ...)`` are beyond the attained values, in widths.

        What is at the level of rounding does not count, or a state without width could never be close.
        """
        attained = self.attained if attained is None else attained
        size = np.abs(np.where(np.isfinite(attained), attained, 0.0)).max(axis=(0, 2))
        floor = self._noise * (size + 1e-2 * (size.max() or 100.0))[:, None] + 1e30 * TINY
        batch = (..., *[None] * (top.ndim - 3))
        with np.errstate(all="ignore"):
            width = np.maximum(attained.sum(axis=0), floor / self.tolerance)
            return np.nan_to_num((top - attained[batch]) / width[batch], nan=np.inf, posinf=np.inf)

    def excess(self, hull: Array) -> float:
        gap = float(self.gaps(hull[:, :, : self.attained.shape[2]]).max())
        return gap if gap > self.tolerance else 0.0

    def targets(self, loop: CompiledLoop, hull: Array) -> Targets:
        return self

    def with_evidence(self, tube: Tube) -> Tube:
        """The tube, with the attained values and its gap to them."""
        n = len(tube.lower)
        top = np.full_like(self.attained, -np.inf)
        top[:, :n] = -tube.lower, tube.upper
        gap = float(self.gaps(top)[:, :n].max(initial=0.0))
        return replace(
            tube, attained_lower=-self.attained[0, :n], attained_upper=self.attained[1, :n], gap=gap
        )

    def assess(self, loop: CompiledLoop, history: History) -> Assessment:
        count = len(history.lost)
        top = np.stack([-history.lower, history.upper])
        attained = self._witnessed(loop, history, top)
        gaps = self.gaps(top, attained)
        # Among bounds that are a whole width off, the earliest is the cause of the others.
        by_step = np.minimum(gaps, 1.0).transpose(3, 2, 1, 0)
        box = np.arange(count)
        step, row, side = np.unravel_index(by_step.reshape(count, -1).argmax(axis=1), by_step.shape[1:])
        worst = gaps.max(axis=(0, 1))
        until = loop.horizon - np.argmax(worst[::-1] > self.tolerance, axis=0)
        worst = worst.max(axis=0)
        beyond = top[side, row, step, box] - attained[side, row, step]
        deficit = beyond * (1 - self.tolerance / gaps[side, row, step, box])
        urgency = np.where(worst > self.tolerance, worst, 0.0)
        return Assessment(urgency, Objectives(box, step, row, 2.0 * side - 1), deficit, until, attained)

    def _witnessed(self, loop: CompiledLoop, history: History, top: Array) -> Array:
        """The attained values, after running the most promising corner for each bound still far off."""
        promise = np.where(np.isfinite(top), top, -np.inf)
        gaps = self.gaps(promise.max(axis=3))
        far = np.argsort(-gaps, axis=None, kind="stable")[
            : min(np.sum(gaps > self.tolerance), _MOST_WITNESSES)
        ]
        if not len(far) or history.late:
            return self.attained
        promise[:, : loop.nstates] -= np.nan_to_num(history.shapes[..., -1]).transpose(2, 0, 1)
        side, row, step = np.unravel_index(far, gaps.shape)
        objectives = Objectives(promise[side, row, step].argmax(axis=1), step, row, 2.0 * side - 1)
        sensitivity = history.sensitivity(objectives)
        # A run costs a pass through the whole network, so make only those expected to gain something.
        expected = self.attained.copy()
        expected[side, row, step] = history.linearized_optimum(objectives, sensitivity)
        worthwhile = self.gaps(expected)[side, row, step] > _WORTH_A_RUN * self.tolerance
        if not worthwhile.any():
            return self.attained
        start, disturbances = (part[:, worthwhile] for part in history.witnesses(objectives, sensitivity))
        varying = loop.disturbance.upper > loop.disturbance.lower
        keys = np.vstack([start, *disturbances[varying].transpose(0, 2, 1)]).T
        distinct = list({key.tobytes(): i for i, key in enumerate(keys)}.values())
        runs = simulate(
            loop,
            start[:, distinct],
            disturbances[:, distinct, : step[worthwhile].max()],
            deadline=history.deadline,
        )
        attained, seen = self.attained.copy(), slice(runs.states.shape[2])
        attained[:, :, seen] = np.maximum(attained[:, :, seen], extremes(loop, runs.states))
        return attained


def extremes(loop: CompiledLoop, states: Array) -> Array:
    """The greatest of minus each quantity, and of each quantity, over runs ``(n, runs, horizon + 1)``."""
    values = quantities(loop, states)
    return np.fmax.reduce(np.stack([-values, values]), axis=2, initial=-np.inf)


def attained_from(loop: CompiledLoop, deadline: float | None = None, whole: Mask | None = None) -> Array:
    """:func:`extremes` over some runs, which start with whole numbers in the ``whole`` states."""
    return extremes(loop, sample(loop, 96, deadline, whole).states)
