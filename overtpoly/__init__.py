"""Prove that a neural-network controller keeps a nonlinear plant safe, or find the run where it does not."""

import ast
import pkgutil
from importlib import import_module
from typing import Any

# Names load on first use, so that importing the package and asking the command for help need no SymPy.
_HOMES = {
    alias.name: statement.module
    for statement in ast.parse(pkgutil.get_data(__name__, "__init__.pyi")).body
    for alias in statement.names
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'overtpoly' has no attribute '{name}'")
    home = _HOMES[name]
    globals()[name] = (
        import_module(f"{home}.{name}") if home == __name__ else getattr(import_module(home), name)
    )
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
