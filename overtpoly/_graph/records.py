"""A graph's fingerprint, and a graph as JSON values."""

from __future__ import annotations

import hashlib
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from overtpoly._graph import table
from overtpoly._graph.builder import Builder
from overtpoly._graph.function import Function
from overtpoly._graph.graph import Graph
from overtpoly._graph.nodes import Affine, ArgMax, Elementwise, Node, Select
from overtpoly._graph.staircase import FLOOR, above


def fingerprint(graph: Graph) -> str:
    """A SHA-256 hash, in hexadecimal, of the nodes and their weights."""
    parts: list[tuple[str, ArrayLike]] = [("inputs", graph.ninputs), ("outputs", graph.outputs)]
    for node in graph.nodes:
        parts.append((type(node).__name__, node.sources))
        if isinstance(node, Affine):
            parts += [("weight", node.weight), ("bias", node.bias)]
        elif isinstance(node, Elementwise):
            parts.append((node.function.name, node.function.parameters))
        elif isinstance(node, Select):
            parts.append(("count", node.count))
    digest = hashlib.sha256()
    for name, values in parts:
        numbers = np.asarray(values, dtype=float) + 0.0  # -0.0 is 0.0
        digest.update(f"{name}{numbers.shape}".encode() + numbers.astype("<f8").tobytes())
    return digest.hexdigest()


def graph_record(graph: Graph) -> dict[str, Any]:
    """The graph in lists, numbers and text."""
    nodes = [[type(node).__name__, node.sources.tolist(), *_details(node)] for node in graph.nodes]
    return {"inputs": graph.ninputs, "nodes": nodes, "outputs": graph.outputs.tolist()}


def graph_from(record: dict[str, Any], ninputs: int) -> Graph:
    """The inverse of :func:`graph_record`. A damaged record raises ValueError, LookupError or TypeError."""
    if record["inputs"] != ninputs:
        raise ValueError(f"a network of {record['inputs']} inputs is given {ninputs}")
    builder = Builder(ninputs)
    for kind, listed, *details in record["nodes"]:
        sources = np.arange(builder.size)[np.array(listed, dtype=np.intp)]
        match kind, details:
            case "Affine", [weight, bias, ratios]:
                shape = len(bias), len(sources)
                exact = None if ratios is None else np.array(ratios, float).reshape(shape[0], shape[1] + 2)
                builder.exact_affine(sources, np.array(weight, float).reshape(shape), np.array(bias), exact)
            case "Elementwise", [name, parameters]:
                builder.apply(_function(name, parameters), sources)
            case "Product", []:
                builder.multiply(*sources.reshape(2, -1))
            case "ArgMax", []:
                builder.copy(ArgMax(0, sources), np.ones(1, dtype=bool), np.arange(builder.size))
            case "Select", [int(count)]:
                builder.select(sources[0], sources[1:].reshape(count, -1))
            case _:
                raise ValueError(f"there is no node called {kind!r:.40}")
    return builder.finish(np.arange(builder.size)[np.array(record["outputs"], dtype=np.intp)])


def _details(node: Node) -> list[Any]:
    if isinstance(node, Affine):
        ratios = None if node.ratios is None else np.where(np.isnan(node.ratios), None, node.ratios).tolist()  # type: ignore[call-overload]
        return [node.weight.tolist(), node.bias.tolist(), ratios]
    if isinstance(node, Elementwise):
        # Text, because JSON has neither infinities nor fractions.
        exact = node.function.name == "power"
        return [node.function.name, [str(p if exact else float(p)) for p in node.function.parameters]]
    return [node.count] if isinstance(node, Select) else []


def _function(name: str, parameters: list[str]) -> Function:
    if name == "floor":
        return FLOOR
    if name == "above":
        return above(float(parameters[0]), bool(float(parameters[1])))
    if name == "power":
        return table.power(Fraction(*map(int, parameters[0].split("/"))))
    return table.lookup(name, [float(parameter) for parameter in parameters])
