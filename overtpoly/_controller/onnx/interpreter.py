"""Running the nodes of an ONNX model on tape indices, which builds its graph."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np
from onnx import ModelProto, NodeProto, TensorProto, shape_inference

from overtpoly._arrays import Indices
from overtpoly._controller.network import NetworkBuilder, located
from overtpoly._controller.onnx import arithmetic, einsum, jumps, layers, pooling, recurrent, shapes, softmax
from overtpoly._controller.onnx.idioms import is_softplus
from overtpoly._controller.onnx.operation import Operation, Tensor, Variable
from overtpoly._controller.onnx.opsets import domain_of, require_known, versions
from overtpoly._controller.onnx.stored import Store
from overtpoly._errors import InputError, OvertPolyError, UnsupportedError
from overtpoly._graph.graph import Graph

OPERATORS = {
    name: operator
    for module in (shapes, arithmetic, layers, pooling, einsum, recurrent, softmax, jumps)
    for name, operator in module.OPERATORS.items()
}

_TAKE_INFINITY = ("Clip", "Min", "Max", "Greater", "GreaterOrEqual", "Less", "LessOrEqual")
_ROUND_INTEGERS = ("Erf", "ReduceL2", "ReduceLogSumExp")
"""ONNX lets these take integers, and their result is then an integer too."""
_FREE = ("Identity", "Transpose", "Expand", "Slice", "Squeeze", "Unsqueeze")
"""These give a view of their operand, which takes no memory."""
_LOOP = "A loop is not supported. Export one step of it, with its memory as inputs and outputs."
_RANDOM = "The network is random. Export its deterministic action (deterministic=True in Stable-Baselines3)."
_DISCRETE = "This way to choose is not supported. Export the choice with ArgMax, or the logits alone."
_REFUSALS = {
    **dict.fromkeys(("Loop", "Scan"), _LOOP),
    **dict.fromkeys(("RandomNormal", "RandomNormalLike", "RandomUniform", "RandomUniformLike"), _RANDOM),
    **dict.fromkeys(("Bernoulli", "Multinomial"), _RANDOM),
    "Hardmax": _DISCRETE,
}
_UNKNOWN = "This operator is not supported. The manual's page on controllers lists those that are."


def operator_name(node: NodeProto) -> str:
    return f"{node.domain}.{node.op_type}" if domain_of(node) else node.op_type


def describe(node: NodeProto) -> str:
    return f"{operator_name(node)} node {node.name or next(iter(node.output), '')!r}"


def refusal(node: NodeProto) -> UnsupportedError:
    return UnsupportedError(f"{describe(node)}: {_REFUSALS.get(node.op_type, _UNKNOWN)}")


class Interpreter:
    """The values of a model's tensors, when its inputs have the given shapes."""

    def __init__(self, model: ModelProto, store: Store, inputs: Mapping[str, Sequence[int]]) -> None:
        self._model, self._store, self._inputs = model, store, inputs
        sizes = [math.prod(shape) for shape in inputs.values()]
        self._builder = NetworkBuilder(sum(sizes))
        self._stored = {tensor.name: tensor for tensor in model.graph.initializer}
        self._producers = {name: node for node in model.graph.node for name in node.output}
        self._opsets = versions(model.opset_import)
        # An unsupported node fails only those that use its values: others may want no more than its shape.
        self._failures: dict[str, UnsupportedError] = {}
        self._inferred: dict[str, list[int]] | None = None
        parts = zip(inputs, np.split(self._builder.inputs, np.cumsum(sizes)[:-1]), strict=True)
        self.values: dict[str, Tensor] = {name: Variable(part.reshape(inputs[name])) for name, part in parts}

    def run(self, nodes: Sequence[NodeProto], outputs: Sequence[str]) -> Graph:
        with np.errstate(all="ignore"):
            for node in nodes:
                try:
                    self._evaluate(node)
                except UnsupportedError as error:
                    self._failures.update(dict.fromkeys(node.output, error))
            return self._builder.finish(np.concatenate([self._entries(name) for name in outputs]))

    def _entries(self, output: str) -> Indices:
        result = self._value(output)
        if not math.prod(result.shape):
            raise InputError(f"The output {output!r} is empty.")
        return result.entries.ravel() if isinstance(result, Variable) else self._builder.constant(result)

    def _evaluate(self, node: NodeProto) -> None:
        name = operator_name(node)
        if name not in OPERATORS:
            raise refusal(node)
        if is_softplus(node, self._producers, self._value):
            self.values.update(dict.fromkeys(node.output, self._value(node.input[2])))
            return
        read = self._outline if name in ("Shape", "Size") else self._value
        if failed := [key for key in node.input if key in self._failures]:
            read(failed[0])
        with located(describe(node)):
            opset = self._opsets.get(domain_of(node), 1)
            require_known(node, opset)
            operands = [read(key) if key else None for key in node.input]
            if any(isinstance(operand, Variable) for operand in operands):
                _require_finite(node, operands)
            op = Operation(node, operands, opset, self._builder, self._store)
            if name in _ROUND_INTEGERS and op.kind != "f":
                raise UnsupportedError("On integers its result is rounded. Cast them to reals first.")
            try:
                results = OPERATORS[name](op)
            except OvertPolyError:
                raise
            except (ValueError, LookupError, TypeError, ArithmeticError, AttributeError) as error:
                sizes = ", ".join(str(operand.shape) for operand in operands if operand is not None)
                raise InputError(f"The node is malformed for operands of shapes {sizes}: {error}") from error
            if op.unread:
                raise UnsupportedError(f"The attribute {min(op.unread)} is not supported.")
            results = results if isinstance(results, list) else [results]
            kinds = [op.kind, "i"] if name == "TopK" else [op.kind] * len(results)
            results = [
                Variable(result.entries, kind) if isinstance(result, Variable) else result
                for result, kind in zip(results, kinds, strict=True)
            ]
            if isinstance(results[0], np.ndarray) and name not in _FREE:
                self._builder.reserve(*results[0].shape)
        self.values.update(zip(node.output, results, strict=False))
        for key in filter(None, node.output[len(results) :]):
            self._failures[key] = UnsupportedError(f"{describe(node)}: Its output {key!r} is not supported.")

    def _value(self, name: str) -> Tensor:
        if name in self._failures:
            raise self._failures[name].with_traceback(None)
        if name not in self.values:
            if name not in self._stored:
                raise InputError(f"Nothing in the file defines {name!r} as a dense tensor.")
            self.values[name] = self._store.load(self._stored[name])
            self._builder.reserve(*self.values[name].shape)
        return self.values[name]

    def _outline(self, name: str) -> Tensor:
        """An array with the shape of a tensor, whether or not its values can be had."""
        if name not in self._failures:
            return np.broadcast_to(0, self._value(name).shape)
        if self._inferred is None:
            self._inferred = self._infer_shapes()
        return np.broadcast_to(0, self._inferred[name]) if name in self._inferred else self._value(name)

    def _infer_shapes(self) -> dict[str, list[int]]:
        model = ModelProto()
        model.CopyFrom(self._model)
        del model.graph.value_info[:], model.graph.output[:]
        for declared in (value for value in model.graph.input if value.name in self._inputs):
            del declared.type.tensor_type.shape.dim[:]
            for size in self._inputs[declared.name]:
                declared.type.tensor_type.shape.dim.add(dim_value=size)
        try:
            found = shape_inference.infer_shapes(model, data_prop=True).graph.value_info
        except shape_inference.InferenceError:
            return {}
        return {
            value.name: [axis.dim_value for axis in kind.shape.dim]
            for value in found
            if (kind := value.type.tensor_type).elem_type != TensorProto.UNDEFINED
            and kind.HasField("shape")
            and all(axis.dim_value > 0 for axis in kind.shape.dim)
        }


def _require_finite(node: NodeProto, operands: Sequence[Tensor | None]) -> None:
    for name, operand in zip(node.input, operands, strict=True):
        if isinstance(operand, np.ndarray):
            bad = np.isnan(operand) if node.op_type in _TAKE_INFINITY else ~np.isfinite(operand)
            if bad.any():
                masking = node.op_type == "Where"
                raise InputError(
                    f"The weights {name!r} hold {operand[bad][0]}. They must not be NaN or infinite; "
                    + (
                        "mask with a large number, such as -1e8."
                        if masking
                        else "training may have diverged."
                    )
                )
