"""Carrying a batch of boxes of the initial set through the horizon, each apart from the others."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from overtpoly._arrays import Array, Indices, Mask
from overtpoly._graph.graph import Graph
from overtpoly._loop.closed_loop import CompiledLoop
from overtpoly._search.cells import Cells, advanced, arrival
from overtpoly._search.edges import Edges
from overtpoly._search.history import History
from overtpoly._search.tracker import Tracker
from overtpoly._sets.zonotopes import Zonotopes
from overtpoly._step.flowpipe import Segment
from overtpoly._step.folding import Phases
from overtpoly._step.paving import tiles_at
from overtpoly._step.period import HOPELESS, Effort, Period

Observer = Callable[[Segment, int, Indices], None]
"""Is shown each segment of the flow, with its period and the box that each of its cells came from."""

_CALLS = 12_000  # the fixed cost of one step of one batch, in tape entries
_BRANCHES = 8  # the most cells of one box, doubled at each level
_TOO_WIDE = 3  # times the spread of all the real runs
_FEW_BOXES = 16  # so few can afford the many generators that a disturbance adds over a long horizon
_FUTILE_ERROR = 0.5  # of a state's size
_LONG_TAIL = 50  # steps after the verdict, if they are also most of the horizon, that are left for later


def effort_at(loop: CompiledLoop, level: int) -> Effort:
    """A higher level keeps more generators, integrates more finely, and paves what a disturbance spreads."""
    if loop.large:
        return Effort(2 * (loop.nstates + 4 * loop.ninputs), level)
    return Effort((64 + 24 * loop.nstates) << level, level, tiles_at(loop, level))


def batch_size(loop: CompiledLoop, controller: Graph) -> int:
    """As many cells as keep a tape near the cache."""
    return min(512, max(16, 1_000_000 // ((controller.size + loop.plant.size) * (2 * loop.nstates + 6))))


def step_overhead(loop: CompiledLoop, cells: int, strides: int) -> float:
    """What a period of one batch costs besides its graphs: its zonotopes, and its calls to NumPy."""
    return (30 + 3 * loop.nstates**2) * cells + _CALLS * (1 + 3 * strides + 3 * loop.jumps)


def is_long_tail(step: int, horizon: int) -> bool:
    """Whether the steps that remain are too many to follow closely, once the verdict is known."""
    return horizon - step > max(_LONG_TAIL, step // 2)


@np.errstate(all="ignore")
def sweep(
    loop: CompiledLoop,
    lower: Array,
    upper: Array,
    *,
    tracker: Tracker | None = None,
    retire: bool = False,
    level: int = 0,
    until: Indices | None = None,
    phases: Phases | None = None,
    disturbances: Array | None = None,
    observer: Observer | None = None,
    scale: Array | None = None,
    widths: Array | None = None,
    deadline: float | None = None,
) -> History:
    """Bound every run from each of the boxes ``(n, boxes)``.

    Unless cells ``retire``, points outside the initial set need not be covered.

    Parameters
    ----------
    tracker
        Judges the cells.
    retire
        Whether a cell is dropped once it is decided. The bounds then hold for the undecided runs alone.
    level
        Of effort, as for :func:`effort_at`.
    until
        The step to which each box is followed. Its bounds are empty after it.
    phases
        What is known of the controller's neurons on these boxes, at each step.
    disturbances
        ``(n, boxes, horizon)``: fixes them, instead of letting them range over their box.
    observer
        Sees the time between samples, in continuous time.
    scale
        The size of each state. In continuous time, or with ``retire``, a cell is given up once its errors
        dwarf it.
    widths
        ``(n, horizon + 1)``: about how far apart real runs are. With them, a box is left without bounds on a
        long tail of steps, once those can no longer change what is proved of it.
    deadline
        The time at which all cells are given up.
    """
    tracker, history, count = tracker or Tracker(), History(loop, lower, upper), lower.shape[1]
    history.deadline = deadline
    if phases is not None:
        history.phases[...] = phases
    effort = effort_at(loop, level)
    if disturbances is None and count <= _FEW_BOXES and tiles_at(loop, 1):
        effort = replace(effort, order=effort_at(loop, max(level, 2)).order)
    tiles = effort.tiles if disturbances is None else 0
    period = Period(loop, Effort(effort.order, level, tiles, scale, deadline), disturbed=disturbances is None)
    cells = Cells(Zonotopes.of_boxes(lower, upper, history.axes), np.arange(count), tracker.start(count))
    edges = Edges.of(loop.shape, cells.sets) if loop.shape and not (retire or period.cuts) else None
    history.keep(0, arrival(cells, loop.features, tracker, 0, edges))
    leaving = bool(tracker.clauses) and not retire and (count > 1 or loop.jumps)
    complete = True  # the parts of a box inherit its phases, so they must be learnt from all its runs
    for step in range(loop.horizon):
        if until is not None and not (wanted := until[cells.origins] > step).all():
            cells = cells[wanted]
        if retire and (decided := tracker.decided(cells.progress, step)).any():
            history.judge(cells.origins[decided], tracker.standing(cells.progress[:, :, decided], step))
            cells, complete = cells[~decided], False
        if retire and scale is not None and (futile := _futile(loop, cells, tracker, step, scale)).any():
            history.judge(cells.origins[futile], tracker.standing(cells.progress[:, :, futile], step))
            history.abandon(step + 1, cells.origins[futile])
            cells, complete = cells[~futile], False
        if (
            widths is not None
            and leaving
            and is_long_tail(step, loop.horizon)
            and (left := _spared(cells, tracker, history, step, widths)).any()
        ):
            history.judge(cells.origins[left], tracker.standing(cells.progress[:, :, left], step, lost=True))
            history.abandon(step + 1, cells.origins[left])
            cells, complete, history.has_tail = cells[~left], False, True
        if not len(cells):
            break
        if loop.jumps:
            cells = _thinned(cells, 2 if loop.large else _BRANCHES << level, tracker, scale)
        pushes = None if disturbances is None else disturbances[:, cells.origins, step]
        image = period.advance(cells.sets, history.phases[step], learn=complete, disturbance=pushes)
        for pieces, segment in image.segments if observer else ():
            observer(segment, step, cells.origins[image.parents[pieces]])  # type: ignore[misc]
        after = advanced(cells, image, loop.features, tracker, step, edges)
        history.keep_period(step, cells.origins, image, after)
        history.work += step_overhead(loop, len(cells), image.strides)
        cells, complete = after.cells, complete and after.lost is None
    history.judge(cells.origins, tracker.standing(cells.progress, loop.horizon))
    return history


def _spared(cells: Cells, tracker: Tracker, history: History, step: int, widths: Array) -> Mask:
    """The cells of the boxes that are all decided, or beyond proof, or too wide ever to be seen in a goal."""
    count, n = len(history.lost), len(widths)
    undecided = np.bincount(cells.origins[~tracker.decided(cells.progress, step)], minlength=count) > 0
    wide = (history.upper[:n, step] - history.lower[:n, step] > _TOO_WIDE * widths[:, step, None]).any(axis=0)
    failing = tracker.doubted(cells.progress, step) | (tracker.seeking(cells.progress) & wide[cells.origins])
    left = np.bincount(cells.origins[failing], minlength=count) > 0
    return (left if (undecided & ~left).any() else np.ones(count, dtype=bool))[cells.origins]


def _futile(loop: CompiledLoop, cells: Cells, tracker: Tracker, step: int, scale: Array) -> Mask:
    """The cells of each box that has one with no verdict, and with errors too large ever to give it one."""
    errors = (cells.sets.slack / scale[:, None]).max(axis=0)
    spread = loop.jumps or loop.disturbance.lower.any() or loop.disturbance.upper.any()  # counts as slack
    if not (large := errors > (HOPELESS if spread else _FUTILE_ERROR)).any():
        return large
    large &= tracker.doubted(cells.progress, step) | tracker.seeking(cells.progress)
    return np.isin(cells.origins, cells.origins[large])


def _thinned(cells: Cells, most: int, tracker: Tracker, scale: Array | None) -> Cells:
    """Merge the cells of each box that has more than ``most``."""
    counts = np.bincount(cells.origins)
    crowded = counts[cells.origins] > most
    if not crowded.any():
        return cells
    scale = np.ones(len(cells.sets.centre)) if scale is None else np.nan_to_num(scale, posinf=1.0)
    fewer = cells[crowded].merged(int(np.sum(counts > most)) * most // 2, tracker, scale, by_origin=True)[0]
    return Cells.joined([cells[~crowded], fewer])
