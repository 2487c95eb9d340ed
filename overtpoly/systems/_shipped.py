"""The controllers that are package data. The script in ``models/`` trains them."""

from __future__ import annotations

from functools import cache
from importlib.resources import as_file, files

from overtpoly._controller.controller import Controller


@cache  # a system asks for its default at every operation
def shipped_controller(name: str) -> Controller:
    """The network in ``controllers/NAME.onnx``."""
    with as_file(files("overtpoly.systems") / "controllers" / f"{name}.onnx") as path:
        return Controller.from_onnx(path)
