"""Choosing which zonotopes to merge. No bound rests on the choice."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from overtpoly._arrays import Array, Indices
from overtpoly._sets.zonotopes import Zonotopes

_FARTHEST = 1e12  # in scaled states, so that no square overflows
_NEIGHBOURS = 5  # the partners that are weighed for each set
_FREE_GROWTH = 0.1  # of the usual size: in a direction where sets are thinner than this, growth costs little
_CHEAPEST = 0.8  # of the pairs in one round; the others wait for better partners
_FEW_PAIRS = 0.03  # of the sets: a round that joins fewer is the last
# Costs are the logarithm of a union's volume over the sum of its parts'.
_HARMLESS, _OVERLAPPING = 0.1, -0.4


@dataclass(frozen=True)
class Limit:
    """Asks that sets be merged only if they mostly overlap, or if their union would have a small error."""

    curvatures: Array  # as `curvatures` gives them
    error: float  # the most that a union may be expected to have
    thickness: float  # growth up to this, in scaled states, is free
    harmless: bool  # whether a union must also add next to no volume


def clustered(
    sets: Zonotopes, kinds: Indices, count: int, scale: Array, only: Limit | None = None
) -> Indices:
    """A group for each set, within one kind, so that there are about ``count`` groups if ``only`` allows.

    Each set is taken for an ellipsoid, and the neighbours whose union adds the least volume are joined first.
    """
    n, generators = len(scale), np.clip(sets.generators / scale[:, None], -_FARTHEST, _FARTHEST)
    centres, shapes = np.clip(sets.centre.T / scale, -_FARTHEST, _FARTHEST), generators @ generators.mT
    usual = _FREE_GROWTH * np.sqrt(np.median(np.einsum("cnn->c", shapes)) / n)
    floor = ((only.thickness if only else usual) ** 2 + 1e-18) * np.eye(n)
    curvatures = only.curvatures.copy() if only else shapes
    # Neighbours are looked for in coordinates in which the mean set is round.
    variances, directions = np.linalg.eigh(shapes.mean(axis=0) + floor)
    whitening = directions / np.sqrt(np.maximum(variances, 1e-12 * variances[-1]))
    groups = np.arange(len(kinds))
    while len(kinds) > count:
        first, second = _neighbours(centres @ whitening, kinds)
        volumes = _log_volumes(shapes, floor)
        share = 1 / (1 + np.exp(np.clip(volumes[second] - volumes[first], -2, 2)))[:, None]
        apart = centres[second] - centres[first]
        unions = shapes[second] + share[:, :, None] * (shapes[first] - shapes[second])
        unions += (3 * share * (1 - share) * apart)[:, :, None] * apart[:, None]
        costs = _log_volumes(unions, floor) - np.logaddexp(volumes[first], volumes[second])
        allowed = np.arange(len(first))
        if only:
            errors = np.maximum(
                *(np.einsum("pij,pij->p", curvatures[end], unions) for end in (first, second))
            )
            allowed = np.flatnonzero(
                (costs < _OVERLAPPING)
                | (errors < only.error) & (costs < (_HARMLESS if only.harmless else np.inf))
            )
        if not len(allowed):
            break
        pairs = allowed[_matching(first[allowed], second[allowed], costs[allowed], len(kinds))]
        pairs = pairs[: min(len(kinds) - count, max(int(_CHEAPEST * len(pairs)), 1))]
        first, second = first[pairs], second[pairs]
        centres[first] = centres[second] - share[pairs] * apart[pairs]
        curvatures[first] = 0.5 * (curvatures[first] + curvatures[second])
        shapes[first], joins = unions[pairs], np.arange(len(kinds))
        joins[second] = first
        kept, renumbered = np.unique(joins, return_inverse=True)
        centres, shapes, curvatures = centres[kept], shapes[kept], curvatures[kept]
        kinds, groups = kinds[kept], renumbered[groups]
        if only and len(pairs) < _FEW_PAIRS * len(kinds):
            break
    return groups


def _log_volumes(shapes: Array, floor: Array) -> Array:
    """Of ellipsoids thickened by ``floor``, which rounding would lose beside a very long needle."""
    return 0.5 * np.maximum(np.linalg.slogdet(shapes + floor)[1], np.linalg.slogdet(floor)[1])


def _neighbours(points: Array, kinds: Indices) -> tuple[Indices, Indices]:
    """Distinct pairs of points that are near each other, and of one kind."""
    from scipy.spatial import KDTree  # slow to import, and most analyses merge nothing

    count = len(kinds)
    points = np.column_stack([points, kinds * (4 * np.ptp(points, axis=0).sum() + 1)])
    # A tree takes quadratic time over equal points.
    points += 1e-9 * (1 + np.abs(points)) * np.random.default_rng(0).random(points.shape)
    near = KDTree(points).query(points, min(_NEIGHBOURS + 1, count), eps=1.0)[1]
    first, second = np.repeat(np.arange(count), near.shape[1]), near.ravel()
    alike = (first != second) & (kinds[first] == kinds[second])
    return np.divmod(np.unique((np.minimum(first, second) * count + np.maximum(first, second))[alike]), count)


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
