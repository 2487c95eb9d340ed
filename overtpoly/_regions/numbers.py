"""Numbers that are no floats, such as a third or pi, and the floats on either side of them."""

from __future__ import annotations

import math
from decimal import Decimal
from fractions import Fraction
from numbers import Rational
from typing import Any, TypeAlias

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from overtpoly._arrays import Array
from overtpoly._errors import InputError

Exact: TypeAlias = float | Fraction
"""A float wherever the number is one. Python compares the two types without rounding."""

_DIGITS, _MOST_DIGITS = 60, 1000
_CLEARANCE = Fraction(1, 10**40)  # of an irrational number's size: leaves 20 digits of its gap to a float


def exact(value: Any, name: str) -> Exact:
    """A real number, unrounded. An irrational one keeps 60 digits, which lie between the same two floats."""
    value = value[()] if isinstance(value, np.ndarray) else value
    nearest = float(value)
    if isinstance(value, float) or not math.isfinite(nearest):
        return nearest
    if isinstance(value, Rational):
        number = Fraction(int(value.numerator), int(value.denominator))
    elif isinstance(value, Decimal | np.floating):
        number = Fraction(*value.as_integer_ratio())
    elif hasattr(value, "_mpf_") and not isinstance(value, sp.NumberSymbol):  # binary, of any precision
        number = _fraction(sp.Float(value, _MOST_DIGITS))
    elif isinstance(value, sp.Expr):
        number = _irrational(value, name)
    else:
        return nearest
    return float(number) if float(number) == number else number


def exact_array(values: Any, rounded: Array, name: str) -> NDArray[np.object_]:
    """``values`` as :data:`Exact` numbers. ``rounded`` is what ``real_array`` made of them."""
    dtype = getattr(values, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype.kind == "f" and dtype.itemsize <= 8:
        return rounded.astype(object)
    given = np.array(values, dtype=object) if isinstance(values, list | tuple) else np.asarray(values)
    return np.array([exact(value, name) for value in given.flat], dtype=object).reshape(rounded.shape)


def is_infinite(value: Any) -> bool:
    """Whether it is Python's, NumPy's or SymPy's positive infinity."""
    value = value[()] if isinstance(value, np.ndarray) else value
    return value is sp.oo or (isinstance(value, float | np.floating) and value == math.inf)


def nearly_whole(value: Any) -> Any:
    """A count of steps that was worked out in floats, such as ``0.3 / 0.1``, as an int; else ``value``."""
    if isinstance(value, float) and math.isfinite(value) and math.isclose(value, round(value), rel_tol=1e-12):
        return round(value)
    return value


def below(number: Exact) -> float:
    """The largest float at most ``number``."""
    nearest = float(number)
    return nearest if nearest <= number else math.nextafter(nearest, -math.inf)


def above(number: Exact) -> float:
    """The least float at least ``number``."""
    return -below(-number)


def _fraction(number: sp.Expr) -> Fraction:
    ratio = sp.Rational(number)
    return Fraction(int(ratio.p), int(ratio.q))


def _irrational(value: sp.Expr, name: str) -> Fraction:
    value = value.xreplace({part: sp.Rational(part) for part in value.atoms(sp.Float)})
    if value.is_Rational:
        return _fraction(value)
    # SymPy does not make up for all the digits that cancel, so two precisions must agree.
    rough, number = (_fraction(sp.re(value.evalf(digits))) for digits in (_DIGITS, 4 * _DIGITS))
    gap = abs(number - Fraction(float(number)))
    if not (gap > _CLEARANCE * abs(number) and abs(rough - number) * 10**18 < gap):
        raise InputError(
            f"{name} has {value}, which cannot be told from the float {float(number)!r}. Simplify it, or "
            "write that float."
        )
    return rough
