"""Calling a user's formula on symbols."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence, Set
from typing import Any

import numpy as np
import sympy as sp

from overtpoly._errors import InputError, InputTypeError, OvertPolyError
from overtpoly._graph.guard import CHOICE_ADVICE, Objection, watched

CONTROL_NAMES = ("u", "control", "controls", "action", "actions")
_STATE_NAMES = ("x", "y", "state", "states", "obs", "observation")
_TIME_NAMES = ("t", "_t", "time", "step")


def call_symbolically(function: Callable[..., Any], where: str, *arguments: Sequence[sp.Symbol]) -> Any:
    """Call a user's formula on symbols, and explain what to write if it treats them as numbers."""
    if len(arguments) == 2:
        _require_order(required_arguments(function), where)
    with watched(where, (symbol for symbols in arguments for symbol in symbols)) as watch:
        try:
            result = function(*(list(symbols) for symbols in arguments))
            if isinstance(result, Iterator):  # the body of a generator runs only now
                result = list(result)
        except (Exception, Objection) as error:
            if watch.objection:
                raise watch.objection.with_traceback(error.__traceback__) from None
            if isinstance(error, OvertPolyError):
                raise
            kind = InputTypeError if isinstance(error, TypeError) else InputError
            advice = _advice(error, [len(symbols) for symbols in arguments])
            raise kind(f"{where} failed with {type(error).__name__}: {error}. {advice}.") from error
    if watch.objection:
        raise watch.objection
    return result


def required_arguments(function: Callable[..., Any]) -> list[str]:
    """The names of the arguments that a function must be given by position."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # some built-in functions do not say
        return []
    positional = (p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD))
    return [p.name for p in positional if p.default is p.empty]


def _require_order(names: Sequence[str], where: str) -> None:
    """Arguments go by position, so SciPy's ``(t, y)`` would take the control for the state, in silence."""
    if len(names) > 1 and names[0] in CONTROL_NAMES + _TIME_NAMES and names[1] in _STATE_NAMES:
        raise InputError(
            f"{where} takes ({', '.join(names)}), but it is given the state and then the control. Write it "
            "as a function of (x, u). If it needs the time, make that a further state."
        )


def structure(expressions: Iterable[sp.Basic]) -> Hashable:
    """A value that is equal for two lists of expressions exactly when they have the same form.

    SymPy's ``==`` would compare a shared subexpression once for each path to it, and recurse as it did.
    """
    roots = list(expressions)
    forms: dict[Any, int] = {}
    places: dict[int, int] = {}
    contents: dict[int, tuple[Any, ...]] = {}  # also keeps each part alive, and so its id its own
    pending = roots[::-1]
    while pending:
        node = pending[-1]
        if id(node) in places:
            pending.pop()
        elif id(node) not in contents:
            contents[id(node)] = node._hashable_content()
            pending += [part for part in contents[id(node)] if isinstance(part, sp.Basic)]
        else:
            form = [places[id(p)] if isinstance(p, sp.Basic) else (p,) for p in contents[id(node)]]
            places[id(node)] = forms.setdefault((type(node), *form), len(forms))
    return tuple(forms), tuple(places[id(root)] for root in roots)


def listed(values: Any, where: str) -> list[Any]:
    """What a formula returned, as a flat list."""
    if values is None or isinstance(values, str | Mapping | Set):
        raise InputTypeError(f"{where} returns {values!r:.80}; it must return a list of SymPy expressions.")
    if isinstance(values, np.ndarray):
        return list(values.ravel().tolist())
    return list(values) if isinstance(values, Iterable) or getattr(values, "is_Matrix", False) else [values]


def _advice(error: BaseException, sizes: list[int]) -> str:
    text = str(error)
    if "truth value" in text or "Relational" in text:
        return "Python cannot compare symbols: write sympy.Piecewise, or sympy.Min, Max or Abs"
    if "operand type" in text and any(name in text for name in ("Than'", "quality'", "'And'", "'Or'")):
        return "A comparison is no number: write sympy.Piecewise((1, x[0] > 0), (0, True)), each value first"
    if "not supported between" in text and ("Matrix'" in text or "'list'" in text):
        return "Compare one entry at a time, as in (x.T * P * x)[0] <= 1 or [abs(v) <= 1 for v in u]"
    if "Cannot round" in text:
        return "To round a symbol, write sympy.floor(x[0] + 0.5), which takes halves up"
    if "callable sqrt method" in text:
        return "Write sympy.sqrt for numpy.sqrt, and sympy.Matrix(x).norm() for numpy.linalg.norm"
    if "no supported conversion" in text or "not support dtype object" in text:
        return "A SciPy sparse matrix cannot multiply symbols: write A.toarray() @ x"
    if "for ^" in text or "expecting bool" in text:
        return "Write a power as x**2, not x^2"
    if ("operand type" in text and "'list'" in text) or "multiply sequence" in text:
        return "It is given lists: for vector arithmetic, wrap them in sympy.Matrix or numpy.array"
    if isinstance(error, KeyError) and error.args and isinstance(error.args[0], sp.Basic | tuple):
        return f"A symbol is no key of a table. {CHOICE_ADVICE}"
    if any(words in text for words in ("indices", "as an integer", "to int")):
        return f"A symbol is no index; sympy.floor rounds one. {CHOICE_ADVICE}"
    if isinstance(error, IndexError) or "to unpack" in text:
        return f"Check its indices: it is given {' and '.join(map(str, sizes))} values"
    if isinstance(error, TypeError | AttributeError) and any(
        word in text for word in ("float", "ufunc", "Symbol", "convert")
    ):
        return "It is given SymPy symbols: write sympy.sin, not math.sin or numpy.sin, and so on"
    return "It is called with sequences of SymPy symbols"
