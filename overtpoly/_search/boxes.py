"""Boxes that partition the initial set, and their bisection."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from overtpoly._arrays import Array, Indices, Mask
from overtpoly._regions.shape import Shape


@dataclass(frozen=True)
class Boxes:
    """Boxes ``(n, boxes)``, with what to do to each when it is refined."""

    lower: Array
    upper: Array
    level: Indices  # of effort, as a sweep takes it
    until: Indices  # the last step that they stand for; a larger cell's bounds serve for the later ones
    merit: Array  # (n, boxes): the gain from halving each side; all zero to raise the level instead

    def __len__(self) -> int:
        return len(self.level)

    def __getitem__(self, which: Mask | Indices | slice) -> Boxes:
        return Boxes(*(field[..., which] for field in vars(self).values()))

    @classmethod
    def joined(cls, parts: Sequence[Boxes]) -> Boxes:
        fields = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*(np.concatenate(field, axis=-1) for field in fields))

    def refined(self, bisections: int) -> Boxes:
        """Boxes that cover these. Halves share their middle face, so nothing falls between them."""
        splitting = np.count_nonzero(self.merit, axis=0) > 0
        cells, deeper = self[splitting], self[~splitting]
        for _ in range(bisections):
            cells = cells._bisected()
        return Boxes.joined([cells, replace(deeper, level=deeper.level + 1)])

    def meeting(self, shape: Shape, *, shave: bool) -> Boxes:
        """Those that may hold a point of the shape; with ``shave``, cut down towards it."""
        if not shave:
            return self[~shape.sides(self.lower, self.upper)[1]]
        lower, upper, met = shape.shaved(self.lower, self.upper)
        return replace(self, lower=lower, upper=upper)[met]

    def _bisected(self) -> Boxes:
        side, each = np.argmax(self.merit, axis=0), np.arange(len(self))
        low, high = self.lower[side, each], self.upper[side, each]
        cut = np.clip(0.5 * low + 0.5 * high, low, high)
        halves = Boxes(*(np.repeat(field, 2, axis=-1) for field in vars(self).values()))
        halves.upper[side, 2 * each] = halves.lower[side, 2 * each + 1] = cut
        halves.merit[np.repeat(side, 2), np.arange(len(halves))] /= 2
        return halves
