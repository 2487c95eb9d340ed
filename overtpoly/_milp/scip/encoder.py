"""The encoder that solves with SCIP."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyscipopt
from pyscipopt.scip import Expr, ExprCons, Term

from overtpoly._checks import choice, real_number, whole_number
from overtpoly._errors import InputError, InputTypeError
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
        solver = pyscipopt.Model()
        self._configure(solver, problem)
        variables = _load(solver, problem)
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
        limit = (
            ""
            if status in _FINISHED
            else f"SCIP stopped at {_STOPPED.get(status, status)}, so some bounds are looser"
        )
        return Solution(math.inf if abs(bound) >= 1e19 else bound / _GAIN, point, nodes, limit)

    def _configure(self, solver: pyscipopt.Model, problem: Problem) -> None:
        solver.hideOutput()
        solver.setParam("misc/catchctrlc", False)
        if self.tuned:
            solver.setHeuristics(pyscipopt.SCIP_PARAMSETTING.OFF)
            solver.setSeparating(pyscipopt.SCIP_PARAMSETTING.OFF)
            solver.setPresolve(pyscipopt.SCIP_PARAMSETTING.FAST)
            solver.setParam("branching/pscost/priority", 100_000)  # strong branching costs more than it saves
        if problem.target > -1e6:
            solver.setParam("limits/dual", _GAIN * min(problem.target, 1e6))
        solver.setParam("limits/absgap", _GAIN * min(problem.gap, 1e6))
        for name, limits in (
            ("limits/totalnodes", (self.max_nodes, problem.max_nodes)),
            ("limits/time", (self.time_limit, problem.time_limit)),
        ):
            given = [limit for limit in limits if limit is not None]
            if given:
                solver.setParam(name, min(*given, 2**62))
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


def _load(solver: pyscipopt.Model, problem: Problem) -> list[pyscipopt.Variable]:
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
        span = slice(starts[row], starts[row + 1])
        expression = Expr(dict(zip(keys[span], values[span], strict=True)))
        solver.addCons(
            ExprCons(expression, None if low == -math.inf else low, None if high == math.inf else high)
        )
    return variables
