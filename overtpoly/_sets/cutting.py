"""Cutting zonotopes down to a strip, and splitting them in two."""

from __future__ import annotations

import numpy as np

from overtpoly._arrays import EPS, TINY, Array, Indices, Mask
from overtpoly._sets.batches import assembled, concatenated
from overtpoly._sets.zonotopes import Zonotopes

_WORTH_A_SHEAR = 0.75  # a shear widens other directions, so it must leave at most this share of its own
_LOOSE_FORM = 0.6  # a state whose box is at most this share of its zonotope's width is cut down to the box
_ALONG = 0.8  # the least cosine between an axis and a generator that is halved with it, once the set is round
_PARALLEL = 0.03  # generators that differ by less than this share of the set's size are split as one


def cut(sets: Zonotopes, normal: Array, low: Array, high: Array) -> tuple[Zonotopes, Mask]:
    """Sets that hold every point with ``low <= normal @ x <= high``, and which cells may have such points.

    ``normal`` is ``(n, cells)``. A limit that is NaN cuts nothing.
    """
    rounding = (sum(sets.generators.shape[1:]) + 8) * EPS
    sizes = np.abs(sets.centre) + sets.radius
    # normal @ x = normal @ centre + weights @ e ± doubt, with the weights as computed.
    weights = np.einsum("nc,cng->cg", normal, sets.generators)
    level = (normal * sets.centre).sum(axis=0)
    # That takes n / 2 of the EPS in `rounding`. The others cover the next two lines, since the sizes include
    # the dust, and a limit matters only if it is within |normal| @ sizes of the level.
    doubt = (np.abs(normal) * (sets.dust + rounding * sizes)).sum(axis=0) + TINY
    least, most = low - level - doubt, high - level + doubt
    return _restricted(sets, weights, least, most, *_boxes_within(sets.lower, sets.upper, normal, low, high))


def _restricted(
    sets: Zonotopes, weights: Array, least: Array, most: Array, lower: Array, upper: Array
) -> tuple[Zonotopes, Mask]:
    """The points in new boxes whose ``e`` has ``least <= weights @ e <= most``, and the cells with any."""
    rounding, sizes = (sum(sets.generators.shape[1:]) + 8) * EPS, np.abs(sets.centre) + sets.radius
    reach = np.abs(weights).sum(axis=1) * (1 + rounding)
    least, most = np.fmax(least, -reach), np.fmin(most, reach)
    occupied = ~(least > most)
    most = np.maximum(least, most)

    # Each e is limited by what the others can make up: for a positive weight w,
    # w e >= least - (reach - w), and w e <= most + (reach - w).
    # Solving for e moves w e by under 6 EPS * reach, and the reach has 8 to spare.
    steep = np.abs(weights) + TINY
    bottom = np.clip(1 - (reach - least)[:, None] / steep, -1, 1)
    top = np.clip((reach + most)[:, None] / steep - 1, -1, 1)
    free = ~(np.abs(weights) > TINY / EPS)
    shift = np.where(free, 0.0, 0.5 * (top + bottom) * np.sign(weights))
    half = np.where(free, 1.0, np.maximum(0.5 * (top - bottom), 0))
    centre = sets.centre + np.einsum("cng,cg->nc", sets.generators, shift)
    generators = sets.generators * half[:, None]
    dust = sets.dust + rounding * sizes

    # Now weights @ e = moved + narrowed @ e', for the new e' in the unit cube.
    moved, narrowed = (weights * shift).sum(axis=1), weights * half
    extent = np.abs(narrowed).sum(axis=1)
    least, most = np.fmax(least - moved, -extent), np.fmin(most - moved, extent)
    if (sheared := most - least < _WORTH_A_SHEAR * 2 * extent).any():
        # For any vector v: G e' = (G - v narrowed) e' + v t, where t = narrowed @ e' is within the limits.
        # The least-squares v leaves the least of G behind.
        unit = np.where(sheared[:, None], narrowed / extent[:, None], 0.0)
        along = np.einsum("cng,cg->nc", generators, unit) / ((unit * narrowed).sum(axis=1) + TINY)
        along = np.where(sheared, along, 0.0)
        centre = centre + along * np.where(sheared, 0.5 * (least + most), 0.0)
        strip = along * np.where(sheared, np.maximum(0.5 * (most - least), 0), 0.0)
        generators = np.concatenate(
            [generators - along.T[:, :, None] * narrowed[:, None], strip.T[:, :, None]], axis=2
        )
        dust = dust + 4 * rounding * np.abs(along) * reach
    result = assembled(centre, generators, dust, lower, upper, sets.axes)
    return result, occupied & ~(result.lower > result.upper).any(axis=0)


def _boxes_within(lower: Array, upper: Array, normal: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """Narrow boxes to the strip: each term of ``normal @ x`` is limited by what the others can make up."""
    ends = np.array([normal * lower, normal * upper])
    least, most = ends.min(axis=0), ends.max(axis=0)
    size = np.abs(ends).max(axis=0).sum(axis=0)
    rounding = (len(normal) + 8) * EPS
    spare_above = high - least.sum(axis=0) + rounding * (size + np.abs(high)) + TINY
    spare_below = most.sum(axis=0) - low + rounding * (size + np.abs(low)) + TINY
    rising, steep = normal > 0, np.abs(normal)
    # A zero entry gives infinity or NaN, and so no limit; or minus infinity, if the strip misses the box.
    top = lower + np.where(rising, spare_above, spare_below) / steep
    bottom = upper - np.where(rising, spare_below, spare_above) / steep
    return np.fmax(lower, bottom), np.fmin(upper, top)


def clipped(sets: Zonotopes) -> tuple[Zonotopes, Mask]:
    """Cut each zonotope to its box, in the states where the box is much the narrower, as after a wall.

    Also says which cells may hold a point.
    """
    loose = sets.upper - sets.lower + 1e-9 * np.abs(sets.centre) + 1e-100 < _LOOSE_FORM * 2 * sets.radius
    occupied = np.ones(loose.shape[1], dtype=bool)
    for row in np.flatnonzero(loose.any(axis=1)):
        normal = np.zeros_like(sets.centre)
        normal[row] = 1.0
        low = np.where(loose[row], sets.lower[row], -np.inf)
        sets, holds = cut(sets, normal, low, np.where(loose[row], sets.upper[row], np.inf))
        occupied &= holds
    return sets, occupied


def halved(sets: Zonotopes, scale: Array, blame: Array) -> tuple[Zonotopes, Indices]:
    """Halves of each cell along its most blamed axis, and the cell that each came from.

    The generators that lie along that axis are halved together, by the sign of their sum.
    """
    weights, shares, _ = _blamed_directions(sets, scale, blame)
    weights = weights[np.arange(len(weights)), shares.argmax(axis=1)]
    zero, unlimited = np.zeros(len(weights)), np.full(len(weights), np.inf)
    below, has_below = _restricted(sets, weights, -unlimited, zero, sets.lower, sets.upper)
    above, has_above = _restricted(sets, weights, zero, unlimited, sets.lower, sets.upper)
    kept = np.flatnonzero(np.concatenate([has_below, has_above]))
    return concatenated([below, above]).select(kept), kept % len(weights)


def reoriented(sets: Zonotopes, scale: Array) -> Zonotopes:
    """The same sets, with ``n`` long generators in independent directions as their axes."""
    cells, n, count = sets.generators.shape
    generators = np.concatenate([sets.generators, np.zeros((cells, n, max(n - count, 0)))], axis=2)
    rest, each = generators / scale[:, None], np.arange(cells)
    rank = np.full((cells, generators.shape[2]), n)
    for axis in range(n):
        lengths = np.where(rank < n, -1.0, np.einsum("cng,cng->cg", rest, rest))
        longest = lengths.argmax(axis=1)
        rank[each, longest] = axis
        unit = rest[each, :, longest] / np.sqrt(lengths[each, longest] + TINY)[:, None]
        rest = rest - unit[:, :, None] * (unit[:, None] @ rest)
    order = np.argsort(rank, axis=1, kind="stable")
    generators = np.take_along_axis(generators, order[:, None], axis=2)
    return assembled(sets.centre, generators, sets.dust, sets.lower, sets.upper, n)


def curvatures(sets: Zonotopes, scale: Array, blame: Array, error: Array) -> Array:
    """Matrices ``Q`` by which a set near each cell is expected to have the error ``trace(Q G G')``.

    ``G`` holds the generators over ``scale``. The cells themselves have this ``error``.
    """
    _, shares, duals = _blamed_directions(sets, scale, blame)
    shares = (shares / (shares.max(axis=1, keepdims=True) + TINY)) ** 2
    extents = ((duals.mT @ (sets.generators / scale[:, None])) ** 2).sum(axis=2) + TINY
    weights = error[:, None] * shares / (shares.sum(axis=1, keepdims=True) + TINY) / extents
    return (duals * weights[:, None]) @ duals.mT


def _blamed_directions(sets: Zonotopes, scale: Array, blame: Array) -> tuple[Array, Array, Array]:
    """For each axis: how far each generator lies along it, its blame, and the normal across it.

    They are ``(cells, axes, generators)``, ``(cells, axes)`` and ``(cells, n, axes)``, in scaled states. An
    axis also answers for the other generators that lie along it.
    """
    generators = sets.generators / scale[:, None]
    generators = generators / (np.abs(generators).max(axis=(1, 2), keepdims=True) + TINY)
    spread = generators @ generators.mT
    spread += np.eye(len(scale)) * (_PARALLEL**2 * np.einsum("cnn->cn", spread) + 1e-12)[:, None]
    duals = np.linalg.inv(spread) @ generators
    squares, duals = np.einsum("cng,cng->cg", duals, generators), duals[:, :, : sets.axes]
    weights, own = duals.mT @ generators, squares[:, : sets.axes]
    weights *= weights**2 >= _ALONG**2 * own[:, :, None] * squares[:, None]
    return weights, np.nan_to_num(blame * np.abs(weights).sum(axis=2) / (own + TINY)), duals
