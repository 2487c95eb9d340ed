"""Whether to believe that a run fails, when it is too chaotic or too stiff to enclose. This is no proof."""

from __future__ import annotations

import math

import numpy as np

from overtpoly._arrays import Array
from overtpoly._graph.intervals import bound_outputs
from overtpoly._loop.closed_loop import CompiledLoop
from overtpoly._loop.simulation import Runs, quantities, simulate
from overtpoly._regions.monitor import Clause

_NEIGHBOURS = 32
_SHAKE, _WIDE = 1e-11, 1e-6  # of a state's size
_NUDGE = 1e-4  # of the way across the initial set and the disturbance's box


def fails_robustly(loop: CompiledLoop, clause: Clause, run: Runs, position: float) -> bool:
    """Whether the run fails widely, and neither rounding nor the time between its points can be why."""
    with np.errstate(all="ignore"):
        depth = float(_depth(loop, clause, run)[0])
        size = np.abs(quantities(loop, run.path[:, 0, : round(position * run.density) + 1])).max()
        if not depth > _WIDE * size:
            return False
        shaken = _shaken(loop, run)
        if not np.all(_depth(loop, clause, shaken) > 0.5 * depth):
            return False
        # If shaking scatters the runs but the system's own freedom does not, the real runs may all lie on an
        # unstable invariant set, such as x = y, which only rounding leaves.
        last = clause.last if clause.kind == "eventually" else math.ceil(position)
        by_shaking, by_choice = (_spread(loop, clause, runs, last) for runs in (shaken, _nudged(loop, run)))
        return bool(np.all(by_shaking <= 4 * by_choice + 0.01 * depth))


def _depth(loop: CompiledLoop, clause: Clause, runs: Runs) -> Array:
    """By how much each run breaks the clause. Only a point of a path counts as a visit to a region."""
    first, last = clause.first * runs.density, clause.last * runs.density
    lower = upper = runs.path[:, :, first : last + 1]
    if clause.kind == "eventually" and loop.integration == "continuous" and first < last:
        lower, upper = (side[:, :, first:last] for side in _between(loop, runs))
    bounds = bound_outputs(loop.monitor.graph, *(side.reshape(len(side), -1) for side in (lower, upper)))
    depth = -clause.margin(*bounds)[1].reshape(lower.shape[1:])
    return depth.min(axis=1) if clause.kind == "eventually" else depth.max(axis=1)


def _between(loop: CompiledLoop, runs: Runs) -> tuple[Array, Array]:
    """Boxes around the paths from each point to the next, since a run may meet its goal there."""
    start, end = runs.path[:, :, :-1], runs.path[:, :, 1:]
    u, w = (np.repeat(held, runs.density, axis=2) for held in (runs.inputs, runs.disturbances))
    stray = np.zeros_like(start)
    for x in (start, end):
        rate = loop.plant.evaluate(np.concatenate([x, u]).reshape(loop.plant.ninputs, -1)).reshape(x.shape)
        # A parabola strays from its chord by a quarter of this. A transient that the points miss is fast, so
        # it makes this large.
        stray = np.maximum(stray, np.abs(loop.dt / runs.density * (rate + w) - (end - start)))
    return np.minimum(start, end) - stray, np.maximum(start, end) + stray


def _shaken(loop: CompiledLoop, run: Runs) -> Runs:
    """Copies of the run that are pushed at every step, by more than rounding pushes it."""
    random, states = np.random.default_rng(0), np.nan_to_num(run.states[:, 0])
    # Where a formula cancels, as 1 - cos(x) does, its rounding has no relation to the size of the state.
    x = states[:, :-1]
    low, high = bound_outputs(loop.controller, x, x)
    low, high = bound_outputs(loop.plant, np.concatenate([x, low]), np.concatenate([x, high]))
    sizes = _SHAKE * np.abs(x) / loop.gain + (high - low)
    pushes = sizes[:, None] * random.normal(size=(loop.nstates, _NEIGHBOURS, loop.horizon))
    start = states[:, :1] * (1 + _SHAKE * random.normal(size=(loop.nstates, _NEIGHBOURS)))
    return simulate(loop, start, run.disturbances + pushes, run.density)


def _nudged(loop: CompiledLoop, run: Runs) -> Runs:
    """Runs of the system itself, from nearby initial states and under nearby disturbances."""
    random, box, noise = np.random.default_rng(0), loop.initial_set, loop.disturbance
    start, pushes = run.states[:, :, 0], run.disturbances
    other_start = random.uniform(box.lower, box.upper, (_NEIGHBOURS, loop.nstates)).T
    other_pushes = random.uniform(noise.lower, noise.upper, (loop.horizon, _NEIGHBOURS, loop.nstates)).T
    return simulate(loop, start + _NUDGE * (other_start - start), pushes + _NUDGE * (other_pushes - pushes))


def _spread(loop: CompiledLoop, clause: Clause, runs: Runs, last: int) -> Array:
    """How far apart the runs are in each quantity of the clause, at each step up to ``last``."""
    values = quantities(loop, runs.states[:, :, : last + 1])[clause.rows]
    return np.fmax.reduce(values, axis=1) - np.fmin.reduce(values, axis=1)
