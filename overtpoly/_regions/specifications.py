"""Properties of runs."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from copy import copy
from typing import ClassVar, Literal, NoReturn, TypeAlias

import numpy as np

from overtpoly._checks import whole_number
from overtpoly._errors import InputError, InputTypeError
from overtpoly._regions.numbers import is_infinite, nearly_whole
from overtpoly._regions.region import Region, Signals

Kind: TypeAlias = Literal["always", "never", "eventually", "settles"]


class Specification:
    """A property of every run: requirements such as :class:`Always` and :class:`Never`, joined by ``&``."""

    def __init__(self, parts: Sequence[Requirement]) -> None:
        self._parts = tuple(parts)

    def __and__(self, other: Specification) -> Specification:
        if not isinstance(other, Specification):
            raise InputTypeError(f"& joins Always, Never, Eventually and Settles; wrap {other!r:.60} in one.")
        return Specification(self._parts + other._parts)

    def __or__(self, other: object) -> NoReturn:
        raise InputTypeError(
            "Specifications can be joined by & only. For a choice of regions, write Always(first | second)."
        )

    def __bool__(self) -> NoReturn:
        raise InputTypeError("Join specifications with &, not `and` or `or`, which would drop one of them.")

    def __repr__(self) -> str:
        return " & ".join(map(repr, self._parts))


class Requirement(Specification):
    """One region, over one range of steps."""

    _kind: ClassVar[Kind]

    def __init__(self, region: Region, steps: tuple[int, int | None] | None = None) -> None:
        name = type(self).__name__
        if not isinstance(region, Region):
            raise InputTypeError(f"{name} takes a Box, Polytope, Polygon or Inequality, not {region!r:.60}.")
        if steps is not None:
            if not isinstance(steps, tuple | list | np.ndarray) or len(steps) != 2:
                raise InputTypeError(
                    f"{name} steps must be (first, last), both included, not {steps!r}. One step k is (k, k)."
                )
            first = whole_number(nearly_whole(steps[0]), f"The first of {name}'s steps")
            last = None
            if not (steps[1] is None or is_infinite(steps[1])):
                last = whole_number(nearly_whole(steps[1]), f"The last of {name}'s steps")
            if last is not None and last < first:
                raise InputError(f"{name} steps ({first}, {last}) are inverted; give (first, last).")
            steps = first, last
        super().__init__([self])
        self._region, self._steps = region, steps

    @property
    def region(self) -> Region:
        """The set of states."""
        return self._region

    @property
    def steps(self) -> tuple[int, int | None] | None:
        """``(first, last)``, both included, or ``None`` for all. A ``last`` of ``None`` is the horizon."""
        return self._steps

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.region!r}{f', steps={self.steps}' if self.steps else ''})"


class Always(Requirement):
    """Every run is in ``region`` at each of ``steps``, and in continuous time between them too."""

    _kind = "always"


class Never(Requirement):
    """No run is in ``region``, or touches it, at any of ``steps``, nor in continuous time between them."""

    _kind = "never"


class Eventually(Requirement):
    """Every run is in ``region`` at one of ``steps`` at least. Each run may have its own."""

    _kind = "eventually"


class Settles(Requirement):
    """Every run is in ``region`` from some step on, for good. With a finite horizon: at its last step."""

    _kind = "settles"

    def __init__(self, region: Region) -> None:
        super().__init__(region)


def requirements_of(specification: Specification) -> tuple[Requirement, ...]:
    """The requirements that ``&`` has joined."""
    return specification._parts


def kind_of(requirement: Requirement) -> Kind:
    """What the requirement asks of its region."""
    return requirement._kind


def steps_of(requirement: Requirement, horizon: int) -> tuple[int, int]:
    """The first and the last step that the requirement is about, within a finite horizon."""
    first, last = (horizon, None) if isinstance(requirement, Settles) else requirement.steps or (0, None)
    if max(first, last or 0) > horizon:
        raise InputError(
            f"{type(requirement).__name__} has steps={requirement.steps}, beyond the horizon of {horizon}. "
            "Lengthen the horizon or change the steps; they count control periods, not seconds."
        )
    return first, horizon if last is None else last


def last_step_named(specification: Specification) -> int:
    """The largest number in any requirement's ``steps``, or 0."""
    return max((step or 0 for part in specification._parts for step in part.steps or ()), default=0)


def resolved(specification: Specification, labels: Sequence[str] | Signals) -> Specification:
    """The same property for these states or signals, holding none of the user's code, or fit to drop it."""
    signals = labels if isinstance(labels, Signals) else Signals(tuple(labels))
    parts = [copy(part) for part in specification._parts]
    for part in parts:
        part._region, part._parts = part.region._resolved(signals), (part,)
    return Specification(parts)


def specification_key(specification: Specification) -> Hashable:
    """Equal for two resolved specifications only if they are the same property."""
    return tuple((part._kind, part.steps, part.region._key()) for part in specification._parts)
