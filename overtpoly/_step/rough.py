"""Enclosing one step of ``x' = f(x, u) + w`` with no derivative of ``f``.

These hold wherever there is a corridor: at the tip of a square root, where solutions need not be unique, and
on cells too wide for a Taylor remainder. They need only that ``f`` is bounded.
"""

from __future__ import annotations

import numpy as np

from overtpoly._arrays import EPS, TINY, Array, Mask, middle
from overtpoly._graph.graph import Graph
from overtpoly._graph.intervals import bound_outputs
from overtpoly._sets.linear import Domain, Linearization
from overtpoly._sets.zonotopes import Zonotopes, times
from overtpoly._step.linearization import linearize
from overtpoly._step.picard import Corridor

_INWARD = np.array([0.0, 1 / 64, 1 / 16, 1 / 4, 1 / 2, 1.0])  # shares of the furthest that a face may move in
_OUTWARD = np.array([1 / 16, 1 / 4])  # and out


def travelled(sets: Zonotopes, box: Corridor, h: float) -> tuple[Array, Array]:
    """Bounds on the end of the step: ``x(h)`` is ``x(0)`` plus ``h`` times a mean of its rate."""
    n = len(box.slowest)
    low, high = _moved(sets.lower[:n], h, box.slowest), -_moved(-sets.upper[:n], h, -box.fastest)
    return np.maximum(low, box.lower[:n]), np.minimum(high, box.upper[:n])


def chord_bulge(box: Corridor, h: float) -> Array:
    """How far a solution strays from its chord, as in a Segment.

    At the fraction ``s`` that is ``s (1 - s) h`` times the mean rate before, less the mean rate after.
    """
    return 0.25 * h * (box.fastest - box.slowest) * (1 + 4 * EPS) + TINY


def by_faces(
    rate: Graph, sets: Zonotopes, box: Corridor, h: float, noise: Array, wanted: Mask
) -> tuple[Array, Array]:
    """Bounds on the ``wanted`` states ``(n, cells)`` at the end, from the rates near each face of the box.

    Let ``x[i]' >= m`` wherever in the corridor ``x[i] <= c``. A solution that is below ``c`` throughout gains
    at least ``h m``. Any other is at least ``c + h min(m, 0)`` from the last instant that it was not below.
    This holds for every ``c``, so several are tried; an upper face is a lower face of ``-x[i]``.
    """
    row, cell = np.nonzero(wanted)
    each, sign = np.arange(len(row)), np.array([1.0, -1.0])[:, None, None]

    def sides(lower: Array, upper: Array) -> Array:
        return np.stack([lower[row, cell], -upper[row, cell]])[:, None]

    face, wall = sides(sets.lower, sets.upper), sides(box.lower, box.upper)
    inward = h * np.maximum(-sides(box.slowest, box.fastest)[::-1], 0.0)
    # Zero is where a rate most often stops, and halfway there suits one that slows down as it nears it.
    levels = [face + _INWARD[:, None] * inward, face + _OUTWARD[:, None] * (wall - face), 0 * face, face / 2]
    level = np.clip(np.concatenate(levels, axis=1), wall, -wall[::-1])  # (2, tries, faces)

    lower, upper = (
        np.tile(side[:, None, None, cell], (1, *level.shape[:2], 1)) for side in (box.lower, box.upper)
    )
    upper[row, 0, :, each], lower[row, 1, :, each] = level[0].T, -level[1].T
    bounds = bound_outputs(rate, lower.reshape(len(lower), -1), upper.reshape(len(upper), -1))
    low, high = (side.reshape(-1, *level.shape)[row, :, :, each].transpose(1, 2, 0) for side in bounds)
    least = _moved(np.where(sign > 0, low, -high), 1.0, -noise[row])
    ends = np.minimum(_moved(face, h, least), _moved(level, h, np.minimum(least, 0.0)))
    found = np.full((2, *wanted.shape), -np.inf)
    found[:, row, cell] = np.fmax.reduce(ends, axis=1, initial=-np.inf)
    return found[0], -found[1]


def first_order(rate: Graph, sets: Zonotopes, box: Corridor, h: float) -> tuple[Linearization, Array]:
    """The step as a line, but for the disturbance's own integral; and the error that a shorter step saves.

    With ``f = c + J (x - z) ± e`` on all that the cell sweeps, and ``x(t) - x(0)`` in ``t`` times the rates
    ``F``, the integral of ``f`` is ``h (c + J (x(0) - z) ± e) + J F h**2 / 2``.
    """
    n, start = rate.noutputs, sets.domain()
    shift, reach = np.zeros((2, *start.centre.shape))
    shift[:n], reach[:n] = middle(h * np.minimum(box.slowest, 0.0), h * np.maximum(box.fastest, 0.0))
    slack = start.slack + reach
    slack += 4 * EPS * (slack + np.abs(shift) + np.abs(start.centre)) + TINY
    swept = Domain(start.centre + shift, start.generators, slack, box.lower, box.upper, start.axes)
    line = linearize(rate, swept)

    slope, (speed, doubt) = h * line.jacobian, middle(box.slowest, box.fastest)
    offset = start.centre - swept.centre
    offset[:n] += 0.5 * h * speed
    lag = 0.5 * h * times(np.abs(slope[:, :, :n]), doubt)
    centre = start.centre[:n] + h * line.centre + times(slope, offset)
    jacobian = slope + np.eye(n, len(offset))
    # Every term above, and the slopes over the cell, may be off by a few roundings.
    terms = np.abs(start.centre[:n]) + sets.radius[:n] + h * np.abs(line.centre)
    terms += times(np.abs(slope), np.abs(start.centre - swept.centre) + np.abs(offset) + sets.radius)
    error = h * line.error + lag
    error += (len(offset) + 8) * EPS * (error + terms) + TINY
    moving = (reach / (reach + sets.radius + TINY)).max(axis=0)
    return Linearization(centre, jacobian, error, h * line.blame), lag + h * line.error * moving


def _moved(start: Array, h: float, rate: Array) -> Array:
    """At most ``start + h * rate``. With no rate it is ``start`` itself, so that a face can rest at zero."""
    move = h * rate
    return start + move - np.where(rate == 0, 0.0, 2 * EPS * (np.abs(start) + np.abs(move)) + TINY)
