"""Which entries are whole numbers, and which nodes are worth bounding without padding."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from overtpoly._arrays import Indices, Mask
from overtpoly._graph.function import Function
from overtpoly._graph.graph import Graph
from overtpoly._graph.nodes import Affine, Elementwise, Node, Select, is_jump


def marked(graph: Graph) -> Graph:
    """A new graph with sharp nodes on the way to each closed domain and each jump."""
    arguments = [node.sources for node in graph.restricted if node.function.closed]
    if arguments:
        needed = graph.needs(np.concatenate(arguments))
        graph = replace(
            graph, nodes=tuple(replace(n, sharp=bool(needed[n.block].any())) for n in graph.nodes)
        )
    return _sharp_towards(graph, graph.outputs[:0], whole_entries(graph)) if graph.jumps else graph


def sharpened(graph: Graph, whole_inputs: Mask | None = None) -> Graph:
    """The same tape, sharp on the way to its outputs too, so that a whole number comes out exactly.

    ``whole_inputs`` marks the leading inputs that are always whole. It replaces what was known of them.
    """
    if whole_inputs is not None:
        nodes = (replace(node, whole=False) if isinstance(node, Select) else node for node in graph.nodes)
        graph = replace(graph, nodes=tuple(nodes))
    return _sharp_towards(graph, graph.outputs, whole_entries(graph, whole_inputs))


def whole_entries(graph: Graph, whole_inputs: Mask | None = None) -> Mask:
    """The entries that are whole wherever they are defined, if the marked leading inputs are."""
    whole = np.zeros(graph.size, dtype=bool)
    if whole_inputs is not None:
        whole[: len(whole_inputs)] = whole_inputs
    for node in graph.nodes:
        if isinstance(node, Affine):
            if node.ratios is not None:
                integers = (node.ratios == np.floor(node.ratios)).all(axis=1) & (node.ratios[:, -1] == 1)
                whole[node.block] = integers & ~node.ratios[:, :-2][:, ~whole[node.sources]].any(axis=1)
        elif isinstance(node, Select):
            whole[node.block] = whole[node.options].all(axis=0)
        elif is_jump(node):
            whole[node.block] = True
        elif not isinstance(node, Elementwise) or _keeps_whole(node.function):
            whole[node.block] = whole[node.sources].reshape(-1, node.size).all(axis=0)
    return whole


def zero_entries(graph: Graph) -> Mask:
    """The entries that are the exact constant zero."""
    zero = np.zeros(graph.size, dtype=bool)
    for node in graph.nodes:
        if isinstance(node, Affine) and node.ratios is not None:
            zero[node.block] = ~node.ratios[:, :-1].any(axis=1)
    return zero


def _keeps_whole(function: Function) -> bool:
    if function.name == "clip":
        return all(math.isinf(end) or end % 1 == 0 for end in function.parameters)
    if function.name == "power":
        return bool(function.parameters[0] > 0 and function.parameters[0] % 1 == 0)
    return function.name in ("relu", "abs")


def _sharp_towards(graph: Graph, entries: Indices, whole: Mask) -> Graph:
    """Mark the nodes that lead to these entries or to a jump, back to the maps that are not known exactly."""
    wanted = np.zeros(graph.size, dtype=bool)
    wanted[entries] = True
    nodes: list[Node] = []
    for node in reversed(graph.nodes):
        rows = wanted[node.block]
        if isinstance(node, Select):
            wanted[node.options[:, rows]] = wanted[node.index] = True
            node = replace(node, whole=node.whole or bool(whole[node.index]))
        elif is_jump(node):
            wanted[node.sources] = True
        elif rows.any() and not (isinstance(node, Affine) and node.ratios is None):
            if isinstance(node, Affine):
                wanted[node.sources[node.weight[rows].any(axis=0)]] = True
            else:
                wanted[node.arguments(rows)] = True
            node = node if node.sharp else replace(node, sharp=True)
        nodes.append(node)
    return replace(graph, nodes=tuple(reversed(nodes)))
