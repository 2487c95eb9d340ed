"""Validated integration of a continuous plant, for a batch of zonotopes of ``(x, u)``.

One step of length ``h`` has three parts.

1. A box ``B`` with ``X + [0, h] * (f(B, U) + W)`` strictly inside ``B``. No solution can reach the boundary of
   ``B`` within the step, so all of them exist and stay in it, whatever the disturbance does.
2. The solution ``y`` for the central disturbance is its Taylor polynomial, which is linearized like any other
   graph, plus ``h**(order + 1)`` times the next coefficient somewhere in ``B``.
3. The difference ``d = x - y`` that the rest of the disturbance makes, bounded through the Jacobian on ``B``.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from overtpoly._arrays import EPS, TINY, Array, Mask, middle, outward
from overtpoly._graph.intervals import bound_outputs, bound_tape, domain_fault
from overtpoly._loop.closed_loop import ClosedLoop
from overtpoly._loop.taylor import expansion
from overtpoly._relaxation.linearization import Fault, Linearization, linearize
from overtpoly._relaxation.zonotopes import Zonotopes

FINEST = 8
"""A period is cut into at most ``2**FINEST`` steps."""

_ACCURACY = 0.02  # all remainders together, as a fraction of a cell's width


@dataclass(frozen=True)
class Stride:
    """One integration step."""

    ticks: int  # its length, in periods / 2**FINEST
    line: Linearization
    extra: Array | None  # the generators of the disturbance
    bulge: Array  # (2, n, cells), as in a Passage
    work: int  # the entries computed for each cell


@dataclass(frozen=True)
class _Trial:
    """What interval arithmetic says of a step of one length."""

    lower: Array  # the box B, with U below it; NaN for a cell that has none
    upper: Array
    found: Mask
    allowance: Array  # (n, cells): the remainder that is negligible


class Flow:
    """Takes steps, choosing their length and order so that remainders stay small beside the cells."""

    def __init__(self, loop: ClosedLoop, level: int, *, disturbed: bool) -> None:
        self._loop, self._n = loop, loop.nstates
        drift, radius = middle(loop.disturbance.lower, loop.disturbance.upper)
        self._noise = radius if disturbed and radius.any() else None
        # A disturbance that is known is held like a control input, and stands after them.
        self._expansion = expansion(
            loop._expressions, loop._symbols, tuple(drift.tolist()) if disturbed else None
        )
        self._accuracy = _ACCURACY / 4**level / max(loop.horizon, 1)
        self._coarsest = self._depth = level
        self._order = 2
        self._error_rate: Array | float = 0.0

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
        depth, last_chance = self._depth, self._depth == FINEST
        h = self._loop.dt / (1 << depth)
        trial = self._trial(sets, h)
        if not (_most(trial.found) or last_chance):
            return None

        while True:
            low, high = self._coefficients(trial, self._order, h)
            excess = ((high - low) / (2 * trial.allowance)).max(axis=1)  # (orders, cells)
            smooth = np.isfinite(excess[-1])
            if not _most(smooth):
                break
            if _most(excess[-1] <= 1) or self._order == self._expansion.highest_order:
                break
            self._order += 1
        # Across a kink only the first order is valid, and it converges slowly, so less is asked of it.
        kinked = trial.found & ~smooth
        if kinked.any():
            first = self._coefficients(trial, 1, h)
            low[0], high[0] = first[0][0], first[1][0]
            rough = ((high[0] - low[0]) / (2 * trial.allowance)).max(axis=0)
            excess[-1] = np.where(kinked, rough / 8 if depth < self._coarsest + 5 else 0.0, excess[-1])
        if not (_most(excess[-1] <= 1) or last_chance):
            return None

        order = next((k + 1 for k in range(self._order) if _most(excess[k] <= 1)), self._order)
        line = self._polynomial(sets, order, h, low, high)
        if kinked.any():
            line = _chosen(kinked, self._polynomial(sets, 1, h, low, high), line)
        work = self._expansion.polynomial(order, h).size + self._expansion.remainders(self._order).size
        # y minus its chord is -s (1 - s) h**2 y'' / 2, for y'' somewhere in its range.
        stride = Stride(1 << (FINEST - depth), line, None, np.stack([high[0], -low[0]]) / 4, work)
        if self._noise is not None:
            stride, loss = self._disturbed(stride, trial, h, self._noise)
            if not (_most((loss <= 10 * trial.allowance).all(axis=0)) or depth >= self._coarsest + 3):
                return None
            if not (_most(np.isfinite(loss).all(axis=0)) or last_chance):
                return None
        if not trial.found.all():
            stride = replace(stride, line=replace(stride.line, fault=self._fault(sets, trial) or line.fault))

        if depth > self._coarsest and _most(
            excess[-1] * 2.0 ** (2 * self._expansion.highest_order - self._order) <= 1
        ):
            self._depth -= 1
        elif depth == self._coarsest:
            self._order = max(order, 2)
        return stride

    def _trial(self, sets: Zonotopes, h: float) -> _Trial:
        n, plant = self._n, self._expansion.rate()
        lower, upper = sets.lower.copy(), sets.upper.copy()
        noise = 0.0 if self._noise is None else self._noise[:, None]
        found = np.zeros(lower.shape[1], dtype=bool)
        for attempt in range(n + 5):
            low, high = bound_outputs(plant, lower, upper)
            rounding = 2 * EPS * (np.abs(sets.lower[:n]) + np.abs(sets.upper[:n])) + TINY
            back = h * np.maximum(noise - low, 0) * (1 + 4 * EPS) + rounding
            forth = h * np.maximum(noise + high, 0) * (1 + 4 * EPS) + rounding
            low, high = sets.lower[:n] - back, sets.upper[:n] + forth
            found |= ((low > lower[:n]) & (high < upper[:n])).all(axis=0)
            # Solutions that stay in a box also stay in its image, which is smaller.
            room = np.where(found, 0.0, 0.1 * (attempt + 1) * (back + forth) + 2 * rounding)
            lower[:n], upper[:n] = low - room, high + room
            if (found | np.isnan(low).any(axis=0)).all():
                break
        lower[:n, ~found] = upper[:n, ~found] = np.nan
        scale = sets.radius[:n] + 1e-3 * (upper[:n] - lower[:n])
        allowance = self._accuracy * (h / self._loop.dt) * (scale + 1e-5 * scale.max(axis=0))
        return _Trial(lower, upper, found, allowance + 0.2 * h * self._error_rate + 50 * rounding)

    def _coefficients(self, trial: _Trial, order: int, h: float) -> tuple[Array, Array]:
        """Bounds ``(order, n, cells)`` on the remainder of each order from 1."""
        low, high = bound_outputs(self._expansion.remainders(order), trial.lower, trial.upper)
        powers = (h ** np.arange(2.0, order + 2))[:, None, None]
        low, high = low.reshape(order, self._n, -1) * powers, high.reshape(order, self._n, -1) * powers
        pad = 8 * EPS * np.maximum(high, -low) + np.where(trial.found, TINY, np.nan)
        return low - pad, high + pad

    def _polynomial(self, sets: Zonotopes, order: int, h: float, low: Array, high: Array) -> Linearization:
        line = linearize(self._expansion.polynomial(order, h), sets.domain())
        self._error_rate = np.nan_to_num(line.error) / h
        shift, radius = middle(low[order - 1], high[order - 1])
        centre = line.centre + shift
        return replace(
            line, centre=centre, error=(line.error + radius) * (1 + 2 * EPS) + EPS * np.abs(centre)
        )

    def _disturbed(self, stride: Stride, trial: _Trial, h: float, noise: Array) -> tuple[Stride, Array]:
        """Add ``d``, which obeys ``d' = J(t) d + w(t)`` with ``|w| <= noise`` and ``J`` in its range on B."""
        n = self._n
        low, high = bound_outputs(self._expansion.jacobian(), trial.lower, trial.upper)
        slope, doubt = (part.T.reshape(-1, n, n) for part in middle(low, high))
        steepness, pad = np.abs(slope) + doubt, 1 + (4 * n + 16) * EPS

        def times(matrices: Array, vectors: Array) -> Array:
            return np.einsum("cij,jc->ic", matrices, vectors)

        # If speed > noise + h / 2 * steepness @ speed, then |d(t)| <= t * speed throughout the step.
        push = np.broadcast_to(noise[:, None], (n, len(slope)))
        speed = push + TINY
        for _ in range(n + 8):
            speed = 1.01 * (push + 0.5 * h * times(steepness, speed)) + TINY
        speed = np.where(
            (speed > (push + 0.5 * h * times(steepness, speed)) * pad).all(axis=0), speed, np.nan
        )
        pull = times(steepness, speed)
        # Substituting d into its own equation: d(h) is the integral of (I + (h - s) slope) w(s), plus the last
        # two terms below. The mean of w gives the generators, and its variation the first term.
        generators = (h * noise * (np.eye(n) + 0.5 * h * slope))[:, :, noise > 0]
        loss = h * h * (times(np.abs(slope), push / 4 + h / 6 * pull) + times(doubt, speed) / 2)
        error = (stride.line.error + loss) * pad + 8 * EPS * h * (push + h * pull)
        # |d'| <= noise + h * pull, so d is within 2 s (1 - s) h times that of its chord.
        bulge = outward(stride.bulge, 0.5 * h * (push + h * pull) * pad)[1]
        return replace(stride, line=replace(stride.line, error=error), extra=generators, bulge=bulge), loss

    def _fault(self, sets: Zonotopes, trial: _Trial) -> Fault | None:
        """Whether a missing box is due to the plant being undefined next to the sets."""
        plant = self._expansion.rate()
        if not plant.restricted:
            return None
        room = 1e-3 * (sets.upper - sets.lower) + 1e-9 * np.abs(sets.centre)
        low, high = bound_tape(plant, sets.lower - room, sets.upper + room)
        cells = ~trial.found & np.isnan(low).any(axis=0)
        first = int(np.argmax(cells))
        message = domain_fault(plant, low[:, first], high[:, first])
        return Fault(message, cells, np.zeros((len(cells), sets.axes))) if message else None


def _most(cells: Mask) -> bool:
    """Steps suit most of a batch. The other cells get looser bounds or none, and are split."""
    return np.count_nonzero(cells) >= 0.7 * len(cells)


def _chosen(cells: Mask, these: Linearization, others: Linearization) -> Linearization:
    return Linearization(
        np.where(cells, these.centre, others.centre),
        np.where(cells[:, None, None], these.jacobian, others.jacobian),
        np.where(cells, these.error, others.error),
        np.where(cells[:, None, None], these.blame, others.blame),
    )
