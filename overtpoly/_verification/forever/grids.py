"""Unions of the cells of a grid that may be traps, for an attractor that is more than a point."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from overtpoly._arrays import Array
from overtpoly._search.history import History
from overtpoly._search.sweep import batch_size, sweep
from overtpoly._sets.raster import Raster
from overtpoly._verification.forever.allowance import Allowance
from overtpoly._verification.forever.attractors import Attractor
from overtpoly._verification.forever.traps import Round

_FLAT = 1e-6  # of a state's size: an attractor that is no wider is a point
_THINNEST = 0.05  # side of a grid, relative to its widest
_MOST_GRID_AXES = 6
_FIRST_GRID, _FINER = 2**12, 8  # cells in all, and the factor for each further effort
_MOST_MODES = 64  # values of a discrete state
_STEPS_WITH_JUMPS = 16  # a cell that has branched for longer seldom returns, and costs much
_MOST_GROWTHS, _MOST_CELLS = 24, 50_000
_MOST_HISTORY = 4_000_000  # values, in the sweep of one batch


def grids(round_: Round, attractor: Attractor, allowance: Allowance, effort: int) -> Iterator[Raster]:
    """At most one, which is the finer the greater the effort."""
    if has_extent(round_, attractor) and (grid := _grid(round_, attractor, effort)):
        steps = min(attractor.steps, _STEPS_WITH_JUMPS << effort) if round_.loop.jumps else attractor.steps
        yield from _grown(round_, grid, steps, allowance)


def has_extent(round_: Round, attractor: Attractor) -> bool:
    """Whether the attractor is more than a point, in few enough states for a grid."""
    spread = (attractor.upper - attractor.lower > _FLAT * attractor.shape)[round_.roles.moving]
    return bool(spread.any()) and len(spread) <= _MOST_GRID_AXES


def _grid(round_: Round, attractor: Attractor, effort: int) -> Raster | None:
    """A grid round the attractor, with the safe cells marked that are next to its points.

    None if some run never visits those, as when a constant's range is too wide for one shape to be safe.
    """
    roles, smooth, widths = round_.roles, round_.roles.smooth, attractor.upper - attractor.lower
    if np.any(widths[roles.discrete] >= _MOST_MODES):
        return None
    relative = (widths[smooth] / attractor.shape[smooth]).max(initial=_FLAT)
    margin = np.zeros(len(widths))
    margin[smooth] = np.maximum(widths, _THINNEST * relative * attractor.shape)[smooth]
    box = round_.box(attractor.lower, attractor.upper, margin)
    edges = {
        axis: np.arange(attractor.lower[axis] - 0.5, attractor.upper[axis] + 1)
        for axis in np.flatnonzero(roles.discrete).tolist()
    }
    cells = _FIRST_GRID * _FINER ** (effort + len(smooth) - 2) / np.prod(widths[roles.discrete] + 1)
    count = max(int(min(cells, _FIRST_GRID * _FINER**3) ** (1 / max(len(smooth), 1))), 2)
    edges |= {axis: np.linspace(box.lower[axis], box.upper[axis], count + 1) for axis in smooth.tolist()}
    margin[smooth] = (box.upper - box.lower)[smooth] / count
    grid = Raster.blank(box.lower, box.upper, edges)
    points = attractor.points.reshape(len(margin), -1)
    near = grid.around(points - margin[:, None], points + margin[:, None])
    grid = _with_safe_cells(round_, grid, near)
    visits = grid.holds(points, points).reshape(attractor.points.shape[1:])
    return grid if visits.any(axis=1).all() else None


def _with_safe_cells(round_: Round, grid: Raster, larger: Raster) -> Raster:
    marks, new = grid.marks.copy(), larger.marks & ~grid.marks
    marks[new] = round_.safe(*round_.starts(grid, new))
    return replace(grid, marks=marks)


def _grown(round_: Round, grid: Raster, steps: int, allowance: Allowance) -> Iterator[Raster]:
    """The grid, once it has the cells that its cells need to return to, if that ends."""
    new, n = grid.marks, len(grid.lower)
    size = min(
        4 * batch_size(round_.loop, round_.loop.controller), _MOST_HISTORY // (steps * n * (3 * n + 8))
    )
    for _ in range(_MOST_GROWTHS):
        if not 0 < grid.marks.sum() <= _MOST_CELLS:
            return
        if not new.any():
            yield grid
            return
        (lower, upper), larger = round_.starts(grid, new), grid
        loop, tracker = round_.loop_from(lower, upper, steps), round_.tracker(grid, steps)
        for part in np.array_split(np.arange(lower.shape[1]), -(-lower.shape[1] // max(size, 1))):
            if allowance.spent:
                return
            starts, deadline = (lower[:, part], upper[:, part]), allowance.budget.deadline
            history = sweep(loop, *starts, tracker=tracker, retire=True, deadline=deadline)
            allowance.budget.spend(history.work, len(part))
            larger = larger.around(*_cheapest_returns(round_, grid, history))
        larger = _with_safe_cells(round_, grid, larger)
        grid, new = larger, larger.marks & ~grid.marks


def _cheapest_returns(round_: Round, grid: Raster, history: History) -> tuple[Array, Array]:
    """For each box that did not return, its image that needs the fewest new cells for the steps taken."""
    failed, n = np.flatnonzero(~history.standing.decided), len(grid.lower)
    least, most = round_.roles.kept(grid.lower, grid.upper)
    lower = np.maximum(history.lower[:n, 1:, failed], least[:, None, None])
    upper = np.minimum(history.upper[:n, 1:, failed], most[:, None, None])
    lacking = grid.lacking(lower.reshape(n, -1), upper.reshape(n, -1)).reshape(lower.shape[1:])
    usable = (lower <= upper).all(axis=0)
    for clause in round_.always:
        safe = clause.margin(history.lower[:, 1:, failed], history.upper[:, 1:, failed])[0] >= 0
        usable &= np.logical_and.accumulate(safe, axis=0)
    cost = np.where(usable, lacking, np.inf) / np.arange(1, len(lacking) + 1)[:, None]
    boxes = np.flatnonzero(np.isfinite(cost).any(axis=0))
    best = cost.argmin(axis=0)[boxes]
    return lower[:, best, boxes], upper[:, best, boxes]
