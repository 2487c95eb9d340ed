"""The errors raised on purpose. Each says what is wrong, where, and how to fix it."""

from __future__ import annotations

import sys
import warnings
from types import FrameType
from typing import Any


class OvertPolyError(Exception):
    """Base of every error that overtpoly raises on purpose. Each also extends the fitting built-in."""


class InputError(OvertPolyError, ValueError):
    """A value, a size or the contents of a file is wrong, or past a stated limit."""


class InputTypeError(OvertPolyError, TypeError):
    """An argument is the wrong kind of object."""


class UnsupportedError(InputError, NotImplementedError):
    """A function, an operator or a combination of options that overtpoly cannot analyse."""


class DomainError(InputError, ArithmeticError):
    """A function may be used where it has no finite value, as with a divisor that may be zero."""

    partial: Any = None
    """The :class:`Tube` proved before the trouble, infinite after it, if the analysis got that far."""

    @classmethod
    def of(cls, fault: str, partial: Any = None) -> DomainError:
        """The error for a sentence that names a function and the range of its argument."""
        advice = (
            "Give select an option for each action, and a controller that gives an index, as op.argmax does"
            if "needs an index" in fault
            else "Shrink the initial set or the horizon, or guard the argument with Min or Max"
        )
        error = cls(f"{fault}. {advice}.")
        error.partial = partial
        return error


class FileError(OvertPolyError, OSError):
    """A file cannot be read or written."""


class MissingFileError(FileError, FileNotFoundError):
    """A file does not exist."""


class LabelError(OvertPolyError, KeyError, IndexError):
    """A name or an index picks out nothing."""

    def __str__(self) -> str:
        return Exception.__str__(self)  # KeyError would put the message in quotes


class MissingExtraError(OvertPolyError, ImportError):
    """An optional package is needed and is not installed."""


def warn(message: str) -> None:
    """A ``UserWarning`` that points at the nearest line of the user's own code."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame and str(frame.f_globals.get("__name__")).startswith("overtpoly."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
