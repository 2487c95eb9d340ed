"""One step of a loop that chatters across a guard, with one zonotope for both sides.

Under a relay, a bang-bang policy or dry friction, runs cross the guard at almost every step, and following
each side apart doubles the work as often. Here the jump stays part of a linear feedback instead. Write ``s``
for the side, -1 or 1, and ``y`` for the height above the guard's plane, which lies in ``[-r, r]``.

1. The next state is ``J x + h s``, plus what the two sides' maps stray from that. Those errors come from a
   few terms and move the states together, so they are bounded along their own principal directions.
2. ``|s - 2 y / r| <= 1``. No steeper line has so small an error, and the steeper the line, the less of its
   error reaches the slow motion along the guard.
3. That line leaves ``y`` itself hardly damped. So the next ``y`` is bounded apart, side by side, and replaces
   the form's own along the fast eigenvector, which leaves the slow coordinates as they are.

Soundness rests on none of these choices. Each error is a linear function of ``(x, next state, s)``, and is
bounded on each side of the guard. What their sum lacks of the next state is measured, and added.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from overtpoly._arrays import EPS, TINY, Array, middle
from overtpoly._graph.graph import Graph
from overtpoly._graph.nodes import Affine
from overtpoly._sets.linear import Linearization
from overtpoly._sets.zonotopes import Zonotopes
from overtpoly._step.linearization import linearize
from overtpoly._step.relay import Relay
from overtpoly._step.switching import SIGNS, Sides

_NEGLIGIBLE = 1e-6  # of the band's width: a smaller push across the guard has no direction
_STEP_COST, _PAVING_COST = 40_000, 120_000  # of the calls to NumPy for one set, in tape entries
_MOST_SKEW = 2  # the fast eigenvector is used if the band along it is at most this many times the image


@dataclass(frozen=True)
class Slide:
    """Where some sets go."""

    sets: Zonotopes  # not finite where one of the graphs may be undefined
    work: int  # in tape entries
    paved: bool  # whether the guard was curved enough to need tiles


def slide(
    relay: Relay, sets: Zonotopes, *, tiles: int, order: int, push: tuple[Array, Array] | None = None
) -> Slide:
    """One step of each set, plus any disturbance within ``push``, a centre and a radius ``(n, 1)``.

    A curved guard gets about ``tiles`` tiles for each set, and ``order`` is as for :meth:`Zonotopes.mapped`.
    """
    with np.errstate(all="ignore"):
        steps = [_step(relay, sets.select(cell), tiles) for cell in np.arange(len(sets.generators))[:, None]]
        centre, error, lower, upper = np.stack([step.vectors for step in steps], axis=2)
        jacobian, extra = np.array([s.jacobian for s in steps]), np.array([s.generators for s in steps])
        line = Linearization(
            centre, jacobian, error, np.zeros((*jacobian.shape[:2], sets.axes)), lower, upper
        )
        if push is not None and np.any(push):
            line = line.shifted(*push)
        image = sets.mapped(line, 0, len(centre), order=order, extra=extra)
        # These bounds are on the whole next state, the further generators included.
        lower, upper = np.array([line.lower, line.upper])
        image.vectors[2:4] = np.maximum(image.lower, lower), np.minimum(image.upper, upper)
    paved = sum(step.paved for step in steps)
    return Slide(
        image, sum(step.work for step in steps) + _STEP_COST * len(steps) + _PAVING_COST * paved, paved > 0
    )


@dataclass(frozen=True)
class _Step:
    """The next state is ``centre + jacobian @ offset + generators @ e ± error``, in ``[lower, upper]``."""

    jacobian: Array
    generators: Array
    vectors: Array  # centre, error, lower, upper
    work: int
    paved: bool = False


@dataclass(frozen=True)
class _Model:
    """The next state as ``jacobian @ offset + directions @ errors``, up to rounding.

    The errors are ``readings @ (offset, next state, s)``.
    """

    jacobian: Array
    directions: Array
    readings: Array


def _step(relay: Relay, cell: Zonotopes, tiles: int) -> _Step:
    n, guard, maps = len(cell.centre), relay.guard, relay.maps
    lost = _Step(np.zeros((n, n)), np.zeros((n, n + 2)), np.full((4, n), np.nan), guard.cost)
    if not np.isfinite(cell.vectors).all():
        return lost
    lines = [linearize(graph, cell.domain(deep=True), intervals=True) for graph in maps]
    sides = Sides(guard, cell)
    if not (sides.defined and all(np.isfinite(line.error + line.centre).all() for line in lines)):
        return lost
    try:
        sides.pave(np.array([line.jacobian[0] for line in lines[:2]]), tiles)
        model = _model(sides, maps, lines, cell)
    except np.linalg.LinAlgError:  # only after an overflow
        return lost

    states = np.eye(n, 2 * n + 1, n)
    low, high = _bounds(np.vstack([states, model.readings]), sides, maps, cell)
    value, radius = middle(low[n:], high[n:])
    # next state = jacobian @ offset + directions @ errors + defect @ (offset, next state, s), exactly.
    wanted = states - np.pad(model.jacobian, ((0, 0), (0, n + 1)))
    rounding = (3 * n + 8) * EPS  # twice the n + 4 roundings in the defect and the 2 n + 4 in the error
    defect = np.abs(wanted - model.directions @ model.readings)
    defect += rounding * (np.abs(wanted) + np.abs(model.directions) @ np.abs(model.readings))
    error = defect @ np.r_[cell.radius[:, 0], np.maximum(-low[:n], high[:n]), 1.0]
    error += rounding * np.abs(model.directions) @ (np.abs(value) + radius) + TINY
    # Intervals keep what a form blurs: a wall, or a state that stays one whole number.
    lower = np.maximum(low[:n], np.array([line.lower for line in lines]).min(axis=0)[:, 0])
    upper = np.minimum(high[:n], np.array([line.upper for line in lines]).max(axis=0)[:, 0])
    vectors = np.array([model.directions @ value, error, lower, upper])
    work = sides.work + 2 * sum(graph.cost for graph in maps)
    return _Step(model.jacobian, model.directions * radius, vectors, work, sides.paved)


def _bounds(readings: Array, sides: Sides, maps: tuple[Graph, ...], cell: Zonotopes) -> tuple[Array, Array]:
    """Bounds on ``readings @ (offset, next state, s)`` over both sides, and on the guard with ``s = 0``."""
    n = len(cell.centre)
    offset, following, sign = np.split(readings, [n, 2 * n], axis=1)
    # The readings join the graph, so that an error that several states share can cancel.
    lines = [
        linearize(_then(graph, following), cell.domain(deep=True), intervals=graph.kinked) for graph in maps
    ]
    slopes = np.array([line.jacobian[0] for line in lines]) + offset
    centre = (
        np.array([line.centre[:, 0] for line in lines]) + np.pad(SIGNS, (0, len(maps) - 2))[:, None] * sign.T
    )
    error = np.array([line.error[:, 0] for line in lines])
    error += EPS * (np.abs(centre) + np.abs(slopes) @ cell.radius[:, 0])  # for the two sums above
    centre, error = np.hstack([-centre, centre]), np.hstack([error, error])
    directions = np.hstack([-slopes, slopes])
    ties = [sides.greatest(np.array([tie, tie])).min(axis=0) for tie in directions[2:]]  # in both sides
    reach = np.vstack([sides.greatest(directions[:2]), *ties])
    bounds = centre + reach + error + 4 * EPS * (np.abs(centre) + np.abs(reach) + error)
    low, high = np.split(np.where(reach == -np.inf, reach, bounds).max(axis=0), 2)
    return -low, high


def _then(graph: Graph, matrix: Array) -> Graph:
    """``matrix @ graph(x)``. The outputs are copied first, since the sources of a node are distinct."""
    sources, position = np.unique(graph.outputs, return_inverse=True)
    copy = Affine(graph.size, sources, np.eye(len(sources))[position], np.zeros(graph.noutputs))
    last = Affine(copy.block.stop, np.arange(copy.start, copy.block.stop), matrix, np.zeros(len(matrix)))
    return replace(graph, nodes=(*graph.nodes, copy, last), outputs=np.arange(last.start, last.block.stop))


def _model(sides: Sides, maps: tuple[Graph, ...], lines: list[Linearization], cell: Zonotopes) -> _Model:
    """Choose the slopes, and the directions in which errors are bounded. Any finite choice is sound."""
    n, normal = len(cell.centre), sides.normal
    depths = sides.greatest(SIGNS[:, None, None] * normal)[:, 0]
    present = np.flatnonzero(depths > -np.inf)
    first, last = (lines[side] for side in (present[[0, -1]] if len(present) else (0, 1)))
    jacobian, push = (first.jacobian[0] + last.jacobian[0]) / 2, (last.centre - first.centre)[:, 0] / 2

    # The line through the jump. On a set narrower than one push, a steeper one would only overshoot.
    pull, band = -normal @ push, (depths - sides.crossing[::-1]).max()
    slope = 2 / (max(band, pull) + TINY) if len(present) == 2 and pull >= -_NEGLIGIBLE * band else 0.0
    closed = jacobian + slope * np.outer(push, normal)

    points = sides.samples()
    strays = np.hstack(
        [maps[i].evaluate(cell.centre + points) - lines[i].centre - jacobian @ points for i in (0, 1)]
    )
    radius = np.abs(push) + sides.extent(jacobian) + np.maximum(first.error, last.error)[:, 0] + TINY
    scaled = np.nan_to_num(strays / radius[:, None], posinf=0.0, neginf=0.0)
    axes = np.linalg.eigh(scaled @ scaled.T)[1]

    readings = np.zeros((n + 2, 2 * n + 1))
    readings[:n] = (axes.T / radius) @ np.column_stack([-jacobian, np.eye(n), -push])
    readings[n, :n], readings[n, -1], readings[n + 1, n:-1] = -slope * normal, 1.0, normal
    fast = _fast_mode(closed, normal, radius / (max(band, pull) + TINY)) if slope else np.zeros(n)
    slow = np.eye(n) - np.outer(fast, normal)
    directions = np.column_stack([slow @ (radius[:, None] * axes), slow @ push, fast])
    return _Model(slow @ closed, directions, readings)


def _fast_mode(closed: Array, normal: Array, size: Array) -> Array:
    """The mode that changes sign at every step, scaled to unit height; or zero, if none is of about ``size``.

    Without such a mode the line does not overshoot, and the form's own bound on the height is tight.
    """
    rates, modes = np.linalg.eig(closed)
    fastest = rates.real.argmin()
    mode = modes[:, fastest].real / (normal @ modes[:, fastest].real)
    usable = rates[fastest].real < 0 and not rates[fastest].imag and (np.abs(mode) <= _MOST_SKEW * size).all()
    return mode if usable else np.zeros(len(normal))
