"""Elementwise functions and products as constraints."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from overtpoly._arrays import EPS, TINY, Array
from overtpoly._enclosures.bounding_set import BoundingSet
from overtpoly._enclosures.grid import Grid
from overtpoly._enclosures.univariate import enclose_function
from overtpoly._graph.function import Function
from overtpoly._graph.table import EXP, LOG
from overtpoly._milp.encoder import Encoder, checked
from overtpoly._milp.linear import Linear, replaced, stack
from overtpoly._milp.model import Model

NEGLIGIBLE = 1e-6
"""A term that is straight to within this share of its range is one line with an error, and no binary."""


@dataclass(eq=False)
class Terms:
    """Encodes vectors of terms into one model. Each argument has finite bounds that hold for real runs."""

    model: Model
    encoder: Encoder
    segments: int
    check_time: Callable[[], None] = lambda: None
    """Raises TimeoutError once there is no time left."""

    def function(self, function: Function, x: Linear, lower: Array, upper: Array, budget: int) -> Linear:
        """``function(x)``. If it is smooth, the ``budget`` most curved entries get an enclosure."""
        if function.slopes:
            return self._piecewise_linear(function, x, lower, upper)
        slope, offset, error = function.line(lower, upper)
        low, high = function.range(lower, upper)
        rounding = 1024 * EPS * (np.abs(high) + np.abs(slope) * np.maximum(upper, -lower)) + 1e-100
        curved = (error > NEGLIGIBLE * (high - low) + rounding) & (upper - lower > 1024 * EPS * np.abs(upper))
        order = np.argsort(np.where(curved, -error, 0.0), kind="stable")
        enclosed = order[: min(budget, int(curved.sum()))]
        error = np.where(np.isin(np.arange(len(x)), enclosed), 0.0, error)
        if not np.isfinite(slope + offset + error).all():
            raise OverflowError
        self.model._begin_layer()
        y = slope * x + offset + self.model.variables(-error, error)
        # A poor line also overshoots the function's range, which a variable of its own cuts off.
        poor = curved & (error > 0.05 * (high - low))
        if poor.any():
            y = replaced(y, poor, self.model._named(y[poor], low[poor], high[poor]))
        parts = [self._curve(function, x[i], lower[i], upper[i]) for i in enclosed]
        return replaced(y, enclosed, stack(parts)) if parts else y

    def enclosure(self, x: Linear, enclosure: BoundingSet) -> Linear:
        """A value within ``enclosure`` at ``x``."""
        self.check_time()
        self.model._begin_layer()
        return checked(
            self.encoder, self.encoder.encode_enclosure(self.model, x, enclosure), 1, "encode_enclosure"
        )

    def product(self, factors: Linear, lower: Array, upper: Array) -> Linear:
        """The products of the first half of ``factors`` with the second."""
        pairs = np.arange(len(factors)).reshape(2, -1).T
        return stack([self._product(factors[pair], lower[pair], upper[pair]) for pair in pairs])

    def _curve(self, function: Function, x: Linear, lower: float, upper: float) -> Linear:
        limits = self.model._tally.limits
        return self.enclosure(
            x, enclose_function(function, "x", float(lower), float(upper), self.segments, limits)
        )

    def _piecewise_linear(self, function: Function, x: Linear, lower: Array, upper: Array) -> Linear:
        """Exactly: the piece that holds ``lower``, plus a ReLU for each kink inside the bounds."""
        kinks, slopes = np.array(function.kinks), np.array(function.slopes)
        piece = np.searchsorted(kinks, lower, side="right")
        anchor = kinks[np.maximum(piece - 1, 0)]
        y = slopes[piece] * (x - anchor) + function.value(anchor)
        for kink, change in zip(kinks, np.diff(slopes), strict=True):
            crossing = (lower < kink) & (kink < upper)
            if crossing.any():
                low, high = (lower[crossing] - kink) * (1 + EPS), (upper[crossing] - kink) * (1 + EPS)
                y = replaced(y, crossing, y[crossing] + change * self._relu(x[crossing] - kink, low, high))
        return y

    def _relu(self, x: Linear, lower: Array, upper: Array) -> Linear:
        # A unit that barely crosses zero would give a row with coefficients below the solver's tolerance.
        shorter = np.minimum(upper, -lower)
        unstable = shorter > NEGLIGIBLE * (upper - lower)
        self.model._begin_layer()
        # 0 <= relu(x) - x <= -lower, and 0 <= relu(x) <= upper.
        y = (upper > -lower) * x + self.model.variables(0.0, np.where(unstable, 0.0, shorter))
        if not unstable.any():
            return y
        count = int(unstable.sum())
        self.model._tally.unstable_relus += count
        self.model._begin_layer()
        exact = self.encoder.encode_relu(self.model, x[unstable], lower[unstable], upper[unstable])
        return replaced(y, unstable, checked(self.encoder, exact, count, "encode_relu"))

    def _product(self, factors: Linear, lower: Array, upper: Array) -> Linear:
        """``a b = lower_b (a - lower_a) + lower_a b + (a - lower_a) (b - lower_b)``; the last is enclosed."""
        self.check_time()
        a, b = factors[0], factors[1]
        widths = (upper - lower) * (1 + 2 * EPS)  # with an EPS to spare, for their product or reciprocals
        largest = widths.prod() + TINY
        affine = lower[1] * (a - lower[0]) + lower[0] * b
        self.model._begin_layer()
        thin = np.any(widths <= 1024 * self.segments * EPS * np.abs(lower) + 1e-100)
        if thin or largest <= NEGLIGIBLE * (np.abs(lower[::-1]) @ widths):
            return affine + self.model.variables(0.0, largest)
        if self.encoder.abstraction == "relational":
            return affine + self._by_logarithms(factors - lower, widths)
        axes = [np.linspace(low, high, self.segments + 1) for low, high in zip(lower, upper, strict=True)]
        if self.encoder.products == "interval":
            left, right = (
                BoundingSet(Grid({name: axis}), axis, axis) for name, axis in zip("ab", axes, strict=True)
            )
            return self.enclosure(factors, left.multiply(right, rule="interval"))
        # A bilinear function is a convex combination of its values at the corners of any box, and the hull of
        # those corners is McCormick's envelope. Here there is one box for each segment of the first factor.
        vertices = np.array([(first, second) for first in axes[0] for second in (lower[1], upper[1])])
        values = (vertices - lower).prod(axis=1)
        boxes = 2 * np.arange(self.segments)[:, None] + np.arange(4)
        bounds = values * (1 - 4 * EPS) - TINY, values * (1 + 4 * EPS) + TINY
        return affine + self.encoder._encode_pieces(self.model, factors, vertices, *bounds, boxes)

    def _by_logarithms(self, factors: Linear, widths: Array) -> Linear:
        """The product of two factors in ``[0, widths]``, as OVERT writes it: ``p q = exp(log p + log q)``."""
        scales = 1 / widths
        shifted = scales * factors + 1.0  # in [1, 2]
        logarithms = stack([self._curve(LOG, shifted[i], 1.0, 2.0) for i in (0, 1)])
        product = self._curve(EXP, logarithms.sum(), 0.0, np.log(4.0) * (1 + 4 * EPS))
        return (product - shifted.sum() + 1.0) * (1 / scales.prod())
