"""Exit statuses, and errors as one message in place of a traceback."""

from __future__ import annotations

import os
import traceback

from overtpoly._errors import OvertPolyError

STATUS = {"verified": 0, "falsified": 1, "unknown": 3}
BAD_INPUT = 2
INTERRUPTED = 130


def split_target(target: str) -> tuple[str, str]:
    """The file and the name of ``file.py[:Name]``. A path may hold colons of its own."""
    file, _, name = target.rpartition(":")
    return (file, name) if file.lower().endswith(".py") else (target, "")


def explain(error: BaseException, target: str) -> str:
    """What went wrong, and at which line if the user's file had a part in it."""
    file = split_target(target)[0]
    line = _line_in(os.path.abspath(os.path.expanduser(file)), error)
    if isinstance(error, OvertPolyError):
        message = str(error)
        if line is None:  # the file was named by --controller
            message = message.replace("as output=, or a list of them", "as --output")
    elif isinstance(error, SystemExit):
        message = 'the file ends the program. Put its script part under `if __name__ == "__main__":`.'
    elif isinstance(error, MemoryError):
        message = "out of memory. Try a shorter --horizon, a larger --tolerance or fewer --jobs."
    elif line is not None:
        located = isinstance(error, SyntaxError) and error.lineno == line
        message = f"{type(error).__name__}: {error.args[0] if located else error}"
    else:
        message = f"unexpected {type(error).__name__}: {error}. Run again with --debug to see where."
    return message if line is None else f"{file}, line {line}: {message}"


def _line_in(path: str, error: BaseException) -> int | None:
    """The innermost line of ``path`` that the error, or what caused it, passed through."""
    if error.__cause__ is not None and (line := _line_in(path, error.__cause__)) is not None:
        return line
    if isinstance(error, SyntaxError) and error.filename == path:
        return error.lineno
    frames = traceback.walk_tb(error.__traceback__)
    lines = [number for frame, number in frames if frame.f_code.co_filename == path]
    return lines[-1] if lines else None
