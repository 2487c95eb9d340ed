"""Operators with weights: matrix products, convolutions and normalisations."""

from __future__ import annotations

import math

import numpy as np
from numpy.lib.array_utils import normalize_axis_index

from overtpoly._controller.onnx.arithmetic import add, multiply, raised, total
from overtpoly._controller.onnx.operation import (
    Operation,
    Operator,
    Tensor,
    Variable,
    fitted,
    moved,
    reshaped,
)
from overtpoly._errors import InputError, UnsupportedError


def matmul(op: Operation, left: Tensor, right: Tensor) -> Tensor:
    """``left @ right``, by NumPy's rules."""
    if left.shape[-1] != right.shape[-min(right.ndim, 2)]:
        raise InputError(f"Tensors of shapes {left.shape} and {right.shape} cannot be multiplied.")
    # Both get the axes (..., row, column, inner).
    rows = moved(left, lambda array: np.atleast_2d(array)[..., :, None, :])
    columns = moved(right, lambda array: (array[None] if array.ndim == 1 else array.mT)[..., None, :, :])
    shape = np.broadcast_shapes(rows.shape, columns.shape)[:-1]
    result: Tensor
    if isinstance(rows, Variable) or isinstance(columns, Variable):
        result = inner(op, rows, columns)
    else:
        op.builder.reserve(*shape)
        result = np.asarray(np.matmul(np.asarray(left), np.asarray(right)))
    return reshaped(result, shape[:-2] + shape[-2:-1] * (left.ndim > 1) + shape[-1:] * (right.ndim > 1))


def inner(op: Operation, left: Tensor, right: Tensor) -> Tensor:
    """The sum of ``left * right`` over the last axis, which both have in full."""
    if isinstance(left, Variable) != isinstance(right, Variable):
        variable, weights = (left, right) if isinstance(left, Variable) else (right, left)
        return _linear(op, op.entries(variable), np.asarray(weights))
    product = multiply(op, left, right)
    return reshaped(total(op, product, (product.ndim - 1,), mean=False), product.shape[:-1])


def _linear(op: Operation, entries: np.ndarray, weights: np.ndarray) -> Variable:
    """The sum of ``weights * entries`` over the last axis, as one node."""
    shape = np.broadcast_shapes(entries.shape, weights.shape)
    op.builder.reserve(*shape[:-1], entries.size)
    # Columns are positions in the tensor, not entries of the tape, so no two weights are ever added.
    positions = np.broadcast_to(np.arange(entries.size).reshape(entries.shape), shape).reshape(-1, shape[-1])
    matrix = np.zeros((len(positions), entries.size))
    np.put_along_axis(matrix, positions, np.broadcast_to(weights, shape).reshape(positions.shape), axis=1)
    return Variable(op.builder.affine(entries.ravel(), matrix).reshape(shape[:-1]))


def _gemm(op: Operation) -> Tensor:
    op.unread.discard("broadcast")
    left, right = op.operand(0), op.operand(1)
    if op.opset < 29:
        # MATLAB passes a 4-D input straight to Gemm, meaning it to be flattened after the batch axis.
        # From opset 29, Gemm takes any rank and keeps the leading axes.
        left, right = (
            reshaped(tensor, (tensor.shape[0], -1) if tensor.ndim > 1 else (1, -1))
            for tensor in (left, right)
        )
    if op.attribute("transA", 0) and left.ndim > 1:
        left = moved(left, np.matrix_transpose)
    right = moved(right, np.transpose) if op.attribute("transB", 0) else right
    alpha, beta, bias = op.real("alpha", 1.0), op.real("beta", 1.0), op.optional(2)
    # Scaling the weights, where there are any, rounds each at most once and adds no node.
    if isinstance(right, Variable):
        left = op.rescale(left, alpha)
    elif alpha != 1:
        right = alpha * right
    product = matmul(op, left, right)
    return product if bias is None else add(op, product, op.rescale(fitted(bias, product, "bias"), beta))


def _convolution(op: Operation) -> Tensor:
    tensor, kernel, bias = op.operand(0), op.constant(1), op.constant(2, np.zeros(1))
    (batch, channels, *sizes), (filters, depth, *window) = tensor.shape, kernel.shape
    groups = op.attribute("group", 1)
    op.require("kernel_shape", window)
    if len(sizes) != len(window) or depth * groups != channels or filters % groups:
        raise InputError(f"A kernel of shape {kernel.shape} does not fit a tensor of shape {tensor.shape}.")
    taps = taps_of(op, sizes, window)
    places, area = taps.shape[: len(sizes)], math.prod(sizes)
    taps = taps.reshape(math.prod(places), -1)
    op.builder.reserve(batch, filters, len(taps), batch, channels, area)
    matrix = np.zeros((filters, channels, len(taps), area))
    place, tap = np.nonzero(taps >= 0)
    for group, part in enumerate(np.split(kernel.reshape(filters, depth, -1), groups)):
        block = matrix[group * len(part) : (group + 1) * len(part), group * depth : (group + 1) * depth]
        block[:, :, place, taps[place, tap]] = part[:, :, tap]
    weights = matrix.transpose(1, 3, 0, 2).reshape(channels * area, -1)
    result = reshaped(matmul(op, reshaped(tensor, (batch, -1)), weights), (batch, filters, *places))
    return add(op, result, bias.reshape(-1, *[1] * len(sizes)))


def taps_of(op: Operation, sizes: list[int], window: list[int]) -> np.ndarray:
    """The flat position that each tap of the kernel reads at each place, or -1 in the padding."""
    rank, mode = len(sizes), op.attribute("auto_pad", "NOTSET")
    strides, dilations = op.attribute("strides", [1] * rank), op.attribute("dilations", [1] * rank)
    pads = op.attribute("pads", [0] * 2 * rank)
    if mode != "NOTSET" and (any(pads) or mode not in ("VALID", "SAME_UPPER", "SAME_LOWER")):
        raise UnsupportedError(f"auto_pad={mode!r} with pads={pads} is not supported.")
    flat, inside = np.zeros((1,) * 2 * rank, dtype=np.intp), np.ones((1,) * 2 * rank, dtype=bool)
    for axis, (size, width, stride, dilation) in enumerate(
        zip(sizes, window, strides, dilations, strict=True)
    ):
        span, before, after = dilation * (width - 1) + 1, pads[axis], pads[rank + axis]
        if mode.startswith("SAME"):
            padding = (-(-size // stride) - 1) * stride + span - size
            if padding + (mode == "SAME_LOWER") < -1:
                raise UnsupportedError(
                    f"With auto_pad={mode!r}, a stride of {stride} past a kernel that spans {span} leaves "
                    f"{-padding} entries over, and runtimes differ on which. Export it with explicit pads."
                )
            padding = max(padding, 0)
            before = (padding + (mode == "SAME_LOWER")) // 2
            after = padding - before
        count = (size + before + after - span) // stride + 1
        if min(count, stride, dilation) < 1:
            raise InputError(f"The kernel, which spans {span}, does not fit an axis of {size}.")
        op.builder.reserve(flat.size, count, width)
        shape = [1] * 2 * rank
        shape[axis], shape[rank + axis] = count, width
        position = (stride * np.arange(count)[:, None] + dilation * np.arange(width) - before).reshape(shape)
        flat, inside = flat * size + position, inside & (position >= 0) & (position < size)
    return np.where(inside, flat, -1)


def _batch_normalization(op: Operation) -> Tensor:
    op.unread -= {"momentum", "spatial"}  # the shapes of the statistics show whether they are spatial
    if op.attribute("training_mode", 0) or not op.attribute("is_test", op.opset >= 7) or op.nresults > 1:
        raise UnsupportedError("In training mode it depends on the batch. Export after calling model.eval().")
    tensor = op.operand(0)
    scale, bias, mean, variance = (
        fitted(array.reshape(array.shape + (1,) * (tensor.ndim - 1 - array.ndim)), tensor, "statistic")
        for array in map(op.constant, range(1, 5))
    )
    # The factor is three roundings from exact. Folding the mean into the bias could cancel, so it is not.
    factor = scale / np.sqrt(variance + op.real("epsilon", 1e-5))
    return op.rescale(op.rescale(tensor, offset=-mean), factor, bias, rounded=True)


def standardized(op: Operation, tensor: Tensor, axes: tuple[int, ...]) -> Tensor:
    """With a mean of zero and a variance of nearly one over ``axes``."""
    centred = add(op, tensor, total(op, tensor, axes, mean=True), -1)
    variance = op.rescale(total(op, raised(op, centred, 2), axes, mean=True), offset=op.real("epsilon", 1e-5))
    return multiply(op, centred, raised(op, variance, -0.5))


def _layer_normalization(op: Operation) -> Tensor:
    op.unread.discard("stash_type")  # the precision of intermediate values
    tensor = op.operand(0)
    axes = tuple(range(normalize_axis_index(op.attribute("axis", -1), tensor.ndim), tensor.ndim))
    scale, bias = fitted(op.constant(1), tensor, "scale"), fitted(op.constant(2, 0.0), tensor, "bias")
    return op.rescale(standardized(op, tensor, axes), scale, bias)


def _scaler(op: Operation) -> Tensor:
    tensor = op.operand(0)
    centred = op.rescale(tensor, offset=np.negative(fitted(op.attribute("offset", 0.0), tensor, "offset")))
    return op.rescale(centred, fitted(op.attribute("scale", 1.0), tensor, "scale"))


def _linear_regressor(op: Operation) -> Tensor:
    op.require("post_transform", "NONE")
    weights = np.reshape(op.attribute("coefficients"), (op.attribute("targets", 1), -1))
    product = matmul(op, moved(op.operand(0), np.atleast_2d), weights.T)
    intercepts = op.attribute("intercepts", 0.0)
    if np.any(intercepts) and np.size(intercepts) != len(weights):  # ONNX Runtime would leave them out
        raise InputError(
            f"Each of the {len(weights)} targets needs its own intercept. Export the model again."
        )
    return op.rescale(product, offset=intercepts)


OPERATORS: dict[str, Operator] = {
    "BatchNormalization": _batch_normalization,
    "Conv": _convolution,
    "Gemm": _gemm,
    "LayerNormalization": _layer_normalization,
    "MatMul": lambda op: matmul(op, op.operand(0), op.operand(1)),
    "ai.onnx.ml.LinearRegressor": _linear_regressor,
    "ai.onnx.ml.Scaler": _scaler,
}
