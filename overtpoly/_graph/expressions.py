"""From SymPy expressions to graphs. This is the only place that knows which functions a formula may use."""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction
from functools import reduce
from typing import Any

import sympy as sp

from overtpoly._errors import InputError, InputTypeError, UnsupportedError
from overtpoly._graph import logic, table
from overtpoly._graph.conditions import JUMPS, Jumps, is_condition
from overtpoly._graph.graph import Graph
from overtpoly._graph.inlining import inlined
from overtpoly._graph.scalars import Call, Pool, Scalar
from overtpoly._graph.symbolic import Network, Output

MAX_DEPTH = 100
"""The deepest nesting of operations in one expression."""

_DIRECT = {
    getattr(sp, name): table.FUNCTIONS[name.lower()]
    for name in (
        *("sin", "cos", "tan", "asin", "acos", "atan"),
        *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
        *("exp", "log", "erf", "Abs"),
    )
}
_ONE_OVER = {sp.sec: sp.cos, sp.csc: sp.sin, sp.coth: sp.tanh, sp.sech: sp.cosh, sp.csch: sp.sinh}
_OF_ONE_OVER = {
    sp.acot: sp.atan,
    sp.asec: sp.acos,
    sp.acsc: sp.asin,
    sp.acoth: sp.atanh,
    sp.asech: sp.acosh,
    sp.acsch: sp.asinh,
}
_KNOWN = {sp.Add, sp.Mul, sp.Pow, sp.Min, sp.Max, sp.cot, sp.atan2, *_DIRECT, *_ONE_OVER, *_OF_ONE_OVER}
_SUPPORTED = (
    "+ - * /, powers, sqrt, exp, log, erf, Abs, Min, Max, the trigonometric and hyperbolic functions "
    "with their inverses, Piecewise, sign, Heaviside, floor, ceiling, frac and Mod"
)
_EXTREME = 1e20  # a factor of an exponential beyond this, or its reciprocal, was once part of the exponent
_RECIPROCAL = table.power(Fraction(-1))


def real_symbols(names: Sequence[str]) -> list[sp.Symbol]:
    """Symbols to pass to a user's formula."""
    return [sp.Symbol(name, real=True) for name in names]


def compile_expressions(
    expressions: Sequence[Any], symbols: Sequence[sp.Symbol], where: str, *, branch_cut: bool = False
) -> Graph:
    """A graph of ``expressions`` as functions of ``symbols``. ``where`` names their origin in messages."""
    pool = Pool(len(symbols))
    return pool.compile(translate(pool, expressions, symbols, where, branch_cut=branch_cut))


def translate(
    pool: Pool,
    expressions: Sequence[Any],
    symbols: Sequence[sp.Symbol],
    where: str,
    *,
    smooth: bool = False,
    branch_cut: bool = False,
) -> list[Scalar]:
    """The expressions as scalars of ``pool``, whose first inputs are ``symbols``. Symbols match by name.

    With ``smooth`` every atom is a function or a product: a jump is refused, and a network is written out.
    With ``branch_cut``, ``atan2`` jumps on the negative axis. Otherwise it is undefined there.
    """
    names = {symbol.name: scalar for symbol, scalar in zip(symbols, pool.inputs, strict=False)}
    translator = _Translator(pool, names, smooth, branch_cut)
    scalars = []
    for i, expression in enumerate(expressions):
        translator.where = f"{where}[{i}]" if len(expressions) > 1 else where
        scalars.append(translator.convert(as_expression(expression, translator.where), 0))
    return scalars


def as_expression(value: Any, where: str) -> sp.Expr:
    """A number or a SymPy expression as an expression. Text is refused, since parsing it would run it."""
    try:
        expression = sp.sympify(value, strict=True)
    except sp.SympifyError:
        expression = None
    if not isinstance(expression, sp.Expr) or isinstance(expression, sp.Lambda) or expression.is_Matrix:
        raise InputTypeError(f"{where} is {value!r}; it must be a number or a scalar SymPy expression.")
    return expression


class _Translator:
    def __init__(self, pool: Pool, names: dict[str, Scalar], smooth: bool, branch_cut: bool) -> None:
        self.pool, self.names, self.where = pool, names, ""
        self._done: dict[sp.Expr, Scalar] = {}
        self._approximations = 0
        self._smooth, self._branch_cut = smooth, branch_cut
        self._jumps = Jumps(pool, self.convert, self._sum, self._label)
        self._graphs: dict[Network, Graph] = {}
        self._inlined: dict[tuple[Any, ...], list[Scalar]] = {}

    def convert(self, expression: sp.Expr, depth: int) -> Scalar:
        if depth > MAX_DEPTH:
            raise InputError(f"{self.where} is nested more than {MAX_DEPTH} deep, the limit; simplify it.")
        if expression not in self._done:
            self._done[expression] = self._convert(expression, depth)
        return self._done[expression]

    def _convert(self, expression: sp.Expr, depth: int) -> Scalar:
        if expression.is_Symbol:
            if expression.name not in self.names:
                raise InputError(
                    f"{self.where} uses the unknown symbol '{expression.name}'. It may depend on "
                    f"{', '.join(self.names)}; give a parameter as a number."
                )
            return self.names[expression.name]
        if is_condition(expression):
            return self._jumps.condition(expression, depth)
        if isinstance(expression, Output):
            return self._output(expression, depth)
        if isinstance(expression, JUMPS):
            self._allow_jump(expression)
            return self._jumps.function(expression, depth)
        if not expression.args:
            return self._number(expression)
        kind = expression.func
        if kind in (sp.re, sp.im, sp.conjugate):
            # SymPy writes Abs(exp(x)) as exp(re(x)) for a symbol that was not declared real.
            real = expression.xreplace({s: real_symbols([s.name])[0] for s in expression.free_symbols})
            if real != expression:
                return self.convert(real, depth + 1)
        if kind not in _KNOWN:
            raise UnsupportedError(
                f"{self.where} uses {kind.__name__}, in {shortened(expression)}, which is not supported. "
                f"Write it with {_SUPPORTED}."
            )
        if kind is sp.log and len(expression.args) == 2:  # evaluate=False keeps the base as an argument
            exact = (sp.Rational(argument) if argument.is_Float else argument for argument in expression.args)
            return self.convert(sp.log(*exact), depth + 1)
        if kind is sp.Mul and (product := self._scaled_exponential(expression, depth)) is not None:
            return product
        parts = [self.convert(argument, depth + 1) for argument in expression.args]
        if kind in (sp.Min, sp.Max) and not any(part.terms for part in parts):
            # SymPy leaves these behind when it rearranges nested limits.
            return (max if kind is sp.Max else min)(parts, key=lambda part: part.constant)
        if not any(part.terms for part in parts) and kind not in (sp.Add, sp.Mul):
            cancelled = bool(expression.free_symbols)
            return self._number(kind(*(sp.Rational(p.constant) for p in parts)) if cancelled else expression)
        if kind is sp.Add:
            return self._sum(expression, parts)
        if kind is sp.Mul:
            return reduce(Scalar.__mul__, parts)
        if kind is sp.Pow:
            return self._power(expression, *parts)
        if kind in (sp.Min, sp.Max):
            sign = 1 if kind is sp.Max else -1
            return reduce(_larger, sorted((part * sign for part in parts), key=lambda p: not p.terms)) * sign
        return self._function(expression, parts)

    def _scaled_exponential(self, expression: sp.Expr, depth: int) -> Scalar | None:
        """SymPy makes ``exp(100 * (x - 10.5))`` a product of two factors that no float holds. Join them."""
        scale, *factors = expression.args
        if not (scale.is_Float and scale != 0) or 1 / _EXTREME < abs(scale) < _EXTREME:
            return None
        growing = next((factor for factor in factors if factor.func is sp.exp and factor.free_symbols), None)
        if growing is None:
            return None
        factors.remove(growing)
        logarithm = self._number(sp.log(abs(sp.Rational(scale)), evaluate=False))
        joined = (self.convert(growing.args[0], depth + 1) + logarithm).apply(table.EXP)
        rest = (self.convert(factor, depth + 1) for factor in factors)
        return reduce(Scalar.__mul__, rest, joined) * (1 if scale > 0 else -1)

    def _allow_jump(self, expression: sp.Expr) -> None:
        if self._smooth:
            raise UnsupportedError(
                f"{self.where} uses {shortened(expression)}, which jumps, and it must be continuous here. "
                "Write a continuous form such as tanh(x / width), Min or Max."
            )

    def _output(self, expression: Output, depth: int) -> Scalar:
        network, position, *inputs = expression.args
        graph = self._graphs.setdefault(network, network.graph)
        arguments = tuple(self.convert(value, depth + 1) for value in inputs)
        if graph.jumps:
            self._allow_jump(expression)
        if not self._smooth:
            return self.pool.atom(arguments, operator=Call(graph, int(position)))
        if (key := (network, *inputs)) not in self._inlined:
            self._inlined[key] = inlined(graph, arguments)
        return self._inlined[key][position]

    def _number(self, expression: sp.Expr) -> Scalar:
        exact = expression.is_Rational or expression.is_Float
        value = expression if exact else expression.evalf(240).evalf(60)
        if not (value.is_Rational or value.is_Float) or not math.isfinite(float(value)):
            raise InputError(
                f"{self.where} contains {shortened(expression)}, which is not a finite real number."
            )
        if float(value) == 0 and not (exact and value.is_zero):
            raise InputError(
                f"{self.where} contains {shortened(expression)}, which is too near zero; write 0."
            )
        ratio = sp.Rational(value)
        number = Fraction(int(ratio.p), int(ratio.q))
        if not exact:
            # SymPy does not make up for the digits that an ill-conditioned function loses.
            if abs(expression.evalf(120) - value) > 1e-55 * abs(value):
                raise InputError(f"{self._label(expression)} cannot be evaluated accurately; simplify it.")
            self._approximations += 1
            if float(number) == number:  # tanh(100) must pass neither for 1 nor for tanh(101)
                number *= 1 + Fraction(self._approximations, 2**230)
        return self.pool.number(number)

    def _sum(self, expression: sp.Expr, parts: list[Scalar]) -> Scalar:
        """An irrational constant has 60 digits, and a weight needs 17 of them to survive cancellation."""
        total = self.pool.sum(parts)
        for part in parts if self._approximations else ():
            pairs = [(total.terms.get(atom, Fraction(0)), value) for atom, value in part.terms.items()]
            if any(
                0 < abs(left) * 10**30 < abs(value)
                for left, value in [*pairs, (total.constant, part.constant)]
            ):
                raise InputError(
                    f"The constants of {self._label(expression)} cancel to more than 30 digits; simplify it."
                )
        return total

    def _label(self, expression: sp.Expr) -> str:
        return f"{shortened(expression)} in {self.where}"

    def _power(self, expression: sp.Expr, base: Scalar, exponent: Scalar) -> Scalar:
        if not exponent.terms:
            if exponent.constant in (0, 1):
                return base**exponent.constant
            if (
                not 1e-100 < abs(exponent.constant) <= table.MAX_EXPONENT
                or abs(exponent.constant - 1) < 1e-100
            ):
                raise InputError(
                    f"The exponent of {self._label(expression)} is past the limit of {table.MAX_EXPONENT:,} "
                    "in size, or within 1e-100 of 0 or 1; use a smaller one, or round it."
                )
            function = table.power(exponent.constant)
            return base.apply(function, self._label(expression) if function.requirement else "")
        if base.terms:
            return (exponent * base.apply(table.LOG, self._label(expression))).apply(table.EXP)
        if base.constant <= 0:
            raise InputError(f"{self._label(expression)} needs a positive base.")
        # The base's own expression, since the logarithm of a base near 1 needs more digits than it has kept.
        written = sp.Rational(base.constant) if expression.base.free_symbols else expression.base
        logarithm = sp.log(sp.Rational(written) if written.is_Float else written)
        return (exponent * self._number(logarithm)).apply(table.EXP)

    def _function(self, expression: sp.Expr, parts: list[Scalar]) -> Scalar:
        kind, x = expression.func, parts[0]
        if kind in _DIRECT:
            return x.apply(_DIRECT[kind], self._label(expression) if _DIRECT[kind].requirement else "")
        label = self._label(expression)
        if kind in _ONE_OVER:
            return x.apply(_DIRECT[_ONE_OVER[kind]]).apply(_RECIPROCAL, label)
        if kind in _OF_ONE_OVER:
            return x.apply(_RECIPROCAL, label).apply(_DIRECT[_OF_ONE_OVER[kind]], label)
        if kind is sp.cot:
            return x.apply(table.COS) * x.apply(table.SIN).apply(_RECIPROCAL, label)
        y, x = parts
        if not self._branch_cut:
            return self._angle(y, x, label)
        # Behind the y axis, reflect in it. Each formula then keeps well away from its own pole.
        pi = self.convert(sp.pi, 0)
        half_turn = logic.either(logic.positive(y, strict=False, label=label), pi, -pi, label)
        ahead = logic.positive(x, strict=False, label=label)
        return logic.either(ahead, self._angle(y, x, label), half_turn - self._angle(y, -x, label), label)

    def _angle(self, y: Scalar, x: Scalar, label: str) -> Scalar:
        """atan2 by the half-angle formula, whose divisor is zero exactly on the branch cut."""
        if not (y.terms or y.constant):
            # A factor of 0 would drop that divisor. This is 0 too, and is defined only where x > 0.
            return (-x.apply(table.power(Fraction(-1, 2)), label)).apply(table.RELU)
        length = (x * x + y * y).apply(table.power(Fraction(1, 2)), label)
        return 2 * (y * (length + x).apply(_RECIPROCAL, label)).apply(table.ATAN)


def _larger(a: Scalar, b: Scalar) -> Scalar:
    if not b.terms and abs(b.constant) < 1e300 and float(b.constant) == b.constant:
        return a.apply(table.clip(float(b.constant), math.inf))
    return b + (a - b).apply(table.RELU)


def shortened(expression: sp.Expr, most: int = 60) -> str:
    """The expression as text, unless it has more than ``most`` parts."""
    # Printing expands shared subexpressions, which can take exponential time, so count them first.
    for count, _ in enumerate(sp.preorder_traversal(expression)):
        if count > most:
            return f"{expression.func.__name__}(...)"
    return str(expression)
