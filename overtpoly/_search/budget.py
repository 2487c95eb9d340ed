"""How much refinement is allowed."""

from __future__ import annotations

import time
from dataclasses import dataclass

from overtpoly._checks import real_number, whole_number

MAX_CELLS = 10**8


@dataclass(frozen=True)
class Budget:
    """When to stop. By default the count of cells follows from their cost and ``work``."""

    work: float  # in tape entries relaxed
    max_cells: int | None = None
    time_limit: float | None = None
    deadline: float | None = None
    given: bool = False  # whether the user's limits replace ``work``

    @classmethod
    def starting_now(cls, work: float, max_cells: int | None, time_limit: float | None) -> Budget:
        """A checked budget."""
        if max_cells is not None:
            max_cells = whole_number(max_cells, "max_cells", least=1, most=MAX_CELLS)
        if time_limit is None:
            return cls(work, max_cells, given=max_cells is not None)
        seconds = real_number(time_limit, "time_limit", positive=True)
        return cls(work, max_cells, seconds, time.time() + seconds, given=True)

    @property
    def expired(self) -> bool:
        return self.deadline is not None and time.time() > self.deadline
