"""Operators that jump: comparisons, logic, rounding and choices. A truth is an entry that is 0 or 1."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.lib.array_utils import normalize_axis_index

from overtpoly._controller.onnx.arithmetic import add, binary, divide, extreme, folded, multiply
from overtpoly._controller.onnx.gates import rectified
from overtpoly._controller.onnx.operation import Operation, Operator, Tensor, Variable, kind_of, moved
from overtpoly._controller.onnx.shapes import take
from overtpoly._controller.onnx.stored import numpy_type, type_name, widened
from overtpoly._errors import UnsupportedError
from overtpoly._graph.staircase import FLOOR, above

_NO, _YES = np.array(False), np.array(True)


def _negation(op: Operation, truth: Tensor) -> Tensor:
    return op.rescale(truth, -1, 1) if isinstance(truth, Variable) else np.asarray(np.logical_not(truth))


def _greater(op: Operation, left: Tensor, right: Tensor, *, strict: bool) -> Tensor:
    """``left > right``, or ``left >= right`` unless ``strict``."""
    left, right = op.broadcast(left, right)
    if not isinstance(left, Variable):
        if isinstance(right, Variable):
            return _negation(op, _greater(op, right, left, strict=not strict))
        return np.asarray(left > right if strict else left >= right)
    if isinstance(right, Variable) or len(np.unique(right)) != 1:
        return op.apply(above(0.0, strict), add(op, left, right, -1))
    threshold = float(right.flat[0])
    return (
        np.full(left.shape, threshold < 0)
        if math.isinf(threshold)
        else op.apply(above(threshold, strict), left)
    )


def _equal(op: Operation, left: Tensor, right: Tensor) -> Tensor:
    if isinstance(right, Variable):
        left, right = add(op, left, right, -1), np.zeros(())
    if not isinstance(left, Variable):
        return np.asarray(np.equal(*map(np.asarray, op.broadcast(left, right))))
    past = _greater(op, left, right, strict=True)
    return where(op, _greater(op, left, right, strict=False), _negation(op, past), _NO)


def where(op: Operation, truth: Tensor, yes: Tensor, no: Tensor) -> Tensor:
    truth, yes, no = op.broadcast(truth, yes, no)
    if not isinstance(truth, Variable):
        return op.together([yes, no], lambda arrays: np.where(np.asarray(truth), arrays[0], arrays[1]))
    options = np.stack([op.entries(no), op.entries(yes)])
    kink = rectified(op.builder, truth.entries.ravel(), options.reshape(2, -1))
    return _chosen(op, truth, options) if kink is None else Variable(kink.reshape(truth.shape))


def _chosen(op: Operation, index: Variable, options: np.ndarray) -> Variable:
    """For each entry of ``index``, that one along the first axis of the entries ``options``."""
    result = np.empty(index.shape, dtype=np.intp)
    for entry in np.unique(index.entries).tolist():
        alike = index.entries == entry
        result[alike] = op.builder.select(entry, options[:, alike], op.label)
    return Variable(result)


def _gathered(op: Operation, index: Variable, options: np.ndarray) -> Variable:
    """:func:`_chosen`, where a negative index counts from the end."""
    if not op.builder.counts_from_zero(index.entries.ravel()):
        index = Variable(op.entries(op.rescale(index, 1, len(options))))
        options = np.concatenate([options, options])
    return _chosen(op, index, options)


def _gather(op: Operation) -> Tensor:
    table, index, axis = op.operand(0), op.operand(1), op.attribute("axis", 0)
    if not isinstance(index, Variable):
        return take(op, table, index, axis)
    axis = normalize_axis_index(axis, table.ndim)
    before, after = table.shape[:axis], table.shape[axis + 1 :]
    shape = (*before, *index.shape, *after)
    op.builder.reserve(table.shape[axis], *shape)
    options = np.moveaxis(op.entries(table), axis, 0).reshape(-1, *before, *[1] * index.ndim, *after)
    spread = np.broadcast_to(index.entries.reshape(index.shape + (1,) * len(after)), shape)
    return _gathered(op, Variable(spread), np.broadcast_to(options, (len(options), *shape)))


def _gather_elements(op: Operation) -> Tensor:
    table, index = op.operand(0), op.operand(1)
    axis = normalize_axis_index(op.attribute("axis", 0), table.ndim)
    window = tuple(slice(None if k == axis else size) for k, size in enumerate(index.shape))
    if not isinstance(index, Variable):
        return moved(table, lambda array: np.take_along_axis(array[window], index, axis))
    op.builder.reserve(table.shape[axis], *index.shape)
    options = np.expand_dims(np.moveaxis(op.entries(table)[window], axis, 0), axis + 1)
    return _gathered(op, index, np.broadcast_to(options, (len(options), *index.shape)))


def _gather_nd(op: Operation) -> Tensor:
    op.require("batch_dims", 0)
    table, index = op.operand(0), op.operand(1)
    if not isinstance(index, Variable):
        op.builder.reserve(*index.shape[:-1], *table.shape[index.shape[-1] :])
        return moved(table, lambda array: array[tuple(np.moveaxis(index, -1, 0))])
    batch, depth = index.shape[:-1], index.shape[-1]
    op.builder.reserve(*batch, *table.shape)
    entries = np.broadcast_to(op.entries(table), batch + table.shape)
    for k in range(depth):
        options = np.moveaxis(entries, len(batch), 0)
        part = index.entries[..., k].reshape(batch + (1,) * (table.ndim - k - 1))
        entries = _gathered(op, Variable(np.broadcast_to(part, options.shape[1:])), options).entries
    return Variable(entries)


def _one_hot(op: Operation) -> Tensor:
    index, depth, values = op.operand(0), int(op.constant(1).item()), op.constant(2)
    index = _truncated(op, index) if kind_of(index) == "f" else index
    op.builder.reserve(2, *index.shape, depth)
    column, places = moved(index, lambda array: array[..., None]), np.arange(depth)
    hot = _equal(op, column, places)
    if not (isinstance(index, Variable) and op.builder.counts_from_zero(index.entries.ravel())):
        hot = where(op, hot, _YES, _equal(op, column, places - depth))
    result = where(op, hot, np.asarray(values[1]), np.asarray(values[0]))
    return moved(result, lambda array: np.moveaxis(array, -1, op.attribute("axis", -1)))


def _arg_extreme(op: Operation, sign: int) -> Tensor:
    axis = normalize_axis_index(op.attribute("axis", 0), op.operand(0).ndim)
    index = _first_greatest(
        op, op.rescale(op.operand(0), sign, 0), axis, op.attribute("select_last_index", 0)
    )
    return index if op.attribute("keepdims", 1) else moved(index, lambda array: array.squeeze(axis))


def _top(op: Operation) -> list[Tensor]:
    op.unread.discard("sorted")
    if op.integers("k", 1) != [1]:
        raise UnsupportedError("Only k=1 is supported.")
    tensor, sign = op.operand(0), 1 if op.attribute("largest", 1) else -1
    axis = normalize_axis_index(op.attribute("axis", -1), tensor.ndim)
    index = _first_greatest(op, op.rescale(tensor, sign, 0), axis, False)
    value = folded(op, tensor, (axis,), partial(extreme, sign=sign))
    return [value, index]


def _first_greatest(op: Operation, tensor: Tensor, axis: int, last: bool) -> Tensor:
    """Along an axis, which is kept with size one; or the ``last`` greatest."""
    rows = moved(tensor, lambda array: np.moveaxis(array, axis, -1)[..., :: -1 if last else 1])
    if isinstance(rows, Variable) and rows.shape[-1] > 1:
        found = [op.builder.argmax(row, op.label) for row in rows.entries.reshape(-1, rows.shape[-1])]
        index: Tensor = Variable(np.reshape(found, rows.shape[:-1]))
    else:
        index = np.asarray(np.argmax(rows.entries if isinstance(rows, Variable) else rows, axis=-1))
    if last:
        index = op.rescale(index, -1, rows.shape[-1] - 1)
    return moved(index, lambda array: np.expand_dims(array, axis))


def _floor(op: Operation, tensor: Tensor) -> Tensor:
    return op.apply(FLOOR, tensor)


def _ceiling(op: Operation, tensor: Tensor) -> Tensor:
    return op.rescale(_floor(op, op.rescale(tensor, -1, 0)), -1, 0)


def _truncated(op: Operation, tensor: Tensor) -> Tensor:
    """Rounded toward zero."""
    if not isinstance(tensor, Variable):
        return np.asarray(np.trunc(tensor))
    if op.builder.is_whole(tensor.entries.ravel()):
        return tensor
    return where(op, op.apply(above(0.0, False), tensor), _floor(op, tensor), _ceiling(op, tensor))


def _round(op: Operation) -> Tensor:
    tensor = op.operand(0)
    if not isinstance(tensor, Variable):
        return np.asarray(np.rint(tensor))
    # Halves go to the even side. The first term rises just past 1/2 + 2 k, and the second at 3/2 + 2 k.
    return add(op, _ceiling(op, op.rescale(tensor, 0.5, -0.25)), _floor(op, op.rescale(tensor, 0.5, 0.25)))


def _sign(op: Operation) -> Tensor:
    tensor = op.operand(0)
    if not isinstance(tensor, Variable):
        return np.asarray(np.sign(tensor))
    past, reached = (op.apply(above(0.0, strict), tensor) for strict in (True, False))
    return op.rescale(add(op, past, reached), 1, -1)


def _division(op: Operation, left: Tensor, right: Tensor) -> Tensor:
    quotient = divide(op, left, right)
    return _truncated(op, quotient) if isinstance(quotient, Variable) and kind_of(left) != "f" else quotient


def _modulo(op: Operation) -> Tensor:
    left, right, truncating = op.operand(0), op.operand(1), op.attribute("fmod", 0)
    if not (isinstance(left, Variable) or isinstance(right, Variable)):
        op.broadcast(left, right)
        return np.asarray((np.fmod if truncating else np.mod)(left, right))
    times = (_truncated if truncating else _floor)(op, divide(op, left, right))
    return add(op, left, multiply(op, times, right), -1)


def _converted(op: Operation, tensor: Variable, kind: str) -> Variable:
    result: Tensor = tensor
    if kind == "b" and tensor.kind != "b":
        result = _negation(op, _equal(op, tensor, np.zeros(())))
    elif kind == "i" and tensor.kind == "f":
        result = _truncated(op, tensor)
    op.kind = kind
    return Variable(op.entries(result))


def _cast(op: Operation) -> Tensor:
    tensor, element = op.operand(0), op.attribute("to")
    op.unread -= {"saturate", "round_mode"}  # these concern 8-bit floats, which are refused
    dtype = numpy_type(element)
    if not isinstance(tensor, Variable):
        return widened(tensor.astype(dtype))
    if tensor.kind != "b" and (dtype.kind == "u" or (dtype.kind == "i" and dtype.itemsize < 4)):
        raise UnsupportedError(
            f"A cast to {type_name(element)} may wrap around. Export a network without quantisation, or cast "
            "to int32 or int64."
        )
    return _converted(op, tensor, kind_of(widened(np.zeros(0, dtype))))


def _cast_like(op: Operation) -> Tensor:
    tensor, kind = op.operand(0), kind_of(op.operand(1))
    op.unread -= {"saturate", "round_mode"}
    if not isinstance(tensor, Variable):
        return tensor.astype({"f": float, "i": np.int64, "b": bool}[kind])
    if kind == "i" and tensor.kind != "b":  # constants are widened as they are read
        raise UnsupportedError(
            "A cast to an integer type of unknown width may wrap around. Write it with Cast."
        )
    return _converted(op, tensor, kind)


def _giving(kind: str, operator: Operator) -> Operator:
    def typed(op: Operation) -> Tensor | list[Tensor]:
        op.kind = kind
        return operator(op)

    return typed


def _unary(function: Callable[[Operation, Tensor], Tensor]) -> Operator:
    return lambda op: function(op, op.operand(0))


_TRUTHS: dict[str, Operator] = {
    "And": binary(lambda op, a, b: where(op, a, b, _NO)),
    "Equal": binary(_equal),
    "Greater": binary(partial(_greater, strict=True)),
    "GreaterOrEqual": binary(partial(_greater, strict=False)),
    "Less": binary(lambda op, a, b: _greater(op, b, a, strict=True)),
    "LessOrEqual": binary(lambda op, a, b: _greater(op, b, a, strict=False)),
    "Not": _unary(_negation),
    "Or": binary(lambda op, a, b: where(op, a, _YES, b)),
    "Xor": binary(lambda op, a, b: where(op, a, _negation(op, b), b)),
}
OPERATORS: dict[str, Operator] = {
    **{name: _giving("b", operator) for name, operator in _TRUTHS.items()},
    "ArgMax": _giving("i", partial(_arg_extreme, sign=1)),
    "ArgMin": _giving("i", partial(_arg_extreme, sign=-1)),
    "Cast": _cast,
    "CastLike": _cast_like,
    "Ceil": _unary(_ceiling),
    "Div": binary(_division),
    "Floor": _unary(_floor),
    "Gather": _gather,
    "GatherElements": _gather_elements,
    "GatherND": _gather_nd,
    "Mod": _modulo,
    "OneHot": _one_hot,
    "Round": _round,
    "Sign": _sign,
    "TopK": _top,
    "Where": lambda op: where(op, op.operand(0), op.operand(1), op.operand(2)),
}
