"""A batch of zonotopes, one for each cell of the initial set."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from overtpoly._arrays import EPS, TINY, Array, Mask, middle, outward
from overtpoly._relaxation.linearization import Domain, Linearization


_DUST = 1e-6  # of a radius


@dataclass
class Zonotopes:
    """For each cell, the points ``centre + generators @ e ± dust`` with ``|e| <= 1`` that lie in ``[lower, upper]``.

    The first ``axes`` generators are the images of the cell's sides. The rest stand for errors and
    disturbances; ``dust`` holds errors too small to deserve one. ``lower`` and ``upper`` are cut to the zonotope's own hull on construction.
    """

    centre: Array  # (n, cells)
    generators: Array  # (cells, n, count)
    axes: int
    dust: Array  # (n, cells)
    lower: Array  # (n, cells)
    upper: Array
    slack: Array = field(init=False)  # (n, cells): the radius, without the sides' generators
    radius: Array = field(init=False)

    def __post_init__(self) -> None:
        count = self.generators.shape[2]
        groups = np.full((count, 2), 1 + (count + 2) * EPS)
        groups[: self.axes, 0] = 0.0
        sums = np.abs(self.generators).reshape(self.centre.size, count) @ groups
        sums = sums.reshape(*self.centre.shape[::-1], 2).T
        self.slack, self.radius = np.add(sums, self.dust * (1 + 2 * EPS), order="C")
        low, high = outward(self.centre, self.radius)
        self.lower, self.upper = np.maximum(low, self.lower), np.minimum(high, self.upper)

    @classmethod
    def of_boxes(cls, lower: Array, upper: Array, axes: np.ndarray) -> Zonotopes:
        """Boxes ``(n, cells)`` that have no width outside the states ``axes``."""
        centre, radius = middle(lower, upper)
        generators = radius.T[:, :, None] * np.eye(len(lower))[:, axes]
        return cls(centre, generators, len(axes), np.zeros_like(centre), lower, upper)

    def select(self, cells: Mask) -> Zonotopes:
        dust, lower, upper = self.dust[:, cells], self.lower[:, cells], self.upper[:, cells]
        return Zonotopes(self.centre[:, cells], self.generators[cells], self.axes, dust, lower, upper)

    def domain(self, rows: int | None = None, *, deep: bool = False, whole: bool = False) -> Domain:
        """A simpler set around the first ``rows`` coordinates, on which to linearize.

        It keeps the cell's sides and boxes the rest, which loosens only the error terms. For a ``deep`` graph
        the box is given as generators, since slack grows from layer to layer. ``whole`` boxes nothing.
        """
        part = slice(rows)
        generators, slack = self.generators[:, part, : self.axes].T, self.slack[part]
        if whole or (deep and self.generators[:, 0].size <= 200):
            generators, slack = self.generators[:, part].T, self.dust[part]
        elif deep:
            generators = np.concatenate([generators, np.eye(len(slack))[:, :, None] * slack])
            slack = np.zeros_like(slack)
        return Domain(self.centre[part], generators, slack, self.lower[part], self.upper[part], self.axes)

    def support(self, jacobian: Array) -> Array:
        """A bound ``(outputs, cells)`` on ``|jacobian @ (x - centre)|``, for the leading coordinates ``x``."""
        generators = self.generators[:, : jacobian.shape[2]]
        total = np.abs(jacobian @ generators).sum(axis=2).T * (1 + (generators.shape[2] + 2) * EPS)
        return (total + self._leftover(jacobian)) * (1 + EPS)

    def mapped(
        self, line: Linearization, start: int, size: int, order: int, extra: Array | None = None
    ) -> Zonotopes:
        """The image under a linearized map, whose errors become at most one new generator for each output.

        The result has ``size`` coordinates: the outputs stand from ``start``, and the others keep their values.
        ``extra`` holds further generators of the outputs. Past ``order`` generators, the least are merged.
        """
        cells, before, count = self.generators.shape
        outputs = len(line.centre)
        rows, kept = slice(start, start + outputs), min(before, size)
        error = (line.error + self._leftover(line.jacobian)) * (1 + (before + 8) * EPS)
        width = np.einsum("coi,ic->oc", np.abs(line.jacobian), self.radius)
        large = np.flatnonzero((error > _DUST * width).any(axis=1))
        more = count + (0 if extra is None else extra.shape[2])
        generators = np.empty((cells, size, more + len(large)))
        generators[:, :, count:] = 0.0
        vectors = np.empty((4, size, cells))
        if outputs < size:
            generators[:, :kept, :count] = self.generators[:, :kept]
            vectors[:, :kept] = self.centre[:kept], self.dust[:kept], self.lower[:kept], self.upper[:kept]
        np.matmul(line.jacobian, self.generators, out=generators[:, rows, :count])
        if extra is not None:
            generators[:, rows, count:more] = extra
        generators[:, start + large, more + np.arange(len(large))] = error[large].T
        error[large] = 0.0
        centre, dust, lower, upper = vectors
        centre[rows], dust[rows] = line.centre, error
        lower[rows] = -np.inf if line.lower is None else line.lower
        upper[rows] = np.inf if line.upper is None else line.upper
        if generators.shape[2] > self.axes + order:
            generators = _reduced(generators, self.axes, order // 2)
        return Zonotopes(centre, generators, self.axes, dust, lower, upper)

    def _leftover(self, jacobian: Array) -> Array:
        """A bound on the image of the dust, plus the rounding of ``jacobian @ generators`` over all generators."""
        inputs = jacobian.shape[2]
        loose = (inputs + 4) * EPS * self.radius[:inputs] + self.dust[:inputs]
        return np.einsum("coi,ic->oc", np.abs(jacobian), loose) + TINY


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
