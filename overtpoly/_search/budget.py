"""How much refinement is allowed, and how much has been done."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass

from overtpoly._checks import real_number, whole_number

MAX_CELLS = 10**8


@dataclass
class Budget:
    """Work is counted in tape entries relaxed, so results repeat. A user's limits replace its default."""

    default_work: float
    max_cells: int | None = None
    time_limit: float | None = None
    deadline: float | None = None  # as time.time() counts, which all processes share
    most_work: float = math.inf
    work: float = 0.0
    cells: int = 0

    @classmethod
    def starting_now(
        cls,
        work: float,
        max_cells: int | None = None,
        time_limit: float | None = None,
        deadline: float | None = None,
    ) -> Budget:
        """A checked budget. It also ends at ``deadline``, if that is sooner than its own."""
        if max_cells is not None:
            max_cells = whole_number(max_cells, "max_cells", least=1, most=MAX_CELLS)
        if time_limit is not None:
            time_limit = real_number(time_limit, "time_limit", positive=True)
            deadline = min(time.time() + time_limit, deadline or math.inf)
        return cls(work, max_cells, time_limit, deadline, math.inf if max_cells or time_limit else work)

    def share(self, work: float) -> Budget:
        """A budget of its own for a part of the analysis, on the same clock."""
        return Budget(work, None, self.time_limit, self.deadline, work)

    def spend(self, work: float, cells: int) -> None:
        self.work, self.cells = self.work + work, self.cells + cells

    def room(self, cost: float) -> int:
        """How many more cells it allows, if each costs so much work."""
        cells = (self.max_cells or MAX_CELLS) - self.cells
        return int(min(cells, (self.most_work - self.work) / cost)) if cost else cells

    @property
    def expired(self) -> bool:
        return self.deadline is not None and time.time() > self.deadline

    @property
    def seconds_left(self) -> float:
        return math.inf if self.deadline is None else max(self.deadline - time.time(), 0.0)

    def limit(self) -> str:
        """The sentence for a budget that has run out."""
        if self.expired:
            return f"the time limit{f' of {self.time_limit:g} s' if self.time_limit else ''} was reached"
        return f"the budget of {self.max_cells or self.cells:,} cells was spent (max_cells)"
