"""Choosing zonotopes that lie close together, and enclosing each group in one."""

from __future__ import annotations

import numpy as np

from overtpoly._arrays import EPS, TINY, Array, Indices
from overtpoly._sets.batches import assembled
from overtpoly._sets.cutting import reoriented
from overtpoly._sets.zonotopes import Zonotopes

_NEIGHBOURS = 6  # the partners that are weighed for each set
_FREE_GROWTH = 0.1  # in a direction where sets are thinner than this share of the usual size, it costs little
_CHEAPEST = 0.7  # of the pairs in one round; the others wait for better partners


def merged(sets: Zonotopes, groups: Indices, scale: Array) -> Zonotopes:
    """One parallelotope for each group, cut to the group's box. Groups are numbered from 0, with no gaps."""
    order = np.argsort(groups, kind="stable")
    sets, groups = sets.select(order), groups[order]
    starts = np.flatnonzero(np.diff(groups, prepend=-1))
    lower, upper = (
        np.minimum.reduceat(sets.lower, starts, axis=1),
        np.maximum.reduceat(sets.upper, starts, axis=1),
    )
    origin = (np.add.reduceat(sets.centre, starts, axis=1) / np.bincount(groups)).T
    # The centre counts as one more generator, so that one product serves both.
    forms = np.concatenate([(sets.centre.T - origin[groups])[:, :, None], sets.generators], axis=2)

    frames = _frames(sets, forms, starts, scale)
    inverses = np.linalg.inv(frames)
    spans = np.array([_spans(inverse[groups] @ forms, starts) for inverse in inverses])
    widths = spans[:, 1] - spans[:, 0]
    floor = 1e-3 * widths.max(axis=2, keepdims=True) + TINY
    best = np.argmin(np.log(widths + floor).sum(axis=2) + np.linalg.slogdet(frames)[1], axis=0)
    each = np.arange(len(starts))
    frame, inverse = frames[best, each], inverses[best, each]

    # forms = frame @ weights + residual. The residual is measured, so the inverse need not be accurate.
    weights = inverse[groups] @ forms
    residual = np.abs(forms - frame[groups] @ weights).sum(axis=2) + sets.dust.T
    low, high = _spans(weights, starts)
    rounding = (sum(forms.shape[1:]) + 8) * EPS
    size = np.einsum("cnk,ck->cn", np.abs(frame), np.maximum(high, -low)) + np.abs(origin)
    dust = np.maximum.reduceat(residual, starts) * (1 + rounding) + 2 * rounding * size + TINY
    centre = origin + np.einsum("cnk,ck->cn", frame, 0.5 * (low + high))
    generators = frame * (0.5 * (high - low))[:, None]
    # Axes stand for a cell's own sides, and a merged set has none.
    blank = np.zeros((len(starts), len(scale), sets.axes))
    return assembled(centre.T, np.concatenate([blank, generators], axis=2), dust.T, lower, upper, sets.axes)


def _spans(weights: Array, starts: Indices) -> tuple[Array, Array]:
    """The least and the greatest coordinates ``(groups, n)`` of forms whose first column is the centre."""
    radius = np.abs(weights[:, :, 1:]).sum(axis=2)
    centre = weights[:, :, 0]
    return np.minimum.reduceat(centre - radius, starts), np.maximum.reduceat(centre + radius, starts)


def _frames(sets: Zonotopes, forms: Array, starts: Indices, scale: Array) -> Array:
    """Bases to choose from: the states, the group's principal directions, and its first set's own edges."""
    n = len(scale)
    scaled = forms / scale[:, None]
    scaled[:, :, 0] *= np.sqrt(3)  # a generator spreads over [-1, 1], with a variance of a third
    principal = np.linalg.eigh(np.add.reduceat(scaled @ scaled.mT, starts))[1]
    edges = reoriented(sets.select(starts), scale).generators[:, :, :n] / scale[:, None]
    edges /= np.linalg.norm(edges, axis=1, keepdims=True) + TINY
    edges = np.where((np.abs(np.linalg.det(edges)) > 1e-4)[:, None, None], edges, principal)
    return scale[:, None] * np.array([np.broadcast_to(np.eye(n), edges.shape), principal, edges])


def clustered(sets: Zonotopes, kinds: Indices, count: int, scale: Array) -> Indices:
    """A group for each set, so that there are about ``count`` groups, each within one kind.

    Each set is taken for an ellipsoid, and the neighbours whose union adds the least volume are joined first.
    No bound rests on the choice.
    """
    from scipy.spatial import KDTree  # slow to import, and most analyses merge nothing

    generators = sets.generators / scale[:, None]
    centres, shapes = sets.centre.T / scale, generators @ generators.mT
    usual = np.median(np.einsum("cnn->c", shapes)) / len(scale)
    floor = (_FREE_GROWTH**2 * usual + 1e-18) * np.eye(len(scale))
    # Neighbours are looked for in coordinates in which the mean set is round.
    whitening = np.linalg.inv(
        np.linalg.cholesky(shapes.mean(axis=0) * (1 + 1e-9 * np.eye(len(scale))) + floor)
    )
    groups = np.arange(len(kinds))
    while len(kinds) > count:
        points = centres @ whitening.T
        points = np.column_stack([points, kinds * (4 * np.ptp(points, axis=0).sum() + 1)])
        near = KDTree(points).query(points, min(_NEIGHBOURS + 1, len(kinds)), eps=1.0)[1]
        first, second = np.repeat(np.arange(len(kinds)), near.shape[1]), near.ravel()
        alike = (first != second) & (kinds[first] == kinds[second])
        first, second = np.divmod(
            np.unique(np.minimum(first, second)[alike] * len(kinds) + np.maximum(first, second)[alike]),
            len(kinds),
        )
        if not len(first):
            break
        volumes = np.linalg.slogdet(shapes + floor)[1]
        share = 1 / (1 + np.exp(np.clip(0.5 * (volumes[second] - volumes[first]), -2, 2)))[:, None]
        apart = centres[second] - centres[first]
        unions = shapes[second] + share[:, :, None] * (shapes[first] - shapes[second])
        unions += (3 * share * (1 - share) * apart)[:, :, None] * apart[:, None]
        costs = np.linalg.slogdet(unions + floor)[1] - np.maximum(volumes[first], volumes[second])
        pairs = _matching(first, second, costs, len(kinds))
        pairs = pairs[: min(len(kinds) - count, max(int(_CHEAPEST * len(pairs)), 1))]
        centres[first[pairs]] = centres[second[pairs]] - share[pairs] * apart[pairs]
        shapes[first[pairs]] = unions[pairs]
        joins = np.arange(len(kinds))
        joins[second[pairs]] = first[pairs]
        kept, renumbered = np.unique(joins, return_inverse=True)
        centres, shapes, kinds, groups = centres[kept], shapes[kept], kinds[kept], renumbered[groups]
    return groups


def _matching(first: Indices, second: Indices, costs: Array, count: int) -> Indices:
    """Pairs with no member in common, the cheapest first. Each is the best that its members have left."""
    order = np.argsort(costs, kind="stable")
    waiting, chosen, taken = np.arange(len(order)), list[Indices](), np.zeros(count, dtype=bool)
    first, second = first[order], second[order]
    while len(waiting) and len(chosen) < 4:
        best = np.full(count, len(order))
        for ends in (first, second):
            np.minimum.at(best, ends[waiting], waiting)
        chosen.append(waiting[(best[first[waiting]] == waiting) & (best[second[waiting]] == waiting)])
        taken[first[chosen[-1]]] = taken[second[chosen[-1]]] = True
        waiting = waiting[~(taken[first[waiting]] | taken[second[waiting]])]
    return order[np.sort(np.concatenate(chosen))]
