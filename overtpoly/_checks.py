"""Checks of the arguments that users pass, with messages that name the argument."""

from __future__ import annotations

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from overtpoly._arrays import Array
from overtpoly._errors import InputError, InputTypeError


def whole_number(value: Any, name: str, *, least: int = 0, most: int | None = None) -> int:
    """``value`` as an int in the given range."""
    value = _unwrapped(value)
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise InputTypeError(f"{name} must be a whole number, not {value!r}.")
    if int(value) < least:
        raise InputError(f"{name} must be at least {least}, not {value}.")
    if most is not None and int(value) > most:
        raise InputError(f"{name} is {value}, past the limit of {most:,}. Choose a smaller one.")
    return int(value)


def real_number(value: Any, name: str, *, positive: bool = False) -> float:
    """``value`` as a finite float."""
    value = _unwrapped(value)
    if isinstance(value, bool) or not (isinstance(value, Real) or getattr(value, "is_comparable", False)):
        raise InputTypeError(f"{name} must be a real number, not {value!r}.")
    try:
        number = float(value)
    except OverflowError:
        number = math.inf
    if not math.isfinite(number) or (positive and number <= 0):
        raise InputError(f"{name} must be a finite{' positive' if positive else ''} number, not {number:g}.")
    return number


def real_array(values: Any, name: str, *, finite: bool = True) -> Array:
    """``values`` as a new float64 array without NaN."""
    if hasattr(values, "detach"):  # NumPy refuses a PyTorch tensor that has a gradient, or is in bfloat16
        values = values.detach().cpu().tolist()
    try:
        given = np.asarray(values)
        # NumPy would read None as NaN, and the message would name a value that nobody wrote.
        if given.dtype.kind in "cmMSU" or (given.dtype == object and any(v is None for v in given.flat)):
            raise TypeError
        array = np.array(values, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise InputTypeError(f"{name} must be a regular array of real numbers, not {values!r:.80}.") from None
    bad = ~np.isfinite(array) if finite else np.isnan(array)
    if bad.any():
        where = np.argwhere(bad)[0].tolist() if array.ndim else ""
        raise InputError(f"{name}{where} is {array[bad][0]}; give a {'finite ' if finite else ''}number.")
    return array


def choice(value: Any, name: str, options: Sequence[Any]) -> Any:
    """``value``, if it is one of ``options``."""
    value = _unwrapped(value)
    if not any(type(value) is type(option) and value == option for option in options):
        raise InputError(f"{name} must be {' or '.join(map(repr, options))}, not {value!r}.")
    return value


def _unwrapped(value: Any) -> Any:
    """NumPy's scalars, and its arrays of no dimension such as ``numpy.load`` gives, as Python's."""
    if isinstance(value, np.generic | np.ndarray) and value.ndim == 0 and value.dtype.kind in "biufU":
        return value.item()
    return value
