"""Reading what a user declared, as it stands now: checked attributes, and methods traced on symbols."""

from __future__ import annotations

import inspect
from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from numbers import Integral
from os import PathLike
from types import CodeType
from typing import Any, Literal

import numpy as np
import sympy as sp

from overtpoly._arrays import LARGE
from overtpoly._checks import choice, real_number, whole_number
from overtpoly._controller.controller import Controller, graph_of
from overtpoly._errors import InputError, InputTypeError, OvertPolyError, UnsupportedError, warn
from overtpoly._graph.expressions import as_expression, real_symbols
from overtpoly._graph.frames import watching_calls
from overtpoly._graph.guard import guarded
from overtpoly._graph.symbolic import Network
from overtpoly._graph.tracing import call_symbolically, listed, structure
from overtpoly._loop.closed_loop import noisy_sides
from overtpoly._regions.box import Box, exact_sides, floats_within
from overtpoly._regions.monitor import checked_specification
from overtpoly._regions.numbers import Exact, exact, is_infinite, nearly_whole
from overtpoly._regions.region import Region, Signals, region_key, resolved_region
from overtpoly._regions.specifications import Specification, last_step_named, resolved, specification_key
from overtpoly._results.display import counted
from overtpoly._system.spelling import warn_of_near_misses

MAX_SIGNALS = {"states": 2000, "inputs": 200}
MAX_HORIZON = 100_000
MAX_RECORD = 20_000_000
"""The most that ``horizon * nstates**2`` may be: each cell keeps one Jacobian for each step."""
MAX_LARGE_RECORD = 500_000
"""The most that ``horizon * nstates`` may be for a large loop, which keeps none."""

_DEFAULT = "_default_controller"  # what default_controller() gave last, to tell it from one that was given


@dataclass(frozen=True, eq=False)
class Declaration:
    """All that a compiled loop depends on. Apart from ``enclose`` it holds none of the user's code."""

    name: str
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    integration: Literal["euler", "continuous", "map"]
    dt: Exact
    horizon: int  # for an endless system, the last step that the specification names
    endless: bool
    initial_set: Region
    disturbance: Box | None
    observation_noise: Box | None
    controller: Controller
    enclose: Callable[..., Any] | None
    plant: tuple[sp.Expr, ...]
    observation: tuple[sp.Expr, ...]
    specification: Specification | None  # None too if it outlasts a horizon that was shortened

    @property
    def equation(self) -> str:
        """The name of the method that is the plant."""
        return "update" if self.integration == "map" else "derivative"

    @property
    def noise(self) -> tuple[str, ...]:
        """The names of the further states that stand for the observation's noise."""
        return _noise_labels(self.observation_noise, self.states + self.inputs)

    @property
    def seen(self) -> list[sp.Expr]:
        """The observation with its noise."""
        return _with_noise(self.observation, self.observation_noise, self.states + self.inputs)

    @cached_property
    def key(self) -> tuple[Hashable, ...]:
        """Equal for two declarations only if they compile to the same loop."""
        formulas = {
            "initial_set": region_key(self.initial_set),
            "plant": structure(self.plant),
            "observation": structure(self.observation),
            "specification": None if self.specification is None else specification_key(self.specification),
        }
        return tuple((vars(self) | formulas).values())


def declaration_of(system: Any, base: type) -> Declaration:
    """Read a subclass of ``base``, calling each of its methods afresh."""
    name = type(system).__name__
    controller = _controller(system)
    # The instance's attributes and then each class's, nearest first.
    namespaces: list[Mapping[str, Any]] = [
        vars(owner) for owner in (system, *type(system).__mro__[:-1]) if owner is not base
    ]
    if vars(system).get(_DEFAULT) is controller:
        namespaces[0] = {key: value for key, value in vars(system).items() if key != "controller"}
    warn_of_near_misses(name, namespaces)

    states, inputs = labels_of(system, "states"), labels_of(system, "inputs")
    if repeated := sorted(label for label, count in Counter(states + inputs).items() if count > 1):
        raise InputError(f"{name} uses the name '{repeated[0]}' twice in its states and inputs; rename one.")
    n, specification = len(states), checked_specification(system.specification)
    named = 0 if specification is None else last_step_named(specification)
    if endless := is_infinite(_required(system, "horizon")):
        horizon = checked_steps(max(named, 1), f"The last step that {name}.specification names", n)
    else:
        horizon = checked_steps(system.horizon, f"{name}.horizon", n)
    if named > horizon and "specification" not in _nearest(namespaces, "horizon", "specification"):
        specification = None  # it is inherited, and only verify() needs it
    integration = choice(system.integration, f"{name}.integration", ("euler", "continuous"))
    if not (system.enclose is None or callable(system.enclose)):
        raise InputTypeError(
            f"{name}.enclose must be a method, enclose(self, grid), not {system.enclose!r:.80}."
        )

    x, u = real_symbols(states), real_symbols(inputs)
    with guarded():
        equation = _equation(system, namespaces, integration, x, u)
        if equation == "update" and integration == "continuous":
            raise InputError(
                f"{name} writes update(), a map, so it cannot be continuous: write derivative()."
            )
        dt = getattr(system, "dt", 1.0) if equation == "update" else _required(system, "dt")
        real_number(dt, f"{name}.dt", positive=True)
        plant = _formulas(system, equation, x, u)
        if len(plant) != n:
            raise InputError(
                f"{name}.{equation} returns {counted(len(plant), 'value')}; "
                f"it must return one for each of the {n} states."
            )
        observation = _formulas(system, "observation", x)
        initial_set = _initial_set(system, states)
        disturbance = None if system.disturbance is None else _finite_box(system, "disturbance", n)
        _check_sizes(name, controller, len(observation), inputs)
        noise = _observation_noise(system, len(observation))
        if noisy := int(noisy_sides(noise).sum()):  # each counts as a state
            where = f"The number of {name}'s states and noisy observations"
            whole_number(n + noisy, where, most=MAX_SIGNALS["states"])
            checked_steps(horizon, f"{name}.horizon, with each noisy observation as a state,", n + noisy)
        if specification is not None:
            seen = _with_noise(observation, noise, states + inputs)
            controls = Network(graph_of(controller), controller.fingerprint).outputs(seen)
            specification = resolved(specification, Signals(states, inputs, tuple(controls)))
    return Declaration(
        name,
        states,
        inputs,
        "map" if equation == "update" else integration,
        exact(dt, f"{name}.dt"),
        horizon,
        endless,
        initial_set,
        disturbance,
        noise,
        controller,
        system.enclose,
        plant,
        observation,
        specification,
    )


def labels_of(system: Any, attribute: Literal["states", "inputs"]) -> tuple[str, ...]:
    """The names of the states or of the inputs."""
    value, where = _required(system, attribute), f"{type(system).__name__}.{attribute}"
    if isinstance(value, Integral):
        stem = "x" if attribute == "states" else "u"
        return tuple(
            f"{stem}[{i}]" for i in range(whole_number(value, where, least=1, most=MAX_SIGNALS[attribute]))
        )
    labels = [value] if isinstance(value, str | sp.Symbol) else value
    labels = labels.tolist() if isinstance(labels, np.ndarray) else labels
    if isinstance(labels, list | tuple):
        labels = [label.name if isinstance(label, sp.Symbol) else label for label in labels]
    if not (isinstance(labels, Sequence) and all(isinstance(label, str) and label for label in labels)):
        raise InputTypeError(
            f"{where} must be a sequence of names, such as ('angle', 'rate'), not {value!r}."
        )
    whole_number(len(labels), f"The length of {where}", least=1, most=MAX_SIGNALS[attribute])
    return tuple(labels)


def checked_steps(value: Any, where: str, nstates: int) -> int:
    """A number of steps within the limits."""
    steps = whole_number(nearly_whole(value), where, most=MAX_HORIZON)
    if steps > (most := MAX_LARGE_RECORD // nstates if nstates > LARGE else MAX_RECORD // nstates**2):
        raise InputError(f"{where} is past the limit of {most:,} for {nstates} states; shorten it.")
    return steps


def _controller(system: Any) -> Controller:
    controller = getattr(system, "controller", None)
    if controller is None or controller is vars(system).get(_DEFAULT):
        # Written through vars(), for a subclass that is a frozen dataclass or never calls __init__.
        controller = vars(system)["controller"] = vars(system)[_DEFAULT] = system.default_controller()
    if not isinstance(controller, Controller):
        advice = " A formula or a gain is Controller.from_function(lambda x: -K @ x, ninputs)."
        raise InputTypeError(
            f"{type(system).__name__} needs a Controller, such as Controller.from_onnx(path), "
            f"not {controller!r:.80}.{'' if isinstance(controller, str | PathLike) else advice}"
        )
    return controller


def _nearest(namespaces: Sequence[Mapping[str, Any]], *names: str) -> set[str]:
    """Those of ``names`` that are in the first namespace to have any."""
    return next((found for space in namespaces if (found := {n for n in names if n in space})), set())


def _equation(
    system: Any, namespaces: Sequence[Mapping[str, Any]], integration: str, *arguments: list[sp.Symbol]
) -> str:
    """The method that is the plant: the one written last, unless the inherited other one calls it."""
    written = _nearest(namespaces, "derivative", "update")
    if len(written) == 2:
        raise InputError(f"{type(system).__name__} writes both derivative() and update(); keep one.")
    nearest, other = ("update", "derivative") if "update" in written else ("derivative", "update")
    if not _nearest(namespaces, other) or (other == "update" and integration == "continuous"):
        return nearest
    entered: set[CodeType | None] = set()
    try:
        with watching_calls(lambda frame: entered.add(frame.f_code)):
            _formulas(system, other, *arguments)
    except OvertPolyError:  # either it is for other states, and replaced, or it failed on its way to the call
        if (code := _code(getattr(system, other))) and nearest in code.co_names:
            raise
    return other if _code(getattr(system, nearest)) in entered else nearest


def _code(function: Any) -> CodeType | None:
    """The Python code that a call runs."""
    while isinstance(function, partial):
        function = function.func
    function = inspect.unwrap(getattr(function, "__func__", function))
    return getattr(function, "__code__", None) or getattr(type(function).__call__, "__code__", None)


def _required(system: Any, attribute: str) -> Any:
    if (value := getattr(system, attribute, None)) is None:
        name = type(system).__name__
        raise InputError(
            f"{name} has no {attribute}. Set it in the class, or pass {attribute}= as a keyword."
        )
    return value


def _initial_set(system: Any, states: tuple[str, ...]) -> Region:
    region, where = _required(system, "initial_set"), f"{type(system).__name__}.initial_set"
    if not isinstance(region, Region):
        raise InputTypeError(f"{where} must be a Box(lower, upper) or another region, not {region!r:.80}.")
    if isinstance(region, Box):
        return _finite_box(system, "initial_set", len(states))
    if len(states) > LARGE:
        raise UnsupportedError(f"{where} must be a Box, since there are more than {LARGE} states.")
    return resolved_region(region, Signals(states))


def _finite_box(system: Any, attribute: str, n: int, entries: str = "states") -> Box:
    box, where = _required(system, attribute), f"{type(system).__name__}.{attribute}"
    if not isinstance(box, Box):
        raise InputTypeError(f"{where} must be a Box(lower, upper), not {box!r:.80}.")
    if len(box.lower) != n:
        raise InputError(
            f"{where} has {counted(len(box.lower), 'side')}; it must have one for each of the {n} {entries}."
        )
    for side in np.flatnonzero(~(np.maximum(-box.lower, box.upper) < 1e50))[:1]:
        raise InputError(
            f"{where} is [{box.lower[side]}, {box.upper[side]}] on side {side}; "
            "it must be finite, and within 1e50."
        )
    return box


def _observation_noise(system: Any, observed: int) -> Box | None:
    where = f"{type(system).__name__}.observation_noise"
    if not isinstance(given := system.observation_noise, Box):
        if given is not None:
            warn(
                f"{where} is no Box, so no noise is added to the observation. To add some, write "
                "Box(lower, upper), with a side for each entry. If it is your own, rename it."
            )
        return None
    box = _finite_box(system, "observation_noise", observed, "entries of the observation")
    for side in np.flatnonzero(noisy_sides(box) & floats_within(box)[1])[:1]:
        raise InputError(f"{where} is too narrow on side {side} to hold a float. Widen it, or close it.")
    return box


def _noise_labels(noise: Box | None, taken: Sequence[str]) -> tuple[str, ...]:
    stem = "noise"
    while any(label.startswith(f"{stem}[") for label in taken):
        stem = f"_{stem}"
    return tuple(f"{stem}[{side}]" for side in np.flatnonzero(noisy_sides(noise)))


def _with_noise(observation: Sequence[sp.Expr], noise: Box | None, taken: Sequence[str]) -> list[sp.Expr]:
    if noise is None:
        return list(observation)
    symbols = iter(real_symbols(_noise_labels(noise, taken)))
    sides = zip(exact_sides(noise)[0], noisy_sides(noise), strict=True)
    terms = [next(symbols) if wide else sp.Rational(low) for low, wide in sides]
    return [sp.Add(*pair, evaluate=False) for pair in zip(observation, terms, strict=True)]


def _formulas(system: Any, method: str, *arguments: list[sp.Symbol]) -> tuple[sp.Expr, ...]:
    where = f"{type(system).__name__}.{method}"
    values = listed(call_symbolically(getattr(system, method), where, *arguments), where)
    return tuple(as_expression(value, f"{where}[{i}]") for i, value in enumerate(values))


def _check_sizes(name: str, controller: Controller, observed: int, inputs: tuple[str, ...]) -> None:
    if controller.ninputs != observed:
        raise InputError(
            f"The controller takes {counted(controller.ninputs, 'input')}, but {name}.observation gives "
            f"{observed}. Write observation(x) to return what the network sees."
        )
    if controller.noutputs != len(inputs):
        scores = (
            " If they are the scores of actions, choose one with "
            f"Controller.from_function(lambda x: [op.argmax(network(x))], {observed})."
        )
        raise InputError(
            f"The controller has {counted(controller.noutputs, 'output')}, but {name}.inputs names "
            f"{len(inputs)}: {', '.join(inputs)}. Name one input for each output."
            + (scores if len(inputs) == 1 else "")
        )
