"""Lower bounds on the probability of a union of boxes that do not overlap."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from overtpoly._arrays import EPS, TINY, Array, Indices, Mask
from overtpoly._errors import InputError, InputTypeError
from overtpoly._regions.box import Box
from overtpoly._regions.shape import Shape, halves

_MOST_HALVINGS, _MOST_EDGE_VALUES = 60, 400_000  # of the boxes across the edge of an initial set
_ROUNDING = 1e-9  # far more than a uniform mass is short by


def checked_distributions(distributions: Any, labels: Sequence[str]) -> list[Any]:
    """One entry for each state, of which ``None`` is uniform."""
    if distributions is None:
        return [None] * len(labels)
    if not isinstance(distributions, list | tuple | np.ndarray):
        raise InputTypeError(
            "distributions must be a list with one for each state, such as [scipy.stats.norm(0, 1), ...], "
            f"not {distributions!r:.60}."
        )
    if len(distributions) != len(labels):
        raise InputError(
            f"distributions has {len(distributions)} entries; give one for each of {', '.join(labels)}."
        )
    return list(distributions)


def least_masses(
    whole: Box, lower: Array, upper: Array, distributions: Sequence[Any], labels: Sequence[str]
) -> Array:
    """For each box ``(n, boxes)``, at most the probability of ``lower < x <= upper``.

    Those half-open boxes are disjoint, so their masses add up even where a distribution has atoms.
    """
    masses = np.ones(lower.shape[1])
    for row in np.flatnonzero(whole.lower < whole.upper).tolist():
        if distributions[row] is None:
            # Halving is exact, and keeps a huge width finite.
            scale = 0.5 if max(-whole.lower[row], whole.upper[row]) > 1 / TINY else 1.0
            low, high = scale * lower[row], scale * upper[row]
            factor = (high - low) / (scale * whole.upper[row] - scale * whole.lower[row])
        else:
            low, high = _cdf(distributions[row], np.stack([lower[row], upper[row]]), labels[row])
            # Each value of the cdf is within a unit in its last place of the truth, and low <= high.
            factor = (high - low) - 3 * EPS * high
        masses *= np.maximum(factor, 0) * (1 - 3 * EPS)  # three roundings in a uniform factor, and two here
        masses[masses < TINY] = 0  # relative errors say nothing of a subnormal number
    return masses


def along_edge(shape: Shape, whole: Box, lower: Array, upper: Array) -> tuple[Array, Array, Indices, Mask]:
    """Parts of the boxes that cover the shape, with the box that each is of and whether it is all inside."""
    done, parents = list[tuple[Array, Array, Indices, Mask]](), np.arange(lower.shape[1])
    for depth in range(_MOST_HALVINGS, -1, -1):
        inside, outside = shape.sides(lower, upper)
        across = ~inside & ~outside
        across &= depth > 0 and 2 * len(lower) * across.sum() <= _MOST_EDGE_VALUES
        kept = ~outside & ~across
        done.append((lower[:, kept], upper[:, kept], parents[kept], inside[kept]))
        if not across.any():
            break
        lower, upper = halves(lower[:, across], upper[:, across], whole.upper - whole.lower)
        parents = np.tile(parents[across], 2)
    lower, upper, parents, inside = (np.concatenate(field, axis=-1) for field in zip(*done, strict=True))
    return lower, upper, parents, inside


def least_share(own: Array, others: Array) -> float:
    """At most ``own / (own + others)``, from uniform :func:`least_masses`, which only rounding lessens."""
    least, rest = least_sum(own), math.fsum(others.tolist()) * (1 + _ROUNDING) + TINY * len(others)
    return least / (least + rest) * (1 - 4 * EPS) if least else 0.0


def least_sum(masses: Array) -> float:
    """At most the exact sum: ``fsum`` rounds once, to nearest."""
    return min(1.0, math.nextafter(math.fsum(masses.tolist()), 0))


def _cdf(distribution: Any, edges: Array, label: str) -> Array:
    where = f"The distribution of {label}"
    if not callable(getattr(distribution, "cdf", None)):
        raise InputTypeError(
            f"{where} must have a cdf, as scipy.stats.norm(0, 1) does, or be None for uniform; "
            f"it is {distribution!r:.60}."
        )
    points, places = np.unique(edges, return_inverse=True)
    try:
        with np.errstate(all="ignore"):
            values = np.asarray(distribution.cdf(points), dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{where} fails ({error}). Give one of a single variable, with its parameters."
        ) from error
    if values.shape != points.shape or not np.all((values >= 0) & (values <= 1)):
        raise InputError(
            f"{where} gives no probabilities. Check its parameters: each must be one valid number."
        )
    if np.any(np.diff(values) < -math.sqrt(EPS)):
        raise InputError(f"{where} has a cdf that falls. Give a distribution from scipy.stats.")
    # A cdf that dips by rounding would count some mass twice.
    return np.maximum.accumulate(values)[places.reshape(edges.shape)]
