"""Prove that a neural-network controller keeps a nonlinear plant safe, or find the run where it does not."""

from __future__ import annotations

from importlib import import_module
from typing import Any

from overtpoly._errors import OvertPolyError
from overtpoly._version import __version__

# Names load on first use, so that importing the package and asking the command for help need no SymPy.
_HOMES = {
    "Adaptive": "_reachability.adaptive",
    "Always": "_regions.specifications",
    "BoundingSet": "_enclosures.bounding_set",
    "Box": "_regions.box",
    "ClosedLoop": "_loop.closed_loop",
    "Concrete": "_reachability.windowed",
    "Controller": "_controller.controller",
    "DependencyGraph": "_milp.dependencies",
    "Encoder": "_milp.encoder",
    "Eventually": "_regions.specifications",
    "Grid": "_enclosures.grid",
    "HybridSymbolic": "_reachability.windowed",
    "Inequality": "_regions.inequality",
    "Job": "_job",
    "NeuralFeedbackSystem": "_system.system",
    "Never": "_regions.specifications",
    "Polygon": "_regions.polygon",
    "Polytope": "_regions.polytope",
    "Reachability": "_reachability.strategy",
    "Report": "_results.report",
    "ScipEncoder": "_milp.scip.encoder",
    "Solution": "_milp.problem",
    "Symbolic": "_reachability.windowed",
    "Trajectory": "_results.trajectory",
    "Tube": "_results.tube",
    "Verdict": "_results.report",
    "load": "_results.loading",
}
__all__ = ["OvertPolyError", "__version__", "systems"]
__all__ += list(_HOMES)


def __getattr__(name: str) -> Any:
    if name == "systems":
        return import_module("overtpoly.systems")
    if name not in _HOMES:
        raise AttributeError(f"module 'overtpoly' has no attribute '{name}'")
    globals()[name] = getattr(import_module(f"overtpoly.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted(__all__)
