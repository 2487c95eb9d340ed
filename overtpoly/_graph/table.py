"""The table of elementwise functions. A new function or activation is one entry here."""

from __future__ import annotations

import copyreg
import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import cache
from typing import Any

import numpy as np
from scipy.special import erf, erfc

from overtpoly._arrays import EPS, Array, Mask
from overtpoly._errors import InputError
from overtpoly._graph.exact import exact_power, exact_product
from overtpoly._graph.function import Function, Rectifier, Sinusoid, Smooth, Square
from overtpoly._graph.gated import Gated, two_inflections

MAX_EXPONENT = 1_000_000
"""The largest size of a power's exponent."""

GELU_WIDTH = math.sqrt(0.5)
GELU_TANH_CONSTANTS = math.sqrt(2 / math.pi), 0.044715

_INF = math.inf
_ERF_SLOPE = Fraction("1.128379167095512573896158903121545171688")  # 2 / sqrt(pi)
_GATED_ULPS = 8192  # a gate as small as exp(-745) magnifies the few roundings of its exponent 745 times
_TURN = 2 * math.pi
_QUARTER = math.nextafter(math.pi / 2, _INF)  # at least the real pi / 2


def _mirrored(point: Callable[[Array], Array]) -> Callable[[Array, Array, Array], Sequence[Array]]:
    def tangencies(slope: Array, lower: Array, upper: Array) -> Sequence[Array]:
        x = point(slope)
        return x, -x

    return tangencies


def _single(point: Callable[[Array], Array]) -> Callable[[Array, Array, Array], Sequence[Array]]:
    return lambda slope, lower, upper: (point(slope),)


def _at_zero(lower: float, upper: float) -> Sequence[float]:
    return (0.0,)


def _every_pi(phase: float) -> Callable[[float, float], Sequence[float]]:
    def inflections(lower: float, upper: float) -> Sequence[float]:
        first, last = math.floor((lower - phase) / math.pi), math.ceil((upper - phase) / math.pi)
        return [phase + k * math.pi for k in range(first, last + 1)]

    return inflections


def _wave_tangencies(phase: float) -> Callable[[Array, Array, Array], Sequence[Array]]:
    # The deviation changes by the same amount from each peak (or trough) to the next, so the first and the
    # last in the interval suffice. A short interval has at most one of each: the one nearest its middle.
    def tangencies(slope: Array, lower: Array, upper: Array) -> Sequence[Array]:
        angle = np.arccos(slope)
        bases = (phase + angle, phase - angle)
        if np.all(upper - lower < 6):
            centre = 0.5 * (lower + upper)
            return [base + _TURN * np.rint((centre - base) / _TURN) for base in bases]
        return [
            base + _TURN * (np.floor((end - base) / _TURN) + shift)
            for base in bases
            for end, shifts in ((lower, (0, 1)), (upper, (0, 1)))
            for shift in shifts
        ]

    return tangencies


def _tan_tangencies(slope: Array, lower: Array, upper: Array) -> Sequence[Array]:
    centre, angle = math.pi * np.rint((lower + upper) / _TURN), np.arctan(np.sqrt(slope - 1))
    return centre - angle, centre + angle


def _between_poles(lower: Array, upper: Array) -> Mask:
    # An interval shorter than pi holds at most one zero of the cosine, and then the cosine changes sign.
    # Tangencies are located to two ulps, so an end within a few ulps of a pole counts as touching it.
    size, first, last = np.maximum(upper, -lower), np.cos(lower), np.cos(upper)
    clear = np.minimum(np.abs(first), np.abs(last)) > 8 * EPS * size
    return clear & (size < 1e7) & (upper - lower < math.pi) & (first * last > 0)


def _exact_always(x: Array, y: Array) -> Mask:
    return np.isfinite(y)


def _exact_at_one(x: Array, y: Array) -> Mask:
    return (x == 1) & (y == 0)


def _exact_powers(exponent: Fraction) -> Callable[[Array, Array], Mask]:
    above, below = exponent.numerator, exponent.denominator

    def exact(x: Array, y: Array) -> Mask:
        if max(abs(above), below) > 4:
            return (x == 0) | (np.abs(x) == 1)
        left, right = exact_power(x, abs(above)), exact_power(y, below)
        return left == right if above > 0 else exact_product(left, right) == 1

    return exact


def _nonzero(lower: Array, upper: Array) -> Mask:
    return (lower > 0) | (upper < 0)


def _sigmoid(x: Array) -> Array:
    return 1 / (1 + np.exp(-x))


def _bell_point(height: Array) -> Array:
    """The positive solution of ``sech(x)**2 = height``, in a form that is accurate at both ends."""
    return np.arcsinh(np.sqrt(1 - height) / np.sqrt(height))


def _wave_taylor(value: Array, slope: Array) -> tuple[Array, Array, Array, Array, float]:
    return value, slope, -value, -slope, 1.0


def _tanh_taylor(x: Array) -> tuple[Array, Array, Array, Array, Array]:
    # The fourth derivative is 8 y (2 - 3 y**2) times the first, which changes by at most exp(2 * 0.1).
    y = np.tanh(x)
    first = 1 - y * y
    return y, first, -2 * y * first, first * (4 - 6 * first), 10 * first


def _sigmoid_taylor(x: Array) -> tuple[Array, Array, Array, Array, Array]:
    # As for tanh, since sigmoid(x) = (1 + tanh(x / 2)) / 2.
    y = _sigmoid(x)
    first = y - y * y
    return y, first, first * (1 - 2 * y), first * (1 - 6 * first), 1.25 * first


def _cone(x: Array) -> Array:
    return np.sqrt(1 - x) * np.sqrt(1 + x)


def _times(x: Any, factor: Fraction) -> Any:
    """A scalar keeps the factor exact."""
    return x * (factor if hasattr(x, "apply") else float(factor))


def _mish_rate(x: Any, y: Any) -> Any:
    gate = TANH(SOFTPLUS(x))
    return gate + x * SIGMOID(x) * _sech_squared(SOFTPLUS(x), gate)


def _sech_squared(x: Any, tanh: Any) -> Any:
    """On numbers, ``1 - tanh**2`` would lose its digits where it is small."""
    return 1 - tanh**2 if hasattr(x, "apply") else 4 * _sigmoid(2 * x) * _sigmoid(-2 * x)


def _mish_bend(x: float) -> float:
    logistic = 1 / (1 + math.exp(-x))
    return 2 + x * (1 - logistic - 2 * logistic * math.tanh(math.log1p(math.exp(x))))


def _hardswish_rate(x: Any, y: Any) -> Any:
    return STEP(x - 3) + (STEP(x + 3) - STEP(x - 3)) * (_times(x, Fraction(1, 3)) + 0.5)


# fmt: off
SIN: Function = Sinusoid(
    "sin", np.sin, lambda x, y: COS(x), _wave_tangencies(0.0), _every_pi(0.0), image=(-1, 1),
    taylor=lambda x: _wave_taylor(np.sin(x), np.cos(x)), short=0.5)
COS: Function = Sinusoid(
    "cos", np.cos, lambda x, y: -SIN(x), _wave_tangencies(-math.pi / 2), _every_pi(math.pi / 2),
    image=(-1, 1), taylor=lambda x: _wave_taylor(np.cos(x), -np.sin(x)), short=0.5)
TAN = Function(
    "tan", np.tan, lambda x, y: 1 + y**2, _tan_tangencies, _every_pi(0.0),
    defined=_between_poles, requirement="an argument that stays between two poles, and below 1e7 in size")
ASIN = Function(
    "asin", np.arcsin, lambda x, y: (1 - x**2) ** -0.5, _mirrored(lambda s: _cone(1 / s)), _at_zero,
    image=(-_QUARTER, _QUARTER), defined=lambda lo, hi: (lo >= -1) & (hi <= 1),
    requirement="an argument in [-1, 1]", closed=True)
ACOS = Function(
    "acos", np.arccos, lambda x, y: -((1 - x**2) ** -0.5), ASIN.tangencies, _at_zero,
    image=(0, 2 * _QUARTER), defined=ASIN.defined, requirement=ASIN.requirement, closed=True,
    exact=_exact_at_one)
ATAN = Function(
    "atan", np.arctan, lambda x, y: (1 + x**2) ** -1, _mirrored(lambda s: np.sqrt(1 - s) / np.sqrt(s)),
    _at_zero, image=(-_QUARTER, _QUARTER))
SINH: Function = Function("sinh", np.sinh, lambda x, y: COSH(x), _mirrored(np.arccosh), _at_zero)
COSH: Function = Function("cosh", np.cosh, lambda x, y: SINH(x), _single(np.arcsinh), image=(1, _INF))
TANH = Smooth(
    "tanh", np.tanh, lambda x, y: 1 - y**2, _mirrored(_bell_point), _at_zero, image=(-1, 1),
    taylor=_tanh_taylor, short=0.1)
ASINH = Function(
    "asinh", np.arcsinh, lambda x, y: (1 + x**2) ** -0.5, _mirrored(lambda s: _cone(s) / s), _at_zero)
ACOSH = Function(
    "acosh", np.arccosh, lambda x, y: (x**2 - 1) ** -0.5, _single(lambda s: np.hypot(1, 1 / s)),
    image=(0, _INF), defined=lambda lo, hi: lo >= 1, requirement="an argument of at least 1", closed=True,
    exact=_exact_at_one)
ATANH = Function(
    "atanh", np.arctanh, lambda x, y: (1 - x**2) ** -1, _mirrored(lambda s: np.sqrt((s - 1) / s)), _at_zero,
    defined=lambda lo, hi: (lo > -1) & (hi < 1), requirement="an argument strictly between -1 and 1")
EXP = Function("exp", np.exp, lambda x, y: y, _single(np.log), image=(0, _INF))
LOG = Function(
    "log", np.log, lambda x, y: x**-1, _single(np.reciprocal),
    defined=lambda lo, hi: lo > 0, requirement="a positive argument", exact=_exact_at_one)
SIGMOID = Smooth(
    "sigmoid", _sigmoid, lambda x, y: y - y**2, _mirrored(lambda s: 2 * _bell_point(4 * s)), _at_zero,
    image=(0, 1), taylor=_sigmoid_taylor, short=0.2)
SOFTPLUS = Function(
    "softplus", lambda x: np.logaddexp(0.0, x), lambda x, y: SIGMOID(x),
    _single(lambda s: np.log(s) - np.log1p(-s)), image=(0, _INF))
ERF: Function = Function(
    "erf", erf, lambda x, y: _times(EXP(-(x**2)), _ERF_SLOPE),
    _mirrored(lambda s: np.sqrt(-np.log(s / float(_ERF_SLOPE)))), _at_zero, image=(-1, 1))
SOFTSIGN: Function = Function(
    "softsign", lambda x: x / (1 + np.abs(x)), lambda x, y: (1 + ABS(x)) ** -2,
    _mirrored(lambda s: s**-0.5 - 1), _at_zero, image=(-1, 1))
HARDSWISH: Function = Function(
    "hardswish", lambda x: x * np.clip((x + 3) / 6, 0, 1), _hardswish_rate, _single(lambda s: 3 * s - 1.5),
    kinks=(-3.0, 3.0), image=(-0.375, _INF))
MISH: Function = Gated(
    "mish", lambda x: x * np.tanh(np.logaddexp(0.0, x)), _mish_rate, inflections=two_inflections(_mish_bend))
RELU: Function = Rectifier(
    "relu", lambda x: np.maximum(x, 0.0), lambda x, y: STEP(x), kinks=(0.0,), slopes=(0.0, 1.0),
    image=(0, _INF), exact=_exact_always)
ABS: Function = Function(
    "abs", np.abs, lambda x, y: 2 * STEP(x) - 1, kinks=(0.0,), slopes=(-1.0, 1.0), image=(0, _INF),
    exact=_exact_always)

# These two arise only as derivatives of kinks. The impulse is zero wherever it is defined, so a finite bound
# on a higher derivative proves that no kink was crossed.
STEP: Function = Function(
    "step", lambda x: np.heaviside(x, 0.5), lambda x, y: IMPULSE(x), kinks=(-1e-300, 1e-300), image=(0, 1))
IMPULSE: Function = Function(
    "impulse", lambda x: 0.0 * x, lambda x, y: y, defined=_nonzero, requirement="no kink in its range")
# fmt: on


@cache
def power(exponent: Fraction) -> Function:
    """``x ** exponent``, for an exponent other than 0 and 1. A fractional power needs ``x >= 0``."""
    exponent = Fraction(exponent)
    if abs(exponent) > MAX_EXPONENT:
        raise InputError(f"An exponent is past the limit of {MAX_EXPONENT:,} in size; use a smaller one.")
    p, whole = float(exponent), exponent.denominator == 1
    odd = whole and exponent.numerator % 2 == 1
    domain: dict[str, Any] = {}
    if p < 0 and whole:
        domain = {"defined": _nonzero, "requirement": "a divisor that is not zero"}
    elif p < 0:
        domain = {"defined": lambda lo, hi: lo > 0, "requirement": "a divisor that is not zero or negative"}
    elif not whole:
        domain = {"defined": lambda lo, hi: lo >= 0, "requirement": "an argument that is not negative"}
    return (Square if exponent == 2 else Function)(
        "power",
        lambda x: np.asarray(x, dtype=float) ** p,
        lambda x, y: x ** (exponent - 1) * exponent if hasattr(x, "apply") else p * x ** (p - 1),
        _mirrored(lambda s: np.abs(s / p) ** float(1 / (exponent - 1))),
        _at_zero if odd else Function.inflections,
        image=(-_INF if odd else 0, _INF),
        closed=p > 0 and not whole,
        exact=_exact_powers(exponent),
        parameters=(exponent,),
        # Rounding the exponent changes the value by up to |p log x| ulps, and |log x| < 750.
        ulps=16 if p == exponent else 16 + 750 * abs(p),
        **domain,
    )


@cache
def leaky_relu(alpha: float) -> Function:
    """``x`` where it is positive, and ``alpha * x`` elsewhere."""
    return Function(
        "leaky_relu",
        lambda x: np.where(x > 0, x, alpha * x),
        lambda x, y: STEP(x) + alpha * (1 - STEP(x)),
        kinks=(0.0,),
        slopes=(alpha, 1.0),
        parameters=(alpha,),
    )


@cache
def elu(alpha: float) -> Function:
    """``x`` where it is positive, and ``alpha * (exp(x) - 1)`` elsewhere."""
    return Function(
        "elu",
        lambda x: np.where(x > 0, x, alpha * np.expm1(np.minimum(x, 0.0))),
        lambda x, y: STEP(x) + (1 - STEP(x)) * (y + alpha),
        _single(lambda s: np.log(s / alpha)),
        _at_zero,
        kinks=(0.0,),
        parameters=(alpha,),
    )


@cache
def gelu(width: float) -> Function:
    """``x * (1 + erf(width * x)) / 2``, for a width near ``GELU_WIDTH``."""

    def rate(x: Any, y: Any) -> Any:
        bell = _times(EXP(-((x * width) ** 2)), _ERF_SLOPE * Fraction(width))
        return (1 + ERF(x * width) + x * bell) * 0.5

    return Gated(
        "gelu",
        lambda x: 0.5 * x * erfc(-width * x),
        rate,
        inflections=lambda lower, upper: (-1 / width, 1 / width),
        parameters=(width,),
        ulps=_GATED_ULPS,
    )


@cache
def gelu_tanh(width: float, cubic: float) -> Function:
    """``x * (1 + tanh(width * (x + cubic * x**3))) / 2``, for constants near ``GELU_TANH_CONSTANTS``."""

    def inner(x: Any) -> Any:
        return (x + x**3 * cubic) * width

    def rate(x: Any, y: Any) -> Any:
        gate = TANH(inner(x))
        return (1 + gate + _sech_squared(inner(x), gate) * (x + x**3 * cubic * 3) * width) * 0.5

    def bend(x: float) -> float:
        slope = 1 + 3 * cubic * x * x
        return slope + 3 * cubic * x * x - x * width * slope**2 * math.tanh(inner(x))

    return Gated(
        "gelu_tanh",
        lambda x: x * _sigmoid(2 * inner(x)),
        lambda x, y: rate(x if hasattr(x, "apply") else np.clip(x, -1e3, 1e3), y),
        inflections=two_inflections(bend),
        parameters=(width, cubic),
        ulps=_GATED_ULPS,
    )


@cache
def clip(low: float, high: float) -> Function:
    """``min(max(x, low), high)`` with ``low < high``. One of them may be infinite."""
    return Function(
        "clip",
        lambda x: np.minimum(np.maximum(x, low), high),
        lambda x, y: (STEP(x - low) if low > -_INF else 1) - (STEP(x - high) if high < _INF else 0),
        kinks=tuple(end for end in (low, high) if math.isfinite(end)),
        slopes=(0.0,) * (low > -_INF) + (1.0,) + (0.0,) * (high < _INF),
        image=(low, high),
        exact=_exact_always,
        parameters=(low, high),
    )


FUNCTIONS = {entry.name: entry for entry in list(globals().values()) if isinstance(entry, Function)}
FAMILIES: dict[str, Callable[..., Function]] = {
    "power": power,
    "leaky_relu": leaky_relu,
    "elu": elu,
    "clip": clip,
    "gelu": gelu,
    "gelu_tanh": gelu_tanh,
}


def lookup(name: str, parameters: Sequence[Any] = ()) -> Function:
    """The entry with this ``name`` and these ``parameters``."""
    return FAMILIES[name](*parameters) if parameters else FUNCTIONS[name]


def _by_name(function: Function) -> tuple[Any, ...]:
    return lookup, (function.name, function.parameters)


# Entries hold lambdas, so they travel to other processes by name.
for _kind in (Function, Rectifier, Sinusoid, Smooth, Square, Gated):
    copyreg.pickle(_kind, _by_name)
