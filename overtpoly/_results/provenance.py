"""What a result is about and how it was found, in words, from its ``provenance``."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, TypeAlias

from overtpoly._results.statistics import Statistics

Provenance: TypeAlias = Mapping[str, Any]


def subject(provenance: Provenance) -> str:
    """The name of the system."""
    return str(provenance.get("system", "the system"))


def definition(provenance: Provenance) -> Mapping[str, Any]:
    """The system in plain values, or nothing for a result that was made by hand."""
    found = provenance.get("definition")
    return found if isinstance(found, Mapping) else {}


def is_endless(provenance: Provenance) -> bool:
    """Whether the horizon is infinite, which JSON writes as null."""
    return definition(provenance).get("horizon", 0) in (None, math.inf)


def model_text(provenance: Provenance, dt: float | None) -> str:
    """Which model of the plant was analysed."""
    period = "" if dt is None else f" of {dt:g}"
    models = {
        "euler": f"Euler steps{period} (a discrete-time model of the plant)",
        "continuous": f"the continuous plant, with the control held over each period{period}",
        "map": "a discrete-time map",
    }
    return models.get(str(provenance.get("integration")), "")


def effort(provenance: Provenance, statistics: Statistics) -> list[tuple[str, str]]:
    """The strategy, the work and the limits that were hit."""
    return [
        ("strategy", str(provenance.get("strategy") or "")),
        ("work", str(statistics)),
        *(("limit hit", limit) for limit in statistics.limits),
    ]
