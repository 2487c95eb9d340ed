"""Running a closed loop on numbers."""

from __future__ import annotations

import time
from dataclasses import dataclass, replace
from itertools import product
from weakref import WeakKeyDictionary

import numpy as np

from overtpoly._arrays import Array, Indices, Mask
from overtpoly._graph.graph import Graph
from overtpoly._graph.intervals import domain_fault
from overtpoly._job import Job
from overtpoly._loop.closed_loop import CompiledLoop
from overtpoly._loop.integration import Details, Integrator
from overtpoly._loop.steppers import tableau

_MOST_CORNERS, _FEW_RUNS = 64, 4  # the second is of each kind, for a large loop
_DENSITY, _MOST_POINTS = 8, 16_000  # of a sampled run: in each period, and in all if that means fewer
_SAMPLING_SHARE, _LEAST_SAMPLING_SECONDS = 0.25, 0.1  # of the time that is left, since the bounds need some
_MOST_ENTRIES = 1_000_000  # of the tapes that are searched for a fault together
_JUST_AHEAD = 1e-6  # of a period
# Work is counted in tape entries relaxed. Beside that: a call of NumPy, and an entry that is only evaluated.
_CALL_WORK, _ENTRY_WORK = 100, 0.1
_STAGES = 16  # evaluations of the plant in an integration step
_SAMPLES: WeakKeyDictionary[CompiledLoop, Runs] = WeakKeyDictionary()


@dataclass(frozen=True)
class Runs:
    """A batch of runs. A run is NaN from where it is undefined or overflows.

    All are NaN after ``steps``, which says nothing of them: that is where the simulation was stopped.
    """

    path: Array  # (n, runs, horizon * density + 1)
    inputs: Array  # (m, runs, horizon), with any further held inputs of the loop
    disturbances: Array  # (n, runs, horizon)
    density: int  # points in each period: 1 in discrete time
    steps: int
    details: Details | None = None
    work: float = 0.0

    @property
    def states(self) -> Array:
        """``(n, runs, horizon + 1)``, at the sampling instants."""
        return self.path[:, :, :: self.density]

    @property
    def whole(self) -> bool:
        """Whether the simulation went to the end."""
        return self.steps == self.disturbances.shape[2]

    def select(self, runs: Indices | slice) -> Runs:
        """Some of the runs, each at most once."""
        details, path = self.details, self.path[:, runs]
        if details:
            place = np.full(self.path.shape[1], -1)
            place[runs] = np.arange(path.shape[1])
            kept = place[details.run] >= 0
            details = Details(place[details.run[kept]], details.position[kept], details.states[:, kept])
        inputs, disturbances = self.inputs[:, runs], self.disturbances[:, runs]
        return replace(self, path=path, inputs=inputs, disturbances=disturbances, details=details)

    def points(self) -> tuple[Array, Array]:
        """All that is known of a single run: instants in steps, and the states ``(n, instants)``."""
        path = self.reached().path[:, 0]
        position = np.arange(path.shape[1]) / self.density
        if not self.details:
            return position, path
        position, order = np.unique(np.concatenate([position, self.details.position]), return_index=True)
        reached = position <= self.steps  # a period that was not finished has details too
        return position[reached], np.concatenate([path, self.details.states], axis=1)[:, order[reached]]

    def reached(self) -> Runs:
        """The part that was simulated."""
        path, steps = self.path[:, :, : self.steps * self.density + 1], np.s_[:, :, : self.steps]
        return replace(self, path=path, inputs=self.inputs[steps], disturbances=self.disturbances[steps])


def simulate(
    loop: CompiledLoop, start: Array, disturbances: Array, density: int = 1, deadline: float | None = None
) -> Runs:
    """Run from ``start``, ``(n, runs)``, for as many steps as ``disturbances``, ``(n, runs, steps)``, has.

    It stops early at the ``deadline``.
    """
    return continued(loop, unstarted(loop, start, disturbances, density), deadline)


def unstarted(loop: CompiledLoop, start: Array, disturbances: Array, density: int) -> Runs:
    """Runs of no steps yet, for :func:`continued`."""
    steps, density = disturbances.shape[2], density if loop.integration == "continuous" else 1
    path = np.full((steps * density + 1, *start.shape), np.nan)
    inputs = np.full((steps, loop.controller.noutputs, start.shape[1]), np.nan)
    path[0] = start
    return Runs(path.transpose(1, 2, 0), inputs.transpose(1, 2, 0), disturbances, density, 0)


def continued(
    loop: CompiledLoop,
    runs: Runs,
    deadline: float | None,
    *,
    until: int | None = None,
    job: Job | None = None,
) -> Runs:
    """Simulate further, in the same arrays: to the end, the step ``until`` or the ``deadline``.

    With a ``job``, Ctrl-C stops it as the deadline does, and the job is told.
    """
    path, inputs, density = runs.path.transpose(2, 0, 1), runs.inputs.transpose(2, 0, 1), runs.density
    count, step, integrator = path.shape[2], runs.steps, None
    if loop.integration == "continuous":
        integrator = Integrator(loop.plant, loop.dt, density, count, deadline)
    try:
        with np.errstate(all="ignore"):
            while step < (len(inputs) if until is None else until):
                if deadline is not None and time.time() > deadline:
                    break
                x, w = path[step * density], runs.disturbances[:, :, step]
                u = loop.controller.evaluate(x)
                if integrator:
                    period = integrator.advance(step, x, u, w * ~loop.noise[:, None])
                    period[-1][loop.noise] = w[loop.noise]
                else:
                    period = (loop.step.evaluate(np.concatenate([x, u])) + loop.gain * w)[None]
                period[-1][:, ~np.isfinite(period[-1]).all(axis=0)] = np.nan
                path[step * density + 1 : (step + 1) * density + 1], inputs[step] = period, u
                step += 1
    except TimeoutError:
        pass
    except KeyboardInterrupt:
        if job is None:
            raise
        job.interrupted = True
    steps, details = step - runs.steps, runs.details
    calls, columns = steps, steps * count
    if integrator:
        calls, columns = _STAGES * integrator.attempts, _STAGES * integrator.steps
        details = integrator.details(details)
    work = _CALL_WORK * (steps * (len(loop.controller.nodes) + 2) + calls * (len(loop.plant.nodes) + 3))
    entries = steps * count * loop.controller.cost + columns * loop.plant.cost
    return replace(runs, steps=step, details=details, work=runs.work + work + _ENTRY_WORK * entries)


def samples_of(loop: CompiledLoop, deadline: float | None = None, job: Job | None = None) -> Runs:
    """The few runs that every analysis of a loop starts from. No step of them is simulated twice.

    They take only a share of the time before the ``deadline``. ``job`` is as for :func:`continued`.
    """
    runs = _SAMPLES.get(loop) or _drawn(loop, 24)
    if not (runs.whole or (job and job.interrupted)):
        if loop.integration == "continuous":
            tableau()  # its import would use up a short share
        if deadline is not None:
            deadline = time.time() + max(_SAMPLING_SHARE * (deadline - time.time()), _LEAST_SAMPLING_SECONDS)
        runs = continued(loop, runs, deadline, job=job)
    _SAMPLES[loop] = runs
    return runs


def sample(loop: CompiledLoop, count: int, deadline: float | None = None, whole: Mask | None = None) -> Runs:
    """Runs from the centre, then ``count`` random states, then corners; under extreme disturbances.

    The ``whole`` states start at whole numbers, as a mode must in a box that several modes reach.
    """
    runs = _drawn(loop, count)
    if whole is not None:
        low, high = loop.initial_set.lower[whole, None], loop.initial_set.upper[whole, None]
        runs.path[whole, :, 0] = np.clip(runs.path[whole, :, 0].round(), np.ceil(low), np.floor(high))
    return continued(loop, runs, deadline)


def density_for(loop: CompiledLoop, wanted: int = _DENSITY) -> int:
    """The points to keep of each period. A very long horizon gets fewer."""
    return max(1, min(wanted, wanted * _MOST_POINTS // (_DENSITY * loop.horizon or 1)))


def _drawn(loop: CompiledLoop, count: int) -> Runs:
    random, box, noise = np.random.default_rng(0), loop.starts, loop.pushes
    n, wide = loop.nstates, box.upper > box.lower
    count, most = (min(count, _FEW_RUNS), _FEW_RUNS) if loop.large else (count, _MOST_CORNERS)
    if 2 ** int(wide.sum()) <= most:
        corners = np.array(list(product(*([False, True] if side else [False] for side in wide))))
    else:
        corners = np.vstack([np.zeros(n, bool), np.ones(n, bool), random.random((most - 2, n)) < 0.5])
    inside = box.lower + np.vstack([np.full(n, 0.5), random.random((count, n))]) * (box.upper - box.lower)
    start = np.vstack([np.minimum(inside, box.upper), np.where(corners, box.upper, box.lower)]).T

    # Disturbances sit at a corner and jump to another: rarely in some runs, at every step in others.
    runs = start.shape[1]
    jumps = random.random((n, runs, loop.horizon)) < 0.5 * random.random((runs, 1)) ** 3
    high = (np.cumsum(jumps, axis=2) + random.integers(2, size=(n, runs, 1))) % 2 == 1
    high[:, -1], high[:, -2] = True, False
    disturbances = np.where(high, noise.upper[:, None, None], noise.lower[:, None, None])
    return unstarted(loop, loop.admitted(start), disturbances, density_for(loop))


def quantities(loop: CompiledLoop, states: Array) -> Array:
    """The monitor's quantities ``(quantities, ...)`` of states ``(n, ...)``."""
    if not loop.features.noutputs:
        return states
    values = loop.monitor.graph.evaluate(states.reshape(loop.nstates, -1))
    return values.reshape(len(values), *states.shape[1:])


def find_fault(loop: CompiledLoop, runs: Runs, steps: int, *, between: bool = True) -> str | None:
    """Say where real runs take a function out of its domain, within the first ``steps``.

    The runs start in one box, so if two of them pass a pole on either side at one step, another hits it;
    unless the loop jumps or its initial set is no box. With ``between``, a run that ends within a period
    counts too.
    """
    if not (loop.controller.partial or loop.plant.partial):
        return None
    steps, density, apart = min(steps, runs.steps), runs.density, loop.jumps or loop.shape is not None
    chunk = max(1, _MOST_ENTRIES // (runs.path.shape[1] * (density * loop.plant.size + loop.controller.size)))
    for first in range(0, steps, chunk):
        last = min(first + chunk, steps)
        x = runs.path[:, :, first * density : last * density].reshape(loop.nstates, -1, last - first, density)
        u = np.repeat(runs.inputs[:, :, first:last, None], density, axis=3)
        pairs = (loop.controller, x[..., :1]), (loop.plant, np.concatenate([x, u]))
        faults = [_first_fault(graph, values, apart) for graph, values in pairs if graph.partial]
        if found := min(filter(None, faults), key=lambda fault: fault[0], default=None):
            return f"{found[1]} at step {first + found[0]}"
    return _fault_between_samples(loop, runs, steps) if between else None


def _fault_between_samples(loop: CompiledLoop, runs: Runs, steps: int) -> str | None:
    """The same for a run whose integration came to a halt, if the edge of a domain lies just ahead of it."""
    if not runs.details:
        return None
    lost = np.isnan(runs.states[0, :, : steps + 1])
    for step, run in np.argwhere((lost[:, 1:] & ~lost[:, :-1]).T):
        points = np.flatnonzero((runs.details.run == run) & (runs.details.position > step))
        if len(points):
            x, u = runs.details.states[:, points[-1:]], runs.inputs[:, [run], step]
            rate = loop.plant.evaluate(np.concatenate([x, u])) + runs.disturbances[:, [run], step]
            both = np.block([[x, x + _JUST_AHEAD * loop.dt * rate], [u, u]])
            if found := _first_fault(loop.plant, both[:, None, None], apart=False):
                return f"{found[1]} between steps {step} and {step + 1}"
    return None


def _first_fault(graph: Graph, values: Array, apart: bool) -> tuple[int, str] | None:
    """A step and a message, from ``(inputs, runs, steps, points)``. Points are pooled unless ``apart``."""
    steps = values.shape[2]
    tape = graph.trace(values.transpose(0, 2, 1, 3).reshape(len(values), -1)).reshape(graph.size, steps, -1)
    if apart:
        lower = upper = tape
        suspect = np.isfinite(tape[: graph.ninputs]).all(axis=0) & ~np.isfinite(tape[graph.outputs]).all(
            axis=0
        )
    else:
        lower, upper = (
            np.fmin.reduce(tape, axis=2, keepdims=True),
            np.fmax.reduce(tape, axis=2, keepdims=True),
        )
        suspect = np.zeros((steps, 1), dtype=bool)
        with np.errstate(all="ignore"):
            for node in graph.restricted:
                low, high = lower[node.reads], upper[node.reads]
                suspect |= (np.isfinite(high - low) & ~node.function.defined(low, high)).any(axis=0)
    for step, point in np.argwhere(suspect):
        if message := domain_fault(graph, lower[:, step, point], upper[:, step, point]):
            return int(step), message
    return None
