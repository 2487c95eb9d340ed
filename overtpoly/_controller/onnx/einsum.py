"""``Einsum``, as a chain of matrix products."""

from __future__ import annotations

import math
import re
from string import ascii_letters

import numpy as np

from overtpoly._controller.onnx.arithmetic import multiply, total
from overtpoly._controller.onnx.layers import inner
from overtpoly._controller.onnx.operation import Operation, Operator, Tensor, moved
from overtpoly._errors import InputError

_TERM = r"[a-zA-Z]*(\.\.\.)?[a-zA-Z]*"


def _subscripts(equation: str, ranks: list[int]) -> tuple[list[str], str]:
    """The letters of each operand and of the result, with an unused letter for each axis of an ellipsis."""
    left, arrow, result = equation.replace(" ", "").partition("->")
    terms = left.split(",")
    if len(terms) != len(ranks) or not all(re.fullmatch(_TERM, term) for term in (*terms, result)):
        raise InputError(f"The equation {equation!r:.60} is not one for {len(ranks)} operands.")
    hidden = [rank - len(term) + 3 if "..." in term else 0 for term, rank in zip(terms, ranks, strict=True)]
    spare = "".join(letter for letter in ascii_letters if letter not in equation)[: max(hidden)]
    if not arrow:
        result = "..." + "".join(sorted(c for c in left if c.isalpha() and left.count(c) == 1))
    terms = [term.replace("...", spare[len(spare) - k :]) for term, k in zip(terms, hidden, strict=True)]
    result = result.replace("...", spare)
    if (
        list(map(len, terms)) != ranks
        or len(set(result)) < len(result)
        or not set(result) <= set("".join(terms))
    ):
        raise InputError(f"The equation {equation!r:.60} does not fit operands of ranks {ranks}.")
    return terms, result


def _aligned(tensor: Tensor, term: str, letters: str) -> Tensor:
    """With one axis for each of ``letters``: of size one if the term lacks it, a diagonal for a repeat."""
    own = "".join(letter for letter in letters if letter in term)
    missing = [axis for axis, letter in enumerate(letters) if letter not in term]
    return moved(tensor, lambda array: np.expand_dims(np.einsum(f"{term}->{own}", array), missing))


def _contracted(op: Operation, left: Tensor, right: Tensor, axes: tuple[int, ...]) -> Tensor:
    """The sum of ``left * right`` over ``axes``, which are kept with size one."""
    if not axes:
        return multiply(op, left, right)
    sizes = np.broadcast_shapes(left.shape, right.shape)
    summed = [sizes[axis] for axis in axes]
    op.builder.reserve(*sizes)

    def rows(array: np.ndarray) -> np.ndarray:
        array = np.moveaxis(array, axes, range(-len(axes), 0))
        kept = array.shape[: -len(axes)]
        return np.broadcast_to(array, (*kept, *summed)).reshape(*kept, math.prod(summed))

    shape = [1 if axis in axes else size for axis, size in enumerate(sizes)]
    return moved(inner(op, moved(left, rows), moved(right, rows)), lambda array: array.reshape(shape))


def _einsum(op: Operation) -> Tensor:
    operands = op.operands()
    terms, wanted = _subscripts(op.attribute("equation"), [tensor.ndim for tensor in operands])
    letters = "".join(dict.fromkeys(wanted + "".join(terms)))
    result, *others = (_aligned(tensor, term, letters) for tensor, term in zip(operands, terms, strict=True))
    unwanted = tuple(range(len(wanted), len(letters)))
    for done, tensor in enumerate(others, 2):
        finished = tuple(axis for axis in unwanted if letters[axis] not in "".join(terms[done:]))
        result = _contracted(op, result, tensor, finished)
    if unwanted and not others:
        result = total(op, result, unwanted, mean=False)
    return moved(result, lambda array: array.squeeze(unwanted))


OPERATORS: dict[str, Operator] = {"Einsum": _einsum}
