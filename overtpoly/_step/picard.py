"""What interval arithmetic proves of all the solutions of ``x' = f(x, u) + w`` during one short step."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from overtpoly._arrays import EPS, TINY, Array, Mask, middle
from overtpoly._graph.graph import Graph
from overtpoly._graph.intervals import bound_outputs, bound_tape, domain_fault
from overtpoly._sets.linear import Fault
from overtpoly._sets.zonotopes import Zonotopes, times

_INFLATION = 0.1  # of the distance travelled, for each guess that has failed
_SPARE_GUESSES = (
    5  # beyond one for each state, which is how long a chain of integrators takes to start moving
)


@dataclass(frozen=True)
class Corridor:
    """For each cell, a box that no solution leaves during the step, with the held inputs below it."""

    lower: Array  # NaN in the states of a cell that has none
    upper: Array
    found: Mask


@dataclass(frozen=True)
class Response:
    """What a disturbance adds to a solution: ``generators @ e ± error`` at the end, with ``|e| <= 1``."""

    generators: Array  # (cells, n, disturbed states)
    error: Array  # (n, cells); NaN if the step is too long
    bulge: Array  # (n, cells): as in a Segment, on either side


def corridor(rate: Graph, sets: Zonotopes, h: float, noise: Array) -> Corridor:
    """Find a box ``B`` with ``X + [0, h] * (rate(B) ± noise)`` strictly inside it.

    No solution can reach the boundary of ``B`` within the step, so all of them exist and stay in it.
    """
    n, push = rate.noutputs, noise[:, None]
    lower, upper = sets.lower.copy(), sets.upper.copy()
    rounding = 2 * EPS * (np.abs(sets.lower[:n]) + np.abs(sets.upper[:n])) + TINY
    found = np.zeros(lower.shape[1], dtype=bool)
    for guess in range(1, n + _SPARE_GUESSES + 1):
        low, high = bound_outputs(rate, lower, upper)
        back = h * np.maximum(push - low, 0) * (1 + 4 * EPS) + rounding
        forth = h * np.maximum(push + high, 0) * (1 + 4 * EPS) + rounding
        low, high = sets.lower[:n] - back, sets.upper[:n] + forth
        found |= ((low > lower[:n]) & (high < upper[:n])).all(axis=0)
        # Solutions that stay in a box also stay in its image, which is smaller.
        room = np.where(found, 0.0, _INFLATION * guess * (back + forth) + 2 * rounding)
        lower[:n], upper[:n] = low - room, high + room
        if (found | np.isnan(low).any(axis=0)).all():
            break
    lower[:n, ~found] = upper[:n, ~found] = np.nan
    return Corridor(lower, upper, found)


def response(jacobian: Graph, box: Corridor, h: float, noise: Array) -> Response:
    """Bound ``d``, the difference between a solution with any ``|w(t)| <= noise`` and the one with none.

    Both stay in the box, so ``d' = J(t) d + w(t)``, where ``J`` is the mean of the Jacobian between them.
    """
    n = len(noise)
    low, high = bound_outputs(jacobian, box.lower, box.upper)
    slope, doubt = (part.T.reshape(-1, n, n) for part in middle(low, high))
    steepness, pad = np.abs(slope) + doubt, 1 + (4 * n + 16) * EPS

    # If speed > noise + h / 2 * steepness @ speed, then |d(t)| <= t * speed throughout the step.
    push = np.broadcast_to(noise[:, None], (n, len(slope)))
    speed = push + TINY
    for _ in range(n + 8):
        speed = 1.01 * (push + 0.5 * h * times(steepness, speed)) + TINY
    proved = (speed > (push + 0.5 * h * times(steepness, speed)) * pad).all(axis=0)
    speed = np.where(proved, speed, np.nan)
    pull = times(steepness, speed)  # |J d| <= t * pull

    # Substitute d into its own equation: d(h) is the integral of (I + (h - s) slope) w(s), plus slope times
    # the double integral of J d, plus the integral of (J - slope) d. In the first, h - s is its mean, which
    # gives the generators, plus h / 2 - s, whose size integrates to h**2 / 4.
    generators = (h * noise * (np.eye(n) + 0.5 * h * slope))[:, :, noise > 0]
    error = h * h * (times(np.abs(slope), push / 4 + h / 6 * pull) + times(doubt, speed) / 2)
    # |d'| <= noise + h * pull, and d is within 2 s (1 - s) h times that of its chord.
    travel = h * (push + h * pull) * pad
    return Response(generators, error * pad + 8 * EPS * travel, 0.5 * travel)


def edge_fault(rate: Graph, sets: Zonotopes, box: Corridor) -> Fault | None:
    """Whether cells have no corridor because the plant is undefined on their sets, or just beside them."""
    if box.found.all() or not rate.restricted:
        return None
    room = 1e-3 * (sets.upper - sets.lower) + 1e-9 * np.abs(sets.centre)
    low, high = bound_tape(rate, sets.lower - room, sets.upper + room)
    cells = ~box.found & np.isnan(low).any(axis=0)
    first = int(np.argmax(cells))
    message = domain_fault(rate, low[:, first], high[:, first]) if cells.any() else None
    return Fault(message, cells, np.zeros((len(cells), sets.axes))) if message else None
