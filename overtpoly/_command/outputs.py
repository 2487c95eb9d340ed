"""Printing a result and writing its files."""

from __future__ import annotations

import os
import sys
from argparse import Namespace
from collections.abc import Callable, Sequence
from typing import Any

from overtpoly._command.arguments import STANDARD_OUTPUT
from overtpoly._errors import FileError, InputError, MissingFileError
from overtpoly._files import as_path, atomic_write
from overtpoly._labels import position
from overtpoly._results.partition import Partition
from overtpoly._results.report import Report
from overtpoly._results.tube import Tube

_PICTURE_FORMATS = ("png", "pdf", "svg", "eps", "jpg", "jpeg", "tif", "tiff", "webp")


def check_paths(options: Namespace, sources: Sequence[str]) -> None:
    """Refuse a file that could not be written, or that would replace a source or another result."""
    taken = {os.path.realpath(as_path(source)) for source in sources}
    for option in ("save", "json", "csv", "plot"):
        name = getattr(options, option)
        if name is None or (name == STANDARD_OUTPUT and option in ("json", "csv")):
            continue
        path, where = as_path(name), f"Cannot write --{option} {name}"
        if path.is_dir() or name.endswith(os.sep):
            raise FileError(f"{where}: it is a folder. Give the name of a file.")
        if not path.parent.is_dir():
            raise MissingFileError(f"{where}: the folder {path.parent} does not exist.")
        if not os.access(path if path.exists() and not path.is_file() else path.parent, os.W_OK):
            raise FileError(f"{where}: permission denied.")
        if os.path.realpath(path) in taken:
            raise InputError(f"{where}: another argument names the same file.")
        taken.add(os.path.realpath(path))
    if options.plot is not None and _format(options.plot) not in _PICTURE_FORMATS:
        raise InputError(f"--plot {options.plot} must end in one of: .{', .'.join(_PICTURE_FORMATS)}.")


def plot_view(text: str | None, labels: Sequence[str], inputs: Sequence[str]) -> dict[str, Any]:
    """``--plot-states`` as the keywords of ``plot``. It names states, or else only some of ``inputs``."""
    if text is None or text == "all":
        return {"kind": "bands"} if text else {}
    keys = [text] if text in labels else [key.strip() for key in text.split(",")]
    if set(keys) <= set(inputs):
        return {"states": keys}
    rows = (position(int(key) if key.isdecimal() and key not in labels else key, labels) for key in keys)
    return {"states": list(dict.fromkeys(rows))}


def deliver(result: Tube | Report | Partition, options: Namespace, view: dict[str, Any]) -> None:
    """Print the result and write each file. One that fails does not stop the others."""
    exports = {options.json: result.to_json, options.csv: result.to_csv}
    _print(exports[STANDARD_OUTPUT]() if STANDARD_OUTPUT in exports else f"{result}\n")
    writers: list[tuple[str | None, Callable[[str], Any]]] = [
        (options.save, result.save),
        *((path, export) for path, export in exports.items() if path != STANDARD_OUTPUT),
        (options.plot, lambda path: _draw(result, view, path)),
    ]
    failures = []
    for path, write in writers:
        try:
            if path is not None:
                write(path)
        except FileError as error:
            failures.append(str(error))
    if failures:
        raise FileError(" ".join(failures))


def _print(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), end="", flush=True)
    except BrokenPipeError:  # the reader has seen enough; Python would complain again when it exits
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _draw(result: Tube | Report | Partition, view: dict[str, Any], path: str) -> None:
    from matplotlib import pyplot  # slow to import

    pyplot.switch_backend("agg")
    result.plot(**view)
    with atomic_write(path) as file:
        pyplot.savefig(file, format=_format(path), dpi=200)
    pyplot.close()


def _format(path: str) -> str:
    return as_path(path).suffix[1:].lower()
