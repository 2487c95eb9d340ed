"""To and from python-control, which is an optional extra."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from overtpoly._arrays import Array
from overtpoly._checks import real_array, real_number
from overtpoly._errors import InputError, InputTypeError, MissingExtraError, UnsupportedError
from overtpoly._loop.closed_loop import CompiledLoop


def statespace_attributes(plant: Any, given: Mapping[str, Any]) -> dict[str, Any]:
    """The attributes and formulas, all fit to pickle, of a system whose plant is a ``control.StateSpace``.

    The controller sees the plant's output ``C x``. A continuous plant leaves the control period ``dt`` open.
    ``given`` are the attributes that the user sets besides.
    """
    control = _python_control()
    if not isinstance(plant, control.StateSpace):
        advice = (
            "Write a nonlinear plant as the derivative() or the update() of a NeuralFeedbackSystem"
            if isinstance(plant, control.NonlinearIOSystem)
            else "Convert it with control.ss"
        )
        raise InputTypeError(f"plant must be a control.StateSpace, not a {type(plant).__name__}. {advice}.")
    A, B, C, D = (real_array(getattr(plant, name), f"The plant's {name}") for name in "ABCD")
    if D.any():
        raise UnsupportedError(
            "The plant's D is not zero, so the controller's input would depend on its own output. "
            "Remove the feedthrough, or delay it with a further state."
        )
    advance = partial(_product, np.hstack([A, B]))
    attributes = {
        "states": tuple(plant.state_labels),
        "inputs": tuple(plant.input_labels),
        "observation": partial(_product, C),
    }
    if plant.dt is None and "integration" not in given:
        raise InputError(
            "The plant's dt is None, so A may be a derivative or an update. Make it with dt=0 if it is "
            "continuous, or with its period if it is discrete."
        )
    if plant.isdtime(strict=True):  # dt is True when the period is not given, and then a step counts as 1
        if plant.dt is not True and not math.isclose(real_number(given.get("dt", plant.dt), "dt"), plant.dt):
            raise InputError(
                f"The plant is discrete with a period of {plant.dt}, and dt={given['dt']} would only relabel "
                "its steps. Leave dt out, or sample the plant at that period."
            )
        return {**attributes, "update": advance, "dt": float(plant.dt)}
    return {**attributes, "derivative": advance, "integration": "continuous"}


def linear_class(base: type, attributes: dict[str, Any]) -> type:
    """A subclass with these attributes. Pickle cannot import it, so it is told how to make it again."""
    members = {name: staticmethod(value) if callable(value) else value for name, value in attributes.items()}
    members["__reduce__"] = lambda self: (_blank_linear_system, (base, attributes), self.__getstate__())
    return type("LinearSystem", (base,), members)


def _blank_linear_system(base: type, attributes: dict[str, Any]) -> Any:
    return object.__new__(linear_class(base, attributes))


def closed_loop_iosystem(loop: CompiledLoop, advance: Callable[[Array, Array], Array], name: str) -> Any:
    """The loop as a discrete-time ``control.NonlinearIOSystem`` whose outputs are the states.

    ``advance(x, w)`` gives the state one period later. If the loop has a disturbance, that is the input.
    """
    disturbed = bool(np.any(np.array([loop.disturbance.lower, loop.disturbance.upper])[:, ~loop.noise]))

    def update(time: float, x: Array, w: Array, parameters: Any) -> Array:
        return np.ravel(
            advance(np.array(x, dtype=float), np.array(w, dtype=float) if disturbed else np.zeros(len(x)))
        )

    # python-control keeps the dot for "system.signal", and refuses it in a name.
    labels = [label.replace(".", "_") for label in loop.state_labels[: loop.ndeclared]]
    inputs = [f"w_{label}" for label in labels] if disturbed else 0
    return _python_control().nlsys(
        update, None, states=labels, outputs=labels, inputs=inputs, dt=loop.dt, name=name.replace(".", "_")
    )


def _product(matrix: Array, *parts: Sequence[Any]) -> list[Any]:
    vector = [entry for part in parts for entry in part]
    return [
        sum(weight * x for weight, x in zip(row, vector, strict=True) if weight) for row in matrix.tolist()
    ]


def _python_control() -> Any:
    try:
        import control  # optional, and slow to import
    except ImportError as error:
        raise MissingExtraError("This needs python-control. Install it with: pip install control") from error
    return control
