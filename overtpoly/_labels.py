"""Finding a signal by its name or its index."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral

from overtpoly._errors import InputTypeError, LabelError


def position(key: object, labels: Sequence[str], what: str = "state") -> int:
    """The index in ``labels`` that a name or an index picks out. A negative index counts from the end."""
    if isinstance(key, str):
        if key in labels:
            return labels.index(key)
    elif isinstance(key, bool) or not isinstance(key, Integral):
        raise InputTypeError(f"A {what} is picked by its name or its index, not by {key!r}.")
    elif -len(labels) <= int(key) < len(labels):
        return int(key) % len(labels)
    raise LabelError(f"There is no {what} {key!r}. The {len(labels)} to choose from: {', '.join(labels)}.")
