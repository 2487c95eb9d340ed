"""Boxes that partition the initial set, and their bisection."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from overtpoly._arrays import Array, Indices, Mask


@dataclass(frozen=True)
class Cells:
    """Boxes ``(n, cells)``, with what to do to each when it is refined."""

    lower: Array
    upper: Array
    level: Indices  # of effort, as a sweep takes it
    merit: Array  # (n, cells): the gain from halving each side; all zero to raise the level instead

    def __len__(self) -> int:
        return len(self.level)

    def __getitem__(self, which: Mask | Indices | slice) -> Cells:
        return Cells(self.lower[:, which], self.upper[:, which], self.level[which], self.merit[:, which])

    @classmethod
    def joined(cls, parts: Sequence[Cells]) -> Cells:
        fields = zip(*((p.lower, p.upper, p.level, p.merit) for p in parts), strict=True)
        return cls(*(np.concatenate(field, axis=-1) for field in fields))

    def refined(self, bisections: int) -> Cells:
        """Cells that cover these. Halves share their middle face, so nothing falls between them."""
        splitting = self.merit.any(axis=0)
        cells, deeper = self[splitting], self[~splitting]
        for _ in range(bisections):
            cells = cells._bisected()
        return Cells.joined([cells, Cells(deeper.lower, deeper.upper, deeper.level + 1, deeper.merit)])

    def _bisected(self) -> Cells:
        side, each = np.argmax(self.merit, axis=0), np.arange(len(self))
        low, high = self.lower[side, each], self.upper[side, each]
        cut = np.clip(0.5 * low + 0.5 * high, low, high)
        lower, upper, merit = (np.repeat(a, 2, axis=1) for a in (self.lower, self.upper, self.merit))
        upper[side, 2 * each] = lower[side, 2 * each + 1] = cut
        merit[np.repeat(side, 2), np.arange(2 * len(self))] /= 2
        return Cells(lower, upper, np.repeat(self.level, 2), merit)
