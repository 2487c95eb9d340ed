"""Which states must return for an induction to close."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from overtpoly._arrays import Array, Indices, Mask
from overtpoly._graph.nodes import Affine
from overtpoly._loop.closed_loop import CompiledLoop
from overtpoly._regions.monitor import Clause


@dataclass(frozen=True)
class Roles:
    """Masks over the states. Each is ignored, constant, noise or moving."""

    ignored: Mask  # neither the clauses nor the other states depend on it, as on a clock
    constant: Mask  # every run keeps its first value, exactly
    discrete: Mask  # those of the moving states that are always whole numbers
    noise: Mask  # on the observation: always within its initial range, all of which every trap must take in

    @classmethod
    def of(cls, loop: CompiledLoop, clauses: Sequence[Clause]) -> Roles:
        read, noise = _read(loop, clauses), loop.disturbance
        if loop.integration == "map":
            still = [new == old for new, old in zip(loop.expressions, loop.symbols, strict=False)]
        else:
            still = [rate.is_zero is True for rate in loop.expressions]
        constant = read & np.array(still, dtype=bool) & (noise.lower == 0) & (noise.upper == 0)
        return cls(~read, constant, read & ~constant & loop.discrete, read & loop.noise)

    @property
    def confined(self) -> Mask:
        """The states that need not be shown to return."""
        return self.constant | self.noise

    @property
    def moving(self) -> Mask:
        return ~(self.ignored | self.confined)

    @property
    def smooth(self) -> Indices:
        """The moving states that are not discrete."""
        return np.flatnonzero(self.moving & ~self.discrete)

    def kept(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Bounds, for all time, on runs that start in a box: those of its constants and its noise."""
        return np.where(self.confined, lower, -np.inf), np.where(self.confined, upper, np.inf)


def _read(loop: CompiledLoop, clauses: Sequence[Clause]) -> Mask:
    """The states on which the clauses depend at any later time, or which could bring a run to an end.

    A run ends where a function leaves its domain or, in continuous time, where it escapes, which takes a
    nonlinear term. So a proof that starts any other state from one value holds for all its values.
    """
    n, plant, monitor, controller = loop.nstates, loop.plant, loop.monitor.graph, loop.controller
    rows = [row for clause in clauses for row in clause.rows]
    read = monitor.needs(monitor.outputs[rows])[:n] | controller.needs(controller.outputs)[:n]
    risky = plant.partial_nodes
    if loop.integration == "continuous":
        risky = tuple(node for node in plant.nodes if not isinstance(node, Affine))
    for graph, nodes in ((plant, risky), (controller, controller.partial_nodes)):
        for node in nodes:
            read |= graph.needs(node.sources)[:n]
    while True:
        more = read | plant.needs(plant.outputs[read])[:n]
        for row in np.flatnonzero(read):  # a factor too small for a float is no weight, but it counts
            more |= [symbol in loop.expressions[row].free_symbols for symbol in loop.symbols[:n]]
        if np.array_equal(more, read):
            return read
        read = more
