"""Sets round an attractor that may be traps, the likeliest first. Nothing here is trusted."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from overtpoly._arrays import TINY, Array, Mask
from overtpoly._loop.simulation import quantities
from overtpoly._search.sweep import sweep
from overtpoly._sets.raster import Raster
from overtpoly._step.period import HOPELESS
from overtpoly._verification.forever.allowance import Allowance
from overtpoly._verification.forever.attractors import MOST_RETURN, Attractor
from overtpoly._verification.forever.clauses import limits_of
from overtpoly._verification.forever.grids import grids
from overtpoly._verification.forever.traps import Candidate, Round

_HALVINGS = 48  # of a margin as large as the states
_RUNGS = np.array([0, 1, 2, 3, 4, 5, 6, 8, 10, 13, 16])  # counted from the largest box that is safe
_WIDE_RUNGS = 6  # of boxes that need not be safe
_RUNS_A_BOX = 24
_DELAYS = 2, 12  # in returns: how long to simulate at first, and if that was not enough

Bounds = tuple[Array, Array]
"""On the monitor's quantities: each is ``(quantities, boxes, steps + 1)``."""


def candidates(
    round_: Round, attractor: Attractor, allowance: Allowance, effort: int, *, delays: bool
) -> Iterator[Candidate]:
    """Each is made only once the one before has been refused.

    Boxes that pass without being split come first, since a check that fails takes all the work it is allowed.
    """
    steps, boxy = attractor.steps, not np.any((attractor.upper > attractor.lower) & round_.roles.discrete)
    plain = _plain(round_, _ladder(round_, attractor) if boxy else [], steps, allowance)
    yield from _unsplit(round_, plain, allowance)[:1]
    gridded = (Candidate(grid, steps) for grid in grids(round_, attractor, allowance, effort))
    if not attractor.at_rest:  # a box round a cycle is large, and slow to follow
        yield from gridded
    delayed = _delayed(round_, attractor, allowance) if delays and boxy and not allowance.spent else []
    yield from _unsplit(round_, delayed, allowance)[:1]
    yield from gridded
    # Splitting a small box gains the most, unless it leaves no room for a disturbance.
    for index in dict.fromkeys([len(plain) // 2, min(1, len(plain) - 1)] if plain else []):
        yield plain[index]
    yield from delayed[len(delayed) // 2 :][:1]


def _starts(round_: Round, boxes: list[Raster]) -> Bounds:
    lower, upper = zip(*map(round_.starts, boxes), strict=True)
    return np.hstack(lower), np.hstack(upper)


def _ladder(round_: Round, attractor: Attractor) -> list[Raster]:
    """Distinct safe boxes, from large to small."""
    margins = (attractor.shape / 2**halvings for halvings in range(_HALVINGS))
    boxes = [round_.box(attractor.lower, attractor.upper, margin) for margin in margins]
    lower, upper = _starts(round_, boxes)
    distinct = np.r_[True, (np.diff(lower) != 0).any(axis=0) | (np.diff(upper) != 0).any(axis=0)]
    safe = np.flatnonzero(distinct & round_.safe(lower, upper))
    return [boxes[index] for index in safe[_RUNGS[len(safe) > _RUNGS]]]


def _plain(round_: Round, boxes: list[Raster], steps: int, allowance: Allowance) -> list[Candidate]:
    """The boxes from which some simulated runs all come back, having kept the clauses."""
    if not boxes:
        return []
    home, values = _simulated(round_, boxes, steps, allowance)
    back = _back(round_, home, (values, values)).any(axis=1).reshape(len(boxes), -1).all(axis=1)
    return [Candidate(boxes[index], steps) for index in np.flatnonzero(back)]


def _delayed(round_: Round, attractor: Attractor, allowance: Allowance) -> list[Candidate]:
    """Large boxes from which some simulated runs all come back, and keep the clauses in the end."""
    free, steps = replace(round_, clauses=()), attractor.steps
    boxes = [free.box(attractor.lower, attractor.upper, attractor.shape / 2**k) for k in range(_WIDE_RUNGS)]
    for returns in _DELAYS:
        length = max(min(returns * steps, MOST_RETURN), steps)
        home, values = _simulated(round_, boxes, length, allowance)
        back = _back(free, home, (values, values))[:, : steps + 1].any(axis=1).reshape(len(boxes), -1)
        delays = _delays(round_, (values, values)).reshape(len(boxes), -1).max(axis=1)
        fit = back.all(axis=1) & (delays < 0.75 * length)
        if fit.any() or not back.all(axis=1).any() or length >= MOST_RETURN:
            break
    # Bounds come inside later than runs do.
    return [Candidate(boxes[i], steps, int(delays[i]) * 5 // 4 + steps // 2) for i in np.flatnonzero(fit)]


@np.errstate(all="ignore")
def _unsplit(round_: Round, some: list[Candidate], allowance: Allowance) -> list[Candidate]:
    """Those that seem to pass the check without being split, with no more delay than they need."""
    if not some:
        return []
    lower, upper = home = _starts(round_, [candidate.entrance for candidate in some])
    scale = np.where(round_.roles.moving, (upper - lower).max(axis=1) / HOPELESS + TINY, np.inf)
    steps, longest = some[0].steps, max(candidate.delay for candidate in some)
    loop, deadline = round_.loop_from(lower, upper, longest + steps), allowance.budget.deadline
    history = sweep(loop, lower, upper, scale=scale, deadline=deadline)
    allowance.budget.spend(history.work, len(some))
    bounds = history.lower.transpose(0, 2, 1), history.upper.transpose(0, 2, 1)
    if not longest:
        return [some[index] for index in np.flatnonzero(_back(round_, home, bounds).any(axis=1))]
    back = _back(replace(round_, clauses=()), home, bounds)[:, : steps + 1].any(axis=1)
    delays = _delays(round_, bounds) + 1  # for the time between samples
    return [replace(some[i], delay=int(delays[i])) for i in np.flatnonzero(back & (delays <= longest))]


@np.errstate(all="ignore")
def _simulated(round_: Round, boxes: list[Raster], steps: int, allowance: Allowance) -> tuple[Bounds, Array]:
    """Some runs from each box: the box to which each must return, and its quantities.

    Bounds will not show a return to the very face, unless a limit put the face where runs stop.
    """
    lower, upper = (np.repeat(side, _RUNS_A_BOX, axis=1) for side in _starts(round_, boxes))
    pushes = allowance.pushes(round_.loop, lower.shape[1], steps)
    start = allowance.points(lower, upper)
    for run, side in enumerate((lower, upper)):  # so that every face is tried
        start[:, run::_RUNS_A_BOX] = side[:, run::_RUNS_A_BOX]
    states = allowance.simulate(round_.loop, start, pushes)
    (least, most), rows = limits_of(round_.always, len(lower)), round_.roles.smooth
    lower[rows] = np.where(lower > least[:, None], np.nextafter(lower, np.inf), lower)[rows]
    upper[rows] = np.where(upper < most[:, None], np.nextafter(upper, -np.inf), upper)[rows]
    return (lower, upper), quantities(round_.loop, states)


def _back(round_: Round, home: Bounds, bounds: Bounds) -> Mask:
    """The steps after the first at which bounds are within their ``home``, having kept the clauses."""
    moving, (lower, upper) = np.flatnonzero(round_.roles.moving), bounds
    inside = (home[0][moving, :, None] <= lower[moving]) & (upper[moving] <= home[1][moving, :, None])
    done = np.asarray(inside.all(axis=0))
    for clause in round_.clauses:
        so_far = np.logical_and if clause.kind == "always" else np.logical_or
        done &= so_far.accumulate(clause.margin(lower, upper)[0] >= 0, axis=1)
    done[:, 0] = False
    return done


def _delays(round_: Round, bounds: Bounds) -> Array:
    """The step from which bounds keep the clauses to their end."""
    failing = ~np.all([clause.margin(*bounds)[0] >= 0 for clause in round_.clauses], axis=0)
    return np.asarray(np.max(failing * np.arange(1, failing.shape[1] + 1), axis=1))
