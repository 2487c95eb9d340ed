"""Elementwise operators and sums."""

from __future__ import annotations

import math
from collections.abc import Callable
from fractions import Fraction
from functools import partial, reduce
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index, normalize_axis_tuple

from overtpoly._controller.onnx.operation import Operation, Operator, Tensor, Variable, moved, reshaped
from overtpoly._errors import UnsupportedError
from overtpoly._graph import table
from overtpoly._graph.function import Function

Binary = Callable[[Operation, Tensor, Tensor], Tensor]


def add(op: Operation, left: Tensor, right: Tensor, sign: int = 1) -> Tensor:
    if not isinstance(right, Variable):
        return op.rescale(left, 1, sign * right)
    if not isinstance(left, Variable):
        return op.rescale(right, sign, left)
    terms = np.stack([op.entries(tensor) for tensor in op.broadcast(left, right)], axis=-1)
    return op.total(Variable(terms), [1, sign])


def multiply(op: Operation, left: Tensor, right: Tensor) -> Tensor:
    if not isinstance(right, Variable):
        return op.rescale(left, right, 0)
    if not isinstance(left, Variable):
        return op.rescale(right, left, 0)
    first, second = (op.entries(tensor) for tensor in op.broadcast(left, right))
    if np.array_equal(first, second):
        return raised(op, Variable(first), 2)  # a square has tighter bounds than a product
    return Variable(op.builder.multiply(first.ravel(), second.ravel()).reshape(first.shape))


def raised(op: Operation, base: Tensor, exponent: float) -> Tensor:
    if exponent == 0:
        return np.ones(base.shape)
    return base if exponent == 1 else op.apply(table.power(Fraction(exponent)), base)


def total(op: Operation, tensor: Tensor, axes: tuple[int, ...], *, mean: bool) -> Tensor:
    """The sum or the mean over ``axes``, which are kept with size one."""
    if not isinstance(tensor, Variable):
        return np.asarray((np.mean if mean else np.sum)(tensor, axes, keepdims=True)).astype(tensor.dtype)
    shape = [1 if axis in axes else size for axis, size in enumerate(tensor.shape)]
    terms = np.moveaxis(tensor.entries, axes, range(-len(axes), 0)).reshape(*shape, -1)
    return op.total(Variable(terms), divisor=terms.shape[-1] if mean else 1)


def _divide(op: Operation, left: Tensor, right: Tensor) -> Tensor:
    if isinstance(right, Variable):
        return multiply(op, left, raised(op, right, -1))
    if isinstance(left, Variable):
        return op.rescale(left, 1 / right)
    op.broadcast(left, right)
    if left.dtype.kind == "f":
        return np.asarray(left / right)
    return np.asarray((left - np.fmod(left, right)) // right)  # integers round toward zero


def _power(op: Operation, base: Tensor, exponent: Tensor) -> Tensor:
    exponent, base = op.constant(1), op.broadcast(base, exponent)[0]
    if not isinstance(base, Variable):
        return np.asarray(base.astype(float) ** exponent).astype(base.dtype)
    if len(np.unique(exponent)) != 1:
        raise UnsupportedError("All entries must have the same exponent.")
    return raised(op, base, float(exponent.flat[0]))


def _clipped(op: Operation, tensor: Tensor, low: Any, high: Any) -> Tensor:
    tensor, *ends = op.broadcast(tensor, np.asarray(low), np.asarray(high))
    if not isinstance(tensor, Variable):
        return np.asarray(np.minimum(np.maximum(tensor, low), high)).astype(tensor.dtype)
    lows, highs = (np.asarray(end, dtype=float).ravel() for end in ends)
    return Variable(op.builder.clip(tensor.entries.ravel(), lows, highs).reshape(tensor.shape))


def _clip(op: Operation) -> Tensor:
    tensor = op.operand(0)
    low, high = (
        np.asarray(op.attribute(name, default)) if op.optional(position) is None else op.operand(position)
        for name, position, default in (("min", 1, -math.inf), ("max", 2, math.inf))
    )
    if isinstance(low, Variable) or isinstance(high, Variable):
        return _extreme(op, _extreme(op, tensor, low, 1), high, -1)
    return _clipped(op, tensor, low, high)


def _extreme(op: Operation, left: Tensor, right: Tensor, sign: int) -> Tensor:
    """The maximum if ``sign`` is 1, and the minimum if it is -1."""
    if not isinstance(left, Variable):
        left, right = right, left
    if isinstance(right, Variable):
        # max(a, b) = a + relu(b - a), and min(a, b) = a - relu(a - b).
        excess = add(op, right, left, -1) if sign > 0 else add(op, left, right, -1)
        return add(op, left, op.apply(table.RELU, excess), sign)
    if isinstance(left, Variable):
        return _clipped(op, left, right, math.inf) if sign > 0 else _clipped(op, left, -math.inf, right)
    op.broadcast(left, right)
    return np.asarray(np.maximum(left, right) if sign > 0 else np.minimum(left, right))


def _leaky(op: Operation, tensor: Tensor, slope: float) -> Tensor:
    return tensor if slope == 1 else op.apply(table.leaky_relu(slope) if slope else table.RELU, tensor)


def _prelu(op: Operation) -> Tensor:
    tensor, slope = op.operand(0), op.constant(1)
    if op.opset < 7 and slope.ndim == 1 and tensor.ndim > 2 and slope.size == tensor.shape[1]:
        slope = slope.reshape(-1, *[1] * (tensor.ndim - 2))  # one for each channel
    tensor, spread = op.broadcast(tensor, slope)
    if len(np.unique(slope)) == 1:
        return _leaky(op, tensor, float(slope.flat[0]))
    if not isinstance(tensor, Variable):
        return np.where(tensor > 0, tensor, slope * tensor)
    # a x + (1 - a) relu(x) has one kink for each neuron, and 1 - a is rounded once.
    terms = np.stack([tensor.entries, op.entries(op.apply(table.RELU, tensor))], axis=-1)
    slopes = np.asarray(spread).ravel()
    return op.total(Variable(terms), np.column_stack([slopes, 1 - slopes]))


def _selu(op: Operation) -> Tensor:
    alpha, gamma = (1.6732632423543772, 1.0507009873554805) if op.opset >= 6 else (1.6732, 1.0507)
    return op.rescale(op.apply(table.elu(op.real("alpha", alpha)), op.operand(0)), op.real("gamma", gamma))


def _hard_sigmoid(op: Operation) -> Tensor:
    return _clipped(op, op.rescale(op.operand(0), op.real("alpha", 0.2), op.real("beta", 0.5)), 0.0, 1.0)


def _swish(op: Operation) -> Tensor:
    gate = op.apply(table.SIGMOID, op.rescale(op.operand(0), op.real("alpha", 1.0)))
    return multiply(op, op.operand(0), gate)


def _reduce(op: Operation, *, mean: bool) -> Tensor:
    tensor, listed = op.operand(0), op.integers("axes", 1, None)
    keep, skip = op.attribute("keepdims", 1), op.attribute("noop_with_empty_axes", 0)
    if skip and not listed:
        return tensor
    axes = normalize_axis_tuple(listed or range(tensor.ndim), tensor.ndim)
    result = total(op, tensor, axes, mean=mean)
    return result if keep else moved(result, lambda array: array.squeeze(axes))


def _binary(combine: Binary) -> Operator:
    def operator(op: Operation) -> Tensor:
        left, right = op.operand(0), op.operand(1)
        # Before opset 7, the second operand is aligned with the first at `axis`, and not at the end.
        if op.opset < 7 and op.attribute("broadcast", 0) and (axis := op.attribute("axis", None)) is not None:
            after = left.ndim - normalize_axis_index(axis, left.ndim) - right.ndim
            right = reshaped(right, right.shape + (1,) * after)
        return combine(op, left, right)

    return operator


def _variadic(combine: Binary) -> Operator:
    return lambda op: reduce(partial(combine, op), op.operands())


def _unary(function: Function) -> Operator:
    return lambda op: op.apply(function, op.operand(0))


def _folded(function: np.ufunc) -> Operator:
    """An operator that jumps, and so is supported on constants only."""

    def operator(op: Operation) -> Tensor:
        constants = [np.asarray(tensor) for tensor in op.operands() if not isinstance(tensor, Variable)]
        if len(constants) != len(op.operands()):
            raise UnsupportedError(
                "It jumps, so it is supported on constants only. Write a saturation with Clip, Min or Max."
            )
        op.broadcast(*constants)
        return np.asarray(function(*constants, out=None))

    return operator


def _modulo(op: Operation) -> Tensor | list[Tensor]:
    return _folded(np.fmod if op.attribute("fmod", 0) else np.mod)(op)


_FUNCTIONS = ("Abs", "Atan", "Cos", "Exp", "Log", "Relu", "Sigmoid", "Sin", "Softplus", "Tanh")
_JUMPS: dict[str, np.ufunc] = {
    "And": np.logical_and,
    "Ceil": np.ceil,
    "Equal": np.equal,
    "Floor": np.floor,
    "Greater": np.greater,
    "GreaterOrEqual": np.greater_equal,
    "Less": np.less,
    "LessOrEqual": np.less_equal,
    "Not": np.logical_not,
    "Or": np.logical_or,
}
OPERATORS: dict[str, Operator] = {
    **{name: _unary(table.FUNCTIONS[name.lower()]) for name in _FUNCTIONS},
    **{name: _folded(function) for name, function in _JUMPS.items()},
    "Add": _binary(add),
    "Clip": _clip,
    "Div": _binary(_divide),
    "Elu": lambda op: op.apply(table.elu(op.real("alpha", 1.0)), op.operand(0)),
    "HardSigmoid": _hard_sigmoid,
    "LeakyRelu": lambda op: _leaky(op, op.operand(0), op.real("alpha", 0.01)),
    "Max": _variadic(partial(_extreme, sign=1)),
    "Min": _variadic(partial(_extreme, sign=-1)),
    "Mod": _modulo,
    "Mul": _binary(multiply),
    "Neg": lambda op: op.rescale(op.operand(0), -1, 0),
    "PRelu": _prelu,
    "Pow": _binary(_power),
    "Reciprocal": lambda op: raised(op, op.operand(0), -1),
    "ReduceMean": partial(_reduce, mean=True),
    "ReduceSum": partial(_reduce, mean=False),
    "Selu": _selu,
    "Sqrt": lambda op: raised(op, op.operand(0), 0.5),
    "Sub": _binary(partial(add, sign=-1)),
    "Sum": _variadic(add),
    "Swish": _swish,
}
