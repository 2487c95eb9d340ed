"""From a run that fails in simulation to a counterexample."""

from __future__ import annotations

import time
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from overtpoly._arrays import EPS, TINY, Array, middle, outward
from overtpoly._graph.intervals import bound_outputs
from overtpoly._loop.closed_loop import CompiledLoop
from overtpoly._loop.simulation import Runs, continued, density_for, quantities, simulate
from overtpoly._regions.monitor import Clause
from overtpoly._search.sweep import sweep
from overtpoly._search.tracker import Tracker
from overtpoly._verification.evidence import fails_robustly
from overtpoly._verification.margins import margins

_DENSITY = 64
_GRACE_SECONDS = 0.5  # a run that seems to fail is worth this long, even past the deadline
_SIMULATION_SHARE = 0.2  # of the time that is left, since enclosing a step takes several times as long
_RUN_ERROR = 1e-7  # of a state's size: far more than a sound simulation is off by


@dataclass(frozen=True)
class Counterexample:
    run: Runs  # over the whole horizon, unless the time ran out
    clause: Clause
    position: float  # when it fails, in steps
    margin: float
    enclosed: bool  # whether its failure was proved, and not only seen to be robust


def replay(
    loop: CompiledLoop, start: Array, disturbances: Array, deadline: float | None = None
) -> Counterexample | None:
    """Simulate one run again, and show that the real-number run fails too."""
    if not loop.is_start(start).all():
        return None
    loop, first_deadline = loop.replayed, None
    if deadline is not None:
        seconds = max(deadline - time.time(), _GRACE_SECONDS)
        first_deadline, deadline = time.time() + _SIMULATION_SHARE * seconds, time.time() + seconds
    run = simulate(loop, start, disturbances, density_for(loop, _DENSITY), first_deadline)
    clauses = filter(breakable, loop.monitor.clauses)
    for clause in sorted(clauses, key=lambda clause: margins(loop, run, [clause]).margin[0]):
        if found := _broken(loop, clause, run, deadline):
            return replace(found, run=continued(loop, run, deadline))
    return None


def breakable(clause: Clause) -> bool:
    """Whether a run of finite length can break the clause."""
    return not clause.endless or clause.kind in ("always", "never")


def _broken(loop: CompiledLoop, clause: Clause, run: Runs, deadline: float | None) -> Counterexample | None:
    near = margins(loop, run, [clause])
    margin, position = float(near.margin[0]), float(near.position[0])
    if not margin < 0:
        return None
    missed = clause.kind == "eventually"
    last = clause.last if missed else min(clause.last, int(position) + 1)
    enclosed = _enclosure_fails(replace(loop, horizon=last), replace(clause, last=last), run, deadline)
    # A run may meet its goal at any instant, so no number of points shows that it misses it.
    if not (enclosed or (not missed and fails_robustly(loop, clause, run, position, deadline))):
        return None
    onset = position if missed else _onset(loop, run, clause, position)
    return Counterexample(run, clause, onset, margin, enclosed)


def leaves(run: Runs, lower: Array, upper: Array, *, between: bool = False) -> bool:
    """Whether a run is outside bounds ``(n, steps)``: at the samples, or ``between`` them in each period."""
    path = run.path[:, 0]
    room = _RUN_ERROR * np.fmax.reduce(np.abs(path), axis=1, keepdims=True) + TINY
    if between:
        lower, upper = (np.repeat(side, run.density, axis=1) for side in (lower, upper))
    points = (path if between else run.states[:, 0])[:, : lower.shape[1]]
    return bool(np.any((points + room < lower) | (points - room > upper)))


def _enclosure_fails(loop: CompiledLoop, clause: Clause, run: Runs, deadline: float | None) -> bool:
    """Whether bounds on the real-number run prove that it breaks the clause."""
    start, pushes, continuous = run.states[:, :, 0], run.disturbances, loop.integration == "continuous"
    follow = partial(sweep, loop, *loop.around(start), tracker=Tracker([clause], refutes=True), retire=True)
    for level in (0, 3) if continuous else (1,):
        standing = follow(level=level, disturbances=pushes, deadline=deadline).standing
        if standing.decided[0] and standing.broken[0]:
            return True
    return not continuous and _intervals_fail(loop, clause, start, pushes, deadline)


def _intervals_fail(
    loop: CompiledLoop, clause: Clause, start: Array, disturbances: Array, deadline: float | None = None
) -> bool:
    """The same by interval arithmetic, which keeps a chaotic run within the range of its map."""
    boxes = np.full((2, loop.nstates, loop.horizon + 1), np.nan)
    boxes[:, :, :1] = loop.around(start)
    with np.errstate(all="ignore"):
        for step in range(loop.horizon):
            lower, upper = boxes[:, :, step, None]
            if np.isnan(lower).any() or (deadline is not None and time.time() > deadline):
                break
            low, high = bound_outputs(loop.controller, lower, upper)
            low, high = bound_outputs(loop.step, np.concatenate([lower, low]), np.concatenate([upper, high]))
            centre, radius = middle(low, high)
            push = loop.gain * disturbances[:, :, step]
            # The product is rounded once. outward() covers the rounding of the sum.
            pushed = outward(centre + push, radius + EPS * np.abs(push) + TINY)
            boxes[:, :, step + 1, None] = np.where(disturbances[:, :, step] == 0, (low, high), pushed)
        lower, upper = bound_outputs(loop.monitor.graph, *boxes)
    window = slice(clause.first, clause.last + 1)
    failing = clause.margin(lower[:, window], upper[:, window])[1] < 0
    return bool(failing.all() if clause.kind == "eventually" else failing.any())


def _onset(loop: CompiledLoop, run: Runs, clause: Clause, worst: float) -> float:
    """The first point of the run that breaks the clause, in steps."""
    position, states = run.points()
    within = (clause.first <= position) & (position <= worst)
    values = quantities(loop, states[:, within])
    return float(position[within][clause.margin(values, values)[1] < 0].min(initial=worst))
