"""Regions given by formulas."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy as sp
from sympy.core.relational import Relational
from sympy.logic.boolalg import Boolean, BooleanAtom

from overtpoly._arrays import Array, Mask
from overtpoly._errors import InputError, InputTypeError, UnsupportedError, warn
from overtpoly._graph.expressions import real_symbols, shortened, translate
from overtpoly._graph.tracing import CONTROL_NAMES, call_symbolically, required_arguments, structure
from overtpoly._regions.conditions import All, Condition, Not, Quantities
from overtpoly._regions.region import Combination, Region, Signals, leaves

_WHERE = "The Inequality's condition"
_NO_CONTROLLER = (
    "The Inequality takes the control too, which only a system knows. Use it in a specification, or write "
    "it as a function of the state alone."
)
_JOINING = "Bracket each comparison and join them with & | ~, as in (0 <= x[0]) & (x[0] <= 1)"


class Inequality(Region):
    """The states where a formula holds, such as ``lambda x: x[0]**2 + x[1]**2 <= 1``.

    Parameters
    ----------
    condition
        Takes the states as SymPy symbols and returns a relation (``<=``, ``<``, ``>=``, ``>``, ``sympy.Eq``),
        relations joined by ``&``, ``|`` and ``~``, or a list of them that must all hold. It may use every
        function that a plant may. The difference of each relation's sides is bounded directly. If it requires
        two arguments, ``lambda x, u: ...``, the second is the control that the controller gives at that step.
    """

    def __init__(self, condition: Callable[..., Any]) -> None:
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
        """The condition as a function of the states alone."""
        return self._formula(Signals(tuple(labels))).of_states(labels)

    def _formula(self, signals: Signals) -> Formula:
        formula = self._condition
        if not isinstance(formula, Formula):
            inputs = signals.inputs if takes_controls(self) else ()
            if takes_controls(self) and not inputs:
                raise InputError(_NO_CONTROLLER)
            names = required_arguments(formula)
            if len(names) == 1 and signals.inputs and names[0] in (*CONTROL_NAMES, *signals.inputs):
                warn(
                    f"{_WHERE} calls its only argument {names[0]}, but that is the state. For the control, "
                    "write lambda x, u: ..., and otherwise rename it."
                )
            relation = self._traced([signals.states, inputs] if inputs else [signals.states])
            formula = Formula(signals.states, relation, inputs)
        return replace(formula, controls=signals.controls) if formula.inputs and signals.controls else formula

    def _traced(self, arguments: list[tuple[str, ...]]) -> Any:
        try:
            result = call_symbolically(self._condition, _WHERE, *map(real_symbols, arguments))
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

    def _resolved(self, signals: Signals) -> Region:
        if (formula := self._formula(signals)) is self._condition:
            return self
        live = signals.live and not isinstance(self._condition, Formula)
        return Inequality(_Live(self._condition, formula) if live else formula)

    def _key(self) -> Hashable:
        formula = self._condition
        return structure([formula.relation, *formula.controls]) if isinstance(formula, Formula) else object()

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
        return shortened(self._formula(Signals(tuple(labels))).written(labels), 500)


@dataclass(frozen=True)
class Formula:
    """Stands in for the user's function, which could be neither pickled nor saved."""

    labels: tuple[str, ...]
    relation: Any
    inputs: tuple[str, ...] = ()  # the names of the controls, if the function takes them
    controls: tuple[Any, ...] = ()  # those, as expressions of the states

    def __call__(self, x: Sequence[sp.Symbol]) -> Any:
        return self.of_states([symbol.name for symbol in x])

    def written(self, labels: Sequence[str]) -> Any:
        """The relation as the user wrote it, with these names for the states."""
        if len(labels) != len(self.labels):
            raise InputError(f"The Inequality is about {len(self.labels)} states, not {len(labels)}.")
        if tuple(labels) == self.labels:
            return self.relation
        return self.relation.xreplace(dict(zip(real_symbols(self.labels), real_symbols(labels), strict=True)))

    def of_states(self, labels: Sequence[str]) -> Any:
        """The same, with the controller in place of the controls."""
        if not self.inputs:
            return self.written(labels)
        if len(self.controls) != len(self.inputs):
            raise InputError(_NO_CONTROLLER)
        relation = self.relation.xreplace(dict(zip(real_symbols(self.inputs), self.controls, strict=True)))
        return Formula(self.labels, relation).written(labels)


@dataclass(frozen=True)
class _Live:
    """The user's function, which turns into its formula on being pickled."""

    function: Callable[..., Any]
    formula: Formula

    def __call__(self, *arguments: Sequence[Any]) -> Any:
        return self.function(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return Formula, (self.formula.labels, self.formula.relation, self.formula.inputs)

    def __deepcopy__(self, memo: Any) -> _Live:
        return self


def function_of(region: Inequality) -> Callable[..., Any]:
    """The function that the region was made from."""
    return region._condition


def takes_controls(region: Inequality) -> bool:
    """Whether its function requires a second argument. One with a default is the user's own."""
    function = region._condition
    if isinstance(function, Formula | _Live):
        return bool((function if isinstance(function, Formula) else function.formula).inputs)
    return len(required_arguments(function)) > 1


def signals_read(region: Region) -> tuple[bool, bool]:
    """Whether a resolved region reads any state, and whether it reads any control."""
    states = controls = False
    for leaf in leaves(region):
        formula = leaf._condition if isinstance(leaf, Inequality) else None
        if isinstance(formula, Formula) and formula.inputs:
            names = {symbol.name for symbol in formula.relation.free_symbols}
            states |= not names.isdisjoint(formula.labels)
            controls |= not names.isdisjoint(formula.inputs)
        else:
            states = True
    return states, controls


def over_controls(region: Region) -> Region:
    """A resolved region that reads no state, as a set of controls."""
    if isinstance(region, Combination):
        return type(region)([over_controls(part) for part in region.parts])
    formula = region._condition if isinstance(region, Inequality) else None
    assert isinstance(formula, Formula)
    return Inequality(Formula(formula.inputs, formula.relation))


def _convert(relation: Any, quantities: Quantities) -> Condition:
    if isinstance(relation, Relational):
        symbols = real_symbols(quantities.labels + quantities.noise)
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
