"""From the command's SYSTEM argument to a system."""

from __future__ import annotations

import copy
import os
import sys
from argparse import Namespace
from types import ModuleType
from typing import Any

from overtpoly import systems
from overtpoly._command.arguments import SYSTEMS
from overtpoly._command.failures import split_target
from overtpoly._controller.controller import Controller
from overtpoly._errors import InputError
from overtpoly._files import as_path, read_bytes
from overtpoly._system.system import NeuralFeedbackSystem

_MODULE = "overtpoly_system_file"  # not "__main__", so that the file's own script part does not run
_MAX_SOURCE_BYTES = 2**26


def build_system(options: Namespace) -> NeuralFeedbackSystem:
    """The system named by the options, with the controller and the attributes that they give."""
    chosen, controller = _find(options.system)
    if options.controller is not None:
        controller = _read_controller(options)
    given = {"horizon": options.horizon, "integration": options.integration, "controller": controller}
    changes = {name: value for name, value in given.items() if value is not None}
    if not isinstance(chosen, type):
        system = copy.copy(chosen)
        for name, value in changes.items():
            setattr(system, name, value)
        return system
    if controller is not None:
        return chosen(changes.pop("controller"), **changes)
    if not any(map(_has_controller, chosen.__mro__)):
        raise InputError(
            f"{chosen.__name__} needs a controller. Give --controller FILE, or in the file set "
            "`controller = ...` or write default_controller(self)."
        )
    return chosen(**changes)


def _find(target: str) -> tuple[Any, Controller | None]:
    """A subclass or an instance, and the file's controller if that is the one to use."""
    file, name = split_target(target)
    if not file.lower().endswith(".py"):
        for short, class_name in SYSTEMS.items():
            if target.lower() in (short, class_name.lower()):
                return getattr(systems, class_name), None
        raise InputError(
            f"There is no system {target!r}. Choose {', '.join(SYSTEMS)}, or give FILE.py[:NAME]."
        )
    namespace = vars(_run_file(file))
    chosen = _choose(namespace, name, file)
    controller = namespace.get("controller")
    if not isinstance(chosen, type) or not isinstance(controller, Controller):
        return chosen, None
    has_own = any(_has_controller(base) for base in chosen.__mro__ if base.__module__ == _MODULE)
    return chosen, None if has_own else controller


def _has_controller(cls: type) -> bool:
    """Whether the class itself supplies a controller, or may do so in its constructor."""
    ways = {"controller", "default_controller", "__init__"}
    return cls not in (NeuralFeedbackSystem, object) and not ways.isdisjoint(vars(cls))


def _run_file(file: str) -> ModuleType:
    source = read_bytes(file, "system file", limit=_MAX_SOURCE_BYTES)
    module = sys.modules[_MODULE] = ModuleType(_MODULE)
    module.__file__ = path = os.path.abspath(as_path(file))
    sys.path.append(os.path.dirname(path))  # for its neighbours; last, so that they cannot hide a library
    exec(compile(source, path, "exec", dont_inherit=True), vars(module))
    return module


def _choose(namespace: dict[str, Any], name: str, file: str) -> Any:
    instances = {key: value for key, value in namespace.items() if isinstance(value, NeuralFeedbackSystem)}
    classes = {
        key: value
        for key, value in namespace.items()
        if isinstance(value, type)
        and issubclass(value, NeuralFeedbackSystem)
        and value is not NeuralFeedbackSystem
    }
    found = instances | classes
    if not found:
        raise InputError(f"{file} defines no subclass of NeuralFeedbackSystem, and no instance of one.")
    if name:
        if name not in found:
            raise InputError(f"{file} has no system called {name!r}. It has: {', '.join(found)}.")
        return found[name]
    # A class that the file goes on to build or to subclass is only a step towards what it means.
    own = {key: value for key, value in classes.items() if value.__module__ == _MODULE}
    steps = {base for value in instances.values() for base in type(value).__mro__}
    steps |= {base for value in own.values() for base in value.__mro__[1:]}
    final = instances | {key: value for key, value in own.items() if value not in steps} or classes
    if len({id(value) for value in final.values()}) > 1:
        raise InputError(
            f"{file} has several systems: {', '.join(final)}. Choose one, as in {file}:{min(final)}."
        )
    return next(iter(final.values()))


def _read_controller(options: Namespace) -> Controller:
    scaling: dict[str, Any] = {
        name: values[0] if len(values) == 1 else values
        for name in ("output_scale", "output_offset")
        if (values := getattr(options, name))
    }
    output = options.output
    if as_path(options.controller).suffix.lower() != ".nnet":
        output = int(output) if output and output.isdecimal() else output
        return Controller.from_onnx(options.controller, output=output, **scaling)
    if output is not None:
        raise InputError("--output is for ONNX files; a .nnet file has only one output vector.")
    return Controller.from_nnet(options.controller, **scaling)
