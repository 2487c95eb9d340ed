"""From the command's SYSTEM argument to a system."""

from __future__ import annotations

import codecs
import copy
import inspect
import os
import sys
from argparse import Namespace
from contextlib import suppress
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
_GIVING_A_CONTROLLER = (
    "Give --controller FILE, or in the file set `controller = ...` or write default_controller(self)."
)


def build_system(options: Namespace) -> NeuralFeedbackSystem:
    """The system named by the options, with the controller and the attributes that they give."""
    chosen, controller = _find(options.system)
    if options.controller is not None:
        controller = _read_controller(options)
    given = {"horizon": options.horizon, "integration": options.integration, "controller": controller}
    changes = {name: value for name, value in given.items() if value is not None}
    if isinstance(chosen, type):
        system, changes = _construct(chosen, changes)
    else:
        system = copy.copy(chosen)
    for name, value in changes.items():
        setattr(system, name, value)
    if not hasattr(system, "controller"):  # a dataclass's constructor does not call ours
        system.controller = system.default_controller()
    return system


def _construct(cls: type, changes: dict[str, Any]) -> tuple[NeuralFeedbackSystem, dict[str, Any]]:
    """An instance, and those of the changes that its constructor has no parameter for."""
    if "controller" not in changes and not any(map(_has_controller, cls.__mro__)):
        raise InputError(f"{cls.__name__} needs a controller. {_GIVING_A_CONTROLLER}")
    signature, rest, leading = inspect.signature(cls), dict(changes), []
    parameters = list(signature.parameters.values())
    if "controller" in rest and "controller" not in signature.parameters:
        # Under another name it comes first, as ours does. A parameter such as mass=1 is not it.
        for first in parameters[:1]:
            positional = first.kind not in (first.KEYWORD_ONLY, first.VAR_KEYWORD)
            if positional and (first.default is first.empty or first.default is None):
                leading.append(rest.pop("controller"))
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters)
    keywords = {name: rest.pop(name) for name in list(rest) if takes_any or name in signature.parameters}
    try:
        signature.bind(*leading, **keywords)
    except TypeError as error:
        advice = "" if "controller" in changes else f" {_GIVING_A_CONTROLLER}"
        raise InputError(
            f"Cannot build {cls.__name__}: {error}.{advice} For more, make an instance in the file."
        ) from None
    return cls(*leading, **keywords), rest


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
    return chosen, _file_controller(chosen, namespace) if isinstance(chosen, type) else None


def _file_controller(cls: type, namespace: dict[str, Any]) -> Controller | None:
    """The variable ``controller``, or for a class that has none, the only controller in the file."""
    suppliers = list(filter(_has_controller, cls.__mro__))
    if any(base.__module__ == _MODULE for base in suppliers):
        return None
    if isinstance(named := namespace.get("controller"), Controller):
        return named
    held = (
        getattr(value, "controller", None) if type(value) is cls else value for value in namespace.values()
    )
    found = {value for value in held if isinstance(value, Controller)}
    return found.pop() if len(found) == 1 and not suppliers else None


def _has_controller(cls: type) -> bool:
    """Whether the class itself supplies a controller, or may do so in its constructor."""
    if cls in (NeuralFeedbackSystem, object):
        return False
    if "__init__" in vars(cls):
        with suppress(TypeError):  # a constructor that needs an argument is waiting for the controller
            inspect.signature(cls).bind()
            return True
    return "controller" in vars(cls) or "default_controller" in vars(cls)


def _run_file(file: str) -> ModuleType:
    data = read_bytes(file, "system file", limit=_MAX_SOURCE_BYTES)
    # Python reads other encodings itself, but not the UTF-16 that Windows PowerShell writes.
    is_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    source = data.decode("utf-16", errors="replace") if is_utf16 else data
    if b"\0" in data and not is_utf16:
        raise InputError(f"{file} is not Python text: it holds null bytes. Save it as UTF-8.")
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
    suffix = as_path(options.controller).suffix.lower()
    if suffix not in (".nnet", ".zip"):
        output = int(output) if output and output.isdecimal() else output
        return Controller.from_onnx(options.controller, output=output, **scaling)
    if output is not None:
        raise InputError(f"--output is for ONNX files; a {suffix} file has only one output vector.")
    if suffix == ".zip":
        return Controller.from_sb3(options.controller).with_scaling(**scaling)
    return Controller.from_nnet(options.controller, **scaling)
