"""Pooling, running sums, and the normalisations that are made of means and norms."""

from __future__ import annotations

from functools import partial

import numpy as np
from numpy.lib.array_utils import normalize_axis_index

from overtpoly._controller.onnx.arithmetic import add, extreme, folded, multiply, raised, reduction, total
from overtpoly._controller.onnx.layers import inner, standardized, taps_of
from overtpoly._controller.onnx.operation import Operation, Operator, Tensor, fitted, moved, reshaped
from overtpoly._errors import InputError
from overtpoly._graph import table

_greatest = partial(folded, combine=partial(extreme, sign=1))


def _windows(op: Operation) -> tuple[Tensor, np.ndarray]:
    """``(batch, channel, *places, tap)``, and which taps are inside. One in the padding repeats another."""
    tensor, window = op.operand(0), op.attribute("kernel_shape")
    op.require("ceil_mode", 0)
    taps = taps_of(op, list(tensor.shape[2:]), window)
    taps = taps.reshape(*taps.shape[: len(window)], -1)
    if (taps.max(axis=-1) < 0).any():
        raise InputError("A window lies wholly in the padding. Export the model again.")
    op.builder.reserve(*tensor.shape[:2], taps.size)
    filled = np.where(taps >= 0, taps, taps.max(axis=-1, keepdims=True))
    return moved(tensor, lambda array: array.reshape(*array.shape[:2], -1)[:, :, filled]), taps >= 0


def _max_pool(op: Operation) -> Tensor:
    op.unread.discard("storage_order")  # it concerns the indices, which are refused
    windows, _ = _windows(op)
    return reshaped(_greatest(op, windows, (windows.ndim - 1,)), windows.shape[:-1])


def _average_pool(op: Operation) -> Tensor:
    windows, inside = _windows(op)
    counts = inside.shape[-1] if op.attribute("count_include_pad", 0) else inside.sum(axis=-1, keepdims=True)
    return inner(op, windows, inside / counts)


def _running_sum(op: Operation) -> Tensor:
    tensor = op.operand(0)
    axis = normalize_axis_index(int(op.constant(1).item()), tensor.ndim)
    op.builder.reserve(tensor.shape[axis], tensor.shape[axis])
    terms = np.tri(tensor.shape[axis], k=-op.attribute("exclusive", 0), dtype=np.int64)
    rows = moved(tensor, lambda array: np.moveaxis(array, axis, -1)[..., None, :])
    sums = inner(op, rows, terms.T if op.attribute("reverse", 0) else terms)
    return moved(sums, lambda array: np.moveaxis(array, -1, axis))


def _norm(op: Operation, tensor: Tensor, axes: tuple[int, ...], order: int, *, root: bool = True) -> Tensor:
    summed = total(op, op.apply(table.ABS, tensor) if order == 1 else raised(op, tensor, 2), axes, mean=False)
    return raised(op, summed, 1 / order) if root else summed


def _by_channel(op: Operation, tensor: Tensor) -> Tensor:
    scale, bias = (op.constant(k).reshape(-1, *[1] * (tensor.ndim - 2)) for k in (1, 2))
    return op.rescale(tensor, fitted(scale, tensor, "scale"), fitted(bias, tensor, "bias"))


def _instance_normalization(op: Operation) -> Tensor:
    return _by_channel(op, standardized(op, op.operand(0), tuple(range(2, op.operand(0).ndim))))


def _rms_normalization(op: Operation) -> Tensor:
    op.unread.discard("stash_type")  # the precision of intermediate values
    tensor = op.operand(0)
    axes = tuple(range(normalize_axis_index(op.attribute("axis", -1), tensor.ndim), tensor.ndim))
    square = add(op, total(op, raised(op, tensor, 2), axes, mean=True), np.array(op.real("epsilon", 1e-5)))
    return op.rescale(multiply(op, tensor, raised(op, square, -0.5)), fitted(op.constant(1), tensor, "scale"))


OPERATORS: dict[str, Operator] = {
    "AveragePool": _average_pool,
    "CumSum": _running_sum,
    "GlobalAveragePool": lambda op: total(op, op.operand(0), tuple(range(2, op.operand(0).ndim)), mean=True),
    "GlobalMaxPool": lambda op: _greatest(op, op.operand(0), tuple(range(2, op.operand(0).ndim))),
    "InstanceNormalization": _instance_normalization,
    "MaxPool": _max_pool,
    "RMSNormalization": _rms_normalization,
    "ReduceL1": reduction(partial(_norm, order=1)),
    "ReduceL2": reduction(partial(_norm, order=2)),
    "ReduceProd": reduction(partial(folded, combine=multiply)),
    "ReduceSumSquare": reduction(partial(_norm, order=2, root=False)),
}
