"""One numerical step for each of a batch of runs, each of its own length.

SciPy's solvers give a whole batch one step, so that every run would pay for every other's kinks, and its
result would depend on them.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from overtpoly._arrays import TINY, Array, Mask
from overtpoly._graph.graph import Graph
from overtpoly._graph.nodes import Affine, Elementwise

ORDER = 8
"""The power of a step's length with which its estimated error grows, in both methods."""

_STIFF = 0.4  # time constants in an explicit step: more than following that mode would allow
_THIRDS = (5, 8, 12)  # the explicit stages that lie nearest the thirds of the step
_RADAU_STAGES = ORDER - 1
_NUDGES = np.array([1e3, 1e-3])  # in tolerances: about the square root of the rounding, and a few roundings
_NEWTON_STEPS, _NEWTON_ERROR = 10, 0.05  # the second is in tolerances

# The nodes of Radau's quadrature in (0, 1], and the matrix that takes the moves of a collocation polynomial
# at them to its coefficients on (P[k](2 s - 1) - P[k](-1)), for Legendre's polynomials P[1:].
_NODES = (legendre.legroots([0] * (_RADAU_STAGES - 1) + [-1, 1]) + 1) / 2


def _basis(shares: Array) -> Array:
    return (legendre.legvander(2 * shares - 1, _RADAU_STAGES) - legendre.legvander(-1, _RADAU_STAGES))[
        ..., 1:
    ]


_FIT = np.linalg.inv(_basis(_NODES))
_SLOPES = legendre.legval(2 * np.append(0, _NODES) - 1, legendre.legder(np.eye(_RADAU_STAGES + 1), scl=2))
_FIRST_SLOPE, _NODE_SLOPES = np.split(_SLOPES[1:].T @ _FIT, [1])  # per step, from the moves
_MODES, _FROM_MODES = np.linalg.eig(_NODE_SLOPES)
_TO_MODES, _REAL_MODE = np.linalg.inv(_FROM_MODES), np.argmin(np.abs(_MODES.imag))


@dataclass(frozen=True)
class Field:
    """``plant(x, inputs) + pushes``, for some runs."""

    plant: Graph
    inputs: Array
    pushes: Array

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """The rates and the plant's tape."""
        tape = self.plant.trace(np.concatenate([x, self.inputs]))
        if not np.isfinite(tape.sum()) and np.isinf(tape).any() and not self.plant.jumps:
            _retrace(self.plant, tape)
        return tape[self.plant.outputs] + self.pushes, tape

    def repeated(self, times: int) -> Field:
        return Field(self.plant, np.tile(self.inputs, times), np.tile(self.pushes, times))


def _retrace(plant: Graph, tape: Array) -> None:
    """Mend a tape in which zero weights met an overflow, as in the harmless tail of ``1 / (1 + exp(x))``."""
    for node in plant.nodes:
        values = tape[node.reads]
        if isinstance(node, Affine):
            weight = node.weight[:, :, None]
            tape[node.block] = np.sum(weight * values, axis=1, where=weight != 0) + node.column
        elif isinstance(node, Elementwise):
            tape[node.block] = node.function.value(values)
        else:
            tape[node.block] = values[: node.size] * values[node.size :]


@dataclass(frozen=True)
class Step:
    """A step that was tried. Arrays have the runs last."""

    end: Array
    rate: Array  # at the end
    error: Array  # in tolerances
    stiff: Mask  # whether the step is long beside a mode that has died away
    instants: Array  # 0, 1 and two shares of the step between
    tapes: list[Array]  # the plant's at the last three
    between: Callable[[Array], Array]  # from shares (points, 1, runs) to states (points, n, runs)


@cache
def tableau() -> Any:
    """SciPy's explicit method, for its coefficients."""
    from scipy.integrate import DOP853  # slow to import, and only continuous time needs it

    return DOP853


def explicit_step(field: Field, x: Array, rate: Array, h: Array, tolerance: Array) -> Step:
    """Dormand and Prince's method of order 8, with SciPy's coefficients."""
    method = tableau()
    stages, tapes = np.empty((len(method.D.T), *x.shape)), []
    flat, stages[0] = stages.reshape(len(stages), -1), rate

    def combined(weights: Array) -> Array:
        return h * (weights @ flat[: weights.shape[-1]]).reshape(*weights.shape[:-1], *x.shape)

    end = x
    for index, weights in enumerate([*method.A[1:], method.B], start=1):
        last, end = end, x + combined(weights[:index])
        stages[index], tape = field(end)
        if index in _THIRDS:
            tapes.append(tape)
    fifth, third = (np.square(combined(row) / tolerance).mean(axis=0) for row in (method.E5, method.E3))
    # The last two stages are at one instant, so their difference shows the fastest mode.
    stiff = h * np.abs(stages[12] - stages[11]).max(axis=0) > _STIFF * np.abs(end - last).max(axis=0)

    def between(shares: Array) -> Array:
        for index, weights in enumerate(method.A_EXTRA, start=13):
            stages[index] = field(x + combined(weights[:index]))[0]
        move, total = end - x, np.zeros(())
        terms = [move, h * rate - move, 2 * move - h * (rate + stages[12]), *combined(method.D)]
        for index, term in enumerate(reversed(terms)):
            total = (total + term) * (1 - shares if index % 2 else shares)
        return x + total

    error, instants = fifth / np.sqrt(fifth + 0.01 * third + TINY), np.array([0, *method.C[[5, 8]], 1])
    return Step(end, stages[12], error, stiff, instants, tapes, between)


def implicit_step(field: Field, x: Array, rate: Array, h: Array, tolerance: Array) -> Step:
    """Radau's collocation method, which suits stiff runs."""
    n, runs = x.shape
    jacobian = _jacobian(field, x, rate, tolerance) * h
    try:
        solvers = np.linalg.inv(_MODES[:, None, None, None] * np.eye(n) - jacobian.transpose(2, 0, 1))
    except np.linalg.LinAlgError:  # this length hits a growing mode exactly, and a shorter one will not
        solvers = np.full((_RADAU_STAGES, runs, n, n), np.nan)

    # Newton's method, until the polynomial's slope at each node is the plant's.
    moves, wide = np.zeros((n, _RADAU_STAGES, runs)), field.repeated(_RADAU_STAGES)
    rates, change, damping = rate[:, None], np.full(runs, np.inf), np.ones(runs)
    for _ in range(_NEWTON_STEPS):
        defect = _TO_MODES @ (h * rates - _NODE_SLOPES @ moves)
        correction = (_FROM_MODES @ np.einsum("srij,jsr->isr", solvers, defect)).real
        size, going = np.abs(correction / tolerance[:, None]).max(axis=(0, 1)), change > _NEWTON_ERROR
        damping[damping * size > 0.7 * change] /= 2  # it would swing for ever across the tip of a root
        moves += correction * damping * going
        change = np.where(going, damping * size, change)
        if not (change > _NEWTON_ERROR).any():
            break
        rates = wide((x[:, None] + moves).reshape(n, -1))[0].reshape(moves.shape)

    def between(shares: Array) -> Array:
        return x + np.einsum("prs,isr->pir", _basis(shares[:, 0]) @ _FIT, moves)

    instants, end = np.linspace(0, 1, 4), x + moves[:, -1]
    inner = between(np.broadcast_to(instants[1:3, None, None], (2, 1, runs)))
    rates, tapes = field.repeated(3)(np.concatenate([*inner, end], axis=1))
    # The error is how far the polynomial's first slope is from the plant's, less what stiff modes damp.
    error = np.einsum("rij,jr->ir", solvers[_REAL_MODE].real, h * rate - (_FIRST_SLOPE @ moves)[:, 0])
    error = np.maximum(np.sqrt(np.square(error / tolerance).mean(axis=0)), change)
    stiff = np.abs(jacobian).sum(axis=1).max(axis=0) > 1
    return Step(end, rates[:, -runs:], error, stiff, instants, np.hsplit(tapes, 3), between)


def _jacobian(field: Field, x: Array, rate: Array, tolerance: Array) -> Array:
    """``(n, n, runs)``, by differences. At the tip of a root, Newton's method needs the steepest slope."""
    n = len(x)
    nudged = x[:, None, None] + np.eye(n)[:, None, :, None] * (_NUDGES[:, None, None] * tolerance)
    moves = np.einsum("ikir->kir", nudged - x[:, None, None])
    rates = field.repeated(len(_NUDGES) * n)(nudged.reshape(n, -1))[0].reshape(nudged.shape)
    slopes = np.nan_to_num((rates - rate[:, None, None]) / moves, posinf=0, neginf=0)
    usual, close = np.abs(slopes).max(axis=0)
    return np.where(close > 2 * usual, slopes[:, 1], slopes[:, 0])
