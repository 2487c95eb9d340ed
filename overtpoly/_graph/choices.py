"""``argmax``, ``argmin`` and ``select``, on numbers and on expressions."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Set
from typing import Any

import numpy as np
import sympy as sp
from sympy.logic.boolalg import Boolean

from overtpoly._errors import DomainError, InputError, InputTypeError
from overtpoly._graph.expressions import as_expression
from overtpoly._graph.piecewise import Piecewise
from overtpoly._graph.symbolic import Chosen, Greatest


def argmax(values: Iterable[Any]) -> Any:
    """The index of the greatest value, counted from 0. The first wins a tie.

    Parameters
    ----------
    values
        Expressions, which give an expression, or numbers, which give an ``int``.

    Examples
    --------
    >>> import overtpoly as op
    >>> op.argmax([0.5, 2.0, 2.0])
    1
    """
    return _greatest(_scores(values, "argmax"))


def argmin(values: Iterable[Any]) -> Any:
    """The index of the least value, counted from 0. The first wins a tie.

    Parameters
    ----------
    values
        Expressions, which give an expression, or numbers, which give an ``int``.
    """
    return _greatest([-value for value in _scores(values, "argmin")])


def select(index: Any, options: Iterable[Any]) -> Any:
    """``options[index]``, for an index that may be an expression. Only the chosen option need be defined.

    Parameters
    ----------
    index
        A whole number from 0 to ``len(options) - 1``, wherever a run goes. Any other is a domain error.
    options
        All expressions or numbers, or all lists of one length, which give a list.

    Examples
    --------
    >>> import overtpoly as op
    >>> op.select(2.0, [-10, 0, 10])
    10
    """
    choices = _listed(options, "The options of select")
    if isinstance(index, bool | np.bool_ | Boolean) and not isinstance(index, sp.Expr):
        index = Piecewise((1, index), (0, True))
    position = as_expression(index, "The index of select")
    if any(map(_is_list, choices)):
        rows = [_listed(choice, "An option of select") if _is_list(choice) else [] for choice in choices]
        if len(set(map(len, rows))) > 1:
            sizes = ", ".join(str(len(row) or "no list") for row in rows)
            raise InputError(
                f"The options of select must be all expressions or all lists of one length, not: {sizes:.80}."
            )
        return [select(position, column) for column in zip(*rows, strict=True)]
    expressions = [as_expression(choice, f"Option {k} of select") for k, choice in enumerate(choices)]
    if not position.is_number:
        return Chosen(position, *expressions)
    exact = sp.Rational(position) if position.is_Float else position
    if not (exact.is_Integer and 0 <= exact.p < len(choices)):
        raise DomainError(
            f"select needs an index that is a whole number from 0 to {len(choices) - 1}, not {index}."
        )
    return choices[exact.p]


def _is_list(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim > 0
    ordered = isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping | Set)
    return ordered or bool(getattr(value, "is_Matrix", False))


def _listed(values: Any, what: str) -> list[Any]:
    if not _is_list(values):
        raise InputTypeError(f"{what} must be a list, not {values!r:.60}.")
    if getattr(values, "is_Matrix", False) and min(values.shape) > 1:
        values = values.tolist()
    if not (listed := list(values)):
        raise InputError(f"{what} must not be an empty list.")
    return listed


def _scores(values: Any, name: str) -> list[sp.Expr]:
    listed = _listed(values, f"The values of {name}")
    scores = [as_expression(value, f"Value {k} of {name}") for k, value in enumerate(listed)]
    for k, score in enumerate(scores):
        if score.is_number and not score.is_real:
            raise DomainError(f"Value {k} of {name} is {score}; it must be a finite real number.")
    return scores


def _greatest(scores: list[sp.Expr]) -> Any:
    index = Greatest(*scores)
    if not index.is_Integer and all(score.is_number for score in scores):
        return max(range(len(scores)), key=scores.__getitem__)
    return int(index) if index.is_Integer else index
