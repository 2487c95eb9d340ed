"""Following many boxes together, as one frontier of cells that split and merge where they stand.

A cell is split when its next period would add too large an error, and cells are merged when the frontier is
full or has drawn together. So the work goes to the steps that need it, and a spread that a disturbance or a
jump has made is divided too, which bisecting the initial set cannot do.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from overtpoly._arrays import TINY, Array, Indices, Mask
from overtpoly._loop.closed_loop import CompiledLoop
from overtpoly._search.cells import Arrival, Cells, advanced, arrival
from overtpoly._search.cover import MOST_SHAPE_VALUES
from overtpoly._search.sweep import batch_size, is_long_tail, step_overhead
from overtpoly._search.tracker import Standing, Tracker
from overtpoly._sets.clustering import Limit
from overtpoly._sets.cutting import curvatures, reoriented
from overtpoly._sets.zonotopes import Zonotopes
from overtpoly._step.folding import unknown_phases
from overtpoly._step.period import Effort, Period

_MOST_COEFFICIENTS = 4_000_000  # in the generators of a full frontier, of which a step holds about six copies
_RETRY = 3  # a period whose error is this many tolerances is taken again, from halves
_INTEGRATION_SHARE = 0.3  # of the tolerance
_MOST_RETRIES = 24  # in one period
_RETRIES_TO_PROVE = 4  # of those, for a cell that would fail the property though its errors are small
_CROWDING, _HURRY = 3, 1.5  # a step may take this many even shares of the work, and of all that is left
_LEAST_SPAN, _LEAST_DEMAND = 20, 0.3  # in steps; and of the mean
_OVERFULL, _ROOMY = 1.5, 0.6  # of the capacity: when to merge however soon, and down to how many
_LOOSENING, _TIGHTENING, _LOOSEST = 1.6, 1.05, 0.1  # the tolerance follows the room in the frontier
_LEAST_INTERVAL, _FIRST_INTERVAL = 5, 8  # steps between merges, each of which costs some width
_SWELLING = 3  # a frontier that has grown this much since it was merged may overlap itself
_MERGED_ERROR, _FORCED_ERROR, _FREE_THICKNESS = 0.6, 1.5, 3  # in tolerances
_SMALL_FRONTIER = 16  # costs about what one cell does
_CELL_COST, _MERGE_COST = 150, 100  # in tape entries: judging a cell, and merging each state of one
_MOST_DRAWN = 128  # boxes for the picture of each step
_UNPROVED, _UNBROKEN = 0, 1


@dataclass(frozen=True)
class Plan:
    """How finely to subdivide."""

    tolerance: float  # the error of one period, as a share of the widths
    work: float
    widths: Array  # (n, horizon + 1): about how far apart runs are
    scale: Array  # (n,): the size of each state
    deadline: float | None = None
    most_work: float = math.inf  # it may take more than `work`, but not more than this
    span: float = math.inf  # the first steps, over which to spread the work until they are passed
    retire: bool = False  # whether decided cells are dropped; the bounds then hold for the other runs alone
    demand: Array | None = None  # an earlier pass's, by which to share the work among the steps


class Subdivision:
    """One pass over the horizon, from boxes at the step ``first``. Its results are sound whenever it stops.

    Hulls are ``(2, quantities, instants + periods)``: upper bounds on minus each quantity, and on each.
    """

    def __init__(self, loop: CompiledLoop, tracker: Tracker, plan: Plan, first: int = 0) -> None:
        self._loop, self._tracker, self._plan, self._first = loop, tracker, plan, first
        self._phases = unknown_phases(loop.controller, 1)[0]
        n, periods = loop.nstates, loop.horizon * (loop.integration == "continuous")
        order = 8 + 8 * n
        self._period = Period(loop, Effort(order, scale=plan.scale, deadline=plan.deadline))
        self._batch = 4 * batch_size(loop, loop.controller)
        self._most_cells = max(_MOST_COEFFICIENTS // (n * (n + order)), _SMALL_FRONTIER)
        self._tolerance, self._last_merge, self._interval = plan.tolerance, first, float(_FIRST_INTERVAL)
        self._lineage, self._swollen = _Lineage(0), _SWELLING * _SMALL_FRONTIER
        self.hull = np.full((2, loop.monitor.graph.noutputs, loop.horizon + 1 + periods), np.inf)
        """Of every run."""
        self.proved_hull = self.hull.copy()
        """Of the runs from the boxes that are proved."""
        self.inputs = np.full((2, loop.ninputs, loop.horizon), np.inf)
        """Bounds on the control of every run."""
        drawn = np.clip(MOST_SHAPE_VALUES // (2 * n * (n + 1) * (loop.horizon + 1)), 1, _MOST_DRAWN)
        self.shapes = np.full((loop.horizon + 1, 2 ** int(np.log2(drawn)), n, 2), np.nan)
        """Boxes that cover each step, as a centre and a radius."""
        self.demand = np.zeros(loop.horizon)
        """About how many cells each period would take, if the frontier were never full."""
        self._demand = np.ones(loop.horizon)
        if plan.demand is not None:
            self._demand = plan.demand + _LEAST_DEMAND * plan.demand.mean()
        self.work, self.advances = 0.0, 0
        self.reached = first
        """The last step at which no cell was lost, or beyond proof."""
        self.merges = 0
        self.overhead = 0.0
        """The part of the work that one cell would have taken too."""
        self.loosened = False
        """Whether the tolerance had to be loosened."""
        self.has_tail = False
        """Whether it stopped because every cell was decided long before the horizon."""
        self.out_of_memory = False
        """Whether memory, and not the work allowed, limited the frontier."""
        self._intact = self._proved_intact = True  # whether no cell was lost; and none that is proved
        self._ended = False

    @property
    def proved(self) -> Mask:
        """The boxes from which every run keeps the property."""
        return ~self._lineage.reaching(_UNPROVED) & self._ended

    @property
    def broken(self) -> Mask:
        """The boxes from which every run breaks it."""
        return ~self._lineage.reaching(_UNBROKEN) & self._lineage.reaching(_UNPROVED) & self._ended

    @np.errstate(all="ignore")
    def run(self, lower: Array, upper: Array, advance: Callable[[int], None]) -> None:
        """``advance`` is told of each horizon's worth of cells."""
        loop, tracker, count = self._loop, self._tracker, lower.shape[1]
        self._lineage = _Lineage(count)
        sets = Zonotopes.of_boxes(lower, upper, np.arange(loop.nstates))
        start = arrival(
            Cells(sets, np.arange(count), tracker.start(count)), loop.features, tracker, self._first
        )
        self._keep(self._first, [start])
        cells, capacity = start.cells, self._capacity(self._first)
        if len(cells) > capacity:
            cells = self._merged(cells, int(_ROOMY * capacity), self._first)[0]
        for step in range(self._first, loop.horizon):
            decided = tracker.decided(cells.progress, step) & bool(tracker.clauses)
            if self._plan.retire:
                self._finish(cells[decided], step)
                cells = cells[~decided]
            elif decided.all() and is_long_tail(step, loop.horizon):
                self.has_tail = True
                break
            if not len(cells) or self._hopeless(cells, step):
                break
            before = self.advances
            cells = self._advanced(cells, step)
            self.demand[step] = (self.advances - before) * self._tolerance / self._plan.tolerance
            advance(self.advances // loop.horizon - before // loop.horizon)
        else:
            step = loop.horizon
        if step == loop.horizon or tracker.decided(cells.progress, step).all():
            self._finish(cells, step)
            self._ended = True
            if self._plan.retire:
                self._leave_empty(step)

    def _leave_empty(self, step: int) -> None:
        """No run is undecided after ``step``."""
        for hull, intact in ((self.hull, self._intact), (self.proved_hull, self._proved_intact)):
            if intact:
                instants, periods = np.split(hull, [self._loop.horizon + 1], axis=2)
                instants[:, :, step + 1 :] = periods[:, :, step:] = -np.inf

    def _hopeless(self, cells: Cells, step: int) -> bool:
        """Whether nothing more can come of going on."""
        if not self._tracker.clauses:
            return not self._intact
        if self._plan.retire:
            return False
        doubted = self._tracker.doubted(cells.progress, step)
        self._lineage.mark(_UNPROVED, cells.origins[doubted])
        return (doubted.any() or not self._intact) and bool(self._lineage.reaching(_UNPROVED).all())

    def _capacity(self, step: int) -> int:
        """How many cells the work allows."""
        loop, plan = self._loop, self._plan
        guess = loop.controller.cost + loop.plant.cost + _CELL_COST
        cost = (self.work - self.overhead + guess) / (self.advances + 1)
        demand = self._demand[: int(min(loop.horizon, max(plan.span, 2 * step, _LEAST_SPAN)))]
        even = plan.work * demand[step] / demand[self._first :].sum()
        left = (plan.most_work - self.work) * demand[step] / demand[step:].sum()
        return int(np.clip(min(_CROWDING * even, _HURRY * left) / cost, _SMALL_FRONTIER, self._most_cells))

    def _rearranged(self, cells: Cells, blame: Array, step: int) -> Cells:
        """Merge what has drawn together, or what there is no room for; split what will soon be too wide."""
        capacity, widths = self._capacity(step), self._plan.widths[:, step]
        full = len(cells) + np.sum(blame[:, -1] > self._tolerance) > capacity
        if full:
            self.out_of_memory |= capacity == self._most_cells
        elif len(cells) < capacity / 2:
            self._tolerance = max(self._tolerance / _TIGHTENING, self._plan.tolerance)
        due = step - self._last_merge >= (_LEAST_INTERVAL if full else self._interval)
        if len(cells) > _SMALL_FRONTIER and (due or len(cells) > min(_OVERFULL * capacity, self._swollen)):
            known, count = curvatures(cells.sets, widths, blame[:, :-1], blame[:, -1]), int(_ROOMY * capacity)
            error = (_FORCED_ERROR if full else _MERGED_ERROR) * self._tolerance
            only = Limit(known, error, _FREE_THICKNESS * self._tolerance, harmless=not full)
            fewer, places = self._merged(cells, count if full else 1, step, only)
            gain = 1 - len(fewer) / len(cells)
            self._interval = max(
                self._interval * (0.7 if gain > 0.4 else 1.5 if gain < 0.15 else 1), _LEAST_INTERVAL
            )
            alone, old = np.bincount(places)[places] == 1, blame
            cells, blame = fewer, np.zeros((len(fewer), old.shape[1]))
            blame[places[alone]] = old[alone]
            if full and len(cells) > count * 1.2:
                self._tolerance, self.loosened = min(self._tolerance * _LOOSENING, _LOOSEST), True
            if len(cells) > capacity:
                return self._merged(cells, int(0.8 * capacity), step)[0]
        # Errors change slowly, so most cells can be split before they are too wide, and need no second try.
        wide = _worst(blame[:, -1], self._tolerance, int(_OVERFULL * capacity) - len(cells))
        if not wide.any():
            return cells
        return Cells.joined([cells[~wide], cells[wide].split(blame[wide, :-1], widths)[0]])

    def _merged(
        self, cells: Cells, count: int, step: int, only: Limit | None = None
    ) -> tuple[Cells, Indices]:
        fewer, places = cells.merged(
            count, self._tracker, self._plan.widths[:, step], by_origin=False, only=only
        )
        self.work += _MERGE_COST * self._loop.nstates * len(cells)
        self._last_merge, self.merges = step, self.merges + 1
        self._swollen = _SWELLING * max(len(fewer), _SMALL_FRONTIER)
        return replace(fewer, origins=self._lineage.merge(cells.origins, places)), places

    def _advanced(self, cells: Cells, step: int) -> Cells:
        """The frontier one period later."""
        widths, room = self._plan.widths[:, step + 1], int(_OVERFULL * self._capacity(step)) - len(cells)
        arrivals, blames, pending = list[Arrival](), list[Array](), cells
        for retry in range(_MOST_RETRIES + 1):
            attempts = [
                self._attempt(pending[part], step, retry)
                for part in np.array_split(np.arange(len(pending)), -(-len(pending) // self._batch))
            ]
            pending = Cells.joined([attempt.cells for attempt in attempts])
            blame = np.concatenate([attempt.blame for attempt in attempts])
            again = _worst(blame[:, -1], _RETRY * self._tolerance, room if retry < _MOST_RETRIES else 0)
            for attempt, own in zip(
                attempts, np.split(again, np.cumsum([len(a.cells) for a in attempts])), strict=False
            ):
                kept = self._accepted(attempt, ~own)
                arrivals.append(attempt.after.select(kept))
                blames.append(attempt.piece_blame[kept])
            if not again.any():
                break
            room -= int(again.sum())
            pending = pending[again].split(blame[again, :-1], widths)[0]
            if not len(pending):
                break
        self._keep(step + 1, arrivals)
        cells, blame = Cells.joined([found.cells for found in arrivals]), np.concatenate(blames)
        return (
            self._rearranged(cells, blame, step + 1)
            if step + 1 < self._loop.horizon and len(cells)
            else cells
        )

    def _attempt(self, cells: Cells, step: int, retry: int) -> _Attempt:
        loop, tracker, widths = self._loop, self._tracker, self._plan.widths[:, step + 1]
        cells = replace(cells, sets=reoriented(cells.sets, widths))
        self._period.tolerate(_INTEGRATION_SHARE * self._tolerance * widths)
        image = self._period.advance(cells.sets, self._phases)
        after = advanced(cells, image, loop.features, tracker, step)
        self.work += image.work + step_overhead(loop, len(cells), image.strides) + _CELL_COST * len(cells)
        self.advances, self.overhead = (
            self.advances + len(cells),
            self.overhead + step_overhead(loop, 0, image.strides),
        )

        parents, errors = image.parents[image.alive], image.influence.blame / widths[:, None]
        piece_blame = np.nan_to_num(errors[np.arange(len(errors)), errors[:, :, -1].argmax(axis=1)])
        lengths = np.abs(cells.sets.generators[:, :, : len(widths)] / widths[:, None]).max(axis=1)
        extent = np.column_stack([lengths, lengths.max(axis=1)])
        blame = np.zeros_like(extent)
        # What no axis is blamed for, such as the remainder of integration, still grows with the cell's size.
        piece_blame[:, :-1] += _unexplained(piece_blame) * lengths[parents] / (extent[parents, -1:] + TINY)
        np.maximum.at(blame, parents, piece_blame)
        urgent = np.zeros(len(cells), dtype=bool)
        if tracker.clauses:
            doubted = tracker.doubted(cells.progress, step)
            if retry < _RETRIES_TO_PROVE and not self._plan.retire:
                urgent[parents[tracker.doubted(after.cells.progress, step + 1)]] = True
        if after.lost is not None and not image.late:
            urgent[after.lost] = True
        urgent &= extent[:, -1] > 1e-9
        blame[urgent] = np.maximum(blame[urgent], 0.1 * extent[urgent])
        blame[urgent, -1] = np.inf
        if tracker.clauses and not self._plan.retire:
            blame[doubted], piece_blame[doubted[parents]] = 0.0, 0.0
        return _Attempt(cells, after, parents, blame, piece_blame)

    def _accepted(self, attempt: _Attempt, cells: Mask) -> Mask:
        """Give up the lost parts of these cells, and say which of the attempt's pieces are theirs."""
        after = attempt.after
        if after.lost is not None and after.lost_standing is not None and (own := cells[after.lost]).any():
            self._judge(attempt.cells.origins[after.lost], after.lost_standing, own)
            self._proved_intact &= not (after.lost_standing.score[own] >= 0).any()
            self._intact = False
        return cells[attempt.parents]

    def _finish(self, cells: Cells, step: int) -> None:
        self._judge(
            cells.origins, self._tracker.standing(cells.progress, step), np.ones(len(cells), dtype=bool)
        )

    def _judge(self, origins: Indices, standing: Standing, which: Mask) -> None:
        self._lineage.mark(_UNPROVED, origins[which & ~(standing.score >= 0)])
        self._lineage.mark(_UNBROKEN, origins[which & ~standing.broken])

    def _keep(self, step: int, arrivals: list[Arrival]) -> None:
        top = np.concatenate([[-found.lower, found.upper] for found in arrivals], axis=2)
        hopeful = ~np.concatenate([self._tracker.doubted(found.cells.progress, step) for found in arrivals])
        columns = {step: top}
        if step > self._first and self._loop.integration == "continuous":
            parts = [found.between for found in arrivals if found.between is not None]
            columns[self._loop.horizon + step] = np.concatenate(parts, axis=2) if parts else top
        for column, bounds in columns.items():
            if self._intact:
                self.hull[:, :, column] = bounds.max(axis=2, initial=-np.inf)
            if self._proved_intact:
                self.proved_hull[:, :, column] = bounds.max(axis=2, initial=-np.inf, where=hopeful)
        if self._intact and (inputs := [found.inputs for found in arrivals if found.inputs is not None]):
            self.inputs[:, :, step - 1] = np.concatenate(inputs, axis=2).max(axis=2, initial=-np.inf)
        if self._intact and hopeful.all():
            self.reached = step
        if self._intact and top.shape[2] and not self._plan.retire:
            self.shapes[step] = _picture(
                top[:, : self._loop.nstates], self._plan.widths[:, step], self.shapes.shape[1]
            )


@dataclass(frozen=True)
class _Attempt:
    cells: Cells
    after: Arrival
    parents: Indices  # of the cells after
    blame: Array  # (cells, axes + 1): the error that each axis causes, and all of it, in widths
    piece_blame: Array  # the same for the cells after


class _Lineage:
    """Which boxes each cell descends from. Parts keep their parent's number, and a merge makes new ones."""

    def __init__(self, boxes: int) -> None:
        self._boxes, self._merges = boxes, list[tuple[Indices, Indices]]()
        self._marks = np.zeros((2, boxes), dtype=bool)

    def merge(self, origins: Indices, places: Indices) -> Indices:
        """The numbers of new cells, given the place among them of each old one."""
        known = self._marks.shape[1]
        if self._boxes == 1:
            return np.zeros(places.max() + 1, dtype=np.intp)
        self._merges.append((origins.astype(np.int32), (known + places).astype(np.int32)))
        self._marks = np.pad(self._marks, [(0, 0), (0, places.max() + 1)])
        return np.arange(known, self._marks.shape[1])

    def mark(self, mark: int, origins: Indices) -> None:
        self._marks[mark, origins] = True

    def reaching(self, mark: int) -> Mask:
        """The boxes that have a descendant with the mark."""
        marked = self._marks[mark].copy()
        for old, new in reversed(self._merges):
            marked[old[marked[new]]] = True
        return marked[: self._boxes]


def _unexplained(blame: Array) -> Array:
    return np.maximum(0.1 * blame[:, -1:] - blame[:, :-1].sum(axis=1, keepdims=True), 0)


def _worst(errors: Array, tolerance: float, most: int) -> Mask:
    """The errors above the tolerance, or the ``most`` largest of them."""
    chosen = errors > tolerance
    if chosen.sum() > most:
        chosen[np.argsort(-errors, kind="stable")[max(most, 0) :]] = False
    return chosen


def _picture(top: Array, widths: Array, count: int) -> Array:
    """At most ``count`` boxes around the cells' ``(2, n, cells)``, as ``(boxes, n, centre and radius)``."""
    centres = (top[1] - top[0]) / widths[:, None]
    order = np.resize(np.arange(top.shape[2]), -(-top.shape[2] // count) * count)[None]
    while len(order) < count and top.shape[2] > count:
        points = centres[:, order]
        along = points[np.ptp(points, axis=2).argmax(axis=0), np.arange(len(order))]
        order = np.take_along_axis(order, along.argsort(axis=1), axis=1).reshape(2 * len(order), -1)
    below, above = top[:, :, order.reshape(count, -1)].max(axis=3)
    return np.array([0.5 * (above - below), 0.5 * (above + below) + TINY]).T
