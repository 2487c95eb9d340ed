"""The extreme values that simulated runs reach. They steer and check the solver, and no bound rests on them."""

from __future__ import annotations

import numpy as np

from overtpoly._arrays import Array
from overtpoly._loop.closed_loop import ClosedLoop

RUNS = 192
"""The number of runs from a box. Half of them start at its corners."""


def replay(loop: ClosedLoop, starts: Array, disturbances: Array) -> Array:
    """The largest of minus and of plus each quantity, ``(2, quantities, steps + 1)``, over some runs.

    ``starts`` is ``(n, runs)`` and ``disturbances`` is ``(steps, n, runs)``.
    """
    states, quantities = starts, [loop._monitor.graph.evaluate(starts)]
    with np.errstate(all="ignore"):
        for w in disturbances:
            states = (
                loop._step.evaluate(np.vstack([states, loop._controller.evaluate(states)])) + loop._gain * w
            )
            quantities.append(loop._monitor.graph.evaluate(states))
    signed = np.stack([np.negative(quantities), quantities])
    return np.where(np.isfinite(signed), signed, -np.inf).max(axis=3).transpose(0, 2, 1)


def sample(loop: ClosedLoop, lower: Array, upper: Array, steps: int) -> Array:
    """As :func:`replay`, for a fixed set of runs from the box."""
    shares = np.random.default_rng(0).random((2, loop.nstates, RUNS))
    shares[0, :, ::2] = shares[0, :, ::2].round()
    starts = np.clip(lower[:, None] + shares[0] * (upper - lower)[:, None], lower[:, None], upper[:, None])
    w = np.where(shares[1] < 0.5, loop.disturbance.lower[:, None], loop.disturbance.upper[:, None])
    return replay(loop, starts, np.broadcast_to(w, (steps, *w.shape)))
