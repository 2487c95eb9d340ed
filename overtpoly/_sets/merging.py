"""Enclosing groups of zonotopes in one each."""

from __future__ import annotations

import numpy as np

from overtpoly._arrays import EPS, TINY, Array, Indices
from overtpoly._sets.batches import assembled
from overtpoly._sets.cutting import reoriented
from overtpoly._sets.zonotopes import Zonotopes

_THINNEST = 0.01  # of its length: a group that is thinner may as well be that thick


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

    scaled = np.clip(forms / scale[:, None], -1e100, 1e100)
    scaled[:, :, 0] *= np.sqrt(3)  # a generator spreads over [-1, 1], with a variance of a third
    variances, principal = np.linalg.eigh(np.add.reduceat(scaled @ scaled.mT, starts))
    frames = _frames(sets.select(starts), principal, scale)
    inverses = np.linalg.inv(frames)
    spans = np.array([_spans(inverse[groups] @ forms, starts) for inverse in inverses])
    # The frame is chosen whose edges are shortest beside the group's own spread in their directions.
    edges = principal.mT @ (frames / scale[:, None] * (spans[:, 1] - spans[:, 0])[:, :, None])
    spreads = np.abs(variances) + _THINNEST**2 * variances[:, -1:] + TINY
    best = np.argmin(((edges**2).sum(axis=3) / spreads).sum(axis=2), axis=0)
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


def _frames(first: Zonotopes, principal: Array, scale: Array) -> Array:
    """Bases to choose from: the states, the group's principal directions, and its first set's own edges."""
    n = len(scale)
    edges = reoriented(first, scale).generators[:, :, :n] / scale[:, None]
    edges /= np.linalg.norm(edges, axis=1, keepdims=True) + TINY
    edges = np.where((np.abs(np.linalg.det(edges)) > 1e-4)[:, None, None], edges, principal)
    return scale[:, None] * np.array([np.broadcast_to(np.eye(n), edges.shape), principal, edges])
