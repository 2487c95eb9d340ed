"""``Piecewise`` and ``Mod`` exactly as they are written. While a formula is traced, these stand for SymPy's.

SymPy multiplies out every ``Piecewise`` inside a condition, and takes a polynomial gcd for each ``Mod``. Both
take exponential time on a plant with a few substeps, and the second rounds the user's numbers.
"""

from __future__ import annotations

from typing import Any

import sympy as sp
from sympy.functions.elementary import piecewise
from sympy.logic.boolalg import Boolean

from overtpoly._graph.symbolic import Shared, interned


class ExprCondPair(piecewise.ExprCondPair):
    """A value and its condition."""

    def __new__(cls, value: Any, condition: Any) -> Any:
        value, condition = sp.sympify(value, strict=True), sp.sympify(condition, strict=True)
        if condition.is_Number and condition in (0, 1):
            condition = sp.true if condition else sp.false
        if not isinstance(condition, Boolean):
            raise TypeError(f"The condition of a piece must be a comparison or True, not {condition!s:.60}")
        return sp.Basic.__new__(cls, value, condition)


class Piecewise(Shared, sp.Piecewise):
    """Drops only the pieces whose conditions are plainly false, or that follow one that is plainly true."""

    def __new__(cls, *pairs: Any, **options: Any) -> Any:
        if not pairs:
            raise TypeError("Piecewise needs at least one pair of a value and a condition")
        pieces = []
        for pair in pairs:
            piece = ExprCondPair(*getattr(pair, "args", pair))
            if piece.cond is not sp.false:
                pieces.append(piece)
            if piece.cond is sp.true:
                break
        if not pieces:
            return sp.nan
        return pieces[0].expr if pieces[0].cond is sp.true else interned(sp.Basic.__new__(cls, *pieces))


class Mod(Shared, sp.Mod):
    """Is worked out only for two numbers."""

    @classmethod
    def eval(cls, dividend: sp.Expr, divisor: sp.Expr) -> Any:
        return super().eval(dividend, divisor) if dividend.is_number and divisor.is_number else None
