"""Results as CSV and JSON text."""

from __future__ import annotations

import csv
import io
import json
import math
from collections.abc import Mapping, Sequence
from itertools import zip_longest
from typing import Any, TypeAlias

import numpy as np

from overtpoly._files import PathLike, atomic_write

Column: TypeAlias = tuple[str, Any]

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def csv_text(columns: Sequence[Column], path: PathLike | None) -> str:
    """A table of named columns, also written to ``path`` if there is one. Short columns end in blanks."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    # A spreadsheet would run a heading that starts like a formula, unless an apostrophe marks it as text.
    writer.writerow(
        f"'{name}" if name.lstrip(" ").startswith(_FORMULA_STARTS) else name for name, _ in columns
    )
    writer.writerows(zip_longest(*(np.asarray(values).tolist() for _, values in columns)))
    return _written(text.getvalue(), path)


def json_text(record: Mapping[str, Any], path: PathLike | None) -> str:
    """Strict JSON, also written to ``path`` if there is one. A number that is not finite becomes null."""
    return _written(json.dumps(_plain(record), allow_nan=False) + "\n", path)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, str | int | None) else str(value)


def _written(text: str, path: PathLike | None) -> str:
    if path is not None:
        with atomic_write(path) as file:
            file.write(text.encode())
    return text
