"""Regions given by formulas."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp
from sympy.core.relational import Relational
from sympy.logic.boolalg import Boolean, BooleanAtom

from overtpoly._arrays import Array, Mask
from overtpoly._errors import InputError, InputTypeError, UnsupportedError
from overtpoly._graph.expressions import real_symbols, shortened, translate
from overtpoly._graph.tracing import call_symbolically, structure
from overtpoly._regions.conditions import All, Condition, Not, Quantities
from overtpoly._regions.region import Region

_WHERE = "The Inequality's condition"
_JOINING = "Bracket each comparison and join them with & | ~, as in (0 <= x[0]) & (x[0] <= 1)"


class Inequality(Region):
    """The states where a formula holds, such as ``lambda x: x[0]**2 + x[1]**2 <= 1``.

    Parameters
    ----------
    condition
        Takes the states as SymPy symbols and returns a relation (``<=``, ``<``, ``>=``, ``>``, ``sympy.Eq``),
        relations joined by ``&``, ``|`` and ``~``, or a list of them that must all hold. It may use every
        function that a plant may. The difference of each relation's sides is bounded directly.
    """

    def __init__(self, condition: Callable[[Any], Any]) -> None:
        if not callable(condition) or isinstance(condition, sp.Basic):
            raise InputTypeError(
                f"Inequality takes a function of the state, as in lambda x: x[0] <= 1, not {condition!r:.60}."
            )
        self._condition = condition

    def __repr__(self) -> str:
        if isinstance(self._condition, Formula):
            return f"<Inequality: {self._condition.relation}>"
        return f"Inequality({getattr(self._condition, '__name__', '...')})"

    def _relation(self, labels: Sequence[str]) -> Any:
        if isinstance(self._condition, Formula):
            return self._condition(real_symbols(labels))
        try:
            result = call_symbolically(self._condition, _WHERE, real_symbols(labels))
        except InputTypeError as error:
            if any(sign in str(error.__cause__) for sign in ("for &", "for |", "Boolean")):
                raise InputTypeError(f"{_WHERE} uses & or | on numbers. {_JOINING}.") from error.__cause__
            raise
        parts = list(result) if isinstance(result, list | tuple) else [result]
        for part in parts:
            if isinstance(part, bool):
                raise InputError(
                    f"{_WHERE} gave {part}, not a relation. Write sympy.Eq for ==, and Ne for !=."
                )
            if not isinstance(part, Boolean) or isinstance(part, sp.Symbol):
                raise InputTypeError(f"{_WHERE} gave {part!r:.60}; it must compare, as in x[0] <= 1.")
        relation = parts[0] if len(parts) == 1 else sp.And(*parts)
        if isinstance(relation, BooleanAtom):
            raise InputError(
                f"{_WHERE} is {relation} whatever the state. Check its signs, and any use of ==."
            )
        return relation

    def _resolved(self, labels: Sequence[str], live: bool) -> Region:
        if isinstance(self._condition, Formula):
            return self
        formula = Formula(tuple(labels), self._relation(labels))
        return Inequality(_Live(self._condition, formula) if live else formula)

    def _key(self) -> Hashable:
        return structure([self._condition.relation]) if isinstance(self._condition, Formula) else object()

    def _contains(self, points: Array) -> Mask:
        return self._margins(points) >= 0

    def _excludes(self, points: Array) -> Mask:
        return self._margins(points) < 0

    def _margins(self, points: Array) -> Array:
        """Not negative inside, negative outside, and NaN where the formula is undefined."""
        quantities = Quantities([f"x[{i}]" for i in range(points.shape[1])])
        condition = self._compile(quantities)
        values = quantities.graph().evaluate(points.T)
        return np.where(np.isnan(values).any(axis=0), np.nan, condition.margin(values, values)[0])

    def _compile(self, quantities: Quantities) -> Condition:
        return _convert(self._relation(quantities.labels), quantities)

    def _text(self, labels: Sequence[str]) -> str:
        return shortened(self._relation(labels), 500)


@dataclass(frozen=True)
class Formula:
    """Stands in for the user's function, which could be neither pickled nor saved."""

    labels: tuple[str, ...]
    relation: Any

    def __call__(self, x: Sequence[sp.Symbol]) -> Any:
        if len(x) != len(self.labels):
            raise InputError(f"The Inequality is about {len(self.labels)} states, not {len(x)}.")
        own = real_symbols(self.labels)
        return self.relation if own == list(x) else self.relation.xreplace(dict(zip(own, x, strict=True)))


@dataclass(frozen=True)
class _Live:
    """The user's function, which turns into its formula on being pickled."""

    function: Callable[..., Any]
    formula: Formula

    def __call__(self, x: Sequence[Any]) -> Any:
        return self.function(x)

    def __reduce__(self) -> tuple[Any, ...]:
        return Formula, (self.formula.labels, self.formula.relation)

    def __deepcopy__(self, memo: Any) -> _Live:
        return self


def function_of(region: Inequality) -> Callable[..., Any]:
    """The function that the region was made from."""
    return region._condition


def _convert(relation: Any, quantities: Quantities) -> Condition:
    if isinstance(relation, Relational):
        symbols = real_symbols(quantities.labels)
        left, right = (translate(quantities.pool, [side], symbols, _WHERE)[0] for side in relation.args)
        excess = left - right
        closed = {"<=": [excess], ">=": [-excess], "==": [excess, -excess]}
        if relation.rel_op in closed:
            return quantities.nonpositive(closed[relation.rel_op])
        return Not(quantities.nonpositive(closed[{">": "<=", "<": ">=", "!=": "=="}[relation.rel_op]]))
    if relation.func is sp.Not:
        return Not(_convert(relation.args[0], quantities))
    if relation.func is sp.And:
        return All(tuple(_convert(part, quantities) for part in relation.args))
    if relation.func is sp.Or:
        return Not(All(tuple(Not(_convert(part, quantities)) for part in relation.args)))
    if relation.func in (sp.Implies, sp.Xor, sp.Equivalent, sp.ITE):
        return _convert(relation.to_nnf(simplify=False), quantities)
    raise UnsupportedError(f"{_WHERE} contains {relation}, which is not a comparison. {_JOINING}.")
