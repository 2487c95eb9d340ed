"""Prove that a neural-network controller keeps a nonlinear plant safe, or find the run where it does not."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from overtpoly._errors import OvertPolyError
from overtpoly._version import __version__

if TYPE_CHECKING:
    from overtpoly import systems
    from overtpoly._controller.controller import Controller
    from overtpoly._enclosures.bounding_set import BoundingSet
    from overtpoly._enclosures.grid import Grid
    from overtpoly._job import Job
    from overtpoly._loop.closed_loop import ClosedLoop
    from overtpoly._milp.dependencies import DependencyGraph
    from overtpoly._milp.encoder import Encoder
    from overtpoly._milp.problem import Solution
    from overtpoly._milp.scip.encoder import ScipEncoder
    from overtpoly._reachability.adaptive import Adaptive
    from overtpoly._reachability.strategy import Reachability
    from overtpoly._reachability.windowed import Concrete, HybridSymbolic, Symbolic
    from overtpoly._regions.box import Box
    from overtpoly._regions.inequality import Inequality
    from overtpoly._regions.polygon import Polygon
    from overtpoly._regions.polytope import Polytope
    from overtpoly._regions.region import Region
    from overtpoly._regions.specifications import Always, Eventually, Never, Specification
    from overtpoly._results.loading import load
    from overtpoly._results.report import Report, Verdict
    from overtpoly._results.statistics import Statistics
    from overtpoly._results.trajectory import Trajectory
    from overtpoly._results.tube import Tube
    from overtpoly._system.system import NeuralFeedbackSystem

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
    "Region": "_regions.region",
    "Report": "_results.report",
    "ScipEncoder": "_milp.scip.encoder",
    "Solution": "_milp.problem",
    "Specification": "_regions.specifications",
    "Statistics": "_results.statistics",
    "Symbolic": "_reachability.windowed",
    "Trajectory": "_results.trajectory",
    "Tube": "_results.tube",
    "Verdict": "_results.report",
    "load": "_results.loading",
}
__all__ = [
    "Adaptive",
    "Always",
    "BoundingSet",
    "Box",
    "ClosedLoop",
    "Concrete",
    "Controller",
    "DependencyGraph",
    "Encoder",
    "Eventually",
    "Grid",
    "HybridSymbolic",
    "Inequality",
    "Job",
    "NeuralFeedbackSystem",
    "Never",
    "OvertPolyError",
    "Polygon",
    "Polytope",
    "Reachability",
    "Region",
    "Report",
    "ScipEncoder",
    "Solution",
    "Specification",
    "Statistics",
    "Symbolic",
    "Trajectory",
    "Tube",
    "Verdict",
    "__version__",
    "load",
    "systems",
]


def __getattr__(name: str) -> Any:
    if name == "systems":
        return import_module("overtpoly.systems")
    if name not in _HOMES:
        raise AttributeError(f"module 'overtpoly' has no attribute '{name}'")
    globals()[name] = getattr(import_module(f"overtpoly.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted(__all__)
