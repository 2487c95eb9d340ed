"""Arithmetic that gives NaN unless it is free of rounding. Call it under ``np.errstate(all="ignore")``."""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction
from functools import reduce

import numpy as np

from overtpoly._arrays import Array


def exact_sum(a: Array, b: Array) -> Array:
    """``a + b`` where that is a float."""
    # Taking the larger term from the rounded sum is itself exact (Dekker), so it shows any rounding.
    total = a + b
    return np.where((total - a == b) & (total - b == a), total, np.nan)


def exact_product(a: Array, b: Array) -> Array:
    """``a * b`` where that is a float, and far from underflow and overflow."""
    # Dekker's product: halves of 26 bits multiply exactly, so `lost` is the rounding error itself.
    product, (a1, a2), (b1, b2) = a * b, _halves(a), _halves(b)
    lost = a1 * b1 - product + a1 * b2 + a2 * b1 + a2 * b2
    return np.where((lost == 0) & ((np.abs(product) > 1e-250) | (a == 0) | (b == 0)), product, np.nan)


def exact_power(x: Array, count: int) -> Array:
    """``x ** count``, for a small positive ``count``, where that is a float."""
    return reduce(exact_product, [x] * count)


def over_one_denominator(values: Sequence[Fraction]) -> list[float]:
    """Numerators and then their denominator, as exact floats; or NaN if there are none."""
    common = math.lcm(*(value.denominator for value in values))
    odd = common // (common & -common)
    if odd < 2**20:
        numerators = [value * odd for value in values]
        if all(float(numerator) == numerator for numerator in numerators):
            return [*map(float, numerators), odd]
    return [math.nan] * (len(values) + 1)


def _halves(x: Array) -> tuple[Array, Array]:
    scaled = x * (2.0**27 + 1)
    head = scaled - (scaled - x)
    return head, x - head
