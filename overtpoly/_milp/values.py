"""Expressions together with their bounds."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from overtpoly._arrays import Array, Indices, Mask
from overtpoly._milp.linear import Linear, stack

LARGEST = 1e140
"""A bound past this counts as an overflow, since products of bounds must stay finite."""

Bounds = tuple[Array, Array]


@dataclass(frozen=True, eq=False)
class Values:
    """Expressions, and bounds that hold for them on every real run."""

    expressions: Linear
    lower: Array
    upper: Array

    def __getitem__(self, index: Indices | slice) -> Values:
        return Values(self.expressions[index], self.lower[index], self.upper[index])

    def within(self, lower: Array, upper: Array) -> Values:
        """With further bounds, in which NaN stands for none."""
        return Values(self.expressions, np.fmax(self.lower, lower), np.fmin(self.upper, upper))

    def rounded(self, whole: Mask) -> Values:
        """With whole bounds on the entries that are known to be whole."""
        return self.within(
            np.where(whole, np.ceil(self.lower), np.nan), np.where(whole, np.floor(self.upper), np.nan)
        )


def joined(*parts: Values) -> Values:
    """The vectors one after another."""
    return Values(
        stack([part.expressions for part in parts]),
        np.concatenate([part.lower for part in parts]),
        np.concatenate([part.upper for part in parts]),
    )


def check_size(lower: Array, upper: Array) -> None:
    """Raise OverflowError unless the bounds are numbers of a size that can be worked with."""
    if not np.all((lower >= -LARGEST) & (upper <= LARGEST)):
        raise OverflowError
