"""Refusing to let Python decide a branch by a state or an input.

To Python, a SymPy expression is true and differs from every number, so an ``if`` on one would silently take
one side for all states. While any thread traces, the methods that give those answers are wrapped. A wrapper
objects only in a thread that is tracing, when the user's code asks about something that depends on the traced
symbols. In every other case it gives SymPy's own answer.
"""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from types import FrameType
from typing import Any

import sympy as sp
from sympy.core import sorting
from sympy.core.relational import Relational
from sympy.logic.boolalg import Boolean, BooleanFalse, BooleanTrue
from sympy.matrices.repmatrix import RepMatrix

from overtpoly._errors import InputTypeError
from overtpoly._graph.expressions import shortened
from overtpoly._graph.frames import compares_values, is_number, is_users, looks_among_numbers
from overtpoly._graph.piecewise import Mod, Piecewise

CHOICE_ADVICE = (
    "Write a choice as sympy.Piecewise((a, sympy.Eq(u[0], 1)), (b, True)) or op.select(u[0], options)"
)
_TRUTH_ADVICE = (
    "In place of `if`, numpy.where, min(), max(), numpy.clip and numpy.sign, write "
    "sympy.Piecewise((a, x[0] > 0), (b, True)), sympy.Min, Max or Abs, and sympy.sign. In place of "
    "numpy.argmax, write op.argmax. In place of `and`, `or`, `not`, any(), all(), a chained comparison and "
    "one of arrays, bracket each comparison and join them with & | ~, as in (0 <= x[0]) & (x[0] <= 1)"
)
_SIGNS = ("positive", "negative", "nonpositive", "nonnegative", "nonzero")
_FACTS = ("zero", "integer", "noninteger", "even", "odd", *_SIGNS, *(f"extended_{sign}" for sign in _SIGNS))
_ABSENT = object()


class Objection(BaseException):
    """Ends a trace. ``except Exception`` must not catch it, or a cache could keep the wrong branch."""


@dataclass
class Watch:
    """One call of a user's function."""

    where: str
    names: frozenset[str]
    objection: InputTypeError | None = None  # kept, since a bare `except` catches everything


class _Thread(threading.local):
    watch: Watch | None = None


_thread = _Thread()
_lock = threading.Lock()
_holders = 0


@contextmanager
def guarded() -> Iterator[None]:
    """Keep the wrappers in place. Putting them there takes longer than most traces, so several can share."""
    global _holders
    with _lock:
        _holders += 1
    try:
        with _lock:
            for owner, name, _, wrapper in _wrappers():
                if vars(owner).get(name) is not wrapper:
                    setattr(owner, name, wrapper)
        yield
    finally:
        with _lock:
            _holders -= 1
            for owner, name, original, wrapper in () if _holders else _wrappers():
                if vars(owner).get(name) is wrapper:
                    delattr(owner, name) if original is _ABSENT else setattr(owner, name, original)


@contextmanager
def watched(where: str, symbols: Iterable[sp.Symbol]) -> Iterator[Watch]:
    """Object, in this thread, to any branch on ``symbols``."""
    outer, watch = _thread.watch, Watch(where, frozenset(symbol.name for symbol in symbols))
    with guarded():
        try:
            _thread.watch = watch
            yield watch
        finally:
            _thread.watch = outer


def _varies(value: Any) -> bool:
    """Whether it depends on a traced symbol. Shared subexpressions are visited once."""
    names = _thread.watch.names if _thread.watch else ()
    pending, seen = list(value) if isinstance(value, RepMatrix) else [value], {}
    while pending:
        node = pending.pop()
        if isinstance(node, sp.Symbol) and node.name in names:
            return True
        if isinstance(node, sp.Basic) and id(node) not in seen:
            seen[id(node)] = node
            pending += node.args
    return False


def _asked_by_user() -> FrameType | None:
    """The frame that called the wrapper, if it is the user's and is being traced."""
    if _thread.watch is None:
        return None
    frame = sys._getframe(1).f_back
    while frame and frame.f_code.co_name == "__ne__":  # SymPy's != asks its ==
        frame = frame.f_back
    return frame if frame and is_users(frame) else None


def _object(frame: FrameType, deed: str, advice: str) -> None:
    watch = _thread.watch
    assert watch is not None
    while frame.f_back and str(frame.f_globals.get("__name__")).startswith("numpy."):
        frame = frame.f_back
    watch.objection = watch.objection or InputTypeError(
        f"{watch.where} {deed} ({frame.f_code.co_filename}, line {frame.f_lineno}). It is traced on symbols, "
        f"so Python cannot decide that: the answer differs from state to state. {advice}."
    )
    raise Objection


def _text(value: Any) -> str:
    if isinstance(value, RepMatrix):
        return "a matrix"
    return shortened(value) if isinstance(value, sp.Basic) else f"{value!r:.60}"


def _truth(original: Any) -> Callable[[Any], bool]:
    def truth(self: Any) -> bool:
        if hasattr(type(self), "__len__"):  # a matrix is true unless it is empty
            return len(self) > 0
        if (frame := _asked_by_user()) and _varies(self):
            _object(frame, f"asks whether {_text(self)} is true", _TRUTH_ADVICE)
        return True if original is _ABSENT else original(self)

    return truth


def _comparison(original: Any) -> Callable[[Any, Any], Any]:
    """For ``==``, and through it ``!=``. Expressions of one form are equal at every state."""

    def compare(self: Any, other: Any) -> Any:
        answer = original(self, other)
        if answer is not True and (frame := _asked_by_user()):
            if isinstance(self, RepMatrix) or is_number(self) or is_number(other):
                meant = is_number(other) or isinstance(other, sp.Basic | RepMatrix)
            else:
                meant = isinstance(other, sp.Basic) and compares_values(frame)
            if meant and (_varies(self) or _varies(other)):
                _object(
                    frame,
                    f"compares {_text(self)} with {_text(other)} by ==, != or `in`",
                    f"Write sympy.Eq and sympy.Ne to compare values, and `is` to tell symbols apart. "
                    f"{CHOICE_ADVICE}",
                )
        return answer

    return compare


def _hash(original: Any) -> Callable[[Any], int]:
    def hashed(self: Any) -> int:
        if (frame := _asked_by_user()) and _varies(self) and looks_among_numbers(frame):
            _object(frame, f"looks {_text(self)} up in a dictionary or a set", CHOICE_ADVICE)
        return int(original(self))

    return hashed


def _equals(original: Any) -> Callable[..., Any]:
    def equals(self: Any, other: Any, *arguments: Any, **options: Any) -> Any:
        answer = original(self, other, *arguments, **options)
        if answer is not True and (frame := _asked_by_user()) and (_varies(self) or _varies(other)):
            _object(frame, f"asks whether {_text(self)} equals {_text(other)}", CHOICE_ADVICE)
        return answer

    return equals


def _fact(name: str, original: Any) -> property:
    """For ``is_positive`` and the like, which give None, and so read as false, where it depends."""

    def fact(self: Any) -> Any:
        answer = original.fget(self)
        if answer is None and (frame := _asked_by_user()) and _varies(self):
            _object(frame, f"reads {name} of {_text(self)}", _TRUTH_ADVICE)
        return answer

    return property(fact)


def _as_written(original: Any, owner: Any, substitute: Any) -> Any:
    """For the constructors that have a substitute. SymPy's own algorithms keep their ``Piecewise``."""
    usual = super(owner, owner).__new__ if original is _ABSENT else original

    def new(cls: Any, *arguments: Any, **options: Any) -> Any:
        if cls is owner and (_thread.watch if owner is sp.Mod else _asked_by_user()):
            return substitute(*arguments, **options)
        return usual(cls, *arguments, **options)

    return staticmethod(new)


def _scaling(original: Any, name: str) -> Callable[[Any, Any], Any]:
    """SymPy's answer, sooner: in ``A @ x`` a large matrix is nearly all zeros, each as slow as any term."""
    usual = getattr(sp.Expr, name) if original is _ABSENT else original

    def product(self: Any, other: Any) -> Any:
        if type(other) in (float, int) and not other and _thread.watch and self.name in _thread.watch.names:
            return sp.S.Zero
        return usual(self, other)

    return product


def _sum(original: Any) -> Callable[[Any, Any], Any]:
    """Likewise."""
    zero = sp.S.Zero

    def total(self: Any, other: Any) -> Any:
        return self if other is zero and _thread.watch else original(self, other)

    return total


@cache
def _wrappers() -> list[tuple[type, str, Any, Any]]:
    """Each class, the name of its attribute, what SymPy has there, and what replaces it."""
    found: list[tuple[type, str, Any, Any]] = []

    def wrap(owner: Any, name: str, make: Callable[[Any], Any]) -> None:
        original = vars(owner).get(name, _ABSENT)
        found.append((owner, name, original, make(original)))

    numbers = [sp.Number, sp.Float, sp.Rational, sp.Integer, sp.NumberSymbol, type(sp.oo), type(-sp.oo)]
    for owner in (sp.Basic, *numbers, BooleanTrue, BooleanFalse, RepMatrix):
        if "__eq__" in vars(owner):
            wrap(owner, "__eq__", _comparison)
    for owner in (sp.Expr, Boolean, Relational):
        wrap(owner, "__bool__", _truth)
    wrap(sp.Basic, "__hash__", _hash)
    wrap(sp.Expr, "equals", _equals)
    for name in ("__mul__", "__rmul__"):
        wrap(sp.Symbol, name, partial(_scaling, name=name))
    for owner in (sp.Expr, sp.Integer):
        wrap(owner, "__add__", _sum)
    if hasattr(sorting, "_node_count"):  # And and Or sort by it, and it visits a shared part along every path
        wrap(sorting, "_node_count", lru_cache(maxsize=4096, typed=True))
    for owner, substitute in ((sp.Piecewise, Piecewise), (sp.Mod, Mod)):
        wrap(owner, "__new__", partial(_as_written, owner=owner, substitute=substitute))
    for name in (f"is_{fact}" for fact in _FACTS):
        for owner in (sp.Basic, sp.Expr):
            if isinstance(vars(owner).get(name), property):
                wrap(owner, name, partial(_fact, name))
    return found
