"""The clauses of a property for all time, as the finite searches of its proof take them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from overtpoly._arrays import TINY, Array, Indices, Mask
from overtpoly._graph.intervals import bound_outputs
from overtpoly._loop.closed_loop import CompiledLoop
from overtpoly._regions.conditions import All, Condition, Limits
from overtpoly._regions.monitor import Clause, Monitor
from overtpoly._sets.raster import Raster
from overtpoly._verification.replay import breakable

_ANYWHERE = Limits(np.zeros(0, dtype=np.intp), np.zeros(0, dtype=np.intp), np.zeros(0))


@dataclass(frozen=True, eq=False)
class Within(Condition):
    """Being in one of some rasters. It is never refuted, and its margin only steers the search."""

    targets: tuple[Raster, ...]
    kept: tuple[Array, Array]  # bounds that every run is known to keep, which rounding would lose
    shortcuts: tuple[Raster, ...] = ()  # these count too, but do not steer

    def reads(self) -> set[int]:
        return set(range(len(self.kept[0])))

    def margin(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        lower, upper = self._states(lower, upper)
        held = np.zeros(lower.shape[1], dtype=bool)
        for raster in self.targets + self.shortcuts:
            held |= raster.holds(lower, upper)
        nearest = self._excesses(lower, upper).max(axis=1).min(axis=0, initial=np.inf)
        return np.where(held, 0.0, -np.fmax(nearest, TINY)), np.full(len(held), np.inf)

    def binding(self, lower: Array, upper: Array, side: int) -> tuple[Indices, Indices]:
        n, excesses = len(self.kept[0]), self._excesses(*self._states(lower, upper))
        worst = np.zeros(lower.shape[1], dtype=np.intp)
        if self.targets:
            worst = excesses[excesses.max(axis=1).argmin(axis=0), :, np.arange(len(worst))].argmax(axis=1)
        return worst % n, np.where(worst < n, -1, 1)

    def _states(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        low, high = self.kept
        return np.maximum(lower[: len(low)], low[:, None]), np.minimum(upper[: len(low)], high[:, None])

    def _excesses(self, lower: Array, upper: Array) -> Array:
        """``(targets, 2 n, boxes)``: how far each side is out of each target, or of a grid's one cell."""
        excesses = np.empty((len(self.targets), 2, *lower.shape))
        for excess, raster in zip(excesses, self.targets, strict=True):
            excess[:] = raster.lower[:, None] - lower, upper - raster.upper[:, None]
            for axis in raster.axes:
                excess[:, axis] = np.maximum(excess[:, axis], 0) + 0.5 * (upper[axis] - lower[axis])
        return np.fmax(excesses, -np.inf).reshape(len(excesses), 2 * len(lower), lower.shape[1])


def arriving(condition: Condition, first: int, last: int) -> Clause:
    """The clause of meeting a condition at some sample, for a tracker's home or doom."""
    return Clause("eventually", first, last, "", condition, endless=True)


def lasting(loop: CompiledLoop, *, settling: bool = True) -> list[Clause]:
    """What must hold at every instant of a run's far future, as clauses from step 0.

    Without ``settling``, a ``Settles`` is left out.
    """
    among = loop.monitor.clauses if settling else on_the_way(loop)
    clauses = [clause for clause in among if clause.endless and clause.kind != "eventually"]
    return [replace(clause, kind="always", first=0) for clause in clauses]


def on_the_way(loop: CompiledLoop) -> list[Clause]:
    """What must hold of a run until it is in a trap. ``Settles`` asks nothing of that."""
    return [clause for clause in loop.monitor.clauses if clause.kind != "settles"]


def last_finite_step(loop: CompiledLoop) -> int:
    """A trap knows nothing of the clauses that end, so it counts only from this step on."""
    return max((clause.last for clause in loop.monitor.clauses if not clause.endless), default=0)


def until(clauses: Sequence[Clause], steps: int) -> list[Clause]:
    """The clauses, with the endless ones followed for so many steps."""
    return [replace(clause, last=steps) if clause.endless else clause for clause in clauses]


def truncated(loop: CompiledLoop, steps: int) -> CompiledLoop:
    """The first steps of the loop, at least ``loop.horizon``, with the clauses that they can break."""
    clauses = until(list(filter(breakable, loop.monitor.clauses)), steps)
    monitor = Monitor(loop.monitor.graph, tuple(clauses or [Clause("always", 0, steps, "", _ANYWHERE)]))
    return replace(loop, horizon=steps, monitor=monitor, endless=False)


@np.errstate(all="ignore")
def hold_on(loop: CompiledLoop, clauses: Sequence[Clause], lower: Array, upper: Array) -> Mask:
    """The boxes of states ``(n, boxes)`` on which intervals prove the condition of every clause."""
    holding = np.ones(lower.shape[1], dtype=bool)
    if loop.features.noutputs:
        low, high = bound_outputs(loop.features, lower, upper)
        lower, upper = np.concatenate([lower, low]), np.concatenate([upper, high])
    for clause in clauses:
        holding &= clause.margin(lower, upper)[0] >= 0
    return holding


def limits_of(clauses: Sequence[Clause], n: int) -> tuple[Array, Array]:
    """Bounds that the clauses put on single states."""
    top, pending = np.full((2, n), np.inf), [clause.condition for clause in clauses]
    while pending:
        condition = pending.pop()
        if isinstance(condition, All):
            pending += condition.parts
        elif isinstance(condition, Limits):
            own = condition.rows < n
            np.minimum.at(top, ((condition.signs[own] + 1) // 2, condition.rows[own]), condition.limits[own])
    return -top[0], top[1]
