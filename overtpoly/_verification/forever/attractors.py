"""Guessing where runs end up, by simulation and linearisation. Nothing here is trusted."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from overtpoly._arrays import TINY, Array, Mask
from overtpoly._loop.closed_loop import CompiledLoop
from overtpoly._regions.box import Box
from overtpoly._search.sweep import sweep
from overtpoly._verification.forever.allowance import Allowance
from overtpoly._verification.forever.roles import Roles
from overtpoly._verification.sorting import is_disturbed

_NUDGE = 1e-6  # of a state's size, for a finite difference
_NEWTON_STEPS, _AT_REST = 12, 1e-9
_STABLE = 1 - 1e-8  # a greater spectral radius may be 1, with the rounding of finite differences
_RECURRENCE = 0.1  # of its width: how far the hull of a run that has settled may still move
MOST_RETURN, _LEAST_RETURN = 3000, 4  # steps
_SHRUNK = 0.5  # the return is given the time in which the linear loop shrinks a box to this
_SLOWING = 0.9  # of the distance that a run covered in as many steps before
_SLOW_RETURN = 128  # steps, for a box round a run that only slows down
_JITTER = 1e-3  # of a state's size, to leave an unstable equilibrium
_MOST_SPREAD = 1.5  # times the width of the runs: a wider enclosure is taken to be loose
_CLOUD_RUNS = 32
_FORGETTING = 4  # times the return, for runs to forget where they began


@dataclass(frozen=True)
class Attractor:
    """States at which runs stay, and how a box around them should look."""

    points: Array  # (n, runs, steps)
    lower: Array  # their hull; for a constant, the range that it was drawn from
    upper: Array
    shape: Array  # (n,): the proportions of a margin, at the size of the states
    steps: int  # should be enough for a return
    at_rest: bool  # whether it is round a stable equilibrium


@dataclass(frozen=True)
class Seed:
    """One state of an attractor."""

    state: Array
    jacobian: Array | None  # in the smooth states, if it is a stable equilibrium
    steps: int  # in which its run came back to it, if not
    goes_round: bool = False  # whether its run keeps to one hull, and does not merely slow down
    repelling: bool = False  # whether its run rests there, though it is unstable


@np.errstate(all="ignore")
def seeds_of(
    loop: CompiledLoop,
    roles: Roles,
    states: Array,
    scale: Array,
    allowance: Allowance,
    *,
    cycles: bool,
    last: bool,
) -> list[Seed | None]:
    """For each run ``(n, runs, steps)``: the equilibrium that it nears, or else its end.

    That is given with ``cycles`` if the run goes round, and at the ``last`` look if it so much as slows down.
    """
    steps = states.shape[2]
    earlier, later = states[:, :, steps // 3 : 2 * steps // 3], states[:, :, 2 * steps // 3 :]
    rests, jacobians, stable = _equilibria(loop, roles, states[:, :, -1], scale, allowance)
    before, after = (
        (np.abs(part - rests[:, :, None]) / scale[:, None, None])[roles.moving].max(axis=(0, 2), initial=0)
        for part in (earlier, later)
    )
    nearing = stable & ((after < before) | (after < _NUDGE) | is_disturbed(loop))
    moved = np.maximum(*(np.abs(end(earlier, axis=2) - end(later, axis=2)) for end in (np.min, np.max)))
    allowed = _RECURRENCE * np.ptp(later, axis=2) + _AT_REST * scale[:, None]
    before, after = (
        (np.ptp(part, axis=2) / scale[:, None])[roles.moving].max(axis=0, initial=0)
        for part in (earlier, later)
    )
    settled = (moved <= allowed)[roles.moving].all(axis=0) & cycles
    repelling = (after <= _AT_REST) & (_radius(jacobians) > 1 / _STABLE)

    def seed(run: int) -> Seed | None:
        if nearing[run]:
            return Seed(rests[:, run], jacobians[run], 0)
        if settled[run]:
            return Seed(states[:, run, -1], None, steps // 3, goes_round=True, repelling=repelling[run])
        slowing = last and after[run] < _SLOWING * before[run]
        return Seed(states[:, run, -1], None, _SLOW_RETURN) if slowing else None

    return [seed(run) for run in range(len(stable))]


@np.errstate(all="ignore")
def attractor_of(
    loop: CompiledLoop,
    roles: Roles,
    seed: Seed,
    slab: tuple[Array, Array],
    scale: Array,
    allowance: Allowance,
) -> Attractor | None:
    """Where runs from the seed stay, under any disturbance and for any constants within the ``slab``."""
    shape, steps, smooth = np.zeros(loop.nstates), seed.steps, roles.smooth
    shape[smooth] = scale[smooth]
    lower, upper = (np.where(roles.confined, side, seed.state) for side in slab)
    low, high = (np.repeat(side[:, None], _CLOUD_RUNS, axis=1) for side in (lower, upper))
    start, points = allowance.points(low, high), seed.state[:, None, None]
    if seed.jacobian is not None and len(smooth):
        jacobian = seed.jacobian
        if np.any(
            (upper > lower) & roles.constant
        ):  # each value has its own rest; the slowest needs the time
            rests, jacobians, stable = _equilibria(loop, roles, start, scale, allowance)
            start[:, stable] = rests[:, stable]
            jacobian = max([jacobian, *jacobians[stable]], key=_radius)
        shape[smooth], steps = _box_for(jacobian, scale[smooth])
    steps = int(np.clip(steps, _LEAST_RETURN, MOST_RETURN))
    if seed.goes_round or is_disturbed(loop) or np.any(upper > lower):
        length = _FORGETTING * steps
        if seed.repelling:  # a trap that holds it must hold all that its neighbours pass through
            start += _JITTER * shape[:, None] * allowance.random.uniform(-1, 1, start.shape)
        points = allowance.simulate(loop, start, allowance.pushes(loop, _CLOUD_RUNS, length))
        points = points[:, :, 0 if seed.repelling else length // 2 :]
        if not np.isfinite(points).all():
            return None
        points[roles.ignored] = seed.state[roles.ignored, None, None]
    hull = points.min(axis=(1, 2)), points.max(axis=(1, 2))
    if seed.jacobian is not None and is_disturbed(loop):
        hull = _at_worst(loop, (lower, upper), hull, _FORGETTING * steps, allowance)
    lower, upper = np.where(roles.moving, hull, (lower, upper))
    return Attractor(points, lower, upper, shape, steps, seed.jacobian is not None)


def _at_worst(
    loop: CompiledLoop, rest: tuple[Array, Array], hull: tuple[Array, Array], steps: int, allowance: Allowance
) -> tuple[Array, Array]:
    """The hull of random runs, widened to where the worst disturbance takes a run from rest."""
    finite = replace(loop, horizon=steps, initial_set=Box(*rest), endless=False)
    history = sweep(finite, rest[0][:, None], rest[1][:, None], deadline=allowance.budget.deadline)
    allowance.budget.spend(history.work, 1)
    lower = np.minimum(history.lower[: loop.nstates, -1, 0], hull[0])
    upper = np.maximum(history.upper[: loop.nstates, -1, 0], hull[1])
    near = upper - lower <= _MOST_SPREAD * (hull[1] - hull[0])
    return np.where(near, lower, hull[0]), np.where(near, upper, hull[1])


def _equilibria(
    loop: CompiledLoop, roles: Roles, start: Array, scale: Array, allowance: Allowance
) -> tuple[Array, Array, Mask]:
    """Newton's method on one period, from each start: the points, their Jacobians, and which are stable."""
    smooth = roles.smooth
    (n, count), m, size = start.shape, len(smooth), scale[smooth]
    offsets = np.zeros((n, 1 + 2 * m))
    offsets[smooth, 1:] = _NUDGE * size[:, None] * np.hstack([np.eye(m), -np.eye(m)])
    calm = (0.5 * loop.pushes.lower + 0.5 * loop.pushes.upper)[:, None, None]
    states, jacobians = start.copy(), np.zeros((count, m, m))
    states[loop.noise] = calm[loop.noise, 0]
    stable, going = np.zeros(count, dtype=bool), np.arange(count)
    for _ in range(_NEWTON_STEPS):
        probes = (states[:, going, None] + offsets[:, None]).reshape(n, -1)
        images = allowance.simulate(loop, probes, np.broadcast_to(calm, (n, probes.shape[1], 1)))[:, :, 1]
        images = images.reshape(n, len(going), -1)
        slopes = (images[smooth, :, 1 : 1 + m] - images[smooth, :, 1 + m :]).transpose(1, 0, 2)
        slopes = np.nan_to_num(slopes / (2 * _NUDGE * size[:, None]), posinf=0, neginf=0)  # scaled states
        residual = (images[smooth, :, 0] - states[smooth][:, going]).T / size
        step = (np.linalg.pinv(np.eye(m) - slopes) @ residual[:, :, None])[:, :, 0]
        moving = np.abs(step).max(axis=1, initial=0) > _AT_REST
        resting = ~moving & (np.abs(residual).max(axis=1, initial=0) <= _AT_REST)
        resting &= (images[:, :, 0] == states[:, going])[roles.discrete].all(axis=0)
        jacobians[going] = slopes
        stable[going] = resting & (_radius(slopes) < _STABLE)
        states[np.ix_(smooth, going)] += np.clip(step, -1, 1).T * size[:, None]
        if not len(going := going[moving]):
            break
    return states, jacobians, stable


def _radius(matrices: Array) -> Any:
    """The spectral radius of each."""
    return np.abs(np.linalg.eigvals(matrices)).max(axis=-1, initial=0)


def _box_for(jacobian: Array, scale: Array) -> tuple[Array, int]:
    """The sides of a box that the scaled linear loop soon takes into itself, and how soon.

    It is the box round the ellipsoid of ``X = A X A' + I``, which the linear loop keeps invariant.
    """
    gramian, power = np.eye(len(scale)), jacobian
    for _ in range(MOST_RETURN.bit_length()):
        gramian, power = gramian + power @ gramian @ power.T, power @ power
    sides = np.sqrt(np.diag(gramian))
    sides, power, steps = sides / (sides.max() + TINY), jacobian, 1
    while steps < MOST_RETURN and np.any(np.abs(power) @ sides > _SHRUNK * sides):
        power, steps = power @ jacobian, steps + 1
    return sides * scale, steps + steps // 4 + 2
