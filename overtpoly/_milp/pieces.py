"""Convex-combination encodings of a union of polytopes, each given by its vertices."""

from __future__ import annotations

import numpy as np

from overtpoly._arrays import Array, Indices
from overtpoly._milp.linear import Linear
from overtpoly._milp.model import Model

MAX_WEIGHTS = 2048
"""The most convex weights in one enclosure."""


def encode_pieces(
    model: Model,
    x: Linear,
    vertices: Array,
    lower: Array,
    upper: Array,
    pieces: Indices,
    *,
    logarithmic: bool,
) -> Linear:
    """A variable ``y`` with ``w @ lower <= y <= w @ upper``, where ``x = w @ vertices`` within one piece.

    ``vertices`` is ``(count, len(x))``, and each row of ``pieces`` lists the vertices of one piece.
    """
    count, corners = pieces.shape
    if logarithmic and count > 1:
        owners = pieces.ravel()
        weights = model.variables(np.zeros(len(owners)), 1.0)
        # The paper's two inequalities for each bit add up to sum(w) <= 1, so both are equalities.
        model.equal(np.repeat(gray_code(count), corners, axis=1) @ weights, model.binaries(bits(count)))
    else:
        owners = np.arange(len(vertices))
        weights = model.variables(np.zeros(len(owners)), 1.0)
        if count > 1:
            chosen = model.binaries(count)
            touches = np.zeros((len(vertices), count))
            touches[pieces, np.arange(count)[:, None]] = 1.0
            model.equal(chosen.sum(), 1.0)
            model.at_most(weights, touches @ chosen)
    model.equal(weights.sum(), 1.0)
    # Since the weights add up to 1, any origin may be subtracted. A near one keeps the rows well scaled.
    origin, floor = vertices.min(axis=0), lower.min()
    model.equal((vertices[owners] - origin).T @ weights, x - origin)
    y = model.variables(floor, upper.max())
    model.at_most((lower[owners] - floor) @ weights, y - floor)
    model.at_most(y - floor, (upper[owners] - floor) @ weights)
    return y


def confine(model: Model, x: Linear, indicators: Linear, lower: Array, upper: Array) -> None:
    """Hold ``x`` to the box, a row of ``lower`` and ``upper``, whose indicator is 1. The others are 0."""
    origin = lower.min(axis=0)  # as above, any origin may be subtracted
    model.at_most((lower - origin).T @ indicators, x - origin)
    model.at_most(x - origin, (upper - origin).T @ indicators)


def bits(count: int) -> int:
    """How many binaries tell ``count`` pieces apart."""
    return (count - 1).bit_length()


def gray_code(count: int) -> Array:
    """``(bits, count)``: distinct codes, of which neighbours differ in one bit."""
    index = np.arange(count)
    return ((index ^ (index >> 1)) >> np.arange(bits(count))[:, None] & 1).astype(float)
