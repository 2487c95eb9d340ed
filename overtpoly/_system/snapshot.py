"""Noticing that a system has changed since it was compiled, so that no proof is of an older plant."""

from __future__ import annotations

import io
import pickle
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

_WRAPPERS = {staticmethod: "__func__", classmethod: "__func__", property: "fget", cached_property: "func"}


class Snapshot:
    """The attributes of a system and its classes, and the variables that its methods read."""

    def __init__(self, system: Any) -> None:
        written = io.BytesIO()
        walk = _Walk(written, system)
        while walk.pending:
            value = walk.pending.pop()
            try:
                walk.dump(value)
            except Exception:  # what cannot be pickled is known by its identity and its attributes
                walk.dump(walk.identify(value, _attributes(value)))
        self._contents = written.getvalue()
        self._alive = walk.identified  # so that no other object can take one's identity

    def matches(self, system: Any) -> bool:
        return Snapshot(system)._contents == self._contents


class _Walk(pickle.Pickler):
    """Writes data by value, and code and systems by identity. It goes on into the user's own code."""

    def __init__(self, file: io.BytesIO, system: Any) -> None:
        super().__init__(file)
        classes = type(system).__mro__[:-1]
        self._base = next(cls for cls in reversed(classes) if _package(cls) == "overtpoly")
        self.pending = [value for owner in (system, *classes) for value in _attributes(owner)]
        self.identified: dict[int, Any] = {id(owner): owner for owner in (system, *classes)}
        methods = [value for value in self.pending if isinstance(value, FunctionType)]
        self._packages = set(map(_package, (*classes, *methods))) - {"overtpoly"}

    def identify(self, value: Any, parts: Iterator[Any] | None = None) -> int:
        if id(value) not in self.identified:
            self.identified[id(value)] = value
            self.pending += parts or ()
        return id(value)

    def persistent_id(self, value: Any) -> Any:
        if isinstance(value, FunctionType | type):
            parts = _attributes(value) if isinstance(value, type) else _variables(value)
            return self.identify(value, parts if _package(value) in self._packages else None)
        if type(value) in _WRAPPERS:
            self.pending.append(getattr(value, _WRAPPERS[type(value)]))
        elif isinstance(value, MethodType):
            self.pending.append(value.__func__)
            return None
        elif isinstance(value, self._base):
            return self.identify(value, _attributes(value))
        elif not (isinstance(value, ModuleType) or _package(type(value)) == "overtpoly"):
            return None
        return self.identify(value)


def _attributes(owner: Any) -> Iterator[Any]:
    for name, value in list(getattr(owner, "__dict__", {}).items()):
        if name != "_compilation" and (name == "__call__" or not name.startswith(("__", "_abc_"))):
            yield value


def _variables(function: FunctionType) -> Iterator[Any]:
    """What a function may read: its defaults, its closure, its globals, and those of the modules it names."""
    names, scope = list(_names(function.__code__)), function.__globals__
    values = [function.__defaults__, *(scope[name] for name in names if name in scope)]
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # not assigned yet
            values.append(cell.cell_contents)
    for value in values:
        yield value
        if isinstance(value, ModuleType):
            yield from (vars(value)[name] for name in names if name in vars(value))


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _package(definition: Any) -> str:
    return str(getattr(definition, "__module__", "")).partition(".")[0]
