"""Groups of nodes that an exporter writes for a single function."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from onnx import NodeProto

from overtpoly._controller.onnx.operation import Tensor

_THRESHOLD = 20
"""Above this, ``softplus(x) - x < exp(-20)``, a thousandth of the spacing of float32 numbers there."""


def is_softplus(where: NodeProto, producers: Mapping[str, NodeProto], read: Callable[[str], Tensor]) -> bool:
    """Whether a node is PyTorch's guard against overflow, and so stands for its last operand.

    The guard is ``Where(beta * x > threshold, x, Softplus(beta * x) / beta)``, with or without ``beta``.
    """

    def operands(name: str, operator: str, count: int) -> Sequence[str]:
        node = producers.get(name, NodeProto())
        return node.input if (node.op_type, node.domain, len(node.input)) == (operator, "", count) else ()

    def number(name: str) -> float:
        value = read(name)
        return value.item() if isinstance(value, np.ndarray) and value.size == 1 else np.nan

    if where.op_type != "Where" or len(where.input) != 3:
        return False
    condition, linear, smooth = where.input
    comparison = operands(condition, "Greater", 2)
    if not comparison or not number(comparison[1]) >= _THRESHOLD:
        return False
    argument = comparison[0]
    if argument != linear:
        product, quotient = operands(argument, "Mul", 2), operands(smooth, "Div", 2)
        if not (product and quotient and product[0] == linear and number(product[1]) == number(quotient[1])):
            return False
        smooth = quotient[0]
    return list(operands(smooth, "Softplus", 1)) == [argument]
