"""Noticing that a controller's function remembers or is random. It is traced once, which would hide both."""

from __future__ import annotations

import inspect
import pickle
import random
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import islice
from typing import Any

import numpy as np
import sympy as sp

from overtpoly._errors import warn

_MOST_ITEMS = 1000  # are looked at in each container


@contextmanager
def expecting_pure(function: Callable[..., Any], symbols: Sequence[sp.Symbol], where: str) -> Iterator[None]:
    """Warn if the block draws a random number, or leaves an expression of ``symbols`` near ``function``.

    It looks only at what the function names and one level inside that, so silence proves nothing.
    """
    before = list(_within_reach(function))
    generators = [value for value in before if isinstance(value, np.random.Generator)]
    state, known = _random_state(generators), set(map(id, before))
    yield
    if _random_state(generators) != state:
        warn(
            f"{where} draws a random number, and the controller keeps that one draw for good. Leave "
            "exploration out, or write it as a disturbance or as observation_noise."
        )
    fresh = (value for value in _within_reach(function) if id(value) not in known)
    if any(isinstance(value, sp.Expr) and not value.free_symbols.isdisjoint(symbols) for value in fresh):
        warn(
            f"{where} stores a value that depends on its input, but a controller remembers nothing between "
            "steps. Make an integrator or a previous error a further state of the system."
        )


def _random_state(generators: Sequence[np.random.Generator]) -> bytes:
    states = [generator.bit_generator.state for generator in generators]
    return pickle.dumps([random.getstate(), np.random.get_state(), states])  # noqa: NPY002


def _within_reach(function: Any) -> Iterator[Any]:
    """The function's own object, defaults, closure and globals, and the contents of each."""
    named = [getattr(function, "__self__", function), *(getattr(function, "__defaults__", None) or ())]
    with suppress(TypeError, ValueError):  # it is no plain function, or a cell is still empty
        variables = inspect.getclosurevars(function)
        named += [*variables.nonlocals.values(), *variables.globals.values()]
    for value in named:
        yield value
        if isinstance(value, list | deque):
            yield from islice(reversed(value), _MOST_ITEMS)
        elif not inspect.ismodule(value):
            members = value if isinstance(value, dict) else getattr(value, "__dict__", {})
            yield from islice(members.values(), _MOST_ITEMS)
