"""The SymPy expressions that SymPy lacks: an argmax, a choice by index, and the output of a network."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import sympy as sp
from sympy.core.expr import AtomicExpr

from overtpoly._errors import UnsupportedError
from overtpoly._graph.graph import Graph
from overtpoly._graph.records import fingerprint

_LIVE: WeakValueDictionary[tuple[Any, ...], Any] = WeakValueDictionary()


def interned(expression: Any) -> Any:
    """The one object that stands for all that equal a :class:`Shared` expression."""
    if not isinstance(expression, Shared):
        return expression
    return _LIVE.setdefault((type(expression), expression.args), expression)


class Shared:
    """Stops SymPy's walks through an expression, which visit a shared part once for each path to it.

    It remembers its symbols. And equal ones are one object, so that a comparison need not look inside.
    """

    args: tuple[Any, ...]

    def __new__(cls, *arguments: Any, **options: Any) -> Any:
        return interned(sp.Function.__new__(cls, *arguments, **options))

    @cached_property
    def _symbols(self) -> frozenset[sp.Symbol]:
        return frozenset().union(*(argument.free_symbols for argument in self.args))

    @property
    def free_symbols(self) -> set[sp.Symbol]:
        return set(self._symbols)

    def has_xfree(self, parts: set[Any]) -> bool:
        if all(part.is_Symbol for part in parts):
            return not self._symbols.isdisjoint(parts)
        return bool(sp.Basic.has_xfree(self, parts))


class Greatest(Shared, sp.Function):
    """The index of the first greatest argument."""

    is_integer = is_nonnegative = True

    @classmethod
    def eval(cls, *values: sp.Expr) -> sp.Expr | None:
        if len(values) == 1:
            return sp.S.Zero
        if all(value.is_Rational or value.is_Float for value in values):
            exact = [sp.Rational(value) for value in values]
            return sp.Integer(exact.index(max(exact)))
        return None

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        return sp.S.Zero

    def _eval_evalf(self, precision: int) -> sp.Expr | None:
        values = [value._eval_evalf(precision) for value in self.args]
        return None if None in values else self.eval(*values)

    def _sympystr(self, printer: Any) -> str:
        return f"argmax([{printer.stringify(self.args, ', ')}])"


class Chosen(Shared, sp.Function):
    """The argument after the first that the first one counts to, from 0."""

    is_real = True

    @classmethod
    def eval(cls, index: sp.Expr, *options: sp.Expr) -> sp.Expr | None:
        if (index.is_Rational or index.is_Float) and 0 <= float(index) < len(options):
            exact = sp.Rational(index)
            return options[exact.p] if exact.q == 1 else None
        return None

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        return Chosen(self.args[0], *(option.diff(symbol) for option in self.args[1:]))

    def _eval_evalf(self, precision: int) -> None:
        return None

    def _sympystr(self, printer: Any) -> str:
        return f"select({printer._print(self.args[0])}, [{printer.stringify(self.args[1:], ', ')}])"


class Network(AtomicExpr):
    """A graph as a leaf of an expression. Two are equal if their fingerprints are."""

    is_commutative = True
    is_number = False
    graph: Graph
    digest: str

    def __new__(cls, graph: Graph, digest: str | None = None) -> Network:
        network: Network = super().__new__(cls)
        network.graph, network.digest = graph, digest or fingerprint(graph)
        return network

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return Network, (self.graph, self.digest)

    def _hashable_content(self) -> tuple[str]:
        return (self.digest,)

    def _sympystr(self, printer: Any) -> str:
        return f"network_{self.digest[:8]}"

    def outputs(self, inputs: Sequence[sp.Expr]) -> list[sp.Expr]:
        """One expression for each output."""
        return [Output(self, position, *inputs) for position in range(self.graph.noutputs)]


class Output(Shared, sp.Function):
    """One output of a network. The arguments are the network, the output's position, and the inputs."""

    is_real = True

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        raise UnsupportedError("The output of a controller cannot be differentiated in a formula.")

    @classmethod
    def _should_evalf(cls, argument: sp.Expr) -> int:
        return -1

    @property
    def is_number(self) -> bool:
        return False

    def _eval_evalf(self, precision: int) -> sp.Expr | None:
        network, position, *inputs = self.args
        if not all(value.is_Rational or value.is_Float for value in inputs):
            return None
        return sp.Float(network.graph.evaluate(np.array(inputs, dtype=float)[:, None])[int(position), 0])

    def _sympystr(self, printer: Any) -> str:
        network, position, *inputs = self.args
        return f"{printer._print(network)}({printer.stringify(inputs, ', ')})[{position}]"
