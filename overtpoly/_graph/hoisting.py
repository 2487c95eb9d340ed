"""Taking the jumps out of a continuous plant, where they depend only on inputs that are held."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import sympy as sp

from overtpoly._errors import UnsupportedError
from overtpoly._graph.conditions import is_jump
from overtpoly._graph.expressions import real_symbols, shortened
from overtpoly._graph.piecewise import Piecewise
from overtpoly._graph.symbolic import Chosen

_INSIDE: dict[Any, Any] = {
    **dict.fromkeys(
        (sp.log, sp.tan, sp.cot, sp.sec, sp.csc, sp.coth, sp.csch, sp.acot, sp.acsch), sp.Rational(1, 2)
    ),
    **dict.fromkeys((sp.asin, sp.acos, sp.atanh, sp.asech, sp.Pow), sp.Rational(1, 2)),
    **dict.fromkeys((sp.acosh, sp.asec, sp.acsc, sp.acoth, sp.atan2), sp.Integer(2)),
}
"""For each function with a restricted domain, a first argument that is well inside it."""


def hoisted(
    expressions: Sequence[sp.Expr], states: Sequence[sp.Symbol], where: str
) -> tuple[tuple[sp.Expr, ...], dict[sp.Symbol, sp.Expr]]:
    """The expressions without jumps, and the further held inputs that they use, in terms of the first."""
    hoister = _Hoister({state.name for state in states}, where)
    smooth = tuple(hoister.smooth(expression, sp.S.One) for expression in expressions)
    return smooth, {symbol: term for term, symbol in hoister.held.items()}


class _Hoister:
    def __init__(self, states: set[str], where: str) -> None:
        self._states, self._where = states, where
        self.held: dict[sp.Expr, sp.Symbol] = {}
        self._traits: dict[Any, tuple[bool, bool]] = {}
        self._done: dict[tuple[sp.Expr, sp.Expr], sp.Expr] = {}
        self._switches: dict[sp.Expr, sp.Expr] = {}

    def smooth(self, expression: sp.Expr, on: sp.Expr) -> sp.Expr:
        """An expression without jumps: equal to this one where ``on`` is 1, and defined where it is 0."""
        if (expression, on) not in self._done:
            self._done[expression, on] = self._smooth(expression, on)
        return self._done[expression, on]

    def _smooth(self, expression: sp.Expr, on: sp.Expr) -> sp.Expr:
        moves, jumps = self._moves_and_jumps(expression)
        if not expression.args or expression.is_number or (on == 1 and not jumps):
            return expression
        if jumps and not moves:
            return self._hold(expression, on)
        if is_jump(expression):
            return sp.Add(*(self._switched(*case, on) for case in self._cases(expression)))
        arguments = [self.smooth(argument, on) for argument in expression.args]
        polynomial = expression.is_Pow and expression.exp.is_Integer and expression.exp > 0
        if on != 1 and expression.func in _INSIDE and not (polynomial or arguments[0].is_number):
            arguments[0] = on * arguments[0] + (1 - on) * _INSIDE[expression.func]
        return expression.func(*arguments, evaluate=False)

    def _switched(self, indicator: sp.Expr, piece: sp.Expr, on: sp.Expr) -> sp.Expr:
        switch = self._hold(indicator, on)
        return switch * self.smooth(piece, switch)

    def _cases(self, expression: sp.Expr) -> list[tuple[sp.Expr, sp.Expr]]:
        """Each piece, after an expression that is 1 where it is chosen and 0 elsewhere."""
        if isinstance(expression, Chosen):
            index, *options = expression.args
            if not self._moves_and_jumps(index)[0]:
                count = range(len(options))
                return [(Chosen(index, *(int(j == k) for j in count)), options[k]) for k in count]
        elif isinstance(expression, sp.Piecewise):
            pairs = expression.args
            if not any(self._moves_and_jumps(condition)[0] for _, condition in pairs):
                return [
                    (
                        Piecewise(
                            *((e if e is sp.nan else int(j == k), c) for j, (e, c) in enumerate(pairs))
                        ),
                        piece,
                    )
                    for k, (piece, _) in enumerate(pairs)
                    if piece is not sp.nan
                ]
        raise UnsupportedError(
            f"{self._where} uses {shortened(expression)}, which jumps as the state moves. In continuous "
            'time a jump may depend only on the inputs. Set integration="euler" or write update(), decide it '
            "in the controller, or write a continuous form such as tanh(x / width), Min or Max."
        )

    def _hold(self, term: sp.Expr, on: sp.Expr) -> sp.Symbol:
        if on != 1:
            term = Chosen(self._switches[on], 0, term)
        if term not in self.held:
            (self.held[term],) = real_symbols([f"<held term {len(self.held)}>"])
            self._switches[self.held[term]] = term
        return self.held[term]

    def _moves_and_jumps(self, expression: Any) -> tuple[bool, bool]:
        """Whether it depends on a state, and whether it has a jump in it."""
        if expression not in self._traits:
            parts = [self._moves_and_jumps(argument) for argument in expression.args]
            moves = any(part[0] for part in parts) or (
                expression.is_Symbol and expression.name in self._states
            )
            self._traits[expression] = moves, is_jump(expression) or any(part[1] for part in parts)
        return self._traits[expression]
