"""Graphs in the kernel's form. ``_graph`` stands above this package, so its classes are known here by name.

A kind of node or a function that is not named here has no program, and its graphs go through NumPy.
"""

from __future__ import annotations

from functools import cache
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from overtpoly._kernel.loader import KERNEL

_KINDS = {"Affine": 0, "Inexact": 0, "Elementwise": 1, "Product": 2}
_MOST_ENTRIES = 50_000  # the kernel keeps a few kilobytes for each
_MOST_WEIGHTS = 20_000_000  # it keeps a copy of them
_LONE_WEIGHTS = 500_000  # past this, BLAS is faster than a vector with only a lane or two in use
_PROGRAMS: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()


def program(graph: Any, cells: int) -> Any:
    """What the kernel's operations take for ``graph``, or None if NumPy is to do so many cells."""
    if KERNEL.native is None or (cells <= 2 and graph.weights > _LONE_WEIGHTS):
        return None
    try:
        return _PROGRAMS[graph]
    except KeyError:
        found = _PROGRAMS[graph] = _translated(graph)
        return found


def _translated(graph: Any) -> Any:
    if graph.size > _MOST_ENTRIES or graph.weights > _MOST_WEIGHTS:
        return None
    if any(getattr(node, "sparse", None) is not None for node in graph.nodes):  # the kernel's are dense
        return None
    nodes = []
    for node in graph.nodes:
        kind = _KINDS.get(type(node).__name__)
        parts = _weights(node) if kind == 0 else _function(node.function) if kind == 1 else ()
        if kind is None or parts is None:
            return None
        marks = node.sharp, node in graph.guarded, node in graph.buried
        nodes.append((kind, node.size, *marks, np.ascontiguousarray(node.sources, np.intp), parts))
    return KERNEL.native.program(graph.ninputs, tuple(nodes), np.ascontiguousarray(graph.outputs, np.intp))


def _weights(node: Any) -> tuple[Any, ...]:
    doubts = getattr(node, "doubt", None), getattr(node, "bias_doubt", None)
    parts = node.weight, node.bias, *doubts, node.ratios if node.sharp else None
    return tuple(None if part is None else np.ascontiguousarray(part, float) for part in parts)


@cache
def _function(function: Any) -> tuple[Any, ...] | None:
    names, parameters = KERNEL.native.functions.split(), function.parameters
    if function.name == "power":
        parameters = parameters[0].as_integer_ratio()
        if any(whole.bit_length() > 1000 or float(whole) != whole for whole in parameters):
            return None
    if function.name not in names:
        return None
    kinks, parameters = (*function.kinks, 0, 0)[:2], (*parameters, 0, 0)[:2]
    code, linear = names.index(function.name), bool(function.slopes)
    return code, linear, function.image, function.ulps, len(function.kinks), kinks, parameters
