"""The compiled closed loop."""

from __future__ import annotations

import pickle
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from fractions import Fraction
from functools import cached_property, lru_cache
from typing import Any, Literal

import numpy as np
import sympy as sp

from overtpoly._arrays import LARGE, Array, Mask
from overtpoly._errors import InputError, InputTypeError
from overtpoly._graph.expressions import compile_expressions
from overtpoly._graph.graph import Graph
from overtpoly._graph.guard import guarded
from overtpoly._graph.nodes import Affine
from overtpoly._graph.sharpness import sharpened, whole_entries, zero_entries
from overtpoly._regions.box import Box, exact_sides, floats_within
from overtpoly._regions.hull import Hull
from overtpoly._regions.monitor import Monitor
from overtpoly._regions.region import Region
from overtpoly._regions.shape import Shape

FEATURES = ("jumps", "observation_noise", "initial_region")
"""The kinds of system that a strategy or an encoder must say that it allows for."""

SHORT_FRACTION = 2.0**20
"""A period that is a multiple of one over this is no rounding of another number, and ``1 + dt`` is exact."""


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
    """Where runs start, or a box round that. See :attr:`initial_region`."""
    disturbance: Box
    """Where the disturbance lies; the origin alone for a system without one."""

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
    def initial_region(self) -> Region | None:
        """Where runs start, if that is no box."""
        return self.initial_set.shape.region if isinstance(self.initial_set, Hull) else None

    @property
    def time(self) -> Array:
        """The sampling instants, ``(horizon + 1,)``."""
        return self.dt * np.arange(self.horizon + 1.0)


@dataclass(frozen=True, eq=False, repr=False)
class CompiledLoop(ClosedLoop):
    """The loop with its graphs. Every loop is one, but only the other packages may rely on these members.

    Each side of the observation's noise that has width is a further state, after the declared ones. It starts
    anywhere in that side, and at the end of each period it is replaced by its own row of the disturbance.
    """

    controller: (
        Graph  # x -> u, the observation included; then the terms of a continuous plant that jump with u
    )
    plant: Graph  # (x, u) -> the derivative, or the update of a map
    monitor: Monitor
    symbols: tuple[Any, ...]  # SymPy symbols of (x, u)
    expressions: tuple[Any, ...]  # plant in SymPy, for work that is done once before the step loop
    endless: bool = (
        False  # whether runs go on for ever; ``horizon`` is then the last step that a clause names
    )
    observation_noise: Box | None = None
    enclose: Callable[[Any], Any] | None = field(default=None)  # the user's hook; it stays in this process

    def __post_init__(self) -> None:
        for name in ("initial_set", "disturbance"):  # a strategy may have replaced them
            if not isinstance(box := getattr(self, name), Box):
                raise InputTypeError(f"The {name} of a loop must be a Box, not {box!r:.60}.")
            if len(box.lower) != self.nstates:
                raise InputError(
                    f"The {name} of this loop needs a side for each of {', '.join(self.state_labels):.200}; "
                    f"it has {len(box.lower)}."
                )
        if self.jumps:
            whole = self.discrete
            object.__setattr__(self, "controller", sharpened(self.controller, whole))
            object.__setattr__(self, "plant", sharpened(self.plant, self._with_controls(whole)))

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpacked, (self._packed,)

    @cached_property
    def ndeclared(self) -> int:
        """The number of states that the user declared."""
        return self.nstates - int(noisy_sides(self.observation_noise).sum())

    @cached_property
    def noise(self) -> Mask:
        """The states that are the observation's noise."""
        return np.arange(self.nstates) >= self.ndeclared

    @cached_property
    def gain(self) -> Array:
        """``(n, 1)``. In discrete time the next state is ``step(x, u) + gain * w``."""
        return np.where(self.noise | (self.integration == "map"), 1.0, self.dt)[:, None]

    @property
    def large(self) -> bool:
        """Whether it has so many states that only one cell is followed, and nothing is kept to steer by."""
        return self.nstates > LARGE

    @property
    def jumps(self) -> bool:
        """Whether the controller or the plant is discontinuous."""
        return self.controller.jumps or self.plant.jumps

    @cached_property
    def discrete(self) -> Mask:
        """The states that are whole numbers at every step of every run from the initial set."""
        start, noise, step = self.initial_set, self.disturbance, self._unmarked_step()
        whole = (start.lower == start.upper) & (start.lower == np.floor(start.lower))
        whole &= (noise.lower == 0) & (noise.upper == 0) & (self.integration != "continuous")
        while True:  # by induction on the steps
            kept = whole & whole_entries(step, self._with_controls(whole))[step.outputs]
            if np.array_equal(kept, whole):
                return whole
            whole = kept

    def _with_controls(self, whole: Mask) -> Mask:
        """Which of ``(x, u)`` are whole, if these states are."""
        return np.concatenate([whole, whole_entries(self.controller, whole)[self.controller.outputs]])

    @cached_property
    def starts(self) -> Box:
        """The floats in the initial box, whose own corners round outward. See :meth:`admitted`.

        A side that holds no float, such as a third alone, has the nearest one. See :meth:`around`.
        """
        return floats_within(self.initial_set)[0]

    @cached_property
    def pushes(self) -> Box:
        """The same for the disturbance. See :attr:`replayed`."""
        return floats_within(self.disturbance)[0]

    @property
    def shape(self) -> Shape | None:
        """The initial set, if it is no box."""
        return self.initial_set.shape if isinstance(self.initial_set, Hull) else None

    def admitted(self, start: Array) -> Array:
        """For each point ``(n, runs)``, the nearest or a nearby one from which a simulated run may start."""
        start = np.clip(start, self.starts.lower[:, None], self.starts.upper[:, None])
        return self.initial_set.admitted(start) if isinstance(self.initial_set, Hull) else start

    def is_start(self, start: Array) -> Mask:
        """Which :meth:`admitted` points are proved to be starts. Next to a flat set, some are not."""
        box = self.initial_set
        return box.holds(start) if isinstance(box, Hull) else np.ones(start.shape[1], dtype=bool)

    def window(self, box: Box, steps: int, *, first: int = 0) -> CompiledLoop:
        """The loop from those states in a box that its runs may have at the step ``first``."""
        if first == 0 and isinstance(self.initial_set, Hull):
            box = self.initial_set.resized(box)
        return replace(self, initial_set=box, horizon=steps)

    def around(self, start: Array) -> tuple[Array, Array]:
        """Bounds that hold a true initial state, for each :meth:`admitted` ``start``, ``(n, runs)``."""
        box, empty = self.initial_set, floats_within(self.initial_set)[1][:, None] | ~self.is_start(start)
        return np.where(empty, box.lower[:, None], start), np.where(empty, box.upper[:, None], start)

    @cached_property
    def replayed(self) -> CompiledLoop:
        """The loop whose runs under disturbances within ``pushes`` are true runs of this one.

        Where the disturbance's side holds no float, what the nearest float lacks is added to the plant.
        """
        nearest, empty = floats_within(self.disturbance)
        if not empty.any():
            return self
        rates = list(self.expressions)
        for row in np.flatnonzero(empty):
            lack = Fraction(exact_sides(self.disturbance)[0][row]) - Fraction(nearest.lower[row])
            rates[row] = sp.Add(rates[row], sp.Rational(lack), evaluate=False)
        plant = compile_expressions(rates, self.symbols, "the plant")
        return replace(self, plant=plant, expressions=tuple(rates), disturbance=nearest)

    @cached_property
    def _packed(self) -> bytes:
        return pickle.dumps([getattr(self, f.name) for f in fields(self) if f.name != "enclose"])

    @cached_property
    def features(self) -> Graph:
        """``x`` to the monitor's quantities other than the states."""
        graph = self.monitor.graph
        return Graph(graph.ninputs, graph.nodes, graph.outputs[self.nstates :])

    @cached_property
    def step(self) -> Graph:
        """``(x, u)`` to the next state without the disturbance. Its tape starts with that of ``plant``."""
        step = self._unmarked_step()
        return sharpened(step, self._with_controls(self.discrete)) if self.jumps else step

    def _unmarked_step(self) -> Graph:
        plant, n = self.plant, self.nstates
        if self.integration == "map":
            return plant
        sources, position = np.unique(np.concatenate([np.arange(n), plant.outputs]), return_inverse=True)
        weight = np.zeros((n, len(sources)))
        weight[np.arange(n), position[:n]] = ~self.noise
        weight[np.arange(n), position[n:]] += self.dt  # 1 + dt rounds once, with no cancellation
        ratios = None
        if self.jumps:
            ratios = np.c_[weight, np.zeros(n), np.ones(n)]
            if (self.dt * SHORT_FRACTION) % 1 or self.dt > SHORT_FRACTION:
                ratios[:, -2:] = np.nan
            still = np.flatnonzero(zero_entries(plant)[plant.outputs])
            ratios[still, position[n:][still]], ratios[still, -2:] = 0.0, (0.0, 1.0)
        euler = Affine(plant.size, sources, weight, np.zeros(n), ratios=ratios)
        return Graph(plant.ninputs, (*plant.nodes, euler), np.arange(plant.size, plant.size + n))


def noisy_sides(noise: Box | None) -> Mask:
    """The sides of an observation's noise that have width."""
    return np.zeros(0, dtype=bool) if noise is None else np.less(*np.array(exact_sides(noise), dtype=object))


def compiled(loop: ClosedLoop) -> CompiledLoop:
    """A loop that has come through the public interface, with its graphs in view."""
    if not isinstance(loop, CompiledLoop):
        raise InputTypeError(f"loop must be the loop of a system, as in system.loop, not {loop!r:.80}.")
    return loop


@lru_cache(maxsize=4)
def _unpacked(packed: bytes) -> CompiledLoop:
    """A worker is sent the loop with every task. Getting the same object keeps what it derived from it."""
    with guarded():  # SymPy builds the expressions again, and would walk their shared parts along every path
        return CompiledLoop(*pickle.loads(packed))
