"""What steers a search: how a period's end depends on its start, and where its errors came from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from overtpoly._arrays import LARGE, Array, Indices, Mask
from overtpoly._kernel.loader import KERNEL
from overtpoly._sets.linear import Linearization


@dataclass(frozen=True)
class Influence:
    """For each cell, to first order. No bound rests on it."""

    transition: Array  # (cells, coordinates, states): the slopes in the first state of the period
    blame: Array  # (cells, coordinates, axes + 1): the error that each axis causes, and then all of it

    @classmethod
    def at_start(cls, cells: int, n: int, axes: int) -> Influence:
        if n > LARGE:
            return _Unknown(np.zeros((cells, 0, 0)), np.zeros((cells, 1, 1)))
        return cls(np.eye(n)[None].repeat(cells, axis=0), np.zeros((cells, n, axes + 1)))

    @classmethod
    def joined(cls, parts: Sequence[Influence]) -> Influence:
        return cls(np.concatenate([p.transition for p in parts]), np.concatenate([p.blame for p in parts]))

    def select(self, cells: Mask | Indices) -> Influence:
        return type(self)(self.transition[cells], self.blame[cells])

    def mapped(self, line: Linearization, start: int, size: int) -> Influence:
        """Follow ``Zonotopes.mapped``."""
        if KERNEL.native:
            old = np.ascontiguousarray(self.transition), np.ascontiguousarray(self.blame)
            transition, blame = (np.empty((len(part), size, part.shape[2])) for part in old)
            KERNEL.native.influence(start, *old, line.jacobian, line.blame, line.error, transition, blame)
            return Influence(transition, blame)

        def spliced(old: Array, new: Array) -> Array:
            rest = old[:, start + new.shape[1] : size]
            return new if new.shape[1] == size else np.concatenate([old[:, :start], new, rest], axis=1)

        blame = np.abs(line.jacobian) @ self.blame
        blame[:, :, :-1] += line.blame
        blame[:, :, -1] += line.error.T
        return Influence(
            spliced(self.transition, line.jacobian @ self.transition), spliced(self.blame, blame)
        )


class _Unknown(Influence):
    """For a large loop, whose slopes would cost more than its bounds."""

    def mapped(self, line: Linearization, start: int, size: int) -> Influence:
        return self
