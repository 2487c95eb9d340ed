"""What an analysis did."""

from __future__ import annotations

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from overtpoly._results.display import counted


@dataclass(frozen=True, eq=False, kw_only=True)
class Statistics:
    """What proved each bound of a :class:`Tube`, the work that it took, and the limits that were hit."""

    proved_by: NDArray[np.str_] | None = field(default=None, repr=False)
    """For the lower and the upper bounds, ``(2, nstates, horizon + 1)``: ``"initial"``, ``"relaxation"``,
    ``"milp"``, ``"interval"``, or ``"none"`` for a bound that was not found."""
    cells: int = 0
    """The number of cells that were bounded."""
    solves: int = 0
    """The number of MILP solves."""
    binaries: int = 0
    """The number of binary variables in the MILPs."""
    unstable_relus: int = 0
    """The number of ReLUs in the MILPs whose sign was not known beforehand."""
    nodes: int = 0
    """The number of the solver's branch-and-bound nodes."""
    seconds: float = 0.0
    """The time on the clock."""
    kernel: str = "numpy"
    """What did the arithmetic: ``"numpy"``, or the compiled kernel with ``"avx512"``, ``"avx2"`` or
    ``"portable"`` vectors. With an executor, it is what the calling process has."""
    limits: tuple[str, ...] = ()
    """A sentence for each limit that was hit. The bounds are sound all the same, but looser."""

    def __post_init__(self) -> None:
        limits: Any = self.limits
        object.__setattr__(self, "limits", (limits,) if isinstance(limits, str) else tuple(limits))

    def __str__(self) -> str:
        counts = {
            "cell": self.cells,
            "MILP solve": self.solves,
            "binary variable": self.binaries,
            "unstable ReLU": self.unstable_relus,
            "solver node": self.nodes,
        }
        parts = [counted(count, noun) for noun, count in counts.items() if count]
        return ", ".join([*parts, f"{self.seconds:.2f} s"])


def statistics_record(statistics: Statistics) -> dict[str, Any]:
    """The attributes, for a file."""
    record = {entry.name: getattr(statistics, entry.name) for entry in fields(statistics)}
    if statistics.proved_by is not None:
        record["proved_by"] = np.asarray(statistics.proved_by).astype(str)
    return record
