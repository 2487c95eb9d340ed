"""Checking what a user declared, and compiling it to a closed loop."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any, Literal

import numpy as np
import sympy as sp

from overtpoly._checks import choice, real_number, whole_number
from overtpoly._controller.controller import Controller
from overtpoly._errors import InputError, InputTypeError
from overtpoly._graph.builder import Builder
from overtpoly._graph.expressions import (
    as_expression,
    compile_expressions,
    real_symbols,
    shortened,
)
from overtpoly._graph.graph import Graph
from overtpoly._graph.tracing import call_symbolically
from overtpoly._loop.closed_loop import CompiledLoop
from overtpoly._regions.box import Box
from overtpoly._regions.monitor import compile_monitor
from overtpoly._regions.specifications import Specification, last_step_named
from overtpoly._results.display import counted
from overtpoly._system.snapshot import Snapshot

MAX_SIGNALS = 200
MAX_HORIZON = 100_000
MAX_RECORD = 20_000_000
"""The most that ``horizon * nstates**2`` may be: each cell keeps one Jacobian for each step."""


@dataclass(frozen=True)
class Compilation:
    """A compiled system, and what it was compiled from."""

    loop: CompiledLoop
    observation: list[sp.Expr]
    snapshot: Snapshot

    @cached_property
    def definition(self) -> dict[str, Any]:
        """The system in plain values, for the record that a result keeps."""
        loop = self.loop
        equation = "update" if loop.integration == "map" else "derivative"
        return {
            "states": list(loop.state_labels),
            "inputs": list(loop.input_labels),
            equation: [shortened(expression, 2000) for expression in loop.expressions],
            "observation": [shortened(expression, 2000) for expression in self.observation],
            "dt": loop.dt,
            "horizon": loop.horizon,
            "initial_set": [loop.initial_set.lower.tolist(), loop.initial_set.upper.tolist()],
            "disturbance": [loop.disturbance.lower.tolist(), loop.disturbance.upper.tolist()],
        }


def compile_system(system: Any, equation: Literal["derivative", "update"]) -> Compilation:
    """Compile a ``NeuralFeedbackSystem`` whose plant is the method ``equation``."""
    name = type(system).__name__
    states, inputs = _labels(system, "states", "x"), _labels(system, "inputs", "u")
    if repeated := sorted({label for label in states + inputs if (states + inputs).count(label) > 1}):
        raise InputError(f"{name} uses the name '{repeated[0]}' twice in its states and inputs; rename one.")
    n = len(states)
    horizon = whole_number(_required(system, "horizon"), f"{name}.horizon", most=MAX_HORIZON)
    if horizon * n * n > MAX_RECORD:
        raise InputError(
            f"{name}.horizon is past the limit of {MAX_RECORD // n**2:,} for {n} states; shorten it."
        )
    integration = choice(system.integration, f"{name}.integration", ("euler", "continuous"))
    if equation == "update" and integration == "continuous":
        raise InputError(f"{name} writes update(), a map, so it cannot be continuous: write derivative().")
    dt = getattr(system, "dt", 1.0) if equation == "update" else _required(system, "dt")

    x, u = real_symbols(states), real_symbols(inputs)
    plant = _formulas(system, equation, x, u)
    if len(plant) != n:
        raise InputError(
            f"{name}.{equation} returns {counted(len(plant), 'value')}; "
            f"it must return one for each of the {n} states."
        )
    observation = _formulas(system, "observation", x)
    if not (system.enclose is None or callable(system.enclose)):
        raise InputTypeError(
            f"{name}.enclose must be a method, enclose(self, grid), not {system.enclose!r:.80}."
        )
    still = Box(np.zeros(n), np.zeros(n))
    loop = CompiledLoop(
        states,
        inputs,
        "map" if equation == "update" else integration,
        real_number(dt, f"{name}.dt", positive=True),
        horizon,
        _finite_box(system, "initial_set", n),
        still if system.disturbance is None else _finite_box(system, "disturbance", n),
        _feedback(system, compile_expressions(observation, x, f"{name}.observation"), inputs),
        compile_expressions(plant, x + u, f"{name}.{equation}"),
        compile_monitor(None if _outlasts(system, horizon) else system.specification, states, horizon),
        tuple(x + u),
        tuple(plant),
        system.enclose,
    )
    return Compilation(loop, observation, Snapshot(system))


def _outlasts(system: Any, horizon: int) -> bool:
    """Whether an inherited specification goes past a horizon that was shortened later."""
    namespaces = [vars(owner) for owner in (system, *type(system).__mro__)]
    nearest = next(names for names in namespaces if "horizon" in names or "specification" in names)
    if "specification" in nearest or not isinstance(system.specification, Specification):
        return False
    return last_step_named(system.specification) > horizon


def _required(system: Any, attribute: str) -> Any:
    if getattr(system, attribute, None) is None:
        name = type(system).__name__
        raise InputError(
            f"{name} has no {attribute}. Set it in the class, or pass {attribute}= as a keyword."
        )
    return getattr(system, attribute)


def _labels(system: Any, attribute: str, stem: str) -> tuple[str, ...]:
    value, where = _required(system, attribute), f"{type(system).__name__}.{attribute}"
    if isinstance(value, Integral):
        return tuple(f"{stem}[{i}]" for i in range(whole_number(value, where, least=1, most=MAX_SIGNALS)))
    labels = [value] if isinstance(value, str | sp.Symbol) else value
    labels = labels.tolist() if isinstance(labels, np.ndarray) else labels
    if isinstance(labels, list | tuple):
        labels = [label.name if isinstance(label, sp.Symbol) else label for label in labels]
    if not (isinstance(labels, Sequence) and all(isinstance(label, str) and label for label in labels)):
        raise InputTypeError(
            f"{where} must be a sequence of names, such as ('angle', 'rate'), not {value!r}."
        )
    whole_number(len(labels), f"The length of {where}", least=1, most=MAX_SIGNALS)
    return tuple(labels)


def _finite_box(system: Any, attribute: str, n: int) -> Box:
    box, where = _required(system, attribute), f"{type(system).__name__}.{attribute}"
    if not isinstance(box, Box):
        raise InputTypeError(f"{where} must be a Box(lower, upper), not {box!r:.80}.")
    if len(box.lower) != n:
        raise InputError(
            f"{where} has {counted(len(box.lower), 'side')}; it must have one for each of the {n} states."
        )
    for side in np.flatnonzero(~(np.maximum(-box.lower, box.upper) < 1e50))[:1]:
        raise InputError(
            f"{where} is [{box.lower[side]}, {box.upper[side]}] on side {side}; "
            "it must be finite, and within 1e50."
        )
    return box


def _formulas(system: Any, method: str, *arguments: list[sp.Symbol]) -> list[sp.Expr]:
    where = f"{type(system).__name__}.{method}"
    values = call_symbolically(getattr(system, method), where, *arguments)
    if values is None or isinstance(values, str | Mapping | Set):
        raise InputTypeError(f"{where} returns {values!r:.80}; it must return a list of SymPy expressions.")
    if isinstance(values, np.ndarray):
        values = values.ravel().tolist()
    elif not (isinstance(values, Iterable) or getattr(values, "is_Matrix", False)):
        values = [values]
    return [as_expression(value, f"{where}[{i}]") for i, value in enumerate(values)]


def _feedback(system: Any, observation: Graph, inputs: tuple[str, ...]) -> Graph:
    name, controller = type(system).__name__, system.controller
    if not isinstance(controller, Controller):
        raise InputTypeError(
            f"{name} needs a Controller, such as Controller.from_onnx(path), not {controller!r:.80}."
        )
    if controller.ninputs != observation.noutputs:
        raise InputError(
            f"The controller takes {counted(controller.ninputs, 'input')}, but {name}.observation gives "
            f"{observation.noutputs}. Write observation(x) to return what the network sees."
        )
    if controller.noutputs != len(inputs):
        raise InputError(
            f"The controller has {counted(controller.noutputs, 'output')}, but {name}.inputs names "
            f"{len(inputs)}: {', '.join(inputs)}. Name one input for each output."
        )
    builder = Builder(observation.ninputs)
    return builder.finish(builder.call(controller._graph, builder.call(observation, builder.inputs)))
