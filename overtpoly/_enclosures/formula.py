"""Any formula in one variable as a curve, by interval arithmetic on its first two derivatives.

Call under ``np.errstate(all="ignore")``. A derivative's bounds are NaN wherever it may not exist, so finite
bounds on the second derivative prove that an interval holds no kink.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from overtpoly._arrays import EPS, TINY, Array, Mask
from overtpoly._enclosures.band import Band
from overtpoly._enclosures.composition import candidate_slopes, from_lines, overflow
from overtpoly._errors import DomainError
from overtpoly._graph.graph import Graph
from overtpoly._graph.intervals import bound_outputs, bound_tape, domain_fault
from overtpoly._graph.scalars import Pool, Scalar
from overtpoly._graph.series import Series

_PARTS = 32  # into which a bracket is cut: on small batches a pass costs the same as a bisection
_BATCH = 4096
_ROUNDS = 10


@dataclass(frozen=True)
class Formula:
    """Graphs of a function and its two derivatives. They are separate because NaN spreads through a graph."""

    graphs: tuple[Graph, ...]
    label: str

    @classmethod
    def of(cls, pool: Pool, scalar: Scalar, label: str) -> Formula:
        """The formula for a scalar that depends on one input, whichever it is."""
        series = Series(pool, [pool.number(1)] * len(pool.inputs))
        derivatives = scalar, series.coefficient(scalar, 1), series.coefficient(scalar, 2) * 2
        return cls(tuple(pool.compile([derivative]) for derivative in derivatives), label)

    def evaluate(self, order: int, x: Array) -> Array:
        return self.graphs[order].evaluate(self._inputs(x))[0]

    def bound(self, order: int, left: Array, right: Array) -> Array:
        """Bounds ``(2, intervals)`` on a derivative."""
        return np.concatenate(bound_outputs(self.graphs[order], self._inputs(left), self._inputs(right)))

    def fault(self, left: Array, right: Array) -> DomainError:
        """Why the function has no bounds on the first of these intervals."""
        low, high = bound_tape(self.graphs[0], self._inputs(left[:1]), self._inputs(right[:1]))
        reason = domain_fault(self.graphs[0], low[:, 0], high[:, 0])
        if reason is None:
            return overflow(self.label)
        return DomainError(f"{reason}, where its variable is near {left[0]:.6g}. Shrink the domain.")

    def _inputs(self, x: Array) -> Array:
        return np.broadcast_to(x, (self.graphs[0].ninputs, len(x)))


class FormulaCurve:
    """A formula on an interval, cut into parts that are proved convex or concave, and thin brackets."""

    def __init__(self, formula: Formula, first: float, last: float) -> None:
        self._formula = formula
        left, right = _cut(np.array([first]), np.array([last]), _PARTS if first < last else 1)
        bounds = self._bound(left, right)
        size = np.abs(bounds[0])
        negligible = EPS * np.median(size[np.isfinite(size)]) + 1e-100 if np.isfinite(size).any() else 0.0
        for _ in range(_ROUNDS):
            chosen = _worth_cutting(_doubt(bounds, right - left), negligible)
            chosen &= np.nextafter(left, np.inf) < right
            if not chosen.any():
                break
            starts, ends = _cut(left[chosen], right[chosen], min(_PARTS, _BATCH // int(chosen.sum())))
            left, right = np.concatenate([left[~chosen], starts]), np.concatenate([right[~chosen], ends])
            bounds = np.concatenate([bounds[..., ~chosen], self._bound(starts, ends)], axis=-1)
        order = np.argsort(left)
        self._left, self._right, self._bounds = left[order], right[order], bounds[..., order]
        undefined = ~np.isfinite(self._bounds[0]).all(axis=0)
        if undefined.any():
            raise formula.fault(self._left[undefined], self._right[undefined])

    def value(self, x: Array) -> Array:
        return self._formula.evaluate(0, x)

    def derivative(self, x: Array) -> Array:
        return self._formula.evaluate(1, x)

    def splits(self, limit: int) -> Array | None:
        low, high = self._bounds[2]
        convex, concave = low > -1e-100, high < 1e-100  # both, on a straight part
        known = np.flatnonzero(convex | concave)
        if not known.size:
            return None
        kind, kinks = (convex + 2 * concave)[known], np.cumsum(np.isnan(low))[known]
        changes = np.flatnonzero((kind[1:] != kind[:-1]) | (kinks[1:] != kinks[:-1]))
        if len(changes) > limit:
            return None
        start = np.concatenate([self._left[:1], self._right[known[changes]], self._right[known[-1:]]])
        end = np.concatenate([self._left[known[:1]], self._left[known[changes + 1]], self._right[-1:]])
        # A bracket that would not shrink is a piece of its own. A thin one at an end needs no split.
        wide = end - start > 1e-2 * (self._right[-1] - self._left[0])
        return np.concatenate([start[wide], end[wide], (0.5 * start + 0.5 * end)[1:-1][~wide[1:-1]]])

    def band(self, points: Array) -> Band:
        if len(points) == 1:
            return Band.between(*self._bounds[0])
        # The parts of the isolation, cut again at the points. Each lies in one cell and in one old part.
        edges = np.union1d(points, self._left)
        left, right = edges[:-1], edges[1:]
        cell, starts = np.searchsorted(points, left, side="right") - 1, np.searchsorted(left, points[:-1])
        bounds = self._bounds[..., np.searchsorted(self._left, left, side="right") - 1]
        middles = 0.5 * points[1:] + 0.5 * points[:-1]
        touch = np.clip(middles[cell], left, right)
        x = np.concatenate([edges, touch])
        values, rates = self._formula.bound(0, x, x), self._formula.bound(1, touch, touch)

        slopes = candidate_slopes(np.diff(self.value(points)) / np.diff(points), self.derivative(middles))
        low = _least_deviation(slopes[:, cell], edges, touch, bounds, values, rates)
        high = -_least_deviation(-slopes[:, cell], edges, touch, *map(_negated, (bounds, values, rates)))
        low, high = np.minimum.reduceat(low, starts, axis=1), np.maximum.reduceat(high, starts, axis=1)
        return Band(
            *from_lines(Band.between(points, points), slopes, low, high),
            np.fmax(low[-1], np.minimum.reduceat(bounds[0, 0], starts)),  # the last slope is zero
            np.fmin(high[-1], np.maximum.reduceat(bounds[0, 1], starts)),
        )

    def _bound(self, left: Array, right: Array) -> Array:
        """Bounds ``(derivative, side, interval)``."""
        return np.array([self._formula.bound(order, left, right) for order in range(3)])


def _cut(left: Array, right: Array, parts: int) -> tuple[Array, Array]:
    """Parts that cover each interval with no gap."""
    edges = np.minimum(
        left[:, None] + (right - left)[:, None] * (np.arange(parts + 1) / parts), right[:, None]
    )
    edges[:, -1] = right
    starts, ends = edges[:, :-1].ravel(), edges[:, 1:].ravel()
    keep = (starts < ends) | (parts == 1)
    return starts[keep], ends[keep]


def _doubt(bounds: Array, width: Array) -> Array:
    """About how much a bound must widen across each part, for want of knowing its convexity."""
    value, rate, curvature = bounds
    smooth = np.minimum(curvature[1], -curvature[0]) * width * width
    doubt = np.fmin(np.fmin(value[1] - value[0], (rate[1] - rate[0]) * width), smooth)
    return np.where(np.isfinite(value).all(axis=0), doubt, np.inf)


def _worth_cutting(doubt: Array, negligible: float) -> Mask:
    """The doubtful parts. If there are too many, as when ``f''`` is zero throughout, those that stand out."""
    chosen = doubt > negligible
    if chosen.sum() > _BATCH // 4:
        return doubt > 16 * np.sort(doubt)[-_BATCH // 4]
    return chosen


def _negated(bounds: Array) -> Array:
    return -bounds[..., ::-1, :]


def _least_deviation(
    slope: Array, edges: Array, touch: Array, bounds: Array, values: Array, rates: Array
) -> Array:
    """Lower bounds on ``g = f - slope * x`` between consecutive ``edges``: the best of four that hold.

    ``bounds`` are on ``f``, ``f'`` and ``f''`` over each part, ``values`` on ``f`` at the edges and then at
    one point ``touch`` of each part, and ``rates`` on ``f'`` at ``touch``.
    """
    left, right = edges[:-1], edges[1:]
    width, (least_curvature, most_curvature) = right - left, bounds[2]
    at_edges, at_touch = values[0, : len(edges)], values[0, len(edges) :] - slope * touch

    def fall(rate: Array) -> Array:
        return np.maximum((slope - rate[0]) * (right - touch), (rate[1] - slope) * (touch - left))

    estimates = (
        # Plain interval arithmetic.
        (bounds[0, 0] - np.maximum(slope * left, slope * right), np.zeros(1)),
        # The mean value theorem, which holds across kinks: g(x) - g(t) is in g'(part) (x - t).
        (at_touch, fall(bounds[1])),
        # Taylor's: g(x) >= g(t) + g'(t) (x - t) + min g'' (x - t)**2 / 2. The tangent, where f is convex.
        (at_touch, fall(rates) + np.maximum(-least_curvature, 0.0) * width * width / 2),
        # g is at most max g'' width**2 / 8 below its chord. The secant, where f is concave.
        (
            np.minimum(at_edges[:-1] - slope * left, at_edges[1:] - slope * right),
            np.maximum(most_curvature, 0.0) * width * width / 8,
        ),
    )
    line = np.abs(slope) * np.maximum(right, -left)
    best = np.full(slope.shape, -np.inf)
    for base, drop in estimates:
        best = np.fmax(best, base - drop - (4 * EPS * (np.abs(base) + drop + line) + TINY))
    return best
