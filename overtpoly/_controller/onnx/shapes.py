"""Operators that make constants, or move entries without computing."""

from __future__ import annotations

import math

import numpy as np
from numpy.lib.array_utils import normalize_axis_index

from overtpoly._controller.onnx.operation import Operation, Operator, Tensor, moved, reshaped
from overtpoly._controller.onnx.stored import widened
from overtpoly._errors import InputError, UnsupportedError


def _constant(op: Operation) -> Tensor:
    for name in ("value", "value_float", "value_floats", "value_int", "value_ints"):
        if (value := op.attribute(name, None)) is not None:
            return widened(np.asarray(value, dtype=np.int64 if "int" in name else None))
    raise UnsupportedError("Only dense numeric constants are supported.")


def _constant_of_shape(op: Operation) -> Tensor:
    shape = op.integers("shape", 0)
    op.builder.reserve(*shape)
    return np.full(shape, op.attribute("value", np.zeros(1)).item())


def _range(op: Operation) -> Tensor:
    start, stop, step = (op.constant(position).item() for position in range(3))
    op.builder.reserve(math.ceil((stop - start) / step))
    return np.arange(start, stop, step)


def _shape(op: Operation) -> Tensor:
    return np.array(op.operand(0).shape[op.attribute("start", 0) : op.attribute("end", None)], dtype=np.int64)


def _dropout(op: Operation) -> Tensor:
    op.unread.discard("seed")
    ratio = op.constant(1, op.attribute("ratio", 0.5))
    training = op.constant(2, False) or not op.attribute("is_test", op.opset >= 7)
    if training and ratio != 0:
        raise UnsupportedError("Dropout in training mode is random. Export after calling model.eval().")
    return op.operand(0)


def _reshape(op: Operation) -> Tensor:
    tensor, shape = op.operand(0), op.integers("shape", 1)
    if not op.attribute("allowzero", 0):
        shape = [size or tensor.shape[axis] for axis, size in enumerate(shape)]
    return reshaped(tensor, shape)


def _flatten(op: Operation) -> Tensor:
    tensor, axis = op.operand(0), op.attribute("axis", 1)
    return reshaped(tensor, (math.prod(tensor.shape[:axis]), math.prod(tensor.shape[axis:])))


def _squeeze(op: Operation) -> Tensor:
    axes = op.integers("axes", 1, None)
    return moved(op.operand(0), lambda array: array.squeeze(tuple(axes) if axes else None))


def _unsqueeze(op: Operation) -> Tensor:
    return moved(op.operand(0), lambda array: np.expand_dims(array, op.integers("axes", 1)))


def _transpose(op: Operation) -> Tensor:
    return moved(op.operand(0), lambda array: array.transpose(op.attribute("perm", None)))


def _expand(op: Operation) -> Tensor:
    return op.broadcast(op.operand(0), np.broadcast_to(0, op.integers("shape", 1)))[0]


def _tile(op: Operation) -> Tensor:
    tensor, repeats = op.operand(0), op.integers("repeats", 1)
    if op.opset < 6:
        raise UnsupportedError("Tile needs opset 6 or later.")
    op.builder.reserve(*tensor.shape, *repeats)
    return moved(tensor, lambda array: np.tile(array, repeats))


def _concat(op: Operation) -> Tensor:
    op.builder.reserve(sum(math.prod(tensor.shape) for tensor in op.operands()))
    return op.together(op.operands(), lambda arrays: np.concatenate(arrays, op.attribute("axis", 1)))


def _slice(op: Operation) -> Tensor:
    tensor, starts, ends = op.operand(0), op.integers("starts", 1), op.integers("ends", 2)
    axes, steps = op.integers("axes", 3, range(len(starts))), op.integers("steps", 4, [1] * len(starts))
    index = [slice(None)] * tensor.ndim
    for axis, start, end, step in zip(axes, starts, ends, steps, strict=True):
        if step < 0 and end in (2**31 - 1, 2**63 - 1):
            raise UnsupportedError(
                f"Backwards to the end {end}, ONNX takes nothing and ONNX Runtime the rest of the axis. "
                f"For the rest, write {-end - 1}."
            )
        # Going backwards from before the first entry, ONNX starts at that entry and Python gives nothing.
        index[axis] = slice(max(start, -tensor.shape[axis]), end, step)
    return moved(tensor, lambda array: array[tuple(index)])


def _split(op: Operation) -> list[Tensor]:
    tensor, axis, sizes = op.operand(0), op.attribute("axis", 0), op.integers("split", 1, None)
    op.require("num_outputs", op.nresults)
    length = tensor.shape[axis]
    if sizes and (sum(sizes) != length or min(sizes) < 0):
        raise InputError(f"Parts of sizes {sizes} do not make up an axis of {length}.")
    edges = np.cumsum([0, *(sizes or [-(-length // op.nresults)] * op.nresults)])
    return [take(op, tensor, np.arange(length)[edges[k] : edges[k + 1]], axis) for k in range(op.nresults)]


def take(op: Operation, tensor: Tensor, indices: np.ndarray, axis: int) -> Tensor:
    axis = normalize_axis_index(axis, tensor.ndim)
    op.builder.reserve(*tensor.shape[:axis], indices.size, *tensor.shape[axis + 1 :])
    return moved(tensor, lambda array: np.take(array, indices, axis))


def _features(op: Operation) -> Tensor:
    return moved(take(op, op.operand(0), op.constant(1).ravel(), -1), np.atleast_2d)


def _scatter(op: Operation, index: tuple[np.ndarray, ...]) -> Tensor:
    op.require("reduction", "none")

    def scatter(arrays: list[np.ndarray]) -> np.ndarray:
        result = arrays[0].copy()
        result[index] = arrays[1]
        return result

    op.builder.reserve(*op.operand(0).shape)
    return op.together([op.operand(0), op.operand(2)], scatter)


def _scatter_elements(op: Operation) -> Tensor:
    index = list(np.indices(op.constant(1).shape, sparse=True))
    index[op.attribute("axis", 0)] = op.constant(1)
    return _scatter(op, tuple(index))


def _pad(op: Operation) -> Tensor:
    op.require("mode", "constant")
    tensor, fill = op.operand(0), op.constant(2, op.attribute("value", 0))
    widths = np.zeros((tensor.ndim, 2), dtype=np.intp)
    widths[op.integers("axes", 3, range(tensor.ndim))] = np.reshape(op.integers("pads", 1), (2, -1)).T
    if (widths < 0).any():
        raise UnsupportedError("Negative pads are not supported. Use Slice.")
    op.builder.reserve(*(widths.sum(axis=1) + tensor.shape))
    return op.together(
        [tensor, np.asarray(fill)], lambda arrays: np.pad(arrays[0], widths, constant_values=arrays[1].item())
    )


OPERATORS: dict[str, Operator] = {
    "Concat": _concat,
    "Constant": _constant,
    "ConstantOfShape": _constant_of_shape,
    "Dropout": _dropout,
    "Expand": _expand,
    "Flatten": _flatten,
    "Identity": lambda op: op.operand(0),
    "Pad": _pad,
    "Range": _range,
    "Reshape": _reshape,
    "ScatterElements": _scatter_elements,
    "ScatterND": lambda op: _scatter(op, tuple(np.moveaxis(op.constant(1), -1, 0))),
    "Shape": _shape,
    "Size": lambda op: np.array(math.prod(op.operand(0).shape)),
    "Slice": _slice,
    "Split": _split,
    "Squeeze": _squeeze,
    "Tile": _tile,
    "Transpose": _transpose,
    "Unsqueeze": _unsqueeze,
    "ai.onnx.ml.ArrayFeatureExtractor": _features,
}
