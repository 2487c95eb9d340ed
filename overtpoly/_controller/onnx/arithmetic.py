"""Elementwise operators and sums."""

from __future__ import annotations

import math
from collections.abc import Callable
from fractions import Fraction
from functools import partial, reduce
from operator import itemgetter
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index, normalize_axis_tuple

from overtpoly._controller.onnx.gates import gated, halved
from overtpoly._controller.onnx.operation import (
    Operation,
    Operator,
    Tensor,
    Variable,
    kind_of,
    moved,
    reshaped,
)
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
        halving = isinstance(left, Variable) and right.shape == () and right == 0.5
        half = halved(op.builder, op.entries(left).ravel()) if halving else None
        return op.rescale(left, right, 0) if half is None else Variable(half.reshape(left.shape))
    if not isinstance(left, Variable):
        return multiply(op, right, left)
    first, second = (op.entries(tensor) for tensor in op.broadcast(left, right))
    if np.array_equal(first, second):
        return raised(op, Variable(first), 2)  # a square has tighter bounds than a product
    entries = gated(op.builder, first.ravel(), second.ravel())
    if entries is None:
        entries = op.builder.multiply(first.ravel(), second.ravel())
    return Variable(entries.reshape(first.shape))


def raised(op: Operation, base: Tensor, exponent: float) -> Tensor:
    if exponent == 0:
        return np.ones(base.shape)
    return base if exponent == 1 else op.apply(table.power(Fraction(exponent)), base)


def total(op: Operation, tensor: Tensor, axes: tuple[int, ...], *, mean: bool) -> Tensor:
    """The sum or the mean over ``axes``, which are kept with size one."""
    if not isinstance(tensor, Variable):
        return np.asarray((np.mean if mean else np.sum)(tensor, axes, keepdims=True)).astype(tensor.dtype)
    if mean and tensor.kind != "f":
        raise UnsupportedError("A mean of integers is not supported. Cast them to reals first.")
    shape = [1 if axis in axes else size for axis, size in enumerate(tensor.shape)]
    terms = np.moveaxis(tensor.entries, axes, range(-len(axes), 0)).reshape(*shape, -1)
    return op.total(Variable(terms), divisor=terms.shape[-1] if mean else 1)


def divide(op: Operation, left: Tensor, right: Tensor) -> Tensor:
    if isinstance(right, Variable):
        return multiply(op, left, raised(op, right, -1))
    if isinstance(left, Variable):
        left, divisors = op.broadcast(left, right)
        entries = op.builder.divide(op.entries(left).ravel(), np.ravel(np.asarray(divisors, dtype=float)))
        return Variable(entries.reshape(left.shape))
    op.broadcast(left, right)
    if left.dtype.kind == "f":
        return np.asarray(left / right)
    return np.asarray((left - np.fmod(left, right)) // right)  # integers round toward zero


def _power(op: Operation, base: Tensor, exponent: Tensor) -> Tensor:
    exponent, base = op.constant(1), op.broadcast(base, exponent)[0]
    if not isinstance(base, Variable):
        return np.asarray(base.astype(float) ** exponent).astype(base.dtype)
    if kind_of(op.operand(0)) != "f" and ((exponent < 0) | (exponent % 1 != 0)).any():
        raise UnsupportedError(
            "A root or a reciprocal of integers is not supported. Cast them to reals first."
        )
    if len(np.unique(exponent)) != 1:
        raise UnsupportedError("All entries must have the same exponent.")
    return raised(op, base, float(exponent.flat[0]))


def clipped(op: Operation, tensor: Tensor, low: Any, high: Any) -> Tensor:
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
        return extreme(op, extreme(op, tensor, low, 1), high, -1)
    return clipped(op, tensor, low, high)


def extreme(op: Operation, left: Tensor, right: Tensor, sign: int) -> Tensor:
    """The maximum if ``sign`` is 1, and the minimum if it is -1."""
    if not isinstance(left, Variable):
        left, right = right, left
    if isinstance(right, Variable):
        # max(a, b) = a + relu(b - a), and min(a, b) = a - relu(a - b).
        excess = add(op, right, left, -1) if sign > 0 else add(op, left, right, -1)
        return add(op, left, op.apply(table.RELU, excess), sign)
    if isinstance(left, Variable):
        return clipped(op, left, right, math.inf) if sign > 0 else clipped(op, left, -math.inf, right)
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
    return clipped(op, op.rescale(op.operand(0), op.real("alpha", 0.2), op.real("beta", 0.5)), 0.0, 1.0)


def _celu(op: Operation) -> Tensor:
    if (alpha := op.real("alpha", 1.0)) <= 0:
        raise UnsupportedError(f"alpha={alpha} is not supported, only a positive one.")
    return op.rescale(op.apply(table.elu(1.0), divide(op, op.operand(0), np.array(alpha))), alpha)


def _gelu(op: Operation) -> Tensor:
    if op.attribute("approximate", "none") == "tanh":
        return op.apply(table.gelu_tanh(*table.GELU_TANH_CONSTANTS), op.operand(0))
    op.require("approximate", "none")
    return op.apply(table.gelu(table.GELU_WIDTH), op.operand(0))


def _swish(op: Operation) -> Tensor:
    gate = op.apply(table.SIGMOID, op.rescale(op.operand(0), op.real("alpha", 1.0)))
    return multiply(op, op.operand(0), gate)


def folded(op: Operation, tensor: Tensor, axes: tuple[int, ...], combine: Binary) -> Tensor:
    """``combine`` over ``axes``, which are kept with size one. Pairing off keeps the depth small."""
    shape = [1 if axis in axes else size for axis, size in enumerate(tensor.shape)]
    rest = moved(tensor, lambda array: np.moveaxis(array, axes, range(len(axes))).reshape(-1, *shape))
    while (half := rest.shape[0] // 2) > 0:
        first, second, odd = (moved(rest, itemgetter(slice(k * half, (k + 1) * half))) for k in range(3))
        rest = op.together([combine(op, first, second), odd], np.concatenate)
    return reshaped(rest, shape)


def reduction(over: Callable[[Operation, Tensor, tuple[int, ...]], Tensor]) -> Operator:
    def operator(op: Operation) -> Tensor:
        tensor, listed = op.operand(0), op.integers("axes", 1, None)
        keep, skip = op.attribute("keepdims", 1), op.attribute("noop_with_empty_axes", 0)
        if skip and not listed and op.operator in ("ReduceSum", "ReduceMean"):
            return tensor
        if skip and not listed:  # a norm still takes absolute values or squares
            return reshaped(over(op, reshaped(tensor, (*tensor.shape, 1)), (tensor.ndim,)), tensor.shape)
        axes = normalize_axis_tuple(listed or range(tensor.ndim), tensor.ndim)
        result = over(op, tensor, axes)
        return result if keep else moved(result, lambda array: array.squeeze(axes))

    return operator


def binary(combine: Binary) -> Operator:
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


_FUNCTIONS = (
    *("Abs", "Exp", "Log", "Erf", "Relu", "Sigmoid", "Softplus", "Softsign", "HardSwish", "Mish"),
    *("Sin", "Cos", "Tan", "Asin", "Acos", "Atan", "Sinh", "Cosh", "Tanh", "Asinh", "Acosh", "Atanh"),
)
OPERATORS: dict[str, Operator] = {
    **{name: _unary(table.FUNCTIONS[name.lower()]) for name in _FUNCTIONS},
    "Add": binary(add),
    "Celu": _celu,
    "Clip": _clip,
    "Elu": lambda op: op.apply(table.elu(op.real("alpha", 1.0)), op.operand(0)),
    "Gelu": _gelu,
    "HardSigmoid": _hard_sigmoid,
    "LeakyRelu": lambda op: _leaky(op, op.operand(0), op.real("alpha", 0.01)),
    "Max": _variadic(partial(extreme, sign=1)),
    "Min": _variadic(partial(extreme, sign=-1)),
    "Mul": binary(multiply),
    "Neg": lambda op: op.rescale(op.operand(0), -1, 0),
    "PRelu": _prelu,
    "Pow": binary(_power),
    "Reciprocal": lambda op: raised(op, op.operand(0), -1),
    "ReduceMax": reduction(partial(folded, combine=partial(extreme, sign=1))),
    "ReduceMean": reduction(partial(total, mean=True)),
    "ReduceMin": reduction(partial(folded, combine=partial(extreme, sign=-1))),
    "ReduceSum": reduction(partial(total, mean=False)),
    "Selu": _selu,
    "Sqrt": lambda op: raised(op, op.operand(0), 0.5),
    "Sub": binary(partial(add, sign=-1)),
    "Sum": _variadic(add),
    "Swish": _swish,
}
