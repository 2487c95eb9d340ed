"""The softmax and its relatives, written so that nothing overflows and an argmax can find the logits."""

from __future__ import annotations

import math
from functools import partial

import numpy as np
from numpy.lib.array_utils import normalize_axis_index

from overtpoly._controller.onnx.arithmetic import add, folded, reduction
from overtpoly._controller.onnx.operation import Operation, Operator, Tensor, reshaped
from overtpoly._graph import table


def _log_add(op: Operation, left: Tensor, right: Tensor) -> Tensor:
    """``log(exp(left) + exp(right))``."""
    return add(op, left, op.apply(table.SOFTPLUS, add(op, right, left, -1)))


def _log_softmax(op: Operation) -> Tensor:
    tensor = op.operand(0)
    axis = normalize_axis_index(op.attribute("axis", -1 if op.opset >= 13 else 1), tensor.ndim)
    # Before opset 13, it acts on all the axes from that one on.
    logits = (
        tensor if op.opset >= 13 else reshaped(tensor, (*tensor.shape[:axis], math.prod(tensor.shape[axis:])))
    )
    if logits.shape[axis] == 1:
        return np.zeros(tensor.shape)
    return reshaped(add(op, logits, folded(op, logits, (axis,), _log_add), -1), tensor.shape)


OPERATORS: dict[str, Operator] = {
    "LogSoftmax": _log_softmax,
    "ReduceLogSumExp": reduction(partial(folded, combine=_log_add)),
    "Softmax": lambda op: op.apply(table.EXP, _log_softmax(op)),
}
