"""Graphs from the arrays that users pass: dense layers, and the scaling around a network."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from overtpoly._arrays import Array, Indices
from overtpoly._checks import choice, real_array
from overtpoly._controller.network import NetworkBuilder
from overtpoly._errors import InputError, InputTypeError
from overtpoly._graph import table
from overtpoly._graph.function import Function
from overtpoly._graph.graph import Graph

Limits: TypeAlias = tuple[ArrayLike, ArrayLike] | None
Scaling: TypeAlias = tuple[ArrayLike, ArrayLike, Limits]
"""A scale, an offset and limits, applied in that order."""

ACTIVATIONS: dict[str, Function | None] = {
    "relu": table.RELU,
    "tanh": table.TANH,
    "sigmoid": table.SIGMOID,
    "leaky_relu": table.leaky_relu(0.01),
    "elu": table.elu(1.0),
    "softplus": table.SOFTPLUS,
    "gelu": table.gelu(table.GELU_WIDTH),
    "gelu_tanh": table.gelu_tanh(*table.GELU_TANH_CONSTANTS),
    "mish": table.MISH,
    "hardswish": table.HARDSWISH,
    "softsign": table.SOFTSIGN,
    "linear": None,
}


def dense_graph(weights: Any, biases: Any, activation: str | Sequence[str]) -> Graph:
    """A chain of dense layers whose last is linear."""
    matrices, vectors = _per_layer(weights, "weights"), _per_layer(biases, "biases")
    if not matrices or len(matrices) != len(vectors):
        raise InputError(
            f"There are {len(matrices)} weight matrices and {len(vectors)} bias vectors. "
            "Give a list of each, with one entry for every layer."
        )
    for k, (matrix, vector) in enumerate(zip(matrices, vectors, strict=True)):
        advice = "Each layer needs a matrix of outputs × inputs and a bias for each output"
        if matrix.ndim != 2 or not matrix.size:
            raise InputError(f"weights[{k}] has shape {matrix.shape}. {advice}.")
        if vector.shape != matrix.shape[:1]:
            hint = "; transpose those of Keras and scikit-learn" if vector.shape == matrix.shape[1:] else ""
            raise InputError(
                f"weights[{k}] has shape {matrix.shape} and biases[{k}] {vector.shape}. {advice}{hint}."
            )
        if k and matrix.shape[1] != len(vectors[k - 1]):
            raise InputError(
                f"weights[{k}] takes {matrix.shape[1]} inputs, but the layer before it has "
                f"{len(vectors[k - 1])} outputs. {advice}."
            )
    builder = NetworkBuilder(matrices[0].shape[1])
    functions = _activations(activation, len(matrices) - 1)
    return builder.finish(builder.layers(builder.inputs, matrices, vectors, functions))


def scaled_graph(graph: Graph, inputs: Scaling, outputs: Scaling) -> Graph:
    """``graph`` between two scalings."""
    builder = NetworkBuilder(graph.ninputs)
    values = builder.call(graph, _scale(builder, builder.inputs, inputs, "input"))
    return builder.finish(_scale(builder, values, outputs, "output"))


def _per_layer(arrays: Any, name: str) -> list[Array]:
    if isinstance(arrays, str | dict) or not np.iterable(arrays):
        raise InputTypeError(f"{name} must be a list with one array for each layer, not {arrays!r:.80}.")
    return [real_array(array, f"{name}[{k}]") for k, array in enumerate(arrays)]


def _activations(activation: str | Sequence[str], hidden: int) -> list[Function | None]:
    if not isinstance(activation, list | tuple):
        return [ACTIVATIONS[choice(activation, "activation", list(ACTIVATIONS))]] * hidden
    if len(activation) != hidden:
        raise InputError(
            f"activation has {len(activation)} names for {hidden} hidden layers. Give one name, or one for "
            "each hidden layer; the last layer is linear."
        )
    return [ACTIVATIONS[choice(name, "activation", list(ACTIVATIONS))] for name in activation]


def _scale(builder: NetworkBuilder, values: Indices, scaling: Scaling, side: str) -> Indices:
    def vector(given: ArrayLike, name: str, finite: bool = True) -> Array:
        array = real_array(given, f"{side}_{name}", finite=finite)
        if array.shape not in ((), (1,), values.shape):
            raise InputError(
                f"{side}_{name} has shape {array.shape}. Give one number, or one for each of the "
                f"network's {len(values)} {side}s."
            )
        return np.broadcast_to(array, values.shape)

    scale, offset, limits = scaling
    values = builder.rescale(values, vector(scale, "scale"), vector(offset, "offset"))
    if limits is None:
        return values
    try:
        first, second = limits
    except (TypeError, ValueError):
        raise InputError(f"{side}_limits must be a pair (low, high), not {limits!r:.80}.") from None
    low, high = vector(first, "limits[0]", False), vector(second, "limits[1]", False)
    if (empty := (low > high) | (low == np.inf) | (high == -np.inf)).any():
        k = empty.argmax()
        raise InputError(
            f"{side}_limits leaves {side} {k} no value: low is {low[k]} and high is {high[k]}. "
            "Give the pair (low, high)."
        )
    return builder.clip(values, low, high)
