"""Accurate numerical integration of a batch of runs through one period. It simulates; it proves nothing."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from overtpoly._arrays import Array

_EXPLICIT_STEPS = 60  # a period that needs more is stiff, or holds a run that escapes
_IMPLICIT_STEPS = 30_000
_ESCAPE = 1e5  # times the greatest speed or state at the start of the period
_RELATIVE_TOLERANCE = 1e-11


def integrate(rate: Callable[[Array], Array], start: Array, period: float, density: int) -> Array:
    """The solutions of ``x' = rate(x)`` from ``start``, ``(n, runs)``, as ``(density, n, runs)``.

    The points are equally spaced and end at ``period``. A run that is undefined, escapes or cannot be
    followed is NaN throughout, and does not disturb the others.
    """
    from scipy.integrate import DOP853, LSODA  # slow to import, and only continuous time needs it

    n, speed = len(start), rate(start)
    dead = np.count_nonzero(~np.isfinite(speed + start), axis=0) > 0
    if dead.all():
        return np.full((density, *start.shape), np.nan)
    size = max(float(np.abs(start[:, ~dead]).max()), 1e-6)
    fastest = _ESCAPE * max(float(np.abs(speed[:, ~dead]).max()), size / period, 1 / period)

    def flat_rate(time: float, y: Array) -> Array:
        return np.where(dead, 0.0, rate(y.reshape(-1, n).T)).T.ravel()

    def guarded_rate(time: float, y: Array) -> Array:
        return np.nan_to_num(flat_rate(time, y), posinf=0.0, neginf=0.0)

    def freeze_escapes(y: Array) -> None:
        dead[~(np.abs(flat_rate(0.0, y)).reshape(-1, n) < fastest).all(axis=1)] = True

    # Each run's states are side by side, so the Jacobian of the batch is banded.
    first = np.where(dead, 0.0, start).T.ravel()
    options = {"t0": 0.0, "y0": first, "t_bound": period, "rtol": _RELATIVE_TOLERANCE, "atol": 1e-13 * size}
    values = _followed(DOP853(flat_rate, first_step=period, **options), density, _EXPLICIT_STEPS)
    if values is None:
        solver = LSODA(guarded_rate, lband=n - 1, uband=n - 1, **options)
        values = _followed(solver, density, _IMPLICIT_STEPS, freeze_escapes)
    if values is None:
        return np.full((density, *start.shape), np.nan)
    return np.where(dead, np.nan, values.reshape(density, -1, n).transpose(0, 2, 1))


def _followed(
    solver: Any, density: int, most_steps: int, watch: Callable[[Array], None] | None = None
) -> Array | None:
    times, values = np.linspace(0, solver.t_bound, density + 1)[1:-1], np.empty((density, solver.n))
    for _ in range(most_steps):
        solver.step()
        if solver.status == "failed":
            return None
        if watch:
            watch(solver.y)
        passed = np.flatnonzero((times > solver.t_old) & (times <= solver.t))
        if len(passed):
            values[passed] = solver.dense_output()(times[passed]).T
        if solver.status == "finished":
            values[-1] = solver.y
            return values
    return None
