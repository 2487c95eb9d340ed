"""The base of the regions, and the regions that ``&``, ``|`` and ``~`` make of others."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from overtpoly._arrays import Array, Mask
from overtpoly._checks import real_array
from overtpoly._errors import InputError, InputTypeError, warn
from overtpoly._regions.conditions import All, Condition, Not, Quantities


@dataclass(frozen=True)
class Signals:
    """What a region's formulas may read."""

    states: tuple[str, ...]
    inputs: tuple[str, ...] = ()
    controls: tuple[Any, ...] = ()  # each input as an expression of the states, if the controller is known
    live: bool = False  # whether a region goes on calling the user's code, until it is pickled


class Region(ABC):
    """A set of states. ``a & b``, ``a | b`` and ``~a`` are the intersection, union and complement."""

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

    def __and__(self, other: Region) -> Region:
        return Intersection([self, other])

    def __or__(self, other: Region) -> Region:
        return Union([self, other])

    def __invert__(self) -> Region:
        return Complement([self])

    def __bool__(self) -> bool:
        warn(
            "A region is always true, so `a or b` is just a, and `a and b` is just b. Join regions with "
            "| and &, and write ~ for `not`. To ask whether there is one, write `is not None`."
        )
        return True

    @abstractmethod
    def _contains(self, points: Array) -> Mask:
        """Membership of ``(samples, n)``."""

    @abstractmethod
    def _compile(self, quantities: Quantities) -> Condition:
        """The condition of being in the region. Checks that the region fits the states."""

    @abstractmethod
    def _text(self, labels: Sequence[str]) -> str:
        """The region as a formula in the names of the states."""

    def _resolved(self, signals: Signals) -> Region:
        """The same region for these signals, holding none of the user's code, or fit to drop it."""
        return self

    def _key(self) -> Hashable:
        """Equal for two resolved regions only if they are the same set."""
        return self

    def _excludes(self, points: Array) -> Mask:
        """Which of ``(samples, n)`` are outside. Where a formula is undefined, a point is on neither side."""
        return ~self._contains(points)

    def _check_whole_states(self) -> None:
        """Refuse to take part in another region's ``contains``, if its own takes something else."""
        return

    def _check_size(self, own: int, states: int) -> None:
        if own != states:
            raise InputError(
                f"{self!r} is in {own} dimensions, but there are {states} states. Give one entry for each; "
                "a state is left free by an infinite side in a Box, or by a zero column in a Polytope."
            )


class Combination(Region):
    """A region made of ``parts``."""

    sign: str

    def __init__(self, parts: Sequence[Region]) -> None:
        for part in parts:
            if not isinstance(part, Region):
                raise InputTypeError(
                    f"{self.sign} joins a region with a region, not with {part!r:.60}. Wrap a comparison in "
                    "Inequality, and join requirements as in Always(first) & Never(second)."
                )
        self.parts = tuple(parts)

    def __repr__(self) -> str:
        return f"({f' {self.sign} '.join(map(repr, self.parts))})"

    def _resolved(self, signals: Signals) -> Region:
        return type(self)([part._resolved(signals) for part in self.parts])

    def _key(self) -> Hashable:
        return self.sign, *(part._key() for part in self.parts)

    def _sides(self, points: Array, *, inside: bool) -> Mask:
        for part in self.parts:
            part._check_whole_states()
        return np.array([part._contains(points) if inside else part._excludes(points) for part in self.parts])


class Junction(Combination):
    """Two parts or more. A long chain of one operator is kept flat."""

    word: str

    def __init__(self, parts: Sequence[Region]) -> None:
        super().__init__(
            [p for part in parts for p in (part.parts if isinstance(part, type(self)) else [part])]
        )

    def _text(self, labels: Sequence[str]) -> str:
        return listing([f"({part._text(labels)})" for part in self.parts], f" {self.word} ")


class Intersection(Junction):
    """The states in every part."""

    sign, word = "&", "and"

    def _contains(self, points: Array) -> Mask:
        return np.asarray(self._sides(points, inside=True).all(axis=0))

    def _excludes(self, points: Array) -> Mask:
        return np.asarray(self._sides(points, inside=False).any(axis=0))

    def _compile(self, quantities: Quantities) -> Condition:
        return All(tuple(part._compile(quantities) for part in self.parts))


class Union(Junction):
    """The states in some part."""

    sign, word = "|", "or"

    def _contains(self, points: Array) -> Mask:
        return np.asarray(self._sides(points, inside=True).any(axis=0))

    def _excludes(self, points: Array) -> Mask:
        return np.asarray(self._sides(points, inside=False).all(axis=0))

    def _compile(self, quantities: Quantities) -> Condition:
        return Not(All(tuple(Not(part._compile(quantities)) for part in self.parts)))


class Complement(Combination):
    """The states outside its one part. A boundary that belongs to the part does not belong to this."""

    sign = "~"

    def __repr__(self) -> str:
        return f"~{self.parts[0]!r}"

    def _contains(self, points: Array) -> Mask:
        return np.asarray(self._sides(points, inside=False)[0])

    def _excludes(self, points: Array) -> Mask:
        return np.asarray(self._sides(points, inside=True)[0])

    def _compile(self, quantities: Quantities) -> Condition:
        return Not(self.parts[0]._compile(quantities))

    def _text(self, labels: Sequence[str]) -> str:
        return f"not ({self.parts[0]._text(labels)})"


def compile_region(region: Region, quantities: Quantities) -> Condition:
    """The condition of being in the region. Checks that the region fits the states."""
    return region._compile(quantities)


def resolved_region(region: Region, signals: Signals) -> Region:
    """The same region for these signals, holding none of the user's code, or fit to drop it."""
    return region._resolved(signals)


def region_key(region: Region) -> Hashable:
    """Equal for two resolved regions only if they are the same set."""
    return region._key()


def region_text(region: Region, labels: Sequence[str]) -> str:
    """The region as a formula in the names of the states."""
    return region._text(labels)


def leaves(region: Region) -> list[Region]:
    """The boxes, polytopes, polygons and inequalities of which a region is made, in order."""
    if isinstance(region, Combination):
        return [leaf for part in region.parts for leaf in leaves(part)]
    return [region]


def number_text(value: float) -> str:
    """A number as the user would have typed it."""
    return f"{value + 0.0:.12g}"


def listing(parts: Sequence[str], separator: str, most: int = 12) -> str:
    """``parts`` joined, with a count in place of those past ``most``."""
    rest = [f"{len(parts) - most} more"] if len(parts) > most else []
    return separator.join([*parts[:most], *rest])
