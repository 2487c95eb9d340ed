"""The goal of a partition: decide each box one way or the other, the largest first."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from overtpoly._arrays import TINY, Array, Indices, Mask
from overtpoly._job import Job
from overtpoly._loop.closed_loop import CompiledLoop
from overtpoly._regions.box import Box
from overtpoly._regions.hull import Hull
from overtpoly._search.boxes import Boxes
from overtpoly._search.budget import Budget
from overtpoly._search.cover import Cover
from overtpoly._search.goal import Assessment
from overtpoly._search.history import History
from overtpoly._search.sweep import sweep
from overtpoly._search.tracker import Tracker
from overtpoly._verification.decide import Proving

_MOST_CORNER_VALUES = 8_000_000  # of the decided boxes; a result holds a few copies of them
_BAR_PARTS = 1000

Corners: TypeAlias = tuple[Array, Array]


@dataclass(frozen=True)
class Decided:
    """Boxes ``(n, boxes)`` that have a verdict."""

    lower: Array
    upper: Array
    broken: Mask


class Ledger:
    """The boxes that are decided so far, and those that are not."""

    def __init__(self, whole: Box, tolerance: float) -> None:
        self._whole, self.tolerance = whole, tolerance
        self.parts = list[Decided]()
        self._balance: tuple[int, list[Corners]] = 0, [(whole.lower[:, None], whole.upper[:, None])]
        self._decided, self._total, self._values = 0.0, 1.0, 0
        self._shown: int | None = None

    @property
    def share(self) -> float:
        """Of the initial set, the part that is decided."""
        return self._decided / self._total

    @property
    def enough(self) -> bool:
        """Whether the tolerance is met, by more than the rounding of the shares."""
        return 1 - self.share <= self.tolerance * (1 - 1e-9)

    @property
    def full(self) -> bool:
        return self._values > _MOST_CORNER_VALUES

    def add(self, part: Decided) -> None:
        self.parts.append(part)
        self._decided += self._volume(part.lower, part.upper)
        self._values += 2 * part.lower.size

    def balance(self, cover: Cover) -> None:
        """Between rounds, note which boxes tile the whole. Ctrl-C may leave a round half entered."""
        self._balance = len(self.parts), [(g.boxes.lower, g.boxes.upper) for g in cover.unsettled]
        if isinstance(self._whole, Hull):  # its volume is measured along with that of the boxes
            self._total = self._decided + (self._volume(*self.undecided()) if cover.unsettled else 0.0)

    def _volume(self, lower: Array, upper: Array) -> float:
        """Of the initial set within these boxes, as a share of its own box."""
        shares = shares_of(self._whole, lower, upper)
        if isinstance(self._whole, Hull):
            shares = shares * self._whole.shape.filled(lower, upper, shares)
        return float(shares.sum())

    def undecided(self) -> Corners:
        lower, upper = zip(*self._balance[1], strict=True)
        return np.hstack(lower), np.hstack(upper)

    def tiling(self) -> tuple[Array, Array, Indices]:
        """The corners and the verdicts of all the boxes, as of the last balance."""
        decided, undecided = self.parts[: self._balance[0]], self._balance[1]
        lower, upper = zip(*((part.lower, part.upper) for part in decided), *undecided, strict=True)
        verdicts = [np.where(part.broken, -1, 1) for part in decided]
        verdicts += [np.zeros(low.shape[1], dtype=np.intp) for low, _ in undecided]
        return np.concatenate(lower, axis=1), np.concatenate(upper, axis=1), np.concatenate(verdicts)

    def show(self, job: Job) -> None:
        """Move the progress bar to the decided share."""
        if self._shown is None:
            job.expect(_BAR_PARTS, "thousandths decided")
        shown = int(_BAR_PARTS * self.share + 1e-6)
        shown = max(shown, self._shown or 0)
        job.advance(shown - (self._shown or 0))
        self._shown = shown


class Sorting(Proving):
    """All but a share of the initial set is decided."""

    bounds_every_run = False
    splits_noise = False

    def __init__(self, loop: CompiledLoop, tracker: Tracker, ledger: Ledger, deadline: float | None) -> None:
        super().__init__(tracker)
        self._ledger, self._deadline = ledger, deadline
        self.subdivides = is_disturbed(loop)

    def __getstate__(self) -> dict[str, Any]:
        return {"tracker": self.tracker, "_deadline": self._deadline}  # workers only assess

    @property
    def finished(self) -> bool:
        return self._ledger.enough or self._ledger.full

    def assess(self, loop: CompiledLoop, history: History) -> Assessment:
        found = super().assess(loop, history)
        if is_disturbed(loop):
            self._refute(loop, history, found)
        volumes = shares_of(loop.initial_set, history.box_lower, history.box_upper)
        # The property's edge may be anywhere within the bounds, and passing it in either direction decides.
        where = found.objectives.row, found.objectives.step, found.objectives.box
        deficit = 0.5 * np.abs(history.upper[where] - history.lower[where])
        return replace(found, urgency=~history.standing.decided * (volumes + TINY), deficit=deficit)

    def close(self, boxes: Boxes, broken: Mask) -> None:
        if len(boxes):
            self._ledger.add(Decided(boxes.lower, boxes.upper, broken))

    def after_round(self, budget: Budget, cover: Cover) -> None:
        self._ledger.balance(cover)

    def expect(self, job: Job) -> None:
        self._ledger.show(job)

    def advance(self, job: Job, cells: int) -> None:
        job.advance(0)

    def _refute(self, loop: CompiledLoop, history: History, found: Assessment) -> None:
        """Mark the boxes whose every start fails under the one disturbance that their slopes fear most."""
        chosen = found.objectives[np.flatnonzero(~history.standing.decided)]
        if not len(chosen.box) or history.late:
            return
        start, pushes = history.witnesses(chosen, history.sensitivity(chosen))
        start = np.clip(start, loop.starts.lower[:, None], loop.starts.upper[:, None])
        pushes = np.clip(pushes, loop.pushes.lower[:, None, None], loop.pushes.upper[:, None, None])
        pushed = sweep(
            loop.replayed,
            np.where(loop.noise[:, None], start, history.box_lower[:, chosen.box]),
            np.where(loop.noise[:, None], start, history.box_upper[:, chosen.box]),
            tracker=self.tracker,
            retire=True,
            disturbances=pushes,
            deadline=self._deadline,
        )
        history.standing.broken[chosen.box] |= pushed.standing.broken & pushed.standing.decided
        history.work += pushed.work


def is_disturbed(loop: CompiledLoop) -> bool:
    """Whether a start has more than one run."""
    return bool(np.any(loop.pushes.upper > loop.pushes.lower))


def shares_of(whole: Box, lower: Array, upper: Array) -> Array:
    """The volume of each box ``(n, boxes)`` as a share of the whole's, over the sides that have width."""
    wide = whole.upper > whole.lower
    return np.asarray(((upper - lower)[wide] / (whole.upper - whole.lower)[wide, None]).prod(axis=0))
