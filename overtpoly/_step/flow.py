"""Validated integration of a continuous plant, for a batch of zonotopes of ``(x, u)``.

One step of length ``h`` has three parts.

1. A corridor: a box that no solution leaves, whatever the disturbance does.
2. The solution ``y`` for the central disturbance is its Taylor polynomial, which is linearized like any other
   graph, plus ``h**(order + 1)`` times a mean of the next coefficient over the corridor.
3. The response to the rest of the disturbance.

The bounds hold for any length and any order, so the rules that choose them bear only on tightness. Across a
kink ``y'`` is merely Lipschitz, which is enough for the first order. The higher coefficients then contain an
impulse, whose bounds are NaN, so they cannot be used by mistake.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from overtpoly._arrays import EPS, TINY, Array, Mask, middle, outward
from overtpoly._graph.intervals import bound_outputs
from overtpoly._loop.closed_loop import CompiledLoop
from overtpoly._loop.taylor import expansion
from overtpoly._sets.linear import Linearization
from overtpoly._sets.zonotopes import Zonotopes
from overtpoly._step.linearization import linearize
from overtpoly._step.picard import Corridor, Response, corridor, edge_fault, response

FINEST = 8
"""A period is cut into at most ``2**FINEST`` steps."""

_ACCURACY = 0.02  # all remainders together, as a fraction of a cell's width
_ERROR_SHARE = 0.2  # a remainder is also negligible at this fraction of the linearization's error
_MOST = 0.7  # steps suit this much of a batch; the other cells get looser bounds or none, and are split
# These two errors shrink slowly with the step. Each may be so many allowances, and gets so many halvings.
_KINK_LENIENCE, _KINK_HALVINGS = 8, 5
_NOISE_LENIENCE, _NOISE_HALVINGS = 10, 3


@dataclass(frozen=True)
class Stride:
    """One integration step."""

    ticks: int  # its length, in periods / 2**FINEST
    line: Linearization
    extra: Array | None  # the generators of the disturbance
    bulge: Array  # (2, n, cells), as in a Segment
    work: int  # the entries computed for each cell


@dataclass(frozen=True)
class _Remainders:
    """Bounds ``(orders, n, cells)`` on the remainder of each order from 1."""

    low: Array
    high: Array
    excess: Array  # (orders, cells): their widths, in allowances; the last is what each cell can achieve
    kinked: Mask  # the cells for which only the first order is valid


class Flow:
    """Takes steps, choosing their length and order so that remainders stay small beside the cells."""

    def __init__(self, loop: CompiledLoop, level: int, *, disturbed: bool) -> None:
        self._dt, self._n = loop.dt, loop.nstates
        drift, radius = middle(loop.disturbance.lower, loop.disturbance.upper)
        self._noise = radius if disturbed else np.zeros_like(radius)
        # A disturbance that is known is held like a control input, and stands after them.
        self._expansion = expansion(
            loop.expressions, loop.symbols, tuple(drift.tolist()) if disturbed else None
        )
        self._accuracy = _ACCURACY / 4**level / max(loop.horizon, 1)
        self._coarsest = self._depth = min(level, FINEST)  # a step is a period / 2**depth
        self._order = 2  # the highest whose remainder is bounded
        self._error_rate: Array | float = 0.0  # of the last linearization

    def select(self, cells: Mask) -> None:
        if isinstance(self._error_rate, np.ndarray):
            self._error_rate = self._error_rate[:, cells]

    def stride(self, sets: Zonotopes, elapsed: int) -> Stride:
        """The next step, when ``elapsed`` ticks of the period have gone."""
        while elapsed % (1 << (FINEST - self._depth)):
            self._depth += 1
        while (stride := self._attempt(sets)) is None:
            self._depth += 1
        return stride

    def _attempt(self, sets: Zonotopes) -> Stride | None:
        """A step of the present length, or None if a shorter one is both wanted and possible."""
        h, last_chance = self._dt / (1 << self._depth), self._depth == FINEST
        box = corridor(self._expansion.rate(), sets, h, self._noise)
        if not (_most(box.found) or last_chance):
            return None
        allowance = self._allowance(sets, box, h)
        remainders = self._remainders(box, h, allowance)
        if not (_most(remainders.excess[-1] <= 1) or last_chance):
            return None
        pushed = response(self._expansion.jacobian(), box, h, self._noise) if self._noise.any() else None
        if pushed and not (self._tolerable(pushed, allowance) or last_chance):
            return None

        order = next((k + 1 for k in range(self._order) if _most(remainders.excess[k] <= 1)), self._order)
        line = self._polynomial(sets, order, h, remainders)
        if remainders.kinked.any():
            line = _chosen(remainders.kinked, self._polynomial(sets, 1, h, remainders), line)
        if fault := edge_fault(self._expansion.rate(), sets, box):
            line = replace(line, fault=fault)
        # y minus its chord is -s (1 - s) h**2 times a mean of y'' / 2, which the first remainder bounds.
        bulge = np.stack([remainders.high[0], -remainders.low[0]]) / 4
        if pushed:
            line = replace(line, error=(line.error + pushed.error) * (1 + 2 * EPS), lower=None, upper=None)
            bulge = outward(bulge, pushed.bulge)[1]
        work = self._expansion.polynomial(order, h).size + self._expansion.remainders(self._order).size
        stride = Stride(1 << (FINEST - self._depth), line, pushed.generators if pushed else None, bulge, work)
        self._relax(order, remainders.excess[-1])
        return stride

    def _allowance(self, sets: Zonotopes, box: Corridor, h: float) -> Array:
        """The remainder ``(n, cells)`` that is negligible beside the cell, its other errors, or rounding."""
        n = self._n
        # A state without width is measured by how far it moves, and one at rest by the others.
        scale = sets.radius[:n] + 1e-3 * (box.upper[:n] - box.lower[:n])
        share = self._accuracy * (h / self._dt) * (scale + 1e-5 * scale.max(axis=0))
        rounding = 100 * EPS * (np.abs(sets.lower[:n]) + np.abs(sets.upper[:n])) + 50 * TINY
        return share + _ERROR_SHARE * h * self._error_rate + rounding

    def _remainders(self, box: Corridor, h: float, allowance: Array) -> _Remainders:
        """Raise the order until its remainder is negligible, or it can go no higher."""
        while True:
            low, high = self._coefficients(box, self._order, h)
            excess = ((high - low) / (2 * allowance)).max(axis=1)
            smooth = np.isfinite(excess[-1])
            if not _most(smooth) or _most(excess[-1] <= 1) or self._order == self._expansion.highest_order:
                break
            self._order += 1
        kinked = box.found & ~smooth
        if kinked.any():
            low[:1], high[:1] = self._coefficients(box, 1, h)
            rough = ((high[0] - low[0]) / (2 * _KINK_LENIENCE * allowance)).max(axis=0)
            excess[-1, kinked] = rough[kinked] if self._depth < self._coarsest + _KINK_HALVINGS else 0.0
        return _Remainders(low, high, excess, kinked)

    def _coefficients(self, box: Corridor, order: int, h: float) -> tuple[Array, Array]:
        low, high = bound_outputs(self._expansion.remainders(order), box.lower, box.upper)
        powers = (h ** np.arange(2.0, order + 2))[:, None, None]
        low, high = low.reshape(order, self._n, -1) * powers, high.reshape(order, self._n, -1) * powers
        # A coefficient that is constant would have bounds even without a corridor.
        pad = 8 * EPS * np.maximum(high, -low) + np.where(box.found, TINY, np.nan)
        return low - pad, high + pad

    def _tolerable(self, pushed: Response, allowance: Array) -> bool:
        if self._depth >= self._coarsest + _NOISE_HALVINGS:
            return _most(np.isfinite(pushed.error.max(axis=0)))
        return _most((pushed.error / allowance).max(axis=0) <= _NOISE_LENIENCE)

    def _polynomial(self, sets: Zonotopes, order: int, h: float, remainders: _Remainders) -> Linearization:
        line = linearize(self._expansion.polynomial(order, h), sets.domain())
        self._error_rate = np.nan_to_num(line.error) / h
        return line.shifted(*middle(remainders.low[order - 1], remainders.high[order - 1]))

    def _relax(self, order: int, excess: Array) -> None:
        """Double the next step if a higher order should then suffice; at full length, try a lower order."""
        if self._depth == self._coarsest:
            self._order = max(order, 2)
        elif _most(excess * 2.0 ** (2 * self._expansion.highest_order - self._order) <= 1):
            self._depth -= 1


def _most(cells: Mask) -> bool:
    return bool(np.count_nonzero(cells) >= _MOST * len(cells))


def _chosen(cells: Mask, these: Linearization, others: Linearization) -> Linearization:
    return Linearization(
        np.where(cells, these.centre, others.centre),
        np.where(cells[:, None, None], these.jacobian, others.jacobian),
        np.where(cells, these.error, others.error),
        np.where(cells[:, None, None], these.blame, others.blame),
        fault=these.fault,
    )
