"""Reading Python's stack during a trace: whose code is asking about an expression, and how."""

from __future__ import annotations

import dis
import sys
from bisect import bisect_right
from collections.abc import Callable, Iterator, Mapping, Set
from contextlib import contextmanager
from functools import lru_cache
from numbers import Number
from types import CodeType, FrameType
from typing import Any

import numpy as np
import sympy as sp

_TRUSTED = frozenset({"sympy", "mpmath", "overtpoly"})
_PASSIVE = frozenset({"numpy", "scipy", *sys.stdlib_module_names})  # they act for whoever called them
_CALLER = "overtpoly._graph.tracing"

# Code that names one of these looks at the form of an expression, which a number does not have.
_STRUCTURAL = frozenset(
    {"subs", "xreplace", "replace", "msubs", "evalf", "lambdify", "Lambda", "Subs", "match", "find"}
    | {"diff", "jacobian", "hessian", "Derivative", "idiff", "integrate", "Integral", "series", "limit"}
    | {"free_symbols", "atoms", "has", "args", "coeff", "collect", "Poly", "poly", "degree"}
    | {"as_coefficients_dict", "as_independent", "as_numer_denom", "as_poly", "fraction", "numer", "denom"}
    | {"solve", "linsolve", "solveset", "linear_eq_to_matrix", "sympify", "parse_expr", "nsimplify"}
)
# Those of them that hardly anyone would choose for a parameter of their own.
_SYMBOLIC = frozenset({"subs", "xreplace", "diff", "jacobian", "hessian", "free_symbols", "atoms", "solve"})
_LOOKUPS = frozenset({"get", "pop", "setdefault", "__contains__", "__getitem__"})
_UNKNOWN = object()


def is_users(frame: FrameType | None) -> bool:
    """Whether the frame runs the user's code, or NumPy's or Python's on the user's behalf."""
    while frame is not None:
        module = str(frame.f_globals.get("__name__"))
        package = module.partition(".")[0]
        if package not in _PASSIVE:
            return package not in _TRUSTED or module == _CALLER
        frame = frame.f_back
    return True


def treats_as_symbols(call: Callable[[], object]) -> bool:
    """Whether, during the call, the user's code has SymPy look at the form of an expression."""
    named: set[str] = set()
    entered = {"diff"}  # a number may have no such method to enter

    def see(frame: FrameType) -> None:
        package = str(frame.f_globals.get("__name__")).partition(".")[0]
        if package == "sympy":
            entered.update(frame.f_code.co_qualname.split("."))
        elif package not in _PASSIVE and package not in _TRUSTED:
            named.update(frame.f_code.co_names)

    with watching_calls(see):
        call()
    return bool(named & entered & _STRUCTURAL)


def is_number(value: Any) -> bool:
    """Whether it is a number or a truth value, of Python, NumPy or SymPy."""
    if isinstance(value, sp.Basic):
        return bool(value.is_number) or value is sp.true or value is sp.false
    return isinstance(value, Number | np.bool_)


def compares_values(frame: FrameType) -> bool:
    """Whether the frame is at an ``==``, a ``!=`` or an ``in (a, b)`` that is meant to compare values.

    Finding a symbol's place in a list or a cache compares too, and is right as it is.
    """
    if _in_structural_code(frame):
        return False
    instructions, here = _current(frame)
    name, before = instructions[here].opname, instructions[here - 1].opname
    return name == "COMPARE_OP" or (name == "CONTAINS_OP" and before.startswith("BUILD_"))


def looks_among_numbers(frame: FrameType) -> bool:
    """Whether the frame is looking something up in a dictionary or a set whose keys may be numbers.

    Such a look-up asks an expression for its hash and nothing else, as building a dictionary does. Only the
    instruction tells the two apart. A table that is computed on the spot cannot be inspected, and is suspect.
    """
    instructions, here = _current(frame)
    name = instructions[here].opname
    if name == "CONTAINS_OP":
        table, suspect = _loaded(frame, instructions, here - 1), True
    elif name in ("BINARY_SUBSCR", "BINARY_OP"):
        # A miss raises KeyError, which is an error already unless it is caught.
        table = _loaded(frame, instructions, _first_operand(instructions, here))
        suspect = bool(frame.f_code.co_exceptiontable)
    elif "CALL" in name:
        callee = _first_operand(instructions, here)
        method = _loaded(frame, instructions, callee)
        if instructions[callee].opname in ("LOAD_ATTR", "LOAD_METHOD"):
            if instructions[callee].argval not in _LOOKUPS:
                return False
            table, suspect = _loaded(frame, instructions, callee - 1), True
        else:
            table, suspect = getattr(method, "__self__", None), False
    else:
        return False
    if table is _UNKNOWN:
        return suspect and not _in_structural_code(frame)
    if not isinstance(table, Mapping | Set):
        return False
    # A table that holds expressions as well is a cache, which has been called on numbers too.
    parts = [part for key in table for part in (key if isinstance(key, tuple) else [key])]
    return any(map(is_number, parts)) and all(is_number(p) or not isinstance(p, sp.Basic) for p in parts)


@contextmanager
def watching_calls(see: Callable[[FrameType], None]) -> Iterator[None]:
    """Show ``see`` each Python frame that this thread enters meanwhile."""
    previous = sys.gettrace()
    sys.settrace(lambda frame, event, argument: see(frame))
    try:
        yield
    finally:
        sys.settrace(previous)


def _in_structural_code(frame: FrameType) -> bool:
    while _SYMBOLIC.isdisjoint(frame.f_code.co_names):
        if not (frame.f_back and frame.f_code.co_name.endswith(("comp>", "<genexpr>"))):
            return False
        frame = frame.f_back  # a comprehension belongs to the code around it
    return True


@lru_cache(maxsize=64)
def _instructions(code: CodeType) -> list[dis.Instruction]:
    return [step for step in dis.get_instructions(code) if step.opname not in ("EXTENDED_ARG", "PUSH_NULL")]


def _current(frame: FrameType) -> tuple[list[dis.Instruction], int]:
    instructions = _instructions(frame.f_code)
    return instructions, bisect_right(instructions, frame.f_lasti, key=lambda step: step.offset) - 1


def _first_operand(instructions: list[dis.Instruction], here: int) -> int:
    """The last instruction of ``a`` in ``a[b]`` or ``a(b)``: the operand stands lowest on the stack."""
    whole = instructions[here].positions
    for index in reversed(range(here)):
        part = instructions[index].positions
        if (
            whole
            and part
            and part != whole
            and (part.lineno, part.col_offset) == (whole.lineno, whole.col_offset)
        ):
            return index
    return here


def _loaded(frame: FrameType, instructions: list[dis.Instruction], index: int) -> Any:
    """The value that an instruction has loaded, if that is a constant, a variable or an attribute of one."""
    name, argument = instructions[index].opname, instructions[index].argval
    if name == "LOAD_CONST":
        return argument
    if name in ("LOAD_ATTR", "LOAD_METHOD"):
        owner = _loaded(frame, instructions, index - 1)
        return _UNKNOWN if owner is _UNKNOWN else getattr(owner, argument, _UNKNOWN)
    if name == "LOAD_GLOBAL":
        return frame.f_globals.get(argument, _UNKNOWN)
    if name.startswith(("LOAD_FAST", "LOAD_DEREF")):
        return frame.f_locals.get(argument[-1] if isinstance(argument, tuple) else argument, _UNKNOWN)
    return _UNKNOWN
