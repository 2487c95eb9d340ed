"""Sets round an attractor that may be traps: boxes of many sizes, and cells of a grid."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from overtpoly._arrays import TINY, Array, Mask
from overtpoly._loop.simulation import quantities
from overtpoly._search.history import History
from overtpoly._search.sweep import batch_size, sweep
from overtpoly._sets.raster import Raster
from overtpoly._step.period import HOPELESS
from overtpoly._verification.forever.allowance import Allowance
from overtpoly._verification.forever.attractors import Attractor
from overtpoly._verification.forever.clauses import hold_on, limits_of
from overtpoly._verification.forever.traps import Round

_HALVINGS = 48  # of a margin as large as the states
_RUNGS = np.array([0, 1, 2, 3, 4, 5, 6, 8, 10, 13, 16])  # counted from the largest box that is safe
_RUNS_A_BOX = 24
_FLAT = 1e-6  # of a state's size: an attractor that is no wider is a point
_THINNEST = 0.05  # side of a grid, relative to its widest
_MOST_GRID_AXES = 6
_FIRST_GRID, _FINER = 2**12, 8  # cells in all, and the factor for each further effort
_MOST_MODES = 64  # values of a discrete state
_MOST_GROWTHS, _MOST_CELLS = 16, 50_000
_MOST_HISTORY = 4_000_000  # values, in the sweep of one batch


def candidates(round_: Round, attractor: Attractor, allowance: Allowance, effort: int) -> Iterator[Raster]:
    """The likeliest first. Each is made only once the one before has been refused."""
    roles = round_.roles
    if not np.any((attractor.upper > attractor.lower) & roles.discrete):
        boxes = _ladder(round_, attractor)
        boxes = [box for box, fit in zip(boxes, _seem_to_return(round_, boxes, attractor, allowance)) if fit]  # noqa: B905
        easy = _return_at_once(round_, boxes, attractor.steps, allowance)
        if easy.any():
            yield boxes[int(easy.argmax())]
        # Splitting a small box gains the most, unless it leaves no room for a disturbance.
        for index in dict.fromkeys([len(boxes) // 2, min(1, len(boxes) - 1)] if boxes else []):
            yield boxes[index]
    if has_extent(round_, attractor) and (grid := _grid(round_, attractor, effort)):
        yield from _grown(round_, grid, attractor.steps, allowance)


def has_extent(round_: Round, attractor: Attractor) -> bool:
    """Whether the attractor is more than a point, in few enough states for a grid."""
    spread = (attractor.upper - attractor.lower > _FLAT * attractor.shape)[round_.roles.moving]
    return bool(spread.any()) and len(spread) <= _MOST_GRID_AXES


def _box(round_: Round, attractor: Attractor, margin: Array) -> Raster:
    """The attractor's hull with a margin, cut to the limits that the clauses set."""
    roles, always = round_.roles, [clause for clause in round_.clauses if clause.kind == "always"]
    least, most = limits_of(always, len(margin))
    lower = np.where(roles.moving, np.clip(attractor.lower - margin, least, most), attractor.lower)
    upper = np.where(roles.moving, np.clip(attractor.upper + margin, least, most), attractor.upper)
    return Raster(np.where(roles.ignored, -np.inf, lower), np.where(roles.ignored, np.inf, upper))


def _starts(round_: Round, boxes: list[Raster]) -> tuple[Array, Array]:
    lower, upper = zip(*map(round_.starts, boxes), strict=True)
    return np.hstack(lower), np.hstack(upper)


def _safe(round_: Round, lower: Array, upper: Array) -> Mask:
    always = [clause for clause in round_.clauses if clause.kind == "always"]
    return hold_on(round_.loop, always, lower, upper)


def _ladder(round_: Round, attractor: Attractor) -> list[Raster]:
    """Distinct safe boxes, from large to small."""
    boxes = [_box(round_, attractor, attractor.shape / 2**halvings) for halvings in range(_HALVINGS)]
    lower, upper = _starts(round_, boxes)
    distinct = np.r_[True, (np.diff(lower) != 0).any(axis=0) | (np.diff(upper) != 0).any(axis=0)]
    safe = np.flatnonzero(distinct & _safe(round_, lower, upper))
    return [boxes[index] for index in safe[_RUNGS[len(safe) > _RUNGS]]]


@np.errstate(all="ignore")
def _seem_to_return(round_: Round, boxes: list[Raster], attractor: Attractor, allowance: Allowance) -> Mask:
    """The boxes from which some simulated runs all come back, having kept the clauses."""
    if not boxes:
        return np.zeros(0, dtype=bool)
    loop, moving = round_.loop, round_.roles.moving
    lower, upper = (np.repeat(side, _RUNS_A_BOX, axis=1) for side in _starts(round_, boxes))
    pushes = allowance.pushes(loop, lower.shape[1], attractor.steps)
    states = allowance.simulate(loop, allowance.points(lower, upper), pushes)
    values = quantities(loop, states)
    back = _back(round_, (lower[moving], upper[moving]), values, values)
    return np.asarray(back.reshape(len(boxes), -1).all(axis=1))


@np.errstate(all="ignore")
def _return_at_once(round_: Round, boxes: list[Raster], steps: int, allowance: Allowance) -> Mask:
    """The boxes that seem to come back without being split."""
    if not boxes:
        return np.zeros(0, dtype=bool)
    (lower, upper), moving = _starts(round_, boxes), round_.roles.moving
    scale = np.where(moving, (upper - lower).max(axis=1) / HOPELESS + TINY, np.inf)
    loop, deadline = round_.loop_from(lower, upper, steps), allowance.budget.deadline
    history = sweep(loop, lower, upper, scale=scale, deadline=deadline)
    allowance.budget.spend(history.work, len(boxes))
    low, high = history.lower.transpose(0, 2, 1), history.upper.transpose(0, 2, 1)
    return _back(round_, (lower[moving], upper[moving]), low, high)


def _back(round_: Round, home: tuple[Array, Array], lower: Array, upper: Array) -> Mask:
    """Whether bounds ``(quantities, boxes, steps)`` come within their ``home``, having kept the clauses."""
    moving = np.flatnonzero(round_.roles.moving)
    inside = (home[0][:, :, None] <= lower[moving]) & (upper[moving] <= home[1][:, :, None])
    done = np.asarray(inside.all(axis=0))
    for clause in round_.clauses:
        so_far = np.logical_and if clause.kind == "always" else np.logical_or
        done &= so_far.accumulate(clause.margin(lower, upper)[0] >= 0, axis=1)
    return np.asarray(done[:, 1:].any(axis=1))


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
    box = _box(round_, attractor, margin)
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
    marks[new] = _safe(round_, *round_.starts(grid, new))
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
            break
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
    yield grid


def _cheapest_returns(round_: Round, grid: Raster, history: History) -> tuple[Array, Array]:
    """For each box that did not return, its image that needs the fewest new cells for the steps taken."""
    failed, n = np.flatnonzero(~history.standing.decided), len(grid.lower)
    least, most = round_.roles.kept(grid.lower, grid.upper)
    lower = np.maximum(history.lower[:n, 1:, failed], least[:, None, None])
    upper = np.minimum(history.upper[:n, 1:, failed], most[:, None, None])
    lacking = grid.lacking(lower.reshape(n, -1), upper.reshape(n, -1)).reshape(lower.shape[1:])
    cost = np.where((lower <= upper).all(axis=0), lacking, np.inf) / np.arange(1, len(lacking) + 1)[:, None]
    boxes = np.flatnonzero(np.isfinite(cost).any(axis=0))
    best = cost.argmin(axis=0)[boxes]
    return lower[:, best, boxes], upper[:, best, boxes]
