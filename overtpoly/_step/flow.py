"""Validated integration of a continuous plant, for a batch of zonotopes of ``(x, u)``.

One step of length ``h`` has three parts.

1. A corridor: a box that no solution leaves, whatever the disturbance does.
2. The solution ``y`` for the central disturbance is its Taylor polynomial, which is linearized like any other
   graph, plus ``h**(order + 1)`` times a mean of the next coefficient over the corridor.
3. The response to the rest of the disturbance.

The bounds hold for any length and any order, so the rules that choose them bear only on tightness. Across a
kink ``y'`` is merely Lipschitz, which is enough for the first order. The higher coefficients then contain an
impulse, whose bounds are NaN, so they cannot be used by mistake. Where even the first is unbounded, as
at the tip of a root, the step is enclosed without derivatives. Every step also gives interval bounds, so a
cell that has a corridor is never lost.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from overtpoly._arrays import EPS, TINY, Array, Indices, Mask, middle, outward
from overtpoly._graph.intervals import bound_outputs
from overtpoly._loop.closed_loop import CompiledLoop
from overtpoly._loop.taylor import expansion
from overtpoly._sets.linear import Linearization
from overtpoly._sets.zonotopes import Zonotopes
from overtpoly._step.linearization import linearize
from overtpoly._step.picard import Corridor, Response, corridor, edge_fault, response
from overtpoly._step.rough import by_faces, chord_bulge, first_order, travelled

FINEST = 8
"""A period is cut into at most ``2**FINEST`` steps."""

_ACCURACY = 0.02  # all remainders together, as a fraction of a cell's width
_ERROR_SHARE = 0.2  # a remainder is also negligible at this fraction of the linearization's error
_MOST = 0.7  # steps suit this much of a batch; the other cells get looser bounds or none, and are split
# These two errors shrink slowly with the step. Each may be so many allowances, and gets so many halvings.
_KINK_LENIENCE, _KINK_HALVINGS = 8, 5
_NOISE_LENIENCE, _NOISE_HALVINGS = 10, 3
_ROUGH_LENIENCE = 4  # allowances, for a step without derivatives; it gets the halvings of a kink
_SHRUNK = 1e-3  # of a state's initial size: no narrower cell asks such a step for more accuracy
_POOR = 0.02  # of the spread of the distances travelled: past this error, the faces of the box are moved too
_LOOSE = 4  # a zonotope this many times as wide as its own interval bounds is replaced by them
_ROUGH_WORK, _FACE_WORK = 2, 10  # in graphs of the rate: for each such cell, and for each such state


@dataclass(frozen=True)
class Stride:
    """One integration step."""

    ticks: int  # its length, in periods / 2**FINEST
    line: Linearization  # its bounds are on the whole step, with the disturbance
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


@dataclass(frozen=True)
class _Rough:
    """A step without derivatives, for some of the cells."""

    cells: Mask
    line: Linearization


class Flow:
    """Takes steps, choosing their length and order so that remainders stay small beside the cells."""

    def __init__(self, loop: CompiledLoop, level: int, *, disturbed: bool) -> None:
        self._dt, self._n = loop.dt, loop.nstates
        drift, radius = np.where(loop.noise, 0.0, middle(loop.disturbance.lower, loop.disturbance.upper))
        self._noise = radius if disturbed else np.zeros_like(radius)
        # A disturbance that is known is held like a control input, and stands after them.
        self._expansion = expansion(
            loop.expressions, loop.symbols, tuple(drift.tolist()) if disturbed else None
        )
        self._accuracy = _ACCURACY / 4**level / max(loop.horizon, 1)
        start = loop.initial_set
        self._least_width = self._accuracy * _SHRUNK * np.maximum(-start.lower, start.upper)[:, None]
        self._coarsest = self._depth = min(level, FINEST)  # a step is a period / 2**depth
        self._order = 2  # the highest whose remainder is bounded
        self._error_rate: Array | None = None  # of the last linearization
        self.negligible: Array | float = 0.0
        """An error ``(n, 1)`` over one period that the caller accepts, however small the cells are."""

    def select(self, cells: Mask | Indices) -> None:
        """Follow a batch that is rearranged. What is kept of each cell only steers the length of a step."""
        if self._error_rate is not None:
            self._error_rate = self._error_rate[:, cells]

    def stride(self, sets: Zonotopes, elapsed: int) -> Stride:
        """The next step, when ``elapsed`` ticks of the period have gone."""
        if (known := self._error_rate) is not None and known.shape[1] != (cells := len(sets.generators)):
            self._error_rate = (
                np.median(known, axis=1, keepdims=True).repeat(cells, 1) if known.size else None
            )
        while elapsed % (1 << (FINEST - self._depth)):
            self._depth += 1
        while (stride := self._attempt(sets)) is None:
            self._depth += 1
        return stride

    def _attempt(self, sets: Zonotopes) -> Stride | None:
        """A step of the present length, or None if a shorter one is both wanted and possible."""
        h, last_chance, rate = self._dt / (1 << self._depth), self._depth == FINEST, self._expansion.rate()
        box = corridor(rate, sets, h, self._noise)
        if not (_most(box.found) or last_chance):
            return None
        allowance = self._allowance(sets, box, h)
        remainders = self._remainders(box, h, allowance)
        rough = self._rough(sets, box, h, remainders, allowance)
        if not (_most(remainders.excess[-1] <= 1) or last_chance):
            return None
        pushed = response(self._expansion.jacobian(), box, h, self._noise) if self._noise.any() else None
        if pushed and not (self._tolerable(pushed, allowance, rough) or last_chance):
            return None

        order = next((k + 1 for k in range(self._order) if _most(remainders.excess[k] <= 1)), self._order)
        stride = self._taylor(sets, order, h, remainders, pushed)
        stride = self._confined(self._mended(stride, rough, h), sets, box, h, allowance, rough)
        self._relax(order, remainders.excess[-1])
        # Only the plant's own domain can be at fault, and not that of a derivative.
        return replace(stride, line=replace(stride.line, fault=edge_fault(rate, sets, box)))

    def _taylor(
        self, sets: Zonotopes, order: int, h: float, remainders: _Remainders, pushed: Response | None
    ) -> Stride:
        line = self._polynomial(sets, order, h, remainders)
        if remainders.kinked.any():
            line = _chosen(remainders.kinked, self._polynomial(sets, 1, h, remainders), line)
        # y minus its chord is -s (1 - s) h**2 times a mean of y'' / 2, which the first remainder bounds.
        bulge = np.stack([remainders.high[0], -remainders.low[0]]) / 4
        if pushed:
            line = replace(line, error=(line.error + pushed.error) * (1 + 2 * EPS), lower=None, upper=None)
            bulge = outward(bulge, pushed.bulge)[1]
        work = self._expansion.polynomial(order, h).size + self._expansion.remainders(self._order).size
        return Stride(1 << (FINEST - self._depth), line, pushed.generators if pushed else None, bulge, work)

    def _rough(
        self, sets: Zonotopes, box: Corridor, h: float, remainders: _Remainders, allowance: Array
    ) -> _Rough | None:
        """Lines without derivatives, for the cells near the tip of a root. They amend the excess."""
        rate, excess = self._expansion.rate(), remainders.excess[-1]
        if not any(node.function.closed for node in rate.restricted):
            return None
        hopeless = ~np.isfinite((remainders.high[0] - remainders.low[0]).sum(axis=0))
        if not (cells := box.found & (hopeless | ~(excess <= 1))).any():
            return None
        # A root can draw a cell to a point in finite time, and its width is then no measure.
        allowance = allowance + self._least_width * h / self._dt
        line, avoidable = first_order(rate, sets.select(cells), box.select(cells), h)
        excess[cells] = np.fmin(
            excess[cells], (avoidable / allowance[:, cells]).max(axis=0) / _ROUGH_LENIENCE
        )
        return _Rough(cells, line)

    def _mended(self, stride: Stride, rough: _Rough | None, h: float) -> Stride:
        """Take each state from the rough line where that is the better. The two share their generators."""
        if rough is None:
            return stride
        line, extra, cells = stride.line, stride.extra, rough.cells
        centre, jacobian, error, blame = (
            np.array(x) for x in (line.centre, line.jacobian, line.error, line.blame)
        )
        better = np.zeros(error.shape, dtype=bool)
        better[:, cells] = among = ~(error[:, cells] <= rough.line.error)
        centre[better], error[better] = rough.line.centre[among], rough.line.error[among]
        jacobian[better.T], blame[better.T] = rough.line.jacobian[among.T], rough.line.blame[among.T]
        if extra is not None:  # the disturbance's own integral
            own = np.diag(h * self._noise)[:, self._noise > 0]
            extra = np.where(better.T[:, :, None], own, extra)
            error += better * (EPS * h * self._noise)[:, None]
        line = replace(line, centre=centre, jacobian=jacobian, error=error, blame=blame)
        work = stride.work + int(_ROUGH_WORK * self._expansion.rate().size * cells.mean())
        return replace(stride, line=line, extra=extra, work=work)

    def _confined(
        self, stride: Stride, sets: Zonotopes, box: Corridor, h: float, allowance: Array, rough: _Rough | None
    ) -> Stride:
        """Add interval bounds, and put them in the place of a line that is lost or far wider."""
        line, extra, rate = stride.line, stride.extra, self._expansion.rate()
        lower, upper = travelled(sets, box, h)
        # A line has little to offer once its error nears all the doubt that there is in the rates.
        poor = box.found & ~(
            line.error <= _POOR * h * (box.fastest - box.slowest) + _KINK_LENIENCE * allowance
        )
        if rough:
            poor |= rough.cells
        if poor.any():
            low, high = by_faces(rate, sets, box, h, self._noise, poor)
            lower, upper = np.maximum(lower, low), np.minimum(upper, high)
        if line.lower is not None and line.upper is not None:
            lower, upper = (
                np.where(line.lower > lower, line.lower, lower),
                np.where(line.upper < upper, line.upper, upper),
            )
        line = replace(line, lower=lower, upper=upper)
        centre, radius = middle(lower, upper)
        boxed = box.found & ~(
            (line.error <= radius) & (sets.radius[: self._n] <= _LOOSE * radius + allowance)
        )
        if boxed.any():
            flat = boxed.T[:, :, None]
            extra = None if extra is None else np.where(flat, 0.0, extra)
            line = replace(
                line,
                centre=np.where(boxed, centre, line.centre),
                jacobian=np.where(flat, 0.0, line.jacobian),
                error=np.where(boxed, radius, line.error),
                blame=np.nan_to_num(line.blame, posinf=0.0),
            )
        bulge = np.fmin(stride.bulge, chord_bulge(box, h))
        work = stride.work + int(_FACE_WORK * rate.size * poor.sum() / poor.shape[1])
        return Stride(stride.ticks, line, extra, bulge, work)

    def _allowance(self, sets: Zonotopes, box: Corridor, h: float) -> Array:
        """The remainder ``(n, cells)`` that is negligible beside the cell, its other errors, or rounding."""
        n = self._n
        # A state without width is measured by how far it moves, and one at rest by the others.
        scale = sets.radius[:n] + 1e-3 * (box.upper[:n] - box.lower[:n])
        share = (h / self._dt) * (self._accuracy * (scale + 1e-5 * scale.max(axis=0)) + self.negligible)
        rounding = 100 * EPS * (np.abs(sets.lower[:n]) + np.abs(sets.upper[:n])) + 50 * TINY
        return share + rounding + (0.0 if self._error_rate is None else _ERROR_SHARE * h * self._error_rate)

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

    def _tolerable(self, pushed: Response, allowance: Array, rough: _Rough | None) -> bool:
        spared = rough is not None and rough.cells
        if self._depth >= self._coarsest + _NOISE_HALVINGS:
            return _most(spared | np.isfinite(pushed.error.max(axis=0)))
        return _most(spared | ((pushed.error / allowance).max(axis=0) <= _NOISE_LENIENCE))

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
    )
