"""Expanding a model's local functions.

``onnx.inliner`` is not used because it drops the defaults of a function's attributes, without an error.
"""

from __future__ import annotations

from onnx import AttributeProto, FunctionProto, ModelProto, NodeProto

from overtpoly._controller import limits
from overtpoly._controller.onnx.interpreter import OPERATORS, describe, operator_name
from overtpoly._controller.onnx.opsets import domain_of, revision, versions
from overtpoly._errors import InputError, UnsupportedError


def expand_functions(model: ModelProto) -> None:
    """Replace each call of a local function by its body."""
    functions = {(domain_of(each), each.name, each.overload): each for each in model.functions}
    if len(functions) < len(model.functions):
        raise InputError("A local function is defined twice. Export the model again.")
    nodes: list[NodeProto] = []
    pending = [(node, 0) for node in reversed(model.graph.node)]
    count, size = len(pending), 0
    while pending:
        node, depth = pending.pop()
        function = functions.get((domain_of(node), node.op_type, node.overload))
        if function is None:
            nodes.append(node)
            continue
        if depth == len(functions):
            raise UnsupportedError("A local function of the model calls itself.")
        if operator_name(node) in OPERATORS:
            raise UnsupportedError(
                f"{describe(node)}: A local function has this operator's name, and a runtime may use either. "
                "Give the function a domain of its own."
            )
        _share_opsets(model, function)
        scope = f"{function.name}#{count}/"
        count += len(function.node)
        limits.require_within(count, limits.NODES, "nodes")
        for inner in reversed(function.node):
            pending.append((_bound(inner, function, node, scope), depth + 1))
            size += pending[-1][0].ByteSize()
            limits.require_within(size, limits.ONNX_BYTES, "bytes in the expanded functions")
    del model.functions[:], model.graph.node[:]
    model.graph.node.extend(nodes)


def _share_opsets(model: ModelProto, function: FunctionProto) -> None:
    """Make sure that the function's body means the same under the model's opsets as under its own."""
    outer, inner = versions(model.opset_import), versions(function.opset_import)
    for domain in inner.keys() - outer.keys():
        model.opset_import.add(domain=domain, version=inner[domain])
    for node in function.node:
        ours, theirs = outer.get(domain_of(node)), inner.get(domain_of(node))
        if not (ours and theirs and operator_name(node) in OPERATORS):
            continue
        if (revision(node, ours) or ours) != (revision(node, theirs) or theirs):
            raise UnsupportedError(
                f"The local function {function.name!r} has opset {theirs} and the model {ours}, which may "
                f"differ in {node.op_type}. Export the whole model with one opset."
            )


def _bound(inner: NodeProto, function: FunctionProto, call: NodeProto, scope: str) -> NodeProto:
    """A node of the function's body, with the tensors and the attributes of one call."""
    names = {formal: actual for formal, actual in zip(function.output, call.output, strict=False) if actual}
    names |= dict.fromkeys(["", *function.input], "") | dict(zip(function.input, call.input, strict=False))
    given = {attribute.name: attribute for attribute in (*function.attribute_proto, *call.attribute)}
    node = NodeProto(
        op_type=inner.op_type,
        domain=inner.domain,
        overload=inner.overload,
        name=inner.name and f"{scope}{inner.name}",
        input=[names.get(name, f"{scope}{name}") for name in inner.input],
        output=[names.get(name, f"{scope}{name}") for name in inner.output],
    )
    for attribute in inner.attribute:
        value = given.get(attribute.ref_attr_name) if attribute.ref_attr_name else attribute
        # No supported operator has a subgraph, and one would mislead shape inference with its old names.
        if value is not None and value.type != AttributeProto.GRAPH:
            node.attribute.append(value)
            node.attribute[-1].name = attribute.name
    return node
