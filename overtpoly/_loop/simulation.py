"""Running a closed loop on numbers."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from itertools import product
from weakref import WeakKeyDictionary

import numpy as np

from overtpoly._arrays import Array, Indices
from overtpoly._graph.intervals import domain_fault
from overtpoly._loop.closed_loop import CompiledLoop
from overtpoly._loop.integration import integrate

_MOST_CORNERS = 64
_SAMPLES: WeakKeyDictionary[CompiledLoop, Runs] = WeakKeyDictionary()


@dataclass(frozen=True)
class Runs:
    """A batch of runs. A run is NaN from where it is undefined or overflows."""

    path: Array  # (n, runs, horizon * density + 1)
    inputs: Array  # (m, runs, horizon)
    disturbances: Array  # (n, runs, horizon)
    density: int  # points in each period: 1 in discrete time

    @property
    def states(self) -> Array:
        """``(n, runs, horizon + 1)``, at the sampling instants."""
        return self.path[:, :, :: self.density]

    def select(self, runs: Indices | slice) -> Runs:
        return Runs(self.path[:, runs], self.inputs[:, runs], self.disturbances[:, runs], self.density)


def simulate(loop: CompiledLoop, start: Array, disturbances: Array, density: int = 1) -> Runs:
    """Run from ``start``, ``(n, runs)``, for as many steps as ``disturbances``, ``(n, runs, steps)``, has."""
    steps, continuous = disturbances.shape[2], loop.integration == "continuous"
    density = density if continuous else 1
    path = np.empty((steps * density + 1, *start.shape))
    inputs = np.empty((steps, loop.ninputs, start.shape[1]))
    path[0] = x = start
    with np.errstate(all="ignore"):
        for t in range(steps):
            inputs[t] = u = loop.controller.evaluate(x)
            period = path[t * density + 1 : (t + 1) * density + 1]
            if continuous:
                period[...] = integrate(partial(_rate, loop, u, disturbances[:, :, t]), x, loop.dt, density)
            else:
                period[0] = loop.step.evaluate(np.concatenate([x, u])) + loop.gain * disturbances[:, :, t]
            x = period[-1]
            x[:, ~np.isfinite(x).all(axis=0)] = np.nan
    return Runs(path.transpose(1, 2, 0), inputs.transpose(1, 2, 0), disturbances, density)


def samples_of(loop: CompiledLoop) -> Runs:
    """The few runs that every analysis of a loop starts from. They are simulated once."""
    if (runs := _SAMPLES.get(loop)) is None:
        runs = _SAMPLES[loop] = sample(loop, 24)
    return runs


def sample(loop: CompiledLoop, count: int) -> Runs:
    """Runs from the centre, then ``count`` random states, then corners; under extreme disturbances."""
    random, box, noise = np.random.default_rng(0), loop.initial_set, loop.disturbance
    n, wide = loop.nstates, box.upper > box.lower
    if 2 ** int(wide.sum()) <= _MOST_CORNERS:
        corners = np.array(list(product(*([False, True] if side else [False] for side in wide))))
    else:
        corners = np.vstack(
            [np.zeros(n, bool), np.ones(n, bool), random.random((_MOST_CORNERS - 2, n)) < 0.5]
        )
    inside = box.lower + np.vstack([np.full(n, 0.5), random.random((count, n))]) * (box.upper - box.lower)
    start = np.vstack([np.minimum(inside, box.upper), np.where(corners, box.upper, box.lower)]).T

    # Disturbances sit at a corner and jump to another: rarely in some runs, at every step in others.
    runs = start.shape[1]
    jumps = random.random((n, runs, loop.horizon)) < 0.5 * random.random((runs, 1)) ** 3
    high = (np.cumsum(jumps, axis=2) + random.integers(2, size=(n, runs, 1))) % 2 == 1
    high[:, -1], high[:, -2] = True, False
    disturbances = np.where(high, noise.upper[:, None, None], noise.lower[:, None, None])
    return simulate(loop, start, disturbances, density=8)


def quantities(loop: CompiledLoop, states: Array) -> Array:
    """The monitor's quantities ``(quantities, ...)`` of states ``(n, ...)``."""
    if not loop.features.noutputs:
        return states
    values = loop.monitor.graph.evaluate(states.reshape(loop.nstates, -1))
    return values.reshape(len(values), *states.shape[1:])


def find_fault(loop: CompiledLoop, runs: Runs, steps: int) -> str | None:
    """Say where real runs take a function out of its domain, within the first ``steps``.

    The runs start in one box, so if two of them pass a pole on either side at one step, another hits it.
    """
    if not (loop.controller.restricted or loop.plant.restricted):
        return None
    for t in range(steps):
        x = runs.path[:, :, t * runs.density : (t + 1) * runs.density]
        u = np.repeat(runs.inputs[:, :, t, None], runs.density, axis=2)
        both = np.concatenate([x, u]).reshape(loop.plant.ninputs, -1)
        for graph, values in ((loop.controller, x[:, :, 0]), (loop.plant, both)):
            if graph.restricted:
                tape = graph.trace(values)
                if message := domain_fault(graph, np.fmin.reduce(tape, axis=1), np.fmax.reduce(tape, axis=1)):
                    return f"{message} at step {t}"
    return None


def _rate(loop: CompiledLoop, u: Array, w: Array, x: Array) -> Array:
    return loop.plant.evaluate(np.concatenate([x, u])) + w
