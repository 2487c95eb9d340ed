"""The inequalities that make the ReLU encoding ideal (Anderson, Huchette, Ma, Tjandraatmadja and Vielma)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from overtpoly._arrays import EPS, Array
from overtpoly._milp.linear import Linear
from overtpoly._milp.model import Rectifiers, scale_rows
from overtpoly._milp.problem import Problem, Solution

ROUNDS = 4
"""How often the linear relaxation is solved to look for cuts."""


def separate(rectifiers: Rectifiers, point: Array) -> tuple[Linear, Array]:
    """For each unit, the cut ``expression <= 0`` that ``point`` violates most, and its relative violation.

    For ``x = w @ v + b`` with ``v`` in the unit box, and any set ``I`` of columns,
    ``y <= sum_I (w v - min(w, 0) (1 - z)) + (b + sum_not_I max(w, 0)) z``. At ``z = 0`` the right side
    is a sum of terms that are not negative, and at ``z = 1`` it is ``x`` with some terms raised. Each
    column adds to it on its own, so the best ``I`` takes linear time.
    """
    x, y, z = rectifiers.inputs, rectifiers.outputs, rectifiers.switches
    weight, on = x._coefficients, (z._coefficients @ point)[:, None]
    least, most = np.minimum(weight, 0), np.maximum(weight, 0)
    inside = weight * point < least * (1 - on) + most * on
    floor = (least * inside).sum(axis=1)
    slope = x._constant + floor + (most * ~inside).sum(axis=1)
    side = Linear(x._columns, weight * inside, -floor, x._error + 4 * (len(point) + 3) * EPS * x._magnitude)
    cut = y - side - slope * z
    return cut, (cut._coefficients @ point + cut._constant) / y._magnitude


def strengthen(
    problem: Problem, rectifiers: Rectifiers, count: int, maximize: Callable[[Problem], Solution]
) -> Problem:
    """``problem`` with up to ``count`` cuts, the most violated first. ``rectifiers`` are over its columns."""
    for rounds_left in range(ROUNDS, 0, -1):
        relaxed = replace(problem, binary=np.zeros_like(problem.binary), target=-np.inf)
        point = maximize(relaxed).point if count else None
        if point is None:
            break
        cuts, violation = separate(rectifiers, np.asarray(point, dtype=float))
        best = np.argsort(-violation, kind="stable")[: -(-count // rounds_left)]
        best = best[violation[best] > 1e-4]
        if not len(best):
            break
        count -= len(best)
        rows = scale_rows(cuts[best], equal=False)
        problem = replace(
            problem,
            matrix=sparse.csr_array(sparse.vstack([problem.matrix, rows.matrix(len(point))])),
            lower=np.concatenate([problem.lower, rows.lower]),
            upper=np.concatenate([problem.upper, rows.upper]),
        )
    return problem
