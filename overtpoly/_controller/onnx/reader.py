"""From an ONNX file to a graph: choosing the output, the nodes that it needs and the shape of the input."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from graphlib import CycleError, TopologicalSorter
from numbers import Integral
from pathlib import Path
from typing import Any

from onnx import GraphProto, ModelProto, NodeProto, ValueInfoProto

from overtpoly._controller import limits
from overtpoly._controller.formats import read_network
from overtpoly._controller.network import located
from overtpoly._controller.onnx.functions import expand_functions
from overtpoly._controller.onnx.interpreter import OPERATORS, Interpreter, describe, operator_name, refusal
from overtpoly._controller.onnx.operation import Variable
from overtpoly._controller.onnx.stored import REALS, Store, type_name
from overtpoly._errors import InputError, InputTypeError, LabelError, UnsupportedError
from overtpoly._graph.graph import Graph

_DENSE = ("Gemm", "MatMul", "Conv")
_ROW_WISE = {
    *_DENSE,
    *("Add", "Sub", "Mul", "Div", "Neg", "Clip", "Min", "Max", "BatchNormalization", "Scaler"),
    *("Relu", "LeakyRelu", "PRelu", "Elu", "Selu", "Softplus", "Tanh", "Sigmoid"),
    *("Celu", "Erf", "Gelu", "HardSwish", "Mish", "Softsign"),
    *("Cast", "Concat", "Dropout", "Flatten", "Identity"),
}


def read_onnx(path: Path, output: str | int | Sequence[str | int] | None) -> Graph:
    data = read_network(path, "ONNX file", limit=limits.ONNX_BYTES)
    with located(str(path)):
        model = _parse(data)
        results = _choose_outputs(model.graph, output)
        names = [result.name for result in results]
        nodes = _schedule(model.graph, names)
        sources, store = _choose_inputs(model.graph, nodes, names), Store(path.parent)
        if len(sources) > 1:
            return Interpreter(model, store, _joined_shapes(sources, results)).run(nodes, names)
        (source,), result = sources, results[0]

        def interpret(shape: list[int]) -> tuple[Graph, Interpreter]:
            interpreter = Interpreter(model, store, {source.name: shape})
            return interpreter.run(nodes, names), interpreter

        shape = _input_shape(model.graph, nodes, source)
        batch = shape[0] if len(shape) > 1 else 1
        if batch > 1 and (_declared_shape(result) or [batch])[0] == batch:
            with suppress(InputError):
                graph, interpreter = interpret([1, *shape[1:]])
                if _row_by_row(nodes, interpreter):
                    return graph
            if math.prod(shape[1:]) > 1 and _declared_shape(result):
                interpret(shape)
                raise UnsupportedError(
                    f"The input {source.name!r} has shape {shape}, with a fixed batch axis of {batch}. "
                    "Export with a batch of 1, or with a symbolic batch axis."
                )
        return interpret(shape)[0]


def _parse(data: bytes) -> ModelProto:
    model = ModelProto()
    try:
        model.ParseFromString(data)
    except Exception:  # each of protobuf's implementations has its own errors
        model.Clear()
    if not model.graph.output:
        raise InputError(
            "This is not an ONNX model, or it is damaged or cut short. "
            "For .nnet text, use Controller.from_nnet."
        )
    if not model.opset_import and model.ir_version >= 3:
        raise InputError("The model does not say which opset it uses. It may be cut short.")
    limits.require_within(len(model.graph.node), limits.NODES, "nodes")
    if model.functions:
        try:
            expand_functions(model)
        except InputError:
            raise
        except (ValueError, TypeError) as error:  # protobuf parses names that it will not copy
            raise InputError(f"A local function is damaged: {error}. Export the model again.") from error
    return model


def _declared_shape(value: ValueInfoProto) -> list[int] | None:
    """The shape, with 0 for a symbolic axis."""
    kind = value.type.tensor_type
    return [max(axis.dim_value, 0) for axis in kind.shape.dim] if kind.HasField("shape") else None


def _choose_outputs(graph: GraphProto, output: Any) -> list[ValueInfoProto]:
    if not isinstance(output, list | tuple | range):
        return [_choose_output(graph, output)]
    if not output or any(each is None for each in output):
        raise InputError(
            f"output must list the name or the index of at least one output, not {output!r:.80}."
        )
    return [_choose_output(graph, each) for each in output]


def _choose_output(graph: GraphProto, output: str | int | None) -> ValueInfoProto:
    if isinstance(output, bool) or not isinstance(output, str | Integral | None):
        raise InputTypeError(f"output must be a name or an index, or a list of them, not {output!r}.")
    values = list(graph.output)
    for index, value in enumerate(values):
        if output in (value.name, index, index - len(values)) or (output is None and len(values) == 1):
            return value
    listing = ", ".join(
        f"{index}: {value.name!r} of shape {tuple(size or 1 for size in _declared_shape(value) or ())}"
        for index, value in enumerate(values)
    )
    if output is None:
        raise InputError(
            f"There are several outputs ({listing}). Pass the control's name or index as output=, "
            "or a list of them."
        )
    raise LabelError(f"There is no output {output!r}. The outputs are {listing}.")


def _schedule(graph: GraphProto, outputs: list[str]) -> list[NodeProto]:
    """The nodes that the outputs need, each after those that it reads; if possible in the file's order."""
    nodes = list(graph.node)
    producers: dict[str, int] = {}
    given = {value.name for value in (*graph.input, *graph.initializer)}
    for number, node in enumerate(nodes):
        for name in filter(None, node.output):
            if producers.setdefault(name, number) != number or name in given:
                raise InputError(f"{describe(node)}: The tensor {name!r} is defined twice.")
    reads: dict[int, list[int]] = {}
    pending = [producers[name] for name in outputs if name in producers]
    while pending:
        if (number := pending.pop()) not in reads:
            reads[number] = [producers[name] for name in nodes[number].input if name in producers]
            pending += reads[number]
    if all(earlier < number for number in reads for earlier in reads[number]):
        return [nodes[number] for number in sorted(reads)]
    try:
        return [nodes[number] for number in TopologicalSorter(reads).static_order()]
    except CycleError as error:
        node = nodes[error.args[1][0]]
        raise UnsupportedError(
            f"{describe(node)}: It lies on a cycle, so the network is recurrent. Export one step of it, "
            "with its memory as inputs and outputs."
        ) from None


def _refuse_unknown(nodes: list[NodeProto]) -> None:
    for node in nodes:
        if operator_name(node) not in OPERATORS:
            raise refusal(node)


def _choose_inputs(graph: GraphProto, nodes: list[NodeProto], outputs: list[str]) -> list[ValueInfoProto]:
    """The one input that the outputs depend on, or else all the inputs."""
    weights = {tensor.name for tensor in graph.initializer}
    free = {value.name: value for value in graph.input if value.name not in weights}
    used = {*outputs, *(name for node in nodes for name in node.input)} & free.keys()
    inputs = [value for name, value in free.items() if name in used or len(used) != 1]
    # A layer whose weights come from outside is an export without its parameters.
    missing = [
        node.input[1]
        for node in nodes
        if node.op_type in _DENSE and len(node.input) > 1 and node.input[0] not in weights
        if node.input[1] in used and len(used) > 1
    ]
    if missing or not inputs:
        _refuse_unknown(nodes)
        raise UnsupportedError(
            f"The network has the inputs {list(free)!s:.200}. Export a model that takes the observation, "
            "with its weights included."
        )
    for value in inputs:
        if (element := value.type.tensor_type.elem_type) not in REALS:
            raise UnsupportedError(
                f"The input {value.name!r} has type {type_name(element)}, and must be a tensor of reals."
            )
    return inputs


def _joined_shapes(sources: list[ValueInfoProto], results: list[ValueInfoProto]) -> dict[str, list[int]]:
    """The shape of each of several inputs, for one observation."""
    shapes = {}
    for source in sources:
        declared = _declared_shape(source)
        if declared is None or (len(declared) > 1 and not any(declared)):
            raise InputError(
                f"The size of the input {source.name!r} is not given. Export it with a fixed size."
            )
        shapes[source.name] = [size or 1 for size in declared]
    leading = {shape[0] if len(shape) > 1 else 1 for shape in shapes.values()}
    if (
        len(leading) == 1
        and (batch := leading.pop()) > 1
        and (_declared_shape(results[0]) or [1])[0] == batch
    ):
        raise UnsupportedError(
            f"The inputs have a fixed batch axis of {batch}. Export with a batch of 1, or a symbolic one."
        )
    return shapes


def _input_shape(graph: GraphProto, nodes: list[NodeProto], source: ValueInfoProto) -> list[int]:
    """The shape of one observation. If its size is not declared, it is what the first dense layer takes."""
    declared = _declared_shape(source)
    if declared is not None and (declared[-1:] != [0] or max(declared) > 1):
        return [size or 1 for size in declared]
    matrices = {tensor.name: tensor.dims for tensor in graph.initializer if len(tensor.dims) == 2}
    first = next((node for node in nodes if node.op_type in _DENSE), NodeProto())
    padding = [1] * (len(declared) - 1 if declared else 1)
    for side, name in enumerate(first.input[:2]):
        if name in matrices:
            flipped = any(entry.name == ("transA", "transB")[side] and entry.i for entry in first.attribute)
            size = max(matrices[name][1 - (side ^ flipped)], 0)
            return [*padding, size] if side else [size, *padding]
    _refuse_unknown(nodes)
    raise InputError(f"The size of the input {source.name!r} is not given. Export it with a fixed size.")


def _row_by_row(nodes: list[NodeProto], interpreter: Interpreter) -> bool:
    """Whether a network that ran on a batch of one is sure to treat every row of a larger batch that way."""
    dense = False
    for node in nodes:
        varying = [name for name in node.input if isinstance(interpreter.values.get(name), Variable)]
        if not varying:
            continue
        if node.op_type not in _ROW_WISE or (node.op_type in _DENSE and varying != node.input[:1]):
            return False
        result = interpreter.values.get(node.output[0])
        if result is None or result.ndim < 2 or result.shape[0] != 1:
            return False
        dense |= node.op_type in _DENSE
    return dense
