"""The base of the regions."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NoReturn

import numpy as np
from numpy.typing import ArrayLike

from overtpoly._arrays import Array, Mask
from overtpoly._checks import real_array
from overtpoly._errors import InputError, InputTypeError
from overtpoly._regions.conditions import Condition, Quantities


class Region(ABC):
    """A set of states."""

    def contains(self, point: ArrayLike) -> bool | Mask:
        """Whether a state ``(n,)`` is in the region, or for ``(samples, n)`` whether each one is."""
        points = real_array(point, "point", finite=False)
        if points.ndim not in (1, 2) or not points.shape[-1]:
            raise InputError(f"point must have shape (states,) or (samples, states), not {points.shape}.")
        with np.errstate(all="ignore"):
            inside = self._contains(np.atleast_2d(points))
        return inside if points.ndim == 2 else bool(inside[0])

    def __contains__(self, point: ArrayLike) -> bool:
        return bool(np.all(self.contains(point)))

    def __and__(self, other: object) -> NoReturn:
        raise InputTypeError("& joins specifications, not regions: write Always(first) & Always(second).")

    @abstractmethod
    def _contains(self, points: Array) -> Mask:
        """Membership of ``(samples, n)``."""

    @abstractmethod
    def _compile(self, quantities: Quantities) -> Condition:
        """The condition of being in the region. Checks that the region fits the states."""

    @abstractmethod
    def _text(self, labels: Sequence[str]) -> str:
        """The region as a formula in the names of the states."""

    def _resolved(self, labels: Sequence[str]) -> Region:
        """The same region for these states, holding none of the user's code."""
        return self

    def _check_size(self, own: int, states: int) -> None:
        if own != states:
            raise InputError(
                f"{self!r} is in {own} dimensions, but there are {states} states. Give one entry for each; "
                "a state is left free by an infinite side in a Box, or by a zero column in a Polytope."
            )


def number_text(value: float) -> str:
    """A number as the user would have typed it."""
    return f"{value + 0.0:.12g}"


def listing(parts: Sequence[str], separator: str, most: int = 12) -> str:
    """``parts`` joined, with a count in place of those past ``most``."""
    rest = [f"{len(parts) - most} more"] if len(parts) > most else []
    return separator.join([*parts[:most], *rest])
