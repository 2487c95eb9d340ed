"""The count of the work that one analysis does."""

from __future__ import annotations

from dataclasses import dataclass, field


@dataclass
class Tally:
    """Binaries count once for each solve, and unstable units once for each model."""

    solves: int = 0
    binaries: int = 0
    unstable_relus: int = 0
    nodes: int = 0
    limits: set[str] = field(default_factory=set)
