"""What the systems share. Their controllers are package data, which the scripts in ``models/`` train."""

from __future__ import annotations

from functools import cache
from importlib.resources import as_file, files

import sympy as sp

from overtpoly._controller.controller import Controller


@cache  # a system asks for its default at every operation
def shipped_controller(name: str) -> Controller:
    """The network in ``controllers/NAME.onnx``."""
    with as_file(files("overtpoly.systems") / "controllers" / f"{name}.onnx") as path:
        return Controller.from_onnx(path)


def clip(value: sp.Expr, low: float, high: float) -> sp.Expr:
    """``value``, kept between two limits."""
    return sp.Max(low, sp.Min(high, value))
