"""The encoder that solves with SCIP."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyscipopt
from pyscipopt.scip import Expr, ExprCons, Term

from overtpoly._checks import choice, real_number, whole_number
from overtpoly._errors import InputError, InputTypeError
from overtpoly._loop.closed_loop import FEATURES
from overtpoly._milp.encoder import Encoder
from overtpoly._milp.problem import Problem, Solution
from overtpoly._milp.scip.running import interrupt_all, optimize

_GAIN = 128.0
"""A factor on the objective, which shrinks the effect of SCIP's absolute tolerance on reduced costs."""

_FINISHED = ("optimal", "gaplimit", "duallimit")
_STOPPED = {"totalnodelimit": "its node limit", "timelimit": "its time limit"}


class ScipEncoder(Encoder):
    """An :class:`Encoder` that solves with SCIP. It takes that class's options, and these.

    Parameters
    ----------
    max_nodes
        The most branch-and-bound nodes for one solve, or None. A solve cut short gives a looser bound.
    time_limit
        The most seconds for one solve, or None. With a limit, results may differ from run to run.
    tuned
        Whether to use settings chosen for these problems. ``False`` leaves SCIP's defaults.
    parameters
        SCIP's own parameters by name, such as ``{"limits/memory": 2000}``. They are set last.
    """

    features: tuple[str, ...] = FEATURES
    max_nodes: int | None = 100_000
    time_limit: float | None = None
    tuned = True
    parameters: Mapping[str, Any] = {}

    def __init__(
        self,
        *,
        max_nodes: int | None = max_nodes,
        time_limit: float | None = time_limit,
        tuned: bool = tuned,
        parameters: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        self.max_nodes = (
            None if max_nodes is None else whole_number(max_nodes, "max_nodes", least=1, most=2**62)
        )
        self.time_limit = None if time_limit is None else real_number(time_limit, "time_limit", positive=True)
        self.tuned = choice(tuned, "tuned", (True, False))
        if not isinstance(parameters, Mapping | None):
            raise InputTypeError(f"parameters must map names of SCIP's to values, not be {parameters!r}.")
        self.parameters = dict(parameters or {})
        if self.parameters:
            solver = pyscipopt.Model()
            self._set_parameters(solver)
            loosest = max(
                solver.getParam(f"numerics/{name}")
                for name in ("feastol", "dualfeastol", "epsilon", "sumepsilon")
            )
            if loosest > self.tolerance:
                self.tolerance = loosest

    def maximize(self, problem: Problem) -> Solution:
        """SCIP's dual bound, which also holds when it stops at a limit."""
        seconds = min(limit for limit in (self.time_limit, problem.time_limit, math.inf) if limit is not None)
        deadline, solver = time.time() + seconds, pyscipopt.Model()
        variables = _load(solver, problem, deadline)
        if variables is None:
            return Solution(math.inf, limit=_stopped_at("timelimit"))
        self._configure(solver, problem, deadline - time.time())
        failure = optimize(solver)
        if failure:
            return Solution(math.inf, limit=f"SCIP failed ({failure}), so a bound was left as it was")
        status, nodes = solver.getStatus(), solver.getNTotalNodes()
        if status in ("infeasible", "unbounded", "inforunbd", "unknown"):
            # Real runs meet every row and every column is bounded, so this is a numerical fault.
            return Solution(
                math.inf, None, nodes, f"SCIP called a model {status}, so a bound was left as it was"
            )
        bound, point = solver.getDualbound(), None
        if solver.getNSols():
            best = solver.getBestSol()
            point = np.array([solver.getSolVal(best, variable) for variable in variables])
        limit = "" if status in _FINISHED else _stopped_at(status)
        return Solution(math.inf if abs(bound) >= 1e19 else bound / _GAIN, point, nodes, limit)

    def _configure(self, solver: pyscipopt.Model, problem: Problem, seconds: float) -> None:
        solver.hideOutput()
        solver.setParam("misc/catchctrlc", False)
        if self.tuned:
            solver.setHeuristics(pyscipopt.SCIP_PARAMSETTING.OFF)
            solver.setSeparating(pyscipopt.SCIP_PARAMSETTING.OFF)
            solver.setPresolve(pyscipopt.SCIP_PARAMSETTING.FAST)
            solver.setParam("conflict/enable", False)
            # One short look at each binary finds those that matter. More costs more than it saves.
            solver.setParam("branching/relpscost/maxreliable", 1.0)
            solver.setParam("branching/relpscost/inititer", 10)
        if problem.target > -1e6:
            solver.setParam("limits/dual", _GAIN * min(problem.target, 1e6))
        if -1e6 < problem.attained < 1e6:
            solver.setObjlimit(_GAIN * problem.attained)
        solver.setParam("limits/absgap", _GAIN * min(problem.gap, 1e6))
        if nodes := [limit for limit in (self.max_nodes, problem.max_nodes) if limit is not None]:
            solver.setParam("limits/totalnodes", min(*nodes, 2**62))
        if seconds < math.inf:
            solver.setParam("limits/time", min(max(seconds, 0.0), 2**62))
        self._set_parameters(solver)

    def _set_parameters(self, solver: pyscipopt.Model) -> None:
        for name, value in self.parameters.items():
            try:
                solver.setParam(name, value)
            except (KeyError, LookupError, TypeError, ValueError, OverflowError) as error:
                raise InputError(
                    f"parameters sets {name!r} to {value!r}, which SCIP refuses ({error}). "
                    "Check the name and the value against SCIP's list of parameters."
                ) from None

    def _interrupt(self) -> None:
        interrupt_all()


def _stopped_at(status: str) -> str:
    return f"SCIP stopped at {_STOPPED.get(status, status)}, so some bounds are looser"


def _load(solver: pyscipopt.Model, problem: Problem, deadline: float) -> list[pyscipopt.Variable] | None:
    """Give SCIP the problem, and return its variables; or None, if that cannot be done by the deadline."""
    if time.time() >= deadline:
        return None
    variables = [
        solver.addVar(vtype="B" if binary else "C", lb=0.0, ub=1.0, obj=_GAIN * cost)
        for binary, cost in zip(problem.binary.tolist(), problem.objective.tolist(), strict=True)
    ]
    solver.setMaximize()
    # Rows are built from their terms directly: Python's operators on variables take many times longer.
    terms = [Term(variable) for variable in variables]
    starts, values = problem.matrix.indptr.tolist(), problem.matrix.data.tolist()
    keys = [terms[column] for column in problem.matrix.indices.tolist()]
    for row, (low, high) in enumerate(zip(problem.lower.tolist(), problem.upper.tolist(), strict=True)):
        if time.time() >= deadline:
            return None
        span = slice(starts[row], starts[row + 1])
        expression = Expr(dict(zip(keys[span], values[span], strict=True)))
        solver.addCons(
            ExprCons(expression, None if low == -math.inf else low, None if high == math.inf else high)
        )
    return variables
