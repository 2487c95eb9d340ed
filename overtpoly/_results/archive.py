"""The saved file: an .npz of plain arrays, of which one, "header", is JSON that holds everything else."""

from __future__ import annotations

import io
import json
import zipfile
from collections.abc import Mapping
from typing import Any

import numpy as np

from overtpoly._errors import InputError
from overtpoly._files import PathLike, atomic_write, read_bytes
from overtpoly._results.export import json_text
from overtpoly._version import __version__

FORMAT_VERSION = 2
MAX_BYTES = 2**31
"""The largest file that is read, packed or unpacked."""

_FORMAT = "overtpoly"


def write_archive(path: PathLike, record: Mapping[str, Any]) -> None:
    """Save nested mappings. An array is stored under its keys joined by dots."""
    arrays: dict[str, Any] = {}
    header = {"format": _FORMAT, "format_version": FORMAT_VERSION, "written_by": __version__}
    header |= _without_arrays(record, "", arrays)
    with atomic_write(path) as file:
        np.savez_compressed(file, header=np.array(json_text(header, None)), **arrays)


def read_archive(path: PathLike) -> dict[str, Any]:
    """The inverse of :func:`write_archive`."""
    content = read_bytes(path, "saved result", limit=MAX_BYTES)
    foreign = f"{path} is not a result saved by overtpoly. load() reads the files that save() writes."
    if not content.startswith(b"PK"):
        raise InputError(foreign if content else f"{path} is empty. Save the result again.")
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as package:
            if sum(entry.file_size for entry in package.infolist()) > MAX_BYTES:
                raise InputError(f"{path} unpacks to more than {MAX_BYTES:,} bytes, the limit.")
        with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
            record = _header(arrays)
            if record is None:
                raise InputError(foreign)
            if record["format_version"] > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format version {record['format_version']}, and overtpoly {__version__} "
                    f"reads up to version {FORMAT_VERSION}. Upgrade to a newer overtpoly."
                )
            for name in set(arrays.files) - {"header"}:
                *keys, last = name.split(".")
                branch = record
                for key in keys:
                    branch = branch[key]
                branch[last] = arrays[name]
    except InputError:
        raise
    except Exception as error:  # zipfile, zlib and NumPy's reader each fail in ways of their own
        raise damaged(path, error) from error
    return record


def damaged(path: PathLike, cause: Exception) -> InputError:
    """The error for a file that cannot be made sense of."""
    return InputError(
        f"{path} is truncated or damaged ({type(cause).__name__}: {cause}). Copy or save the result again."
    )


def _header(arrays: Any) -> dict[str, Any] | None:
    try:
        header = json.loads(str(arrays["header"]))
    except (KeyError, ValueError):
        return None
    return header if isinstance(header, dict) and header.get("format") == _FORMAT else None


def _without_arrays(record: Mapping[str, Any], prefix: str, arrays: dict[str, Any]) -> dict[str, Any]:
    rest = {}
    for key, value in record.items():
        if isinstance(value, np.ndarray):
            arrays[f"{prefix}{key}"] = value
        elif isinstance(value, Mapping):
            rest[key] = _without_arrays(value, f"{prefix}{key}.", arrays)
        else:
            rest[key] = value
    return rest
