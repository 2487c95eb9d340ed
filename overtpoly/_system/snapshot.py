"""Noticing that a system has changed since it was compiled, so that no proof is of an older plant."""

from __future__ import annotations

import pickle
from collections.abc import Iterator
from contextlib import suppress
from types import CodeType, FunctionType
from typing import Any

import sympy as sp


class Snapshot:
    """The attributes of a system and its classes, and the variables that its methods read."""

    def __init__(self, system: Any) -> None:
        self._values = list(_values(system))
        self._contents = list(map(_contents, self._values))

    def matches(self, system: Any) -> bool:
        now = Snapshot(system)
        return now._contents == self._contents and all(
            a is b for a, b in zip(now._values, self._values, strict=True)
        )


def _values(system: Any) -> Iterator[Any]:
    followed: set[FunctionType] = set()
    for namespace in map(vars, (system, *type(system).__mro__[:-1])):
        for name, value in list(namespace.items()):
            if name != "_compilation" and not name.startswith("__"):
                yield value
                if isinstance(value, FunctionType) and not _is_ours(value):
                    yield from _variables(value, followed)


def _variables(function: FunctionType, followed: set[FunctionType]) -> Iterator[Any]:
    """The globals and enclosing variables of a function, and of those in its module that it calls."""
    if function in followed:
        return
    followed.add(function)
    scope = function.__globals__
    values = [scope[name] for name in _names(function.__code__) if name in scope]
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # not assigned yet
            values.append(cell.cell_contents)
    for value in values:
        yield value
        if isinstance(value, FunctionType) and value.__globals__ is scope:
            yield from _variables(value, followed)


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _contents(value: Any) -> bytes:
    """What a value holds, if that can change in place. One that cannot be pickled has only its identity."""
    if not (callable(value) or isinstance(value, sp.Basic) or _is_ours(type(value))):
        with suppress(Exception):
            return pickle.dumps(value)
    return b""


def _is_ours(definition: Any) -> bool:
    return str(definition.__module__).startswith("overtpoly.")
