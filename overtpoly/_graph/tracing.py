"""Calling a user's formula on symbols."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import sympy as sp

from overtpoly._errors import InputError, InputTypeError, OvertPolyError


def call_symbolically(function: Callable[..., Any], where: str, *arguments: Sequence[sp.Symbol]) -> Any:
    """Call a user's formula on symbols, and explain what to write if it treats them as numbers."""
    try:
        return function(*(list(symbols) for symbols in arguments))
    except OvertPolyError:
        raise
    except Exception as error:
        text = str(error)
        if "truth value" in text or "Relational" in text:
            advice = "A Python `if`, min() or max() cannot compare symbols: write sympy.Min, Max or Abs"
        elif "for ^" in text or "expecting bool" in text:
            advice = "Write a power as x**2, not x^2"
        elif ("operand type" in text and "'list'" in text) or "multiply sequence" in text:
            advice = "It is given lists: for vector arithmetic, wrap them in sympy.Matrix or numpy.array"
        elif isinstance(error, IndexError) or "to unpack" in text:
            sizes = " and ".join(str(len(symbols)) for symbols in arguments)
            advice = f"Check its indices: it is given {sizes} values"
        elif isinstance(error, TypeError | AttributeError) and any(
            word in text for word in ("float", "ufunc", "Symbol", "convert")
        ):
            advice = "It is given SymPy symbols: write sympy.sin, not math.sin or numpy.sin, and so on"
        else:
            advice = "It is called once, with sequences of SymPy symbols"
        kind = InputTypeError if isinstance(error, TypeError) else InputError
        raise kind(f"{where} failed with {type(error).__name__}: {text}. {advice}.") from error
