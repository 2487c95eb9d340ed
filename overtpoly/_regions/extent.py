"""A box that holds a region, from its sides and its half-spaces."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction
from functools import partial

import numpy as np

from overtpoly._arrays import Array
from overtpoly._regions.box import Box
from overtpoly._regions.numbers import Exact, above
from overtpoly._regions.polygon import Polygon, plane_of
from overtpoly._regions.polytope import Polytope
from overtpoly._regions.region import Intersection, Region, Union

_INFEASIBLE = 2  # as linprog reports it


def extent(region: Region, labels: Sequence[str]) -> Array:
    """Upper bounds ``(2, n)`` on minus each state and on each. All are ``-inf`` if there seems to be none."""
    n = len(labels)
    top = np.full((2, n), np.inf)
    if isinstance(region, Box):
        top[:] = -region.lower, region.upper
    elif isinstance(region, Polygon):
        top[:, plane_of(region, labels)] = np.reshape(region.geometry.bounds, (2, 2)) * [[-1], [1]]
    elif isinstance(region, Union):
        top = np.max([extent(part, labels) for part in region.parts], axis=0)
    elif isinstance(region, Intersection | Polytope):
        parts = region.parts if isinstance(region, Intersection) else [region]
        for part in parts:
            if not isinstance(part, Polytope):
                top = np.minimum(top, extent(part, labels))
        if (
            rows := [row for p in parts if isinstance(p, Polytope) for row in p._rows]
        ) and top.min() > -np.inf:
            units = np.vstack([-np.eye(n), np.eye(n)]).tolist()
            rows += [(*unit, end) for unit, end in zip(units, top.ravel(), strict=True) if end < np.inf]
            top = np.minimum(top, _of_half_spaces(rows, np.array(units)).reshape(2, n))
    return top


def _of_half_spaces(rows: Sequence[Sequence[Exact]], directions: Array) -> Array:
    """Bounds in every direction along an axis. The solver only suggests multipliers, which are then checked.

    For ``y >= 0`` and ``r = c - A'y``, each point has ``c x <= b y + |r|_1 |x|_max``. The greatest of these
    bounds ``|x|_max`` itself, provided that every ``|r|_1`` is below 1.
    """
    from scipy.optimize import linprog  # slow to import

    table = np.array(rows, dtype=float)
    sizes = np.abs(table[:, :-1]).max(axis=1)
    sizes[sizes == 0] = 1.0
    table /= sizes[:, None]
    reach = np.abs(table[:, -1]).max() or 1.0  # the solver's tolerances are absolute
    solve = partial(linprog, A_ub=table[:, :-1], b_ub=table[:, -1] / reach, bounds=(None, None))
    if solve(0 * directions[0]).status == _INFEASIBLE:
        return np.full(len(directions), -np.inf)
    values, residuals = list[Fraction](), list[Fraction]()
    for direction in directions:
        if (found := solve(-direction)).status:
            return np.full(len(directions), np.inf)
        weights = np.maximum(-found.ineqlin.marginals, 0) / sizes
        total = [Fraction(0)] * table.shape[1]
        for row in np.flatnonzero(weights).tolist():
            total = [
                t + Fraction(weights[row]) * Fraction(a) if a else t
                for t, a in zip(total, rows[row], strict=True)
            ]
        values.append(total[-1])
        residuals.append(sum((abs(int(c) - t) for c, t in zip(direction, total, strict=False)), Fraction(0)))
    if max(residuals) >= 1:
        return np.full(len(directions), np.inf)
    largest = max(Fraction(0), *values) / (1 - max(residuals))
    return np.array(
        [above(value + residual * largest) for value, residual in zip(values, residuals, strict=True)]
    )
