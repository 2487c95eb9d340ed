"""A batch of zonotopes, one for each cell of the initial set."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from overtpoly._arrays import EPS, LARGE, TINY, Array, Indices, Mask, as_sparse, middle, outward
from overtpoly._kernel.loader import KERNEL
from overtpoly._sets.linear import Domain, Linearization

_DUST = 1e-6  # of a radius: a smaller error gets no generator
_FEW_STATES = 16  # with more, LAPACK finds principal directions faster than the kernel
_FEW_COEFFICIENTS = 200  # with no more in all cells' generators of one state, boxing them saves little


@dataclass(frozen=True)
class Zonotopes:
    """For each cell, the points ``centre + generators @ e ± dust`` that lie within ``[lower, upper]``.

    Here ``|e| <= 1``. The first ``axes`` generators are the images of the cell's sides, and a run keeps its
    ``e`` for them from step to step. The rest stand for errors and disturbances; ``dust`` holds errors too
    small to deserve one.
    """

    generators: Array  # (cells, n, count)
    axes: int
    vectors: Array  # the six arrays (n, cells) below

    centre = property(lambda self: self.vectors[0])
    dust = property(lambda self: self.vectors[1])
    lower = property(lambda self: self.vectors[2])
    upper = property(lambda self: self.vectors[3])
    slack = property(lambda self: self.vectors[4], doc="The radius without the sides' generators.")
    radius = property(lambda self: self.vectors[5])

    @classmethod
    def of_boxes(cls, lower: Array, upper: Array, axes: Indices) -> Zonotopes:
        """Boxes ``(n, cells)`` that have no width outside the states ``axes``."""
        centre, radius = middle(lower, upper)
        generators, zero = radius.T[:, :, None] * np.eye(len(lower))[:, axes], np.zeros_like(centre)
        return cls(generators, len(axes), np.array([centre, zero, lower, upper, zero, radius]))

    def select(self, cells: Mask | Indices | slice) -> Zonotopes:
        return Zonotopes(self.generators[cells], self.axes, self.vectors[:, :, cells])

    def domain(self, rows: int | None = None, *, deep: bool = False, whole: bool = False) -> Domain:
        """A simpler set around the first ``rows`` coordinates, on which to linearize.

        It keeps the cell's sides and boxes the rest, which loosens only the error terms. A ``deep`` graph
        takes the box as generators, since slack grows from layer to layer. ``whole`` boxes nothing.
        """
        part = slice(rows)
        centre, dust, lower, upper, slack, _ = self.vectors[:, part]
        if whole or (deep and (self.generators[:, 0].size <= _FEW_COEFFICIENTS or len(centre) > LARGE)):
            return Domain(centre, self.generators[:, part].T, dust, lower, upper, self.axes)
        sides, boxed = self.generators[:, part, : self.axes].T, self.generators[:, part, self.axes :]
        return Domain(centre, sides, slack, lower, upper, self.axes, boxed, deep)

    def support(self, jacobian: Array) -> Array:
        """A bound ``(outputs, cells)`` on ``|jacobian @ (x - centre)|``, for leading coordinates ``x``."""
        if KERNEL.native:
            total = np.empty((jacobian.shape[1], len(self.generators)))
            KERNEL.native.support(np.ascontiguousarray(self.generators), self.vectors, jacobian, total)
            return total
        generators = self.generators[:, : jacobian.shape[2]]
        total = np.abs(jacobian @ generators).sum(axis=2).T * (1 + (generators.shape[2] + 2) * EPS)
        return (total + self._images(jacobian)[1]) * (1 + (jacobian.shape[2] + 2) * EPS)

    def mapped(
        self, line: Linearization, start: int, size: int, *, order: int, extra: Array | None = None
    ) -> Zonotopes:
        """The image under a linearized map, whose errors become at most one new generator for each output.

        The result has ``size`` coordinates: the outputs stand from ``start``, and the others keep their
        values. ``extra`` holds further generators of the outputs, which the line's bounds must allow for.
        Past ``order`` generators, the least are merged.
        """
        if KERNEL.native and size <= LARGE:
            generators, vectors = self._image_in_kernel(line, start, size, order, extra)
        else:
            generators, vectors = self._image(line, start, size, extra)
        if generators.shape[2] > self.axes + order and not (KERNEL.native and _kernel_reduces(size, order)):
            generators = _reduced(generators, self.axes, order // 2)
            _measure(generators, self.axes, vectors)
        return Zonotopes(generators, self.axes, vectors)

    def _image_in_kernel(
        self, line: Linearization, start: int, size: int, order: int, extra: Array | None
    ) -> tuple[Array, Array]:
        cells, _, count = self.generators.shape
        error, large = np.empty((len(line.centre), cells)), np.zeros(len(line.centre), np.uint8)
        KERNEL.native.image_errors(self.vectors, line.jacobian, line.error, error, large)
        count += int(np.count_nonzero(large)) + (0 if extra is None else extra.shape[2])
        keep = order // 2 if count > self.axes + order and _kernel_reduces(size, order) else 0
        generators = np.empty((cells, size, self.axes + keep + 2 * size if keep else count))
        vectors = np.empty((6, size, cells))
        KERNEL.native.image(
            *(self.axes, start, keep, np.ascontiguousarray(self.generators), self.vectors),
            *(line.jacobian, line.centre, line.lower, line.upper, extra, error, large, generators, vectors),
        )
        return generators, vectors

    def _image(self, line: Linearization, start: int, size: int, extra: Array | None) -> tuple[Array, Array]:
        cells, before, count = self.generators.shape
        outputs = len(line.centre)
        rows, kept = slice(start, start + outputs), min(before, size)
        width, leftover = self._images(line.jacobian)
        error = (line.error + leftover) * (1 + (before + 8) * EPS)
        large = np.flatnonzero((error > _DUST * width).any(axis=1))
        more = count + (0 if extra is None else extra.shape[2])
        generators, vectors = np.empty((cells, size, more + len(large))), np.empty((6, size, cells))
        generators[:, :, count:] = 0.0
        if outputs < size:
            generators[:, :kept, :count] = self.generators[:, :kept]
            vectors[:, :kept] = self.vectors[:, :kept]
        if cells == 1 and (sparse := as_sparse(line.jacobian[0])) is not None:
            generators[0, rows, :count] = sparse @ self.generators[0]
        else:
            np.matmul(line.jacobian, self.generators, out=generators[:, rows, :count])
        if extra is not None:
            generators[:, rows, count:more] = extra
        generators[:, start + large, more + np.arange(len(large))] = error[large].T
        error[large] = 0.0
        vectors[0, rows], vectors[1, rows] = line.centre, error
        vectors[2, rows] = -np.inf if line.lower is None else line.lower
        vectors[3, rows] = np.inf if line.upper is None else line.upper
        _measure(generators[:, rows], self.axes, vectors[:, rows])
        return generators, vectors

    def _images(self, jacobian: Array) -> tuple[Array, Array]:
        """The image of the radius; and a bound on the dust's, plus the rounding of the generators'."""
        inputs = jacobian.shape[2]
        radius, dust = (np.abs(jacobian) @ self.vectors[5::-4, :inputs].T).T  # radius and dust, as a view
        return radius, dust + (inputs + 4) * EPS * radius + TINY


def times(matrices: Array, vectors: Array) -> Array:
    """Each cell's matrix, from ``(cells, outputs, inputs)``, times its vectors ``(..., inputs, cells)``."""
    return np.einsum("coi,...ic->...oc", matrices, vectors)


def _kernel_reduces(size: int, order: int) -> bool:
    return size <= _FEW_STATES and order >= 2


def _measure(generators: Array, axes: int, vectors: Array) -> None:
    """Fill in the slack and the radius, and cut the bounds to the zonotope's own hull."""
    cells, n, count = generators.shape
    groups = np.full((count, 2), 1 + (count + 2) * EPS)  # one product gives both sums, rounded up
    groups[:axes, 0] = 0.0
    sums = np.abs(generators).reshape(cells * n, count) @ groups
    centre, dust, lower, upper, _, radius = vectors
    np.add(sums.reshape(cells, n, 2).T, dust * (1 + 2 * EPS), out=vectors[4:])
    low, high = outward(centre, radius)
    np.maximum(low, lower, out=lower)
    np.minimum(high, upper, out=upper)


def framed(generators: Array, scale: Array, directions: Array) -> tuple[Array, Array, Array]:
    """``(frame, weights, residual)``: ``generators @ e`` lies in ``frame @ (weights @ e) ± residual``.

    The frame's columns are ``scale * directions``, stretched so that ``|weights @ e| <= 1``. The residual is
    measured, so this holds however inexact the directions are.
    """
    basis, weights = scale * directions, directions.mT @ np.nan_to_num(generators / scale, copy=False)
    rounding = (sum(generators.shape[1:]) + 6) * EPS
    reach = np.abs(weights).sum(axis=2, keepdims=True) * (1 + rounding) + TINY
    frame = basis * reach.mT
    residual = np.abs(generators - basis @ weights).sum(axis=2) * (1 + rounding)
    residual += rounding * np.abs(frame).sum(axis=2) + TINY
    return frame, weights / reach, residual


def _reduced(generators: Array, axes: int, keep: int) -> Array:
    """Keep the sides and the ``keep`` largest others; box the rest along their principal directions.

    With very many states those would take too long to find, and the box is upright.
    """
    n = generators.shape[1]
    scale = np.abs(generators).sum(axis=2, keepdims=True) + TINY
    others = generators[:, :, axes:]
    scaled = np.nan_to_num(others / scale, copy=False)
    ranking = np.argsort(np.einsum("cng,cng->cg", scaled, scaled), axis=1, kind="stable")
    each = np.arange(len(generators))[:, None]
    if n > LARGE:
        boxed = np.ones(ranking.shape)
        boxed[each, ranking[:, -keep:]] = 0.0
        box = np.abs(others) @ boxed[:, :, None] * (1 + (others.shape[2] + 2) * EPS)
        largest = np.take_along_axis(others, np.sort(ranking[:, None, -keep:]), axis=2)
        return np.concatenate([generators[:, :, :axes], largest, box * np.eye(n)], axis=2)
    others, scaled = others[each, :, ranking].mT, scaled[each, :, ranking[:, :-keep]].mT
    frame, _, residual = framed(others[:, :, :-keep], scale, np.linalg.eigh(scaled @ scaled.mT)[1])
    parts = [generators[:, :, :axes], others[:, :, -keep:], frame, residual[:, :, None] * np.eye(n)]
    return np.concatenate(parts, axis=2)
