"""A second opinion: the user's functions, called on the numbers of real runs, must agree with the graphs.

A trace cannot see ``isinstance``, ``is``, or a value that changes from call to call. Numbers can show them.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from overtpoly._arrays import Array
from overtpoly._errors import InputError
from overtpoly._graph.frames import treats_as_symbols
from overtpoly._graph.graph import Graph
from overtpoly._graph.intervals import bound_outputs
from overtpoly._graph.tracing import listed
from overtpoly._regions.conditions import Quantities
from overtpoly._regions.inequality import Formula, Inequality, function_of, takes_controls
from overtpoly._regions.region import compile_region, leaves
from overtpoly._regions.specifications import requirements_of
from overtpoly._system.compile import Compilation

_SPREAD, _MOST_EXTREMES = 8, 24  # points taken along the runs, and where a state or an input is extreme
_STARTS = 64  # from which those of an initial set are taken
_ROUNDING = 1e-6  # of a value: SymPy combines float32 constants in their own precision
_CANCELLATION = 1e-12  # of the largest argument: what is left of it in a difference that should be zero


def check_on_numbers(system: Any, compilation: Compilation, states: Array, inputs: Array) -> None:
    """Refuse a system whose functions tell numbers one thing and symbols another.

    ``states`` is ``(n, runs, steps + 1)`` and ``inputs`` is ``(m, runs, steps)``.
    """
    declared, n = compilation.declaration, compilation.loop.ndeclared
    with np.errstate(all="ignore"):
        points = _telling(np.concatenate([states[:n, :, :-1], inputs]))
        for method, graph in (
            (declared.equation, compilation.plant),
            ("observation", compilation.observation),
        ):
            function = getattr(system, method)
            if not str(getattr(function, "__module__", "")).startswith("overtpoly._"):
                given = points[: graph.ninputs]
                lower, upper = _allowed(graph, given)
                room = _ROUNDING * np.maximum(np.abs(lower), np.abs(upper)) + _margin(given)
                _compare(function, f"{declared.name}.{method}", given, n, _values, lower - room, upper + room)
        for region, traced, points in _inequalities(system, compilation, states):
            quantities = Quantities(declared.states, declared.noise)
            condition = compile_region(traced, quantities)
            lower, upper = _allowed(quantities.graph(), points)
            known = np.isfinite(lower + upper).all(axis=0)
            low, high = condition.margin(lower[:, known], upper[:, known])
            shown = len(declared.inputs) * takes_controls(region)
            points = np.concatenate([points[:n], compilation.loop.controller.evaluate(points)[:shown]])
            where = "The Inequality's condition"
            _compare(function_of(region), where, points[:, known], n, _truth, low[None] >= 0, high[None] >= 0)


def _inequalities(
    system: Any, compilation: Compilation, states: Array
) -> Iterator[tuple[Inequality, Any, Array]]:
    """Each Inequality as the user gave it and as it was traced, with points at which to compare the two."""
    declared, box = compilation.declaration, compilation.loop.initial_set
    starts = np.random.default_rng(0).uniform(box.lower, box.upper, (_STARTS, len(states))).T
    regions = [(system.initial_set, declared.initial_set, starts)]
    if declared.specification is not None:
        parts = zip(
            requirements_of(system.specification), requirements_of(declared.specification), strict=True
        )
        regions += [(part.region, twin.region, states) for part, twin in parts]
    for given, traced, points in regions:
        for region, resolved in zip(leaves(given), leaves(traced), strict=True):
            if isinstance(region, Inequality) and not isinstance(function_of(region), Formula):
                yield region, resolved, _telling(points)


def _telling(signals: Array) -> Array:
    """A few points ``(signals, count)`` of the runs. A branch on a threshold shows at the extremes."""
    points = signals.reshape(len(signals), -1)
    points = points[:, np.isfinite(points).all(axis=0)]
    if not points.size:
        return points
    extremes = np.unique([points.argmin(axis=1), points.argmax(axis=1)])
    extremes = extremes[:: 1 + (len(extremes) - 1) // _MOST_EXTREMES]
    # Multiples of the golden ratio spread evenly, and keep in step with no length of run.
    spread = (np.arange(_SPREAD) * (5**0.5 - 1) / 2 % 1 * points.shape[1]).astype(np.intp)
    return points[:, np.union1d(extremes, spread)]


def _margin(points: Array) -> Array:
    return np.asarray(_CANCELLATION * np.abs(points).max(axis=0, initial=1.0))


def _allowed(graph: Graph, points: Array) -> tuple[Array, Array]:
    """Bounds on the outputs near each point. Next to a jump they hold both sides; if undefined, anything."""
    radius = _ROUNDING * np.abs(points) + _margin(points)
    return bound_outputs(graph, points - radius, points + radius)


def _values(result: Any) -> Array:
    return np.array([float(value) for value in listed(result, "")])


def _truth(result: Any) -> Array:
    return np.array([all(result) if isinstance(result, list | tuple) else bool(result)])


def _compare(
    function: Callable[..., Any],
    where: str,
    points: Array,
    nstates: int,
    read: Callable[[Any], Array],
    lower: Any,
    upper: Any,
) -> None:
    def call(point: Array) -> Array | None:
        # NumPy's floats are Python's too, but ~ on their comparisons means "not", as it does on SymPy's.
        arguments = [list(part) for part in (point[:nstates], point[nstates:]) if len(part)]
        try:
            return read(function(*arguments))
        except Exception:  # it is written for symbols, which is all that it has to be
            return None

    for exact, low, high in zip(points.T, lower.T, upper.T, strict=True):
        if (answer := call(point := _distinct(exact))) is None or len(answer) != len(low):
            continue
        for row in np.flatnonzero((answer < low) | (answer > high))[:1]:
            # An action or a saturated control sits exactly on a limit, and the least move takes it off.
            if (
                np.any(point != exact)
                and (again := call(exact)) is not None
                and np.array_equal(again, np.clip(again, low, high))
            ):
                break
            # A point that is in no helper's cache.
            fresh = point + _margin(point) * np.random.default_rng().random(len(point))
            if treats_as_symbols(partial(call, fresh)):
                return  # subs and the like mean something else on numbers
            traced = low[row] if answer.dtype == bool else f"{(low[row] + high[row]) / 2:.6g}"
            inputs = f", u = {point[nstates:].tolist()}" if len(point) > nstates else ""
            raise InputError(
                f"{where}{f'[{row}]' if len(low) > 1 else ''} gives {answer[row]} on the numbers x = "
                f"{point[:nstates].tolist()}{inputs}, but what it gave on symbols is {traced} there, so a "
                "proof would be about another model. It must not test the type of its arguments, or change "
                "from call to call. Write a choice as sympy.Piecewise((a, x[0] > 0), (b, True)) or "
                "op.select, and anything random as a disturbance."
            )


def _distinct(point: Array) -> Array:
    """The point, barely moved so that no two entries are equal: they may be the keys of a dictionary."""
    repeated = np.tril(point[:, None] == point, -1).any(axis=1)
    room = _CANCELLATION * np.maximum(np.abs(point), 1)
    return np.asarray(point + repeated * room * np.arange(len(point)) / len(point))
