"""Bringing the record of a file up to the present format."""

from __future__ import annotations

from typing import Any


def migrated(record: dict[str, Any]) -> dict[str, Any]:
    """The record as this version would have written it."""
    if record["format_version"] == 1 and "verdict" in record:
        return record | {"failure_kind": _failure_kind(record), "invariant": None, "proved_steps": None}
    return record


def _failure_kind(report: dict[str, Any]) -> str | None:
    """Version 1 has the kind only in words. The reason quotes the broken requirement if there are several."""
    if report["counterexample"] is None:
        return None
    if "run misses the goal" in report["reason"]:
        return "eventually"
    quoted = report["reason"].partition("Of '")[2]
    kind = (quoted or report["specification"]).partition(" ")[0]
    return kind if kind in ("always", "never") else None
