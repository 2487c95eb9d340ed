"""Which definition of an operator a node refers to."""

from __future__ import annotations

from collections.abc import Iterable

from onnx import FunctionProto, NodeProto, OperatorSetIdProto, defs

from overtpoly._errors import UnsupportedError

_NEWEST = {"": 29, "ai.onnx.ml": 5}
"""The last opsets that the operators' code follows. Before raising one, read what ONNX changed in it."""


def domain_of(item: NodeProto | FunctionProto | OperatorSetIdProto) -> str:
    """The standard domain has two spellings. This gives the empty one."""
    return "" if item.domain == "ai.onnx" else item.domain


def versions(imports: Iterable[OperatorSetIdProto]) -> dict[str, int]:
    """The opset of each domain. Of several, the highest counts."""
    return {domain_of(entry): entry.version for entry in sorted(imports, key=lambda entry: entry.version)}


def revision(node: NodeProto, opset: int) -> int | None:
    """The last opset, up to ``opset``, that changed the node's operator; if the installed ONNX can tell."""
    domain = domain_of(node)
    known = defs.onnx_ml_opset_version() if domain else defs.onnx_opset_version()
    if domain not in _NEWEST or not 0 < opset <= known:
        return None
    try:
        return defs.get_schema(node.op_type, opset, domain).since_version
    except (defs.SchemaError, TypeError):  # a damaged name is bytes
        return None


def require_known(node: NodeProto, opset: int) -> None:
    """Refuse an operator that may have been redefined, since that need not show in its attributes."""
    newest = _NEWEST[domain_of(node)]
    if opset > newest and (revision(node, opset) or opset) > newest:
        raise UnsupportedError(
            f"Its meaning in opset {opset} is not known. Export with opset {newest} or lower."
        )
