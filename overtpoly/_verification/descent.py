"""Moving the closest runs along their gradients, which come from differences of single steps."""

from __future__ import annotations

import time
from collections.abc import Iterator

import numpy as np

from overtpoly._arrays import Array, Indices
from overtpoly._loop.simulation import Runs, quantities, simulate
from overtpoly._verification.candidates import Candidates, Method, Pool

_STRIDES = np.array([1.0, 0.4, 0.1, 0.02])
_AIMED_STEPS, _MOST_AIMS = 6, 128
_PROGRESS = 0.01  # the share of the margin that is worth another step
_NUDGE = 1e-7  # of a state's size: far above the error of a simulation, and far below the plant's curvature
_MOST_SLOPES, _SLOPES_AT_ONCE = 4_000_000, 200_000


def descent(pool: Pool) -> Method:
    """Frank-Wolfe steps, toward the corners that the gradients point to. It rests when they gain nothing."""
    loop, before, aimed = pool.loop, np.inf, False
    most = max(1, _MOST_SLOPES // (loop.nstates**2 * loop.horizon or 1))
    while True:
        while not pool.closest + _PROGRESS * abs(pool.closest) < before:
            aimed = False
            yield None
        # The first slopes of a large loop may cost all the work that there is. They should not go unused.
        before, best, pool.promising = pool.closest, pool.best[:most], loop.large and before == np.inf
        runs, near = yield best
        aims = np.column_stack([np.arange(len(best)), np.ceil(near.position), near.row, near.sign])
        if not aimed and len(faces := _every_face(pool)):
            aims = np.vstack([aims, np.pad(faces, [(0, 0), (1, 0)])])
        corners, aimed = _corners(pool, runs, *aims.T.astype(np.intp)), True
        yield best.toward(corners[: len(best)], _STRIDES) + corners[len(best) :]
        pool.promising = False


def _every_face(pool: Pool) -> Indices:
    """Steps, quantities and signs: the closest runs may all near one face, while another can be crossed."""
    aims = [
        (step, row, sign)
        for clause in pool.loop.monitor.clauses
        for step in sorted(set(np.linspace(clause.last, clause.first, _AIMED_STEPS, dtype=int)))
        for row in clause.rows
        for sign in (-1, 1)
    ]
    stride = (len(aims) // pool.affordable(_MOST_AIMS) + 1) | 1  # odd, so that both signs are kept
    return np.array(aims[::stride], dtype=np.intp)


def _nudged(runs: Runs, x: Array) -> tuple[Array, Array]:
    """States ``(n, 1 + n, ...)``: ``x``, then ``x`` moved along each axis; and the moves."""
    n, size = len(x), np.fmax.reduce(np.abs(runs.states[:, :, :2]), axis=None) or 1.0
    moves = _NUDGE * (np.abs(x) + 0.01 * size)
    return x[:, None] + np.eye(n, 1 + n, 1).reshape(n, 1 + n, *[1] * (x.ndim - 1)) * moves[:, None], moves


def _step_slopes(pool: Pool, runs: Runs, steps: int) -> Iterator[Array]:
    """The Jacobians ``(n, n, runs)`` of the first steps, from the last. They are zero where there is none."""
    n, count, _ = runs.disturbances.shape
    chunk = max(1, _SLOPES_AT_ONCE // (n * n * count))
    for last in range(steps, 0, -chunk):
        if pool.deadline is not None and time.time() > pool.deadline:
            return
        span = np.s_[..., max(last - chunk, 0) : last]
        x, moves = _nudged(runs, runs.states[span])
        pushes = np.broadcast_to(runs.disturbances[span][:, None], x.shape)
        stepped = simulate(pool.loop, x.reshape(n, -1), pushes.reshape(n, -1, 1), deadline=pool.deadline)
        pool.work += stepped.work
        after = stepped.states[:, :, 1].reshape(x.shape)
        yield from np.moveaxis(np.nan_to_num((after[:, 1:] - after[:, :1]) / moves), 3, 0)[::-1]


def _corners(pool: Pool, runs: Runs, run: Indices, step: Indices, row: Indices, sign: Indices) -> Candidates:
    """The starts and disturbances that, to first order, most raise each ``sign * quantity[row]``."""
    loop, each = pool.loop, np.arange(len(run))
    seeds = sign * (np.arange(loop.nstates)[:, None] == row).astype(float)
    for part in np.array_split(each, min(len(each), 1 + len(each) * loop.nstates**2 // _MOST_SLOPES)):
        if len(part := part[row[part] >= loop.nstates]):
            x, moves = _nudged(runs, runs.states[:, run[part], step[part]])
            values = quantities(loop, x)[row[part], :, np.arange(len(part))].T
            seeds[:, part] = np.nan_to_num(sign[part] * (values[1:] - values[0]) / moves)
    slopes = _step_slopes(pool, runs, int(step.max()))
    gradient, entering = np.zeros_like(seeds), np.zeros((*seeds.shape, loop.horizon))
    for t in range(int(step.max()), -1, -1):
        gradient = np.where(step == t, seeds, gradient)
        if (slope := next(slopes, None)) is None:
            break
        entering[:, :, t - 1] = gradient
        if slope.shape[2] == 1:
            gradient = slope[:, :, 0].T @ gradient
        else:
            gradient = np.einsum("ok,oik->ik", gradient, slope[:, :, run])
    box, noise = loop.initial_set, loop.disturbance
    start = np.where(gradient > 0, box.upper[:, None], box.lower[:, None])
    return Candidates(start, np.where(entering > 0, noise.upper[:, None, None], noise.lower[:, None, None]))
