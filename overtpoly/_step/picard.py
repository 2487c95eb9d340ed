"""What interval arithmetic proves of all the solutions of ``x' = f(x, u) + w`` during one short step."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from overtpoly._arrays import EPS, TINY, Array, Mask, middle
from overtpoly._graph.graph import Graph
from overtpoly._graph.intervals import bound_outputs, bound_tape, domain_fault
from overtpoly._kernel.loader import KERNEL
from overtpoly._kernel.programs import program
from overtpoly._sets.linear import Fault
from overtpoly._sets.zonotopes import Zonotopes, times

_INFLATION = 0.1  # of the distance travelled, for each guess that has failed
_SPARE_GUESSES = 5  # beyond one for each state, which a chain of integrators needs to start moving
_CLOSED_DOMAINS = {"power": (0, np.inf), "asin": (-1, 1), "acos": (-1, 1), "acosh": (1, np.inf)}


@dataclass(frozen=True)
class Corridor:
    """For each cell, a box that no solution leaves during the step, with the held inputs below it."""

    lower: Array  # NaN in the states of a cell that has none
    upper: Array
    found: Mask
    slowest: Array  # (n, cells): bounds on the rates of all solutions, the disturbance included
    fastest: Array

    def select(self, cells: Mask) -> Corridor:
        return Corridor(*(part[..., cells] for part in vars(self).values()))


@dataclass(frozen=True)
class Response:
    """What a disturbance adds to a solution: ``generators @ e ± error`` at the end, with ``|e| <= 1``."""

    generators: Array  # (cells, n, disturbed states)
    error: Array  # (n, cells); NaN if the step is too long
    bulge: Array  # (n, cells): as in a Segment, on either side


def corridor(rate: Graph, sets: Zonotopes, h: float, noise: Array) -> Corridor:
    """Find a box ``B`` with ``X + [0, h] * (rate(B) ± noise)`` strictly inside it.

    No solution can reach the boundary of ``B`` within the step, so all of them exist and stay in it. A
    face may instead lie on the edge of the plant's domain, if the rate there does not point outward: some
    solution then stays inside, by Nagumo's theorem, and beyond the edge there is none.
    """
    n, push = rate.noutputs, noise[:, None]
    rooted = any(node.function.closed for node in rate.restricted)
    if not rooted and (compiled := program(rate, len(sets.generators))):
        box, rates = np.empty((2, *sets.lower.shape)), np.empty((2, n, len(sets.generators)))
        KERNEL.native.corridor(compiled, n + _SPARE_GUESSES, h, sets.lower, sets.upper, noise, box, rates)
        return Corridor(box[0], box[1], ~np.isnan(box[0, 0]), rates[0], rates[1])
    lower, upper = sets.lower.copy(), sets.upper.copy()
    rounding = 2 * EPS * (np.abs(sets.lower[:n]) + np.abs(sets.upper[:n])) + TINY
    found = np.zeros(lower.shape[1], dtype=bool)
    edges = _edges(rate)
    for guess in range(1, n + _SPARE_GUESSES * (3 if rooted else 1) + 1):
        slowest, fastest = low, high = bound_outputs(rate, lower, upper)
        back = h * np.maximum(push - low, 0) * (1 + 4 * EPS) + rounding
        forth = h * np.maximum(push + high, 0) * (1 + 4 * EPS) + rounding
        low, high = sets.lower[:n] - back, sets.upper[:n] + forth
        above, below = low > lower[:n], high < upper[:n]
        if edges is not None:
            floored, capped = _held_in(rate, lower, upper, edges, noise)
            above, below = above | floored, below | capped
        found |= (above & below).all(axis=0)
        # Solutions that stay in a box also stay in its image, which is smaller.
        # Beside the tip of a root, room on a side that nothing moves to would only raise the rates.
        travel = np.stack([back, forth]) if rooted and guess > 2 else back + forth
        room = np.broadcast_to(
            np.where(found, 0.0, _INFLATION * guess * travel + 2 * rounding), (2, *low.shape)
        )
        lower[:n], upper[:n] = low - room[0], high + room[1]
        if edges is not None:
            lower[:n], upper[:n] = np.maximum(lower[:n], edges[0]), np.minimum(upper[:n], edges[1])
        if (found | np.isnan(low).any(axis=0)).all():
            break
    lower[:n, ~found] = upper[:n, ~found] = np.nan
    pad = np.where(found, 2 * EPS * (push > 0) * (np.maximum(fastest, -slowest) + push), np.nan)
    return Corridor(lower, upper, found, slowest - push - pad, fastest + push + pad)


def _edges(rate: Graph) -> Array | None:
    """Limits ``(2, n, 1)`` on the states that are themselves the argument of a root, or of its like."""
    n, edges = rate.noutputs, None
    for node in rate.restricted if not rate.jumps else ():
        if node.function.closed and len(states := node.sources[node.sources < n]):
            edges = np.full((2, n, 1), np.inf) * [[[-1]], [[1]]] if edges is None else edges
            low, high = _CLOSED_DOMAINS[node.function.name]
            edges[0, states], edges[1, states] = (
                np.maximum(edges[0, states], low),
                np.minimum(edges[1, states], high),
            )
    return edges


def _held_in(rate: Graph, lower: Array, upper: Array, edges: Array, noise: Array) -> Mask:
    """Which lower and upper faces of the boxes, ``(2, n, cells)``, are on an edge that no rate crosses."""
    n = len(noise)
    held = np.stack([lower[:n], upper[:n]]) == edges
    side, row, cell = np.nonzero(held)
    if len(cell):
        each, faces = np.arange(len(cell)), np.stack([lower[:, cell], upper[:, cell]])
        faces[:, row, each] = edges[side, row, 0]
        low, high = bound_outputs(rate, *faces)
        held[side, row, cell] = np.where(side, -high[row, each], low[row, each]) >= noise[row]
    return held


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
