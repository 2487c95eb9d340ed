"""Specifications as JSON values, for saved results. Reading one evaluates no text."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import shapely
import sympy as sp
from sympy.logic.boolalg import BooleanAtom

from overtpoly._errors import InputError
from overtpoly._graph.expressions import real_symbols
from overtpoly._graph.piecewise import Mod, Piecewise
from overtpoly._graph.records import graph_from, graph_record
from overtpoly._graph.symbolic import Chosen, Greatest, Network, Output
from overtpoly._regions.box import Box
from overtpoly._regions.inequality import Formula, Inequality
from overtpoly._regions.polygon import Polygon
from overtpoly._regions.polytope import Polytope
from overtpoly._regions.region import Combination, Complement, Intersection, Region, Union
from overtpoly._regions.specifications import Always, Eventually, Never, Requirement, Settles, Specification

_KINDS = {requirement._kind: requirement for requirement in (Always, Never, Eventually)}
_COMBINATIONS = {kind.sign: kind for kind in (Intersection, Union, Complement)}
_TRIGONOMETRIC = [
    f"{inverse}{name}{hyperbolic}"
    for inverse in ("", "a")
    for name in ("sin", "cos", "tan", "cot", "sec", "csc")
    for hyperbolic in ("", "h")
]
_OPERATORS = {
    name: getattr(sp, name)
    for name in (
        *("And", "Or", "Not", "Implies", "Xor", "Equivalent", "ITE"),
        *("LessThan", "StrictLessThan", "GreaterThan", "StrictGreaterThan", "Equality", "Unequality"),
        *("Add", "Mul", "Pow", "Min", "Max", "Abs", "exp", "log", "erf", "atan2", *_TRIGONOMETRIC),
        *("sign", "Heaviside", "floor", "ceiling", "frac"),
    )
} | {kind.__name__: kind for kind in (Mod, Greatest, Chosen)}


def to_record(specification: Specification, labels: Sequence[str]) -> list[dict[str, Any]]:
    """One entry for each requirement."""
    return [
        {"kind": part._kind, "steps": part.steps, **_region_record(part.region, labels)}
        for part in specification._parts
    ]


def from_record(record: list[dict[str, Any]], labels: Sequence[str]) -> Specification:
    """The inverse of :func:`to_record`."""
    return Specification([_requirement(part, _region(part, labels)) for part in record])


def region_record(region: Region | None, labels: Sequence[str]) -> dict[str, Any] | None:
    """One region, if there is one."""
    return None if region is None else _region_record(region, labels)


def region_from(record: dict[str, Any] | None, labels: Sequence[str]) -> Region | None:
    """The inverse of :func:`region_record`."""
    return None if record is None else _region(record, labels)


def _requirement(record: dict[str, Any], region: Region) -> Requirement:
    if record["kind"] == "settles":
        return Settles(region)
    return _KINDS[record["kind"]](region, steps=record["steps"])


def _region_record(region: Region, labels: Sequence[str]) -> dict[str, Any]:
    if isinstance(region, Box):
        return {"region": "box", "lower": region.lower.tolist(), "upper": region.upper.tolist()}
    if isinstance(region, Polytope):
        return {"region": "polytope", "A": region.A.tolist(), "b": region.b.tolist()}
    if isinstance(region, Polygon):
        return {"region": "polygon", "wkb": region.geometry.wkb_hex, "states": region.states}
    if isinstance(region, Combination):
        return {"region": region.sign, "parts": [_region_record(part, labels) for part in region.parts]}
    assert isinstance(region, Inequality)
    return {"region": "inequality", "relation": _tree(region._relation(labels), labels)}


def _region(record: dict[str, Any], labels: Sequence[str]) -> Region:
    match record["region"]:
        case "box":
            # JSON has no infinity, so a side without a limit is null.
            lower = [-float("inf") if value is None else value for value in record["lower"]]
            return Box(lower, [float("inf") if value is None else value for value in record["upper"]])
        case "polytope":
            return Polytope(record["A"], record["b"])
        case "polygon":
            return Polygon(shapely.from_wkb(record["wkb"]), states=record["states"])
        case str(sign) if sign in _COMBINATIONS and record["parts"]:
            return _COMBINATIONS[sign]([_region(part, labels) for part in record["parts"]])
        case "inequality":
            return Inequality(Formula(tuple(labels), _expression(record["relation"], real_symbols(labels))))
    raise InputError(f"there is no region called {record['region']!r}")


def _tree(expression: Any, labels: Sequence[str]) -> Any:
    if expression.is_Symbol:
        return ["state", labels.index(expression.name)]
    if expression.is_Rational:
        return ["rational", int(expression.p), int(expression.q)]
    if isinstance(expression, sp.Piecewise):
        return ["Piecewise", *([_tree(part, labels) for part in pair.args] for pair in expression.args)]
    if isinstance(expression, Output):
        network, position, *inputs = expression.args
        return ["network", graph_record(network.graph), int(position), *(_tree(x, labels) for x in inputs)]
    if expression is sp.nan or isinstance(expression, BooleanAtom):
        return None if expression is sp.nan else bool(expression)
    if expression.is_number:
        return float(expression)
    return [type(expression).__name__, *(_tree(argument, labels) for argument in expression.args)]


def _expression(tree: Any, symbols: Sequence[sp.Symbol]) -> Any:
    match tree:
        case None | bool():
            return sp.nan if tree is None else sp.sympify(tree)
        case float():
            return sp.Float(tree)
        case ["rational", int(numerator), int(denominator)]:
            return sp.Rational(numerator, denominator)
        case ["state", int(index)]:
            return symbols[index]
        case ["Piecewise", *pairs]:
            return Piecewise(*([_expression(part, symbols) for part in pair] for pair in pairs))
        case ["network", dict(record), int(position), *inputs]:
            network = Network(graph_from(record, len(inputs)))
            return network.outputs([_expression(x, symbols) for x in inputs])[position]
        case [str(name), *branches] if name in _OPERATORS:
            arguments = [_expression(branch, symbols) for branch in branches]
            # Constants are saved as numbers, so a file cannot ask for a tower of powers to be worked out.
            if not all(argument.is_number for argument in arguments):
                return _OPERATORS[name](*arguments, evaluate=False)
    raise InputError(f"{tree!r:.60} is not part of a formula")
