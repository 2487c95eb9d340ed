"""Putting batches of zonotopes together."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from overtpoly._arrays import EPS, Array, outward
from overtpoly._sets.linear import Linearization
from overtpoly._sets.zonotopes import Zonotopes


def assembled(
    centre: Array, generators: Array, dust: Array, lower: Array, upper: Array, axes: int
) -> Zonotopes:
    """The points ``centre + generators @ e ± dust`` within ``[lower, upper]``."""
    sizes, rounding = np.abs(generators), 1 + (generators.shape[2] + 4) * EPS
    slack = (sizes[:, :, axes:].sum(axis=2).T + dust) * rounding
    radius = (sizes[:, :, :axes].sum(axis=2).T + slack) * rounding
    low, high = outward(centre, radius)
    vectors = [centre, dust, np.maximum(low, lower), np.minimum(high, upper), slack, radius]
    return Zonotopes(np.ascontiguousarray(generators), axes, np.array(vectors))


def concatenated(parts: Sequence[Zonotopes]) -> Zonotopes:
    """The cells of several batches, which have the same number of axes."""
    if len(parts) == 1:
        return parts[0]
    vectors = np.concatenate([part.vectors for part in parts], axis=2)
    count = max(part.generators.shape[2] for part in parts)
    generators, start = np.zeros((vectors.shape[2], vectors.shape[1], count)), 0
    for part in parts:
        cells, _, own = part.generators.shape
        generators[start : start + cells, :, :own] = part.generators
        start += cells
    return Zonotopes(generators, parts[0].axes, vectors)


def concatenated_lines(parts: Sequence[Linearization]) -> Linearization:
    """The lines of several batches, without their faults."""
    lower, upper = zip(*(interval_bounds(part) for part in parts), strict=True)
    return Linearization(
        np.concatenate([part.centre for part in parts], axis=1),
        np.concatenate([part.jacobian for part in parts]),
        np.concatenate([part.error for part in parts], axis=1),
        np.concatenate([part.blame for part in parts]),
        np.concatenate(lower, axis=1),
        np.concatenate(upper, axis=1),
    )


def interval_bounds(line: Linearization) -> tuple[Array, Array]:
    """The bounds that a line carries beside its affine form; infinite if it has none."""
    if line.lower is None or line.upper is None:
        return np.full_like(line.centre, -np.inf), np.full_like(line.centre, np.inf)
    return line.lower, line.upper


def ranges(line: Linearization, sets: Zonotopes) -> tuple[Array, Array]:
    """Bounds ``(outputs, cells)`` on a function over the sets, from its line; NaN where it is undefined."""
    low, high = outward(line.centre, line.error + sets.support(line.jacobian))
    if line.lower is None or line.upper is None:
        return low, high
    return np.maximum(low, line.lower), np.minimum(high, line.upper)
