"""Whether to believe that a run fails, when it is too chaotic or too stiff to enclose. This is no proof."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from overtpoly._arrays import Array
from overtpoly._graph.intervals import bound_outputs
from overtpoly._loop.closed_loop import CompiledLoop
from overtpoly._loop.simulation import Runs, quantities, simulate
from overtpoly._regions.monitor import Clause

_NEIGHBOURS = 32
_LATER = 32  # steps: in chaos, a copy of a run fails at a time of its own
_SHAKE, _WIDE = 1e-11, 1e-6  # of a state's size
_NUDGE = 1e-4  # of the way across the initial set and the disturbance's box


def fails_robustly(
    loop: CompiledLoop, clause: Clause, run: Runs, position: float, deadline: float | None = None
) -> bool:
    """Whether the run breaks an ``Always`` or a ``Never`` widely, and rounding cannot be why."""
    if loop.jumps or loop.monitor.graph.jumps:
        return False  # the real run may land exactly on a jump that every rounded or shaken copy misses
    last = math.ceil(position)
    with np.errstate(all="ignore"):
        run = replace(run, steps=min(last + _LATER, clause.last, run.steps)).reached()
        depth = float(_depth(loop, clause, run)[0])
        size = np.abs(quantities(loop, run.path[:, 0, : round(position * run.density) + 1])).max()
        if not depth > _WIDE * size:
            return False
        shaken = simulate(loop, *_shaken(loop, run), run.density, deadline)
        if not np.all(_depth(loop, clause, shaken) > 0.5 * depth):
            return False
        # If shaking scatters the runs but the system's own freedom does not, the real runs may all lie on an
        # unstable invariant set, such as x = y, which only rounding leaves.
        nudged = simulate(loop, *_nudged(loop, run), deadline=deadline)
        by_shaking, by_choice = (_spread(loop, clause, runs)[:, : last + 1] for runs in (shaken, nudged))
        return bool(np.all(by_shaking <= 4 * by_choice + 0.01 * depth))


def _depth(loop: CompiledLoop, clause: Clause, runs: Runs) -> Array:
    """By how much each run breaks the clause. Only a point of a path counts as a visit to a region."""

    def at(states: Array) -> Array:
        return -clause.margin(*bound_outputs(loop.monitor.graph, states, states))[1]

    window = runs.path[:, :, clause.first * runs.density : clause.last * runs.density + 1]
    depth = at(window.reshape(loop.nstates, -1)).reshape(window.shape[1:]).max(axis=1)
    if details := runs.details:
        within = (clause.first <= details.position) & (details.position <= min(clause.last, runs.steps))
        np.maximum.at(depth, details.run[within], at(details.states[:, within]))
    return depth


def _shaken(loop: CompiledLoop, run: Runs) -> tuple[Array, Array]:
    """Copies of the run that are pushed at every step, by more than rounding pushes it."""
    random, states = np.random.default_rng(0), np.nan_to_num(run.states[:, 0])
    # Where a formula cancels, as 1 - cos(x) does, its rounding has no relation to the size of the state.
    x = states[:, :-1]
    low, high = bound_outputs(loop.controller, x, x)
    low, high = bound_outputs(loop.plant, np.concatenate([x, low]), np.concatenate([x, high]))
    sizes = _SHAKE * np.abs(x) / loop.gain + (high - low)
    pushes = sizes[:, None] * random.normal(size=(loop.nstates, _NEIGHBOURS, run.steps))
    start = states[:, :1] * (1 + _SHAKE * random.normal(size=(loop.nstates, _NEIGHBOURS)))
    return start, run.disturbances + pushes


def _nudged(loop: CompiledLoop, run: Runs) -> tuple[Array, Array]:
    """Runs of the system itself, from nearby initial states and under nearby disturbances."""
    random, box, noise = np.random.default_rng(0), loop.initial_set, loop.disturbance
    start, pushes = run.states[:, :, 0], run.disturbances
    other_start = loop.admitted(random.uniform(box.lower, box.upper, (_NEIGHBOURS, loop.nstates)).T)
    other_pushes = random.uniform(noise.lower, noise.upper, (run.steps, _NEIGHBOURS, loop.nstates)).T
    return start + _NUDGE * (other_start - start), pushes + _NUDGE * (other_pushes - pushes)


def _spread(loop: CompiledLoop, clause: Clause, runs: Runs) -> Array:
    """How far apart the runs are in each quantity of the clause, at each step."""
    values = quantities(loop, runs.states)[clause.rows]
    return np.fmax.reduce(values, axis=1) - np.fmin.reduce(values, axis=1)
