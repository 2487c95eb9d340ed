"""Moving the closest runs along their gradients, which come from differences of single steps."""

from __future__ import annotations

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
        before, best = pool.closest, pool.best[:most]
        runs, near = yield best
        slopes, step = _step_slopes(pool, runs), np.ceil(near.position).astype(np.intp)
        corners = _corners(pool, runs, slopes, np.arange(len(best)), step, near.row, near.sign)
        trials = best.toward(corners, _STRIDES)
        if not aimed and len(aims := _every_face(pool)):
            trials += _corners(pool, runs, slopes, np.zeros(len(aims), dtype=np.intp), *aims.T)
        aimed = True
        yield trials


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


def _step_slopes(pool: Pool, runs: Runs) -> Array:
    """The Jacobian of each step of each run, ``(n, n, runs, horizon)``. It is zero where there is none."""
    n, count, horizon = runs.disturbances.shape
    slopes, chunk = np.zeros((n, n, count, horizon)), max(1, _SLOPES_AT_ONCE // (n * n * count))
    for first in range(0, horizon, chunk):
        span = np.s_[..., first : min(first + chunk, horizon)]
        x, moves = _nudged(runs, runs.states[span])
        pushes = np.broadcast_to(runs.disturbances[span][:, None], x.shape)
        stepped = simulate(pool.loop, x.reshape(n, -1), pushes.reshape(n, -1, 1), deadline=pool.deadline)
        pool.work += stepped.work
        after = stepped.states[:, :, 1].reshape(x.shape)
        slopes[span] = np.nan_to_num((after[:, 1:] - after[:, :1]) / moves)
    return slopes


def _corners(
    pool: Pool, runs: Runs, slopes: Array, run: Indices, step: Indices, row: Indices, sign: Array
) -> Candidates:
    """The starts and disturbances that, to first order, most raise each ``sign * quantity[row]``."""
    loop, each = pool.loop, np.arange(len(run))
    x, moves = _nudged(runs, runs.states[:, run, step])
    values = quantities(loop, x)[row, :, each].T
    seeds = np.nan_to_num(sign * (values[1:] - values[0]) / moves)
    gradient, entering = np.zeros_like(seeds), np.zeros((*seeds.shape, loop.horizon))
    for t in range(int(step.max()), -1, -1):
        gradient = np.where(step == t, seeds, gradient)
        if t:
            entering[:, :, t - 1] = gradient
            gradient = np.einsum("ok,oik->ik", gradient, slopes[:, :, run, t - 1])
    box, noise = loop.initial_set, loop.disturbance
    start = np.where(gradient > 0, box.upper[:, None], box.lower[:, None])
    return Candidates(start, np.where(entering > 0, noise.upper[:, None, None], noise.lower[:, None, None]))
