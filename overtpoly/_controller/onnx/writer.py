"""A graph as an ONNX file, with its nodes in order, so that it reads back the same."""

from __future__ import annotations

from typing import Any

import numpy as np
from onnx import NodeProto, TensorProto, helper, numpy_helper

from overtpoly._arrays import Array, Indices
from overtpoly._files import PathLike, atomic_write
from overtpoly._graph import table
from overtpoly._graph.function import Function
from overtpoly._graph.graph import Graph
from overtpoly._graph.nodes import Affine, ArgMax, Elementwise, Node, Product, Select

_OPSET, _IR_VERSION = 17, 8
_WITH_OPERANDS = {"clip": "Clip", "power": "Pow", "leaky_relu": "PRelu"}
_SPELLINGS = {"hardswish": "HardSwish"}
_SINGLE_PRECISION = {
    *("elu", "softplus", "erf", "softsign", "hardswish"),
    *("tan", "asin", "acos", "atan", "sinh", "cosh", "asinh", "acosh", "atanh"),
}
"""ONNX Runtime has no float64 kernel for these."""


def write_onnx(graph: Graph, path: PathLike) -> None:
    writer = _Writer(graph)
    for node in graph.nodes:
        writer.add(node)
    writer.nodes.append(helper.make_node("Identity", [writer.gather(graph.outputs)], ["u"]))
    ends = [
        [helper.make_tensor_value_info(name, writer.element, ["batch", size])]
        for name, size in (("x", graph.ninputs), ("u", graph.noutputs))
    ]
    model = helper.make_model(
        helper.make_graph(writer.nodes, "controller", ends[0], ends[1], writer.constants),
        producer_name="overtpoly",
        ir_version=_IR_VERSION,
        opset_imports=[helper.make_opsetid("", _OPSET)],
    )
    with atomic_write(path) as file:
        file.write(model.SerializeToString())


def _fits_float32(values: Any) -> bool:
    exact = np.asarray(values, dtype=float)
    with np.errstate(over="ignore"):
        return np.array_equal(exact.astype(np.float32), exact)


def _numbers(node: Node, jumps: bool) -> tuple[Any, ...]:
    if isinstance(node, Affine):
        if jumps and node.quotient:
            return node.quotient[0], node.quotient[1][:, 0], node.quotient[2][:, 0]
        return node.weight, node.bias
    return node.function.parameters if isinstance(node, Elementwise) else ()


class _Writer:
    """Each block of the tape is a tensor ``(batch, size)``."""

    def __init__(self, graph: Graph) -> None:
        single = all(_fits_float32(values) for node in graph.nodes for values in _numbers(node, graph.jumps))
        self.element = TensorProto.FLOAT if single else TensorProto.DOUBLE
        self.nodes: list[NodeProto] = []
        self.constants: list[TensorProto] = []
        self._names = ["x"]
        self._jumps = graph.jumps
        self._lazy = any(isinstance(node, Select) for node in graph.nodes)
        self._edges = np.array([0, *(node.start for node in graph.nodes), graph.size])

    def add(self, node: Node) -> None:
        if isinstance(node, Product):
            name = self._emit("Mul", self.gather(node.left), self.gather(node.right))
        elif isinstance(node, Elementwise):
            name = self._apply(node.function, self.gather(node.sources))
        elif isinstance(node, ArgMax):
            name = self._emit(
                "Cast", self._emit("ArgMax", self.gather(node.sources), axis=1), to=self.element
            )
        elif isinstance(node, Select):
            index, name = self.gather(node.sources[:1]), self.gather(node.options[0])
            for k in range(1, node.count):
                reached = self._emit("Greater", index, self._real(k - 0.5))
                name = self._emit("Where", reached, self.gather(node.options[k]), name)
        else:
            name = self._affine(node)
        self._names.append(name)

    def _affine(self, node: Affine) -> str:
        weight, bias, *divisor = _numbers(node, self._jumps)
        if self._lazy and node.ratios is not None and not weight.all():
            # Zero times the NaN of a piece that is not chosen would spoil a row, so each reads only its own.
            patterns, group = np.unique(weight != 0, axis=0, return_inverse=True)
            parts = [
                self._dense(node.sources[used], weight[group.ravel() == k][:, used], bias[group.ravel() == k])
                for k, used in enumerate(patterns)
            ]
            order = np.argsort(np.argsort(group.ravel(), kind="stable")).astype(np.int64)
            name = self._emit("Gather", self._emit("Concat", *parts, axis=1), self._constant(order), axis=1)
        else:
            name = self._dense(node.sources, weight, bias)
        return self._emit("Div", name, self._real(divisor[0])) if divisor else name

    def _dense(self, sources: Indices, weight: Array, bias: Array) -> str:
        if not sources.size:  # a constant takes its batch axis from the input
            sources, weight = np.arange(1), np.zeros((len(bias), 1))
        return self._emit("Gemm", self.gather(sources), self._real(weight), self._real(bias), transB=1)

    def gather(self, entries: Indices) -> str:
        blocks = np.unique(np.searchsorted(self._edges, entries, side="right") - 1)
        names = [self._names[block] for block in blocks]
        name = names[0] if len(names) == 1 else self._emit("Concat", *names, axis=1)
        held = np.concatenate([np.arange(*self._edges[block : block + 2]) for block in blocks])
        if np.array_equal(held, entries):
            return name
        return self._emit(
            "Gather", name, self._constant(np.searchsorted(held, entries).astype(np.int64)), axis=1
        )

    def _apply(self, function: Function, name: str) -> str:
        parameters = function.parameters
        if function.name == "above":
            truth = self._emit(
                "Greater" if parameters[1] else "GreaterOrEqual", name, self._real(parameters[0])
            )
            return self._emit("Cast", truth, to=self.element)
        if function.name in ("mish", "gelu", "gelu_tanh"):
            return self._emit("Mul", name, self._gate(function, name))
        if function.name == "leaky_relu" and self.element == TensorProto.FLOAT:
            return self._emit("LeakyRelu", name, alpha=float(parameters[0]))
        if function.name in _WITH_OPERANDS:
            return self._emit(_WITH_OPERANDS[function.name], name, *map(self._real, parameters))
        narrow = function.name in _SINGLE_PRECISION and self.element == TensorProto.DOUBLE
        if narrow:
            name = self._emit("Cast", name, to=TensorProto.FLOAT)
        # An ELU's alpha is 1 or was read from such an attribute, so float32 holds it.
        attributes = {"alpha": float(parameters[0])} if parameters else {}
        name = self._emit(_SPELLINGS.get(function.name, function.name.capitalize()), name, **attributes)
        return self._emit("Cast", name, to=self.element) if narrow else name

    def _gate(self, function: Function, name: str) -> str:
        if function is table.MISH:
            return self._emit("Tanh", self._apply(table.SOFTPLUS, name))
        width, *cubic = map(self._real, function.parameters)
        if cubic:
            name = self._emit(
                "Add", name, self._emit("Mul", self._emit("Pow", name, self._real(3)), cubic[0])
            )
        signed = self._apply(table.TANH if cubic else table.ERF, self._emit("Mul", name, width))
        return self._emit("Mul", self._emit("Add", signed, self._real(1)), self._real(0.5))

    def _emit(self, operator: str, *operands: str, **attributes: Any) -> str:
        name = f"{operator.lower()}_{len(self.nodes)}"
        self.nodes.append(helper.make_node(operator, operands, [name], **attributes))
        return name

    def _real(self, values: Any) -> str:
        return self._constant(np.asarray(values, dtype=helper.tensor_dtype_to_np_dtype(self.element)))

    def _constant(self, values: np.ndarray) -> str:
        self.constants.append(numpy_helper.from_array(values, f"constant_{len(self.constants)}"))
        return self.constants[-1].name
