"""Recurrent layers, unrolled over their sequence. Their memory is an input and an output like any other."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from operator import itemgetter

import numpy as np

from overtpoly._controller.onnx.arithmetic import add, clipped, multiply
from overtpoly._controller.onnx.layers import matmul
from overtpoly._controller.onnx.operation import Operation, Operator, Tensor, moved
from overtpoly._errors import InputError, UnsupportedError
from overtpoly._graph import table

_ACTIVATIONS = {"sigmoid": table.SIGMOID, "tanh": table.TANH, "relu": table.RELU, "softsign": table.SOFTSIGN}
_DIRECTIONS = {"forward": [1], "reverse": [-1], "bidirectional": [1, -1]}


@dataclass(frozen=True)
class _Layer:
    """One direction. The weights and the biases have the gate as their first axis."""

    op: Operation
    weights: np.ndarray
    recurrence: np.ndarray
    biases: np.ndarray  # those of the input, then those of the memory
    peepholes: np.ndarray
    activations: Sequence[str]

    def dense(self, gates: slice | int, x: Tensor | None, h: Tensor | None) -> Tensor:
        """What ``x`` and ``h``, each with its bias, give some gates: ``(batch, gates * hidden)``."""
        sides = zip((x, h), (self.weights, self.recurrence), self.biases, strict=True)
        given = [(tensor, matrix[gates], bias[gates]) for tensor, matrix, bias in sides if tensor is not None]
        joined = self.op.together([tensor for tensor, _, _ in given], partial(np.concatenate, axis=1))
        matrix = np.concatenate([matrix for _, matrix, _ in given], axis=-1).reshape(-1, joined.shape[1])
        return add(self.op, matmul(self.op, joined, matrix.T), np.ravel(sum(bias for _, _, bias in given)))

    def activate(self, which: int, tensor: Tensor) -> Tensor:
        limit = self.op.attribute("clip", np.inf)
        return self.squash(which, clipped(self.op, tensor, -limit, limit))

    def squash(self, which: int, tensor: Tensor) -> Tensor:
        return self.op.apply(_ACTIVATIONS[self.activations[which]], tensor)


Cell = Callable[[_Layer, Tensor, list[Tensor]], list[Tensor]]


def _parts(tensor: Tensor, count: int) -> list[Tensor]:
    return [moved(tensor, lambda array, k=k: np.split(array, count, axis=1)[k]) for k in range(count)]  # type: ignore[misc]


def _plain(layer: _Layer, x: Tensor, memory: list[Tensor]) -> list[Tensor]:
    return [layer.activate(0, layer.dense(0, x, memory[0]))]


def _gru(layer: _Layer, x: Tensor, memory: list[Tensor]) -> list[Tensor]:
    op, (h,) = layer.op, memory
    update, reset = _parts(layer.activate(0, layer.dense(slice(2), x, h)), 2)
    if op.attribute("linear_before_reset", 0):
        total = add(op, layer.dense(2, x, None), multiply(op, reset, layer.dense(2, None, h)))
    else:
        total = layer.dense(2, x, multiply(op, reset, h))
    candidate = layer.activate(1, total)
    return [add(op, candidate, multiply(op, update, add(op, h, candidate, -1)))]


def _lstm(layer: _Layer, x: Tensor, memory: list[Tensor]) -> list[Tensor]:
    op, (h, c) = layer.op, memory
    op.require("input_forget", 0)
    if layer.peepholes.any() or op.attribute("clip", None) is not None:
        raise UnsupportedError("An LSTM with peepholes or with clip is not supported. Export a plain one.")
    entering, leaving, keeping = _parts(layer.squash(0, layer.dense(slice(3), x, h)), 3)
    candidate = layer.squash(1, layer.dense(3, x, h))
    c = add(op, multiply(op, keeping, c), multiply(op, entering, candidate))
    return [multiply(op, leaving, layer.squash(2, c)), c]


def _layers(op: Operation, gates: int, defaults: Sequence[str], directions: int) -> list[_Layer]:
    weights, recurrence = op.constant(1), op.constant(2)
    hidden = recurrence.shape[-1]
    op.require("hidden_size", hidden)
    if weights.shape[:-1] != (directions, gates * hidden) or recurrence.shape[:-1] != weights.shape[:-1]:
        raise InputError(f"Weights of shapes {weights.shape} and {recurrence.shape} do not make this layer.")
    biases = op.constant(3, np.zeros(directions * 2 * gates * hidden)).reshape(directions, 2, gates, hidden)
    listed = op.attribute("activations", None)
    names = [name.decode().lower() for name in listed] if listed else [*defaults] * directions
    if len(names) < len(defaults) * directions or not set(names) <= set(_ACTIVATIONS):
        raise UnsupportedError(f"The activations {names} are not supported, only {list(_ACTIVATIONS)}.")
    shape = (gates, hidden, -1)
    return [
        _Layer(
            op,
            weights[k].reshape(shape),
            recurrence[k].reshape(shape),
            biases[k],
            op.constant(7, np.zeros(1)),
            names[k * len(defaults) :],
        )
        for k in range(directions)
    ]


def _unrolled(
    op: Operation, cell: Cell, gates: int, activations: Sequence[str], memories: int
) -> list[Tensor]:
    batch_first, directions = op.attribute("layout", 0), _DIRECTIONS[op.attribute("direction", "forward")]
    op.unread.discard("output_sequence")

    def swapped(tensor: Tensor) -> Tensor:
        return moved(tensor, lambda array: array.swapaxes(0, 1)) if batch_first else tensor

    sequence, layers = swapped(op.operand(0)), _layers(op, gates, activations, len(directions))
    (length, batch, _), hidden = sequence.shape, layers[0].recurrence.shape[-1]
    if np.any(op.constant(4, length) != length):
        raise UnsupportedError("Padded sequences are not supported. Export it without their lengths.")
    shape = (len(directions), batch, hidden)
    starts = [
        np.zeros(shape) if op.optional(5 + k) is None else swapped(op.operand(5 + k)) for k in range(memories)
    ]
    if any(start.shape != shape for start in starts):
        raise InputError(f"The memory must have shape {shape}, not {[start.shape for start in starts]}.")
    tracks, ends = [], []
    for number, (layer, direction) in enumerate(zip(layers, directions, strict=True)):
        memory, track = [moved(start, itemgetter(number)) for start in starts], []
        for step in range(length)[::direction]:
            memory = cell(layer, moved(sequence, itemgetter(step)), memory)
            track.append(memory[0])
        tracks.append(op.together(track[::direction], np.stack))
        ends.append(memory)
    outputs = op.together(tracks, partial(np.stack, axis=1))  # (sequence, direction, batch, hidden)
    if batch_first:
        outputs = moved(outputs, lambda array: array.transpose(2, 0, 1, 3))
    return [outputs, *(swapped(op.together(last, np.stack)) for last in zip(*ends, strict=True))]


OPERATORS: dict[str, Operator] = {
    "GRU": lambda op: _unrolled(op, _gru, 3, ("sigmoid", "tanh"), 1),
    "LSTM": lambda op: _unrolled(op, _lstm, 4, ("sigmoid", "tanh", "tanh"), 2),
    "RNN": lambda op: _unrolled(op, _plain, 1, ("tanh",), 1),
}
