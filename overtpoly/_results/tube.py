"""Bounds on every run."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from overtpoly._arrays import Array
from overtpoly._regions.specifications import Specification
from overtpoly._results.statistics import Statistics
from overtpoly._results.trajectory import Trajectory


@dataclass(frozen=True, eq=False, repr=False)
class Tube:
    """A box for each step."""

    time: Array
    lower: Array
    upper: Array
    _: KW_ONLY
    statistics: Statistics = field(default_factory=Statistics)
    state_labels: tuple[str, ...] = ()
    between_lower: Array | None = None
    between_upper: Array | None = None
    attained_lower: Array | None = None
    attained_upper: Array | None = None
    gap: float | None = None
    provenance: dict[str, Any] = field(default_factory=dict)
    _watched: tuple[Array, Array] | None = None
    _shapes: Array | None = None
    _runs: Trajectory | None = None
    _specification: Specification | None = None
