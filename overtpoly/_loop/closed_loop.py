"""The compiled closed loop."""

from __future__ import annotations

import pickle
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from functools import cached_property, lru_cache
from typing import Any, Literal

import numpy as np

from overtpoly._arrays import Array
from overtpoly._graph.graph import Affine, Graph
from overtpoly._regions.box import Box
from overtpoly._regions.monitor import Monitor


@dataclass(frozen=True, eq=False, repr=False)
class ClosedLoop:
    """A system compiled for analysis: what a :class:`Reachability` strategy is given.

    It holds no user code that a worker would need, so it can be sent to other processes.
    """

    state_labels: tuple[str, ...]
    """The names of the states."""
    input_labels: tuple[str, ...]
    """The names of the control inputs."""
    integration: Literal["euler", "continuous", "map"]
    """How a step is taken; ``"map"`` is for a system that writes ``update``."""
    dt: float
    """The control period."""
    horizon: int
    """The number of steps."""
    initial_set: Box
    """Where runs start."""
    disturbance: Box
    """Where the disturbance lies; the origin alone for a system without one."""
    _controller: Graph  # x -> u, the observation included
    _plant: Graph  # (x, u) -> the derivative, or the update of a map
    _monitor: Monitor
    _symbols: tuple[Any, ...]  # SymPy symbols of (x, u)
    _expressions: tuple[Any, ...]  # _plant in SymPy, for work that is done once before the step loop
    _enclose: Callable[[Any], Any] | None = field(default=None)  # the user's hook; it stays in this process

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpacked, (self._packed,)

    def __repr__(self) -> str:
        return f"<ClosedLoop: nstates={self.nstates}, ninputs={self.ninputs}, horizon={self.horizon}>"

    @property
    def nstates(self) -> int:
        """The number of states."""
        return len(self.state_labels)

    @property
    def ninputs(self) -> int:
        """The number of control inputs."""
        return len(self.input_labels)

    @property
    def time(self) -> Array:
        """The sampling instants, ``(horizon + 1,)``."""
        return self.dt * np.arange(self.horizon + 1.0)

    @property
    def _gain(self) -> float:
        """In discrete time the next state is ``_step(x, u) + _gain * w``."""
        return 1.0 if self.integration == "map" else self.dt

    @cached_property
    def _packed(self) -> bytes:
        return pickle.dumps([getattr(self, f.name) for f in fields(self) if f.name != "_enclose"])

    @cached_property
    def _features(self) -> Graph:
        """``x`` to the monitor's quantities other than the states."""
        graph = self._monitor.graph
        return Graph(graph.ninputs, graph.nodes, graph.outputs[self.nstates :])

    @cached_property
    def _step(self) -> Graph:
        """``(x, u)`` to the next state without the disturbance. Its tape starts with that of ``_plant``."""
        plant, n = self._plant, self.nstates
        if self.integration == "map":
            return plant
        sources, position = np.unique(np.concatenate([np.arange(n), plant.outputs]), return_inverse=True)
        weight = np.zeros((n, len(sources)))
        weight[np.arange(n), position[:n]] = 1.0
        weight[np.arange(n), position[n:]] += self.dt  # 1 + dt rounds once, with no cancellation
        euler = Affine(plant.size, sources, weight, np.zeros(n))
        return Graph(plant.ninputs, (*plant.nodes, euler), np.arange(plant.size, plant.size + n))


@lru_cache(maxsize=4)
def _unpacked(packed: bytes) -> ClosedLoop:
    """A worker is sent the loop with every task. Getting the same object keeps what it derived from it."""
    return ClosedLoop(*pickle.loads(packed))
