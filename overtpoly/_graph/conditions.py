"""From SymPy's conditions and its functions that jump to scalars."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from fractions import Fraction
from functools import reduce
from typing import Any

import sympy as sp
from sympy.core.relational import Relational
from sympy.logic.boolalg import Boolean, BooleanAtom

from overtpoly._errors import InputError, UnsupportedError
from overtpoly._graph import logic, table
from overtpoly._graph.scalars import Pool, Scalar
from overtpoly._graph.symbolic import Chosen, Greatest, Output

JUMPS = (sp.Piecewise, sp.sign, sp.Heaviside, sp.floor, sp.ceiling, sp.frac, sp.Mod, Greatest, Chosen)


class Jumps:
    """The part of a translation that deals with discontinuities."""

    def __init__(
        self,
        pool: Pool,
        convert: Callable[[Any, int], Scalar],
        add: Callable[[Any, list[Scalar]], Scalar],
        label: Callable[[Any], str],
    ) -> None:
        self._pool, self._convert, self._add, self._label = pool, convert, add, label

    def function(self, expression: sp.Expr, depth: int) -> Scalar:
        """One of ``JUMPS``."""
        label = self._label(expression)
        if isinstance(expression, sp.Piecewise):
            return self._pieces(expression, depth, label)
        x, *others = (self._convert(argument, depth + 1) for argument in expression.args)
        match expression:
            case Greatest():
                return logic.greatest([x, *others], label)
            case Chosen():
                return logic.chosen(x, others, label)
            case sp.sign():
                return 2 * logic.heaviside(x, Fraction(1, 2), label) - 1
            case sp.Heaviside():
                return logic.heaviside(x, others[0] if others else Fraction(1, 2), label)
            case sp.floor():
                return logic.floor(x, label)
            case sp.ceiling():
                return -logic.floor(-x, label)
            case sp.frac():
                return x - logic.floor(x, label)
        (divisor,) = others
        if not (divisor.terms or divisor.constant):
            raise InputError(f"{label} divides by zero.")
        inverse = divisor.apply(table.power(Fraction(-1)), label) if divisor.terms else 1 / divisor.constant
        return x - divisor * logic.floor(x * inverse, label)

    def _pieces(self, expression: sp.Piecewise, depth: int, label: str) -> Scalar:
        result: Scalar | None = None  # None is undefined
        for piece, condition in reversed(expression.args):
            truth = self._truth(condition, depth)
            value = None if piece is sp.nan else self._convert(piece, depth + 1)
            if not truth.terms:
                result = value if truth.constant else result
            elif value is None:
                result = None if result is None else logic.provided(1 - truth, result, label)
            elif result is None:
                result = logic.provided(truth, value, label)
            else:
                result = logic.either(truth, value, result, label)
        if result is None:
            raise InputError(f"No condition of {label} ever holds.")
        return result

    def _truth(self, condition: Any, depth: int) -> Scalar:
        if not is_condition(condition):
            raise InputError(f"{self._label(condition)} is used as a condition. Compare it, as in x > 0.")
        return self._convert(condition, depth + 1)

    def condition(self, condition: Boolean, depth: int) -> Scalar:
        """1 where a condition holds, and 0 elsewhere."""
        if isinstance(condition, BooleanAtom):
            return self._pool.number(int(bool(condition)))
        label = self._label(condition)
        if isinstance(condition, Relational) and not any(map(is_condition, condition.args)):
            return self._comparison(condition, depth, label)
        if not isinstance(condition, _CONNECTIVES):
            raise UnsupportedError(
                f"{label} is not supported as a condition. Write comparisons, joined by &, | and ~."
            )
        truths = [self._truth(part, depth) for part in condition.args]
        match condition:
            case sp.Not():
                return 1 - truths[0]
            case sp.And() | sp.Or():
                pairs = sorted(zip(condition.args, truths, strict=True), key=lambda pair: self._turn(*pair))
                join = logic.every if isinstance(condition, sp.And) else logic.some
                return join([truth for _, truth in pairs], label)
            case sp.Implies():
                return logic.some([1 - truths[0], truths[1]], label)
            case sp.ITE():
                return logic.either(truths[0], truths[1], truths[2], label)
            case sp.Xor() | sp.Ne():
                return reduce(lambda a, b: logic.either(a, 1 - b, b, label), truths)
        rest = truths[1:]
        return logic.either(truths[0], logic.every(rest, label), 1 - logic.some(rest, label), label)

    def _turn(self, condition: Any, truth: Scalar) -> tuple[bool, ...]:
        """When to look at a part of an And or an Or, whose written order SymPy does not keep.

        One that may be undefined comes last, since the others may be what guards it. An equality, as of a
        mode, comes first. A sign, which changes in the ordinary course of a run, comes after a limit.
        """
        signed = isinstance(condition, Relational) and any(side.is_zero for side in condition.args)
        return self._pool.is_partial(truth), not isinstance(condition, sp.Eq | sp.Ne), signed

    def _comparison(self, relation: Relational, depth: int, label: str) -> Scalar:
        larger, smaller = relation.args[::-1] if "<" in relation.rel_op else relation.args
        if infinite := [
            side for side in (larger, -smaller if smaller.is_Number else 0) if side in _INFINITIES
        ]:
            holds = relation.rel_op == "!=" or (relation.rel_op != "==" and infinite[0] is sp.oo)
            return self._pool.number(int(holds))
        left, right = self._convert(larger, depth + 1), self._convert(smaller, depth + 1)
        excess = self._add(relation, [left, -right])
        if isinstance(relation, sp.Eq | sp.Ne):
            truth = logic.zero(excess, label)
            return truth if isinstance(relation, sp.Eq) else 1 - truth
        return logic.positive(excess, strict="=" not in relation.rel_op, label=label)


_INFINITIES = (sp.oo, -sp.oo)
_CONNECTIVES = (sp.Not, sp.And, sp.Or, sp.Implies, sp.ITE, sp.Xor, sp.Equivalent, sp.Eq, sp.Ne)


def is_jump(expression: Any) -> bool:
    """Whether the outermost function of an expression is discontinuous."""
    return isinstance(expression, JUMPS) or (
        isinstance(expression, Output) and expression.args[0].graph.jumps
    )


def have_jumps(expressions: Iterable[Any]) -> bool:
    """Whether any part of the expressions is discontinuous."""
    return any(map(is_jump, parts_of(expressions)))


def parts_of(expressions: Iterable[Any]) -> Iterator[Any]:
    """The expressions and all their parts. A shared part comes once."""
    pending, seen = list(expressions), {}
    while pending:
        if id(part := pending.pop()) not in seen:
            seen[id(part)] = part
            pending += part.args
            yield part


def is_condition(expression: Any) -> bool:
    """SymPy counts a symbol as a Boolean too."""
    return isinstance(expression, Boolean) and not isinstance(expression, sp.Symbol)
