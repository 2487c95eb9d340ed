"""A batch of zonotopes, one for each cell of the initial set."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from overtpoly._arrays import EPS, TINY, Array, Mask, middle, outward
from overtpoly._relaxation.linearization import Domain, Linearization


@dataclass
class Zonotopes:
    """For each cell, the points ``centre + generators @ e`` with ``|e| <= 1`` that lie in ``[lower, upper]``.

    The first ``axes`` generators are the images of the cell's sides. The rest stand for errors and
    disturbances. ``lower`` and ``upper`` are cut to the zonotope's own hull on construction.
    """

    centre: Array  # (n, cells)
    generators: Array  # (cells, n, count)
    axes: int
    lower: Array  # (n, cells)
    upper: Array
    slack: Array = field(init=False)  # (n, cells): the radius of all but the first generators
    radius: Array = field(init=False)

    def __post_init__(self) -> None:
        count = self.generators.shape[2]
        groups = np.full((count, 2), 1 + (count + 2) * EPS)
        groups[: self.axes, 0] = 0.0
        sums = np.abs(self.generators).reshape(self.centre.size, count) @ groups
        self.slack, self.radius = sums.reshape(*self.centre.shape[::-1], 2).T.copy()
        low, high = outward(self.centre, self.radius)
        self.lower, self.upper = np.maximum(low, self.lower), np.minimum(high, self.upper)

    @classmethod
    def of_boxes(cls, lower: Array, upper: Array, axes: np.ndarray) -> Zonotopes:
        """Boxes ``(n, cells)`` that have no width outside the states ``axes``."""
        centre, radius = middle(lower, upper)
        generators = radius.T[:, :, None] * np.eye(len(lower))[:, axes]
        return cls(centre, generators, len(axes), lower, upper)

    def select(self, cells: Mask) -> Zonotopes:
        return Zonotopes(
            self.centre[:, cells],
            self.generators[cells],
            self.axes,
            self.lower[:, cells],
            self.upper[:, cells],
        )

    def domain(self, rows: int | None = None, *, deep: bool = False, whole: bool = False) -> Domain:
        """A simpler set around the first ``rows`` coordinates, on which to linearize.

        It keeps the cell's sides and boxes the rest, which loosens only the error terms. For a ``deep`` graph
        the box is given as generators, since slack grows from layer to layer. ``whole`` boxes nothing.
        """
        part = slice(rows)
        generators, slack = self.generators[:, part, : self.axes].T, self.slack[part]
        if whole or (deep and len(self.generators) <= 2):
            generators, slack = self.generators[:, part].T, np.zeros_like(slack)
        elif deep:
            generators = np.concatenate([generators, np.eye(len(slack))[:, :, None] * slack])
            slack = np.zeros_like(slack)
        return Domain(self.centre[part], generators, slack, self.lower[part], self.upper[part], self.axes)

    def support(self, jacobian: Array) -> Array:
        """A bound ``(outputs, cells)`` on ``|jacobian @ (x - centre)|``, for the leading coordinates ``x``."""
        generators = self.generators[:, : jacobian.shape[2]]
        total = np.abs(jacobian @ generators).sum(axis=2).T * (1 + (generators.shape[2] + 2) * EPS)
        return total + self._product_rounding(jacobian)

    def mapped(
        self, line: Linearization, start: int, size: int, order: int, extra: Array | None = None
    ) -> Zonotopes:
        """The image under a linearized map, whose errors become one new generator for each output.

        The result has ``size`` coordinates: the outputs stand from ``start``, and the others keep their values.
        ``extra`` holds further generators of the outputs. Past ``order`` generators, the least are merged.
        """
        cells, before, count = self.generators.shape
        outputs = len(line.centre)
        rows, kept = slice(start, start + outputs), min(before, size)
        more = 0 if extra is None else extra.shape[2]
        generators = np.zeros((cells, size, count + more + outputs))
        centre, lower, upper = np.empty((3, size, cells))
        if outputs < size:
            generators[:, :kept, :count] = self.generators[:, :kept]
            centre[:kept], lower[:kept], upper[:kept] = (
                self.centre[:kept],
                self.lower[:kept],
                self.upper[:kept],
            )
        np.matmul(line.jacobian, self.generators, out=generators[:, rows, :count])
        if extra is not None:
            generators[:, rows, count : count + more] = extra
        error = (line.error + self._product_rounding(line.jacobian)) * (1 + 2 * EPS)
        generators[:, start + np.arange(outputs), count + more + np.arange(outputs)] = error.T
        centre[rows] = line.centre
        lower[rows] = -np.inf if line.lower is None else line.lower
        upper[rows] = np.inf if line.upper is None else line.upper
        if generators.shape[2] > self.axes + order:
            generators = _reduced(generators, self.axes, order // 2)
        return Zonotopes(centre, generators, self.axes, lower, upper)

    def _product_rounding(self, jacobian: Array) -> Array:
        """A bound on the rounding of ``jacobian @ generators``, summed over the generators."""
        inputs = jacobian.shape[2]
        return (inputs + 2) * EPS * np.einsum("coi,ic->oc", np.abs(jacobian), self.radius[:inputs]) + TINY


def _reduced(generators: Array, axes: int, keep: int) -> Array:
    """Keep the sides and the ``keep`` largest others; box the rest along their principal directions.

    For any ``basis`` and ``weights``, ``merged = basis @ weights + residual``. So the merged zonotope lies in
    ``basis @ box(weights) + box(residual)``, however inexact the eigenvectors are.
    """
    cells, n, count = generators.shape
    scale = np.abs(generators).sum(axis=2, keepdims=True) + TINY
    others = generators[:, :, axes:]
    scaled = np.nan_to_num(others / scale, copy=False)
    ranking = np.argsort(np.einsum("cng,cng->cg", scaled, scaled), axis=1, kind="stable")
    each = np.arange(cells)[:, None]
    others, scaled = others[each, :, ranking].mT, scaled[each, :, ranking[:, :-keep]].mT
    merged = others[:, :, :-keep]

    directions = np.linalg.eigh(scaled @ scaled.mT)[1]
    basis, weights = scale * directions, directions.mT @ scaled
    rounding = (count + n + 4) * EPS
    frame = basis * (np.abs(weights).sum(axis=2)[:, None] * (1 + rounding))
    residual = np.abs(merged - basis @ weights).sum(axis=2) * (1 + rounding)
    residual += rounding * np.abs(frame).sum(axis=2) + TINY
    parts = [generators[:, :, :axes], others[:, :, -keep:], frame, residual[:, :, None] * np.eye(n)]
    return np.concatenate(parts, axis=2)
