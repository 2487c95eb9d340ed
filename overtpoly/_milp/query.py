"""One objective on one model: cut out, scaled, solved, and widened by the solver's tolerance."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

from overtpoly._arrays import EPS, Array, Indices
from overtpoly._errors import InputTypeError
from overtpoly._milp.cuts import strengthen
from overtpoly._milp.encoder import Encoder
from overtpoly._milp.linear import Linear, restricted, stack
from overtpoly._milp.model import Model, Rectifiers, power_of_two, without_small_terms
from overtpoly._milp.problem import Problem, Solution
from overtpoly._milp.tally import Tally

_SHORTFALL = 1e-4  # of a scaled objective: well past any tolerance, so that pruning keeps the known run


@dataclass(frozen=True, eq=False)
class Answer:
    """What a query proved."""

    bound: float
    """An upper bound on the objective, in its own units; ``inf`` if there is none."""
    point: Array | None
    """The solver's best solution, over all the model's columns."""
    binaries: int
    nodes: int
    limit: str

    def add_to(self, tally: Tally) -> None:
        tally.solves += 1
        tally.binaries += self.binaries
        tally.nodes += self.nodes
        tally.limits |= {self.limit} - {""}


@dataclass(frozen=True, eq=False)
class Query:
    """All that a worker needs to bound ``scale * problem.objective @ v + offset``."""

    encoder: Encoder
    problem: Problem
    rectifiers: Rectifiers | None
    columns: Indices
    width: int
    scale: float
    offset: float
    attained: float
    deadline: float | None


def pose(
    encoder: Encoder,
    model: Model,
    objective: Linear,
    *,
    gap: float = 0.0,
    target: float = -math.inf,
    attained: float = -math.inf,
    max_nodes: int | None = None,
    deadline: float | None = None,
) -> Query | None:
    """The query for an upper bound on ``objective``, or None if no constraint can lower it.

    ``gap`` and ``target`` are as in :class:`Problem`, in the objective's units. ``attained`` is a value
    that it is known to take, and ``deadline`` an instant of ``time.time()``, which all processes share.
    """
    objective = without_small_terms(objective)[0]
    rows, matrix = model._assemble()
    if encoder.dependencies:
        kept, used = model._ancestors(objective._columns)
    else:
        kept, used = np.ones(matrix.shape[0], dtype=bool), np.ones(matrix.shape[1], dtype=bool)
    size = np.abs(objective._coefficients).sum()
    if not (kept.any() and 0 < size < math.inf):
        return None
    columns, scale = np.flatnonzero(used), float(power_of_two(size)) / 2
    constant, error = float(objective._constant[0]), float(objective._error[0])
    offset = constant + error + 2 * EPS * (abs(constant) + error)
    problem = Problem(
        objective._over(columns)[0] / scale,
        matrix[np.flatnonzero(kept)][:, columns],
        rows.lower[kept],
        rows.upper[kept],
        np.array(model._binary)[columns],
        gap=gap / scale,
        target=(target - offset) / scale,
        max_nodes=max_nodes,
        attained=(attained - offset) / scale - _SHORTFALL if encoder.warm_start else -math.inf,
    )
    rectifiers = _rectifiers(model, columns) if encoder.cuts else None
    return Query(encoder, problem, rectifiers, columns, len(used), scale, offset, attained, deadline)


def _rectifiers(model: Model, columns: Indices) -> Rectifiers | None:
    """The units that are within ``columns``, with those renumbered from 0."""
    parts = [
        [vector[rows] for vector in (layer.inputs, layer.outputs, layer.switches)]
        for layer in model._rectifiers
        if (rows := np.isin(layer.switches._columns, columns)).any()
    ]
    vectors = [restricted(stack(layers), columns) for layers in zip(*parts, strict=True)]
    renumbered = [replace(vector, _columns=np.arange(len(columns))) for vector in vectors]
    return Rectifiers(*renumbered) if parts else None


def solve(query: Query) -> Answer:
    """Run the solver. Its bound is trusted only within its tolerance, and only if no known value beats it."""
    encoder, problem = query.encoder, query.problem

    def maximize(problem: Problem) -> Solution:
        if query.deadline is not None:
            problem = replace(problem, time_limit=max(query.deadline - time.time(), 0.0))
        return encoder.maximize(problem)

    if query.rectifiers is not None:
        problem = strengthen(problem, query.rectifiers, encoder.cuts, maximize)
    solution = maximize(problem)
    if not isinstance(solution, Solution) or not isinstance(solution.bound, Real):
        raise InputTypeError(
            f"{type(encoder).__name__}.maximize returned {solution!r:.80}; return overtpoly.Solution(bound), "
            "with a number as the bound."
        )
    # The objective spans 1 to 2 over the unit box. Each column may add a reduced cost that passes for zero.
    widened = query.scale * (solution.bound + encoder.tolerance * (4 + len(query.columns) / 250))
    bound = widened + query.offset + 2 * EPS * (abs(widened) + abs(query.offset))
    limit = solution.limit
    known = query.attained - 1e-12 * abs(query.attained)  # a simulated run is itself rounded
    if not (bound >= known and solution.bound >= np.minimum(problem.objective, 0).sum() - 1e-3):
        bound, limit = math.inf, "the solver gave a bound that a known run breaks, so it was discarded"
    point = None
    if solution.point is not None:
        point = np.full(query.width, 0.5)
        point[query.columns] = solution.point
    return Answer(float(bound), point, int(problem.binary.sum()), int(solution.nodes), limit)
