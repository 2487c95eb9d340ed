"""One node of an ONNX graph, as the code for its operator sees it.

A tensor is a constant, which is a NumPy array, or a ``Variable``. Operators that only move entries about
therefore treat both alike.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from onnx import NodeProto, TensorProto, helper

from overtpoly._arrays import Indices
from overtpoly._controller.network import NetworkBuilder
from overtpoly._controller.onnx.stored import Store
from overtpoly._errors import InputError, UnsupportedError
from overtpoly._graph.function import Function


@dataclass(frozen=True, eq=False)
class Variable:
    """A tensor that depends on the input: the index on the tape of each of its entries."""

    entries: Indices
    kind: str = "f"
    """As in NumPy: ``"f"`` for reals, ``"i"`` for integers and ``"b"`` for truths."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.entries.shape

    @property
    def ndim(self) -> int:
        return self.entries.ndim


Tensor: TypeAlias = np.ndarray | Variable
Operator: TypeAlias = Callable[["Operation"], Tensor | list[Tensor]]

_REQUIRED: Any = object()
_TYPED_LIKE = {"Where": 1, "OneHot": 2}
"""The operand that has the type of the result, where that is not the first."""


def kind_of(tensor: Tensor) -> str:
    return tensor.kind if isinstance(tensor, Variable) else tensor.dtype.kind


def moved(tensor: Tensor, move: Callable[[np.ndarray], Any]) -> Tensor:
    """``tensor`` after a function that picks and arranges the entries of an array."""
    if isinstance(tensor, Variable):
        return Variable(np.asarray(move(tensor.entries)), tensor.kind)
    return np.asarray(move(tensor))


def reshaped(tensor: Tensor, shape: Sequence[int]) -> Tensor:
    return moved(tensor, lambda array: array.reshape(shape))


def fitted(parameter: Any, tensor: Tensor, what: str) -> Any:
    """A parameter that ONNX stretches to ``tensor``. NumPy would stretch the tensor too."""
    shape = parameter.shape if isinstance(parameter, Variable) else np.shape(parameter)
    if math.prod(np.broadcast_shapes(shape, tensor.shape)) != math.prod(tensor.shape):
        raise InputError(
            f"The {what} has shape {shape}, which does not fit a tensor of shape {tensor.shape}. "
            "Export the model again."
        )
    return parameter


class Operation:
    """A node with its operands. It notes which attributes are read, so that none is silently ignored."""

    def __init__(
        self,
        node: NodeProto,
        operands: list[Tensor | None],
        opset: int,
        builder: NetworkBuilder,
        store: Store,
    ) -> None:
        names = [attribute.name for attribute in node.attribute]
        for attribute in node.attribute:
            # ONNX's helper gives None for an attribute without a type, which would pass for "off".
            if not attribute.type or names.count(attribute.name) > 1:
                raise InputError(
                    f"The attribute {attribute.name} has no type or is given twice. Export the model again."
                )
        self.opset = opset
        self.operator = node.op_type
        self.builder = builder
        self.nresults = len(node.output)
        self.unread = set(names) - {"consumed_inputs"}
        self.label = f"the {node.op_type} node {node.name or next(iter(node.output), '')!r}"
        typed = _TYPED_LIKE.get(node.op_type, 0)
        like = operands[typed] if typed < len(operands) else None
        self.kind = "f" if like is None or node.op_type in ("Scaler", "LinearRegressor") else kind_of(like)
        """The kind of the results. An operator that changes it says so."""
        self._node = node
        self._operands = operands
        self._store = store

    def optional(self, position: int) -> Tensor | None:
        return self._operands[position] if position < len(self._operands) else None

    def operand(self, position: int) -> Tensor:
        tensor = self.optional(position)
        if tensor is None:
            raise InputError(f"Operand {position} is missing. Export the model again.")
        return tensor

    def operands(self) -> list[Tensor]:
        return [self.operand(position) for position in range(max(len(self._operands), 1))]

    def constant(self, position: int, default: Any = _REQUIRED) -> Any:
        """An operand that must not depend on the input."""
        if self.optional(position) is None and default is not _REQUIRED:
            return default
        tensor = self.operand(position)
        if isinstance(tensor, Variable):
            raise UnsupportedError(
                f"The operand {self._node.input[position]!r} depends on the input, and must be constant."
            )
        return tensor

    def attribute(self, name: str, default: Any = _REQUIRED) -> Any:
        self.unread.discard(name)
        for attribute in self._node.attribute:
            if attribute.name == name:
                value = helper.get_attribute_value(attribute)
                if isinstance(value, TensorProto):
                    return self._store.load(value)
                return value.decode(errors="replace") if isinstance(value, bytes) else value
        if default is _REQUIRED:
            raise InputError(f"The attribute {name} is missing. Export the model again.")
        return default

    def real(self, name: str, default: float) -> float:
        """A real attribute. These are float32, and so are their defaults."""
        value = float(self.attribute(name, np.float32(default)))
        if not np.isfinite(value):
            raise InputError(f"The attribute {name} is {value}, and must be finite.")
        return value

    def require(self, name: str, value: Any, default: Any = None) -> None:
        """Refuse an attribute unless it is ``value``, which is also its default unless another is given."""
        given = self.attribute(name, value if default is None else default)
        if given != value:
            raise UnsupportedError(f"{name}={given!r} is not supported, only {name}={value!r}.")

    def integers(self, name: str, position: int, default: Any = _REQUIRED) -> Any:
        """A list that is an attribute in older opsets, and an operand in newer ones."""
        given = self.attribute(name, default) if self.optional(position) is None else self.constant(position)
        return None if given is None else [int(value) for value in np.ravel(given)]

    def entries(self, tensor: Tensor) -> Indices:
        """Where a tensor stands on the tape. A constant is put there."""
        if isinstance(tensor, Variable):
            return tensor.entries
        return self.builder.constant(tensor).reshape(tensor.shape)

    def together(self, tensors: Sequence[Tensor], move: Callable[[list[np.ndarray]], Any]) -> Tensor:
        """Several tensors after a function that picks and arranges the entries of as many arrays."""
        constants = [tensor for tensor in tensors if not isinstance(tensor, Variable)]
        if len(constants) == len(tensors):
            return np.asarray(move(constants))
        return Variable(np.asarray(move([self.entries(tensor) for tensor in tensors])))

    def broadcast(self, *tensors: Tensor) -> list[Tensor]:
        shape = np.broadcast_shapes(*(tensor.shape for tensor in tensors))
        self.builder.reserve(*shape)
        return [moved(tensor, lambda array: np.broadcast_to(array, shape)) for tensor in tensors]

    def apply(self, function: Function, tensor: Tensor) -> Tensor:
        if not isinstance(tensor, Variable):
            return np.asarray(function.value(tensor)).astype(tensor.dtype)
        return Variable(self.builder.apply(function, tensor.entries.ravel()).reshape(tensor.shape))

    def rescale(
        self, tensor: Tensor, scale: Any = 1.0, offset: Any = 0.0, *, rounded: bool = False
    ) -> Tensor:
        """``scale * tensor + offset``, for constants that broadcast with it. The scale may be ``rounded``."""
        tensor, *constants = self.broadcast(tensor, np.asarray(scale), np.asarray(offset))
        if not isinstance(tensor, Variable):
            return np.asarray(tensor * scale + offset)
        scales, offsets = (np.ravel(np.asarray(constant)) for constant in constants)
        entries = self.builder.rescale(tensor.entries.ravel(), scales, offsets, rounded=rounded)
        return Variable(entries.reshape(tensor.shape))

    def total(self, terms: Variable, factors: Any = 1.0, *, divisor: int = 1) -> Variable:
        """The sum of ``factors * terms`` over the last axis, over ``divisor``."""
        rows = terms.entries.reshape(-1, terms.shape[-1])
        return Variable(self.builder.total(rows, factors, divisor=divisor).reshape(terms.shape[:-1]))
