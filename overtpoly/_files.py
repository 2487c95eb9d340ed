"""Reading and writing files, with errors that say which file and why."""

from __future__ import annotations

import os
import secrets
import shutil
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, TypeAlias

from overtpoly._errors import FileError, InputError, InputTypeError, MissingFileError, OvertPolyError

PathLike: TypeAlias = str | os.PathLike[str]


def as_path(path: PathLike) -> Path:
    """``path`` as a ``Path``, with ``~`` expanded."""
    if not isinstance(path, str | os.PathLike):
        raise InputTypeError(f"path must be a string or a Path, not {type(path).__name__}.")
    if "\0" in os.fsdecode(path):
        raise InputError(f"The path {path!r} holds a null character.")
    return Path(os.path.expanduser(os.fsdecode(path)))


def read_bytes(path: PathLike, what: str, *, limit: int) -> bytes:
    """The contents of a file of at most ``limit`` bytes. ``what`` names it in errors, as in "ONNX file"."""
    path = as_path(path)
    try:
        status = path.stat()
        if stat.S_ISREG(status.st_mode) and status.st_size <= limit:
            return path.read_bytes()
    except FileNotFoundError:
        where = "" if path.is_absolute() else f" The working directory is {Path.cwd()}."
        raise MissingFileError(f"The {what} {path} does not exist.{where}") from None
    except OSError as error:
        raise FileError(f"Cannot read the {what} {path}: {error.strerror}.") from error
    if not stat.S_ISREG(status.st_mode):
        kind = "a folder" if stat.S_ISDIR(status.st_mode) else "not a regular file"
        raise FileError(f"Cannot read the {what} {path}: it is {kind}.")
    raise InputError(f"The {what} {path} has {status.st_size:,} bytes, past the limit of {limit:,}.")


@contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """A binary file that takes the place of ``path`` only if the block ends without an error."""
    path = as_path(path)
    target = Path(os.path.realpath(path))  # writes through a link, as open() does
    draft = target.parent / f".{target.name[:40]}.{secrets.token_hex(4)}.tmp"
    try:
        if path.exists() and not path.is_file():  # a device or a pipe must not be replaced
            with path.open("wb") as file:
                yield file
            return
        with draft.open("xb") as file:
            yield file
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OvertPolyError:
        raise
    except OSError as error:
        if isinstance(error, FileNotFoundError) and not target.parent.exists():
            raise MissingFileError(
                f"Cannot write {path}: the folder {target.parent} does not exist."
            ) from None
        raise FileError(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        with suppress(OSError):
            draft.unlink()
