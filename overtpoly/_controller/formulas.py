"""Controllers in formulas, and formulas as controllers."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import sympy as sp

from overtpoly._checks import whole_number
from overtpoly._controller.memory import expecting_pure
from overtpoly._errors import InputError, InputTypeError
from overtpoly._graph.expressions import as_expression, compile_expressions, real_symbols
from overtpoly._graph.graph import Graph
from overtpoly._graph.tracing import call_symbolically, listed

MAX_TRACED_INPUTS = 10_000


def traced_graph(function: Callable[[Any], Any], ninputs: int) -> Graph:
    """The graph of what ``function`` returns for a list of symbols."""
    if not callable(function) or isinstance(function, sp.Basic):
        raise InputTypeError(
            f"from_function takes a function, as in lambda x: [-x[0]], not {function!r:.60}."
        )
    count = whole_number(ninputs, "ninputs", least=1, most=MAX_TRACED_INPUTS)
    symbols = real_symbols([f"x[{i}]" for i in range(count)])
    where = f"The controller's function {getattr(function, '__name__', '')}".rstrip()
    with expecting_pure(function, symbols, where):
        controls = listed(call_symbolically(function, where, symbols), where)
    if not controls:
        raise InputError(f"{where} returns nothing; it must return one expression for each control.")
    return compile_expressions(controls, symbols, where, branch_cut=True)


def symbolic_inputs(x: Any, ninputs: int) -> list[sp.Expr] | None:
    """``x`` as one observation in expressions, or None if it holds no more than numbers."""
    if isinstance(x, np.ndarray) and x.dtype != object:
        return None
    if isinstance(x, sp.Expr) and not x.is_Matrix:
        values, flat = [x], False
    elif getattr(x, "is_Matrix", False):
        values, flat = list(x), min(x.shape) == 1
    elif isinstance(x, list | tuple | np.ndarray):
        items = list(np.atleast_1d(x) if isinstance(x, np.ndarray) else x)
        nested = [isinstance(item, list | tuple) for item in items]
        values = [
            value for item, row in zip(items, nested, strict=True) for value in (item if row else [item])
        ]
        flat = not any(nested)
    else:
        return None
    if not any(isinstance(value, sp.Basic) and not value.is_number for value in values):
        return None
    if not flat or len(values) != ninputs:
        found = len(values) if flat else "another shape"
        raise InputError(f"In a formula, the controller takes one list of {ninputs} values, not {found}.")
    return [as_expression(value, f"Input {k} of the controller") for k, value in enumerate(values)]
