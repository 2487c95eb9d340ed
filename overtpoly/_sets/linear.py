"""A function as an affine map with an error, and the set on which that holds."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from overtpoly._arrays import EPS, Array, Indices, Mask


@dataclass(frozen=True)
class Domain:
    """For each cell, the points ``centre + sum(e * generators) ± slack`` that lie in ``[lower, upper]``.

    Generators are ``(count, n, cells)``, with ``|e| <= 1``; the other arrays are ``(n, cells)``. The first
    ``axes`` generators are the images of the cell's own sides.

    The slack may be a box round further generators, ``boxed``, which are ``(cells, n, count)``. The points
    are then only those that these give, plus a box of what the slack has beyond their sizes. It is sound to
    ignore that.
    """

    centre: Array
    generators: Array
    slack: Array
    lower: Array
    upper: Array
    axes: int
    boxed: Array | None = None
    deep: bool = False  # whether it is for a graph whose layers would inflate the slack

    def select(self, cells: Mask | Indices) -> Domain:
        parts = np.broadcast_arrays(self.centre, self.slack, self.lower, self.upper)
        centre, slack, lower, upper = (part[:, cells] for part in parts)
        generators = np.broadcast_to(self.generators, (len(self.generators), *self.centre.shape))
        boxed = None if self.boxed is None else self.boxed[cells]
        return Domain(centre, generators[..., cells], slack, lower, upper, self.axes, boxed, self.deep)

    def without_slack(self) -> Domain:
        """A set around this one, with a generator for each side of the slack."""
        generators = np.concatenate([self.generators, np.eye(len(self.slack))[:, :, None] * self.slack])
        return Domain(self.centre, generators, np.zeros_like(self.slack), self.lower, self.upper, self.axes)


@dataclass(frozen=True)
class Linearization:
    """``|f(x) - centre - jacobian @ (x - domain.centre)| <= error`` on a domain, for each cell."""

    centre: Array  # (outputs, cells)
    jacobian: Array  # (cells, outputs, inputs)
    error: Array  # (outputs, cells); not finite where the function is undefined or overflows
    blame: Array  # (cells, outputs, axes): an estimate of the part of the error that each side causes
    lower: Array | None = None  # (outputs, cells): on f itself, so whoever adds to f must widen them
    upper: Array | None = None
    fault: Fault | None = None

    def shifted(self, shift: Array, radius: Array) -> Linearization:
        """Add the interval ``shift ± radius``, whose two parts may each be off by a rounding."""
        radius = radius + 2 * EPS * (np.abs(shift) + radius)
        centre = self.centre + shift
        error = (self.error + radius) * (1 + 2 * EPS) + EPS * np.abs(centre)
        if self.lower is None or self.upper is None:
            return replace(self, centre=centre, error=error)
        low, high = self.lower + (shift - radius), self.upper + (shift + radius)
        moved = 2 * EPS * (radius > 0)  # an output that gets nothing keeps its exact bounds
        low, high = low - moved * np.abs(low), high + moved * np.abs(high)
        return replace(self, centre=centre, error=error, lower=low, upper=high)


@dataclass(frozen=True)
class Fault:
    """A function's argument may leave its domain."""

    message: str
    cells: Mask
    blame: Array  # (cells, axes): how far each side moves the argument
