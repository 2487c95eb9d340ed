"""What a solver is given, and what it gives back."""

from __future__ import annotations

import math
from dataclasses import dataclass

from scipy import sparse

from overtpoly._arrays import Array, Mask


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """Maximise ``objective @ v`` subject to ``lower <= matrix @ v <= upper`` and ``0 <= v <= 1``.

    The problem is feasible and well scaled. Its last five fields are hints, which a solver may ignore.
    """

    objective: Array
    """One coefficient for each column. Their magnitudes add up to about 1."""
    matrix: sparse.csr_array
    """The rows. In each, the largest coefficient is about 1 and none is below 1e-7."""
    lower: Array
    """The lower side of each row, or ``-inf``."""
    upper: Array
    """The upper side of each row, or ``inf``."""
    binary: Mask
    """Which columns must be 0 or 1."""
    gap: float = 0.0
    """The solver may stop once its bound is this close to a solution."""
    target: float = -math.inf
    """The solver may stop once its bound is no larger than this."""
    max_nodes: int | None = None
    """The most branch-and-bound nodes to spend, if the strategy has a budget."""
    time_limit: float | None = None
    """The most seconds to spend, if the strategy has a time limit."""
    attained: float = -math.inf
    """Some solution is at least this good, so the solver may prune whatever is worse."""

    def __repr__(self) -> str:
        rows, columns = self.matrix.shape
        return f"<Problem: {rows} rows, {columns} columns, {self.binary.sum()} binary>"


@dataclass(frozen=True, eq=False)
class Solution:
    """What a solver proved about a :class:`Problem`."""

    bound: float
    """A proven upper bound on the objective, or ``inf``: the dual bound, never the value of a solution."""
    point: Array | None = None
    """The best solution found, if any. It is used to look for extreme runs, and never for a bound."""
    nodes: int = 0
    """The number of branch-and-bound nodes spent."""
    limit: str = ""
    """A sentence that says why the solver stopped early, if it did."""
