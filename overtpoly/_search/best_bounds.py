"""The best bounds found so far, and what proved each."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from overtpoly._arrays import Array
from overtpoly._loop.closed_loop import CompiledLoop
from overtpoly._milp.tally import Tally
from overtpoly._results.attachments import with_watched
from overtpoly._results.statistics import Statistics
from overtpoly._results.tube import Tube


class BestBounds:
    """Upper bounds on minus and on plus each of the monitor's quantities, ``(2, quantities, steps + 1)``.

    With both sides as upper bounds, each is improved in the same way. They are sound at every instant.
    """

    def __init__(self, loop: CompiledLoop, start: Array | None = None) -> None:
        self._loop = loop
        self.outer = np.full((2, loop.monitor.graph.noutputs, loop.horizon + 1), np.inf)
        self.proved_by = np.full(self.outer.shape, "none", dtype="U10")
        self.inputs = np.full((2, loop.ninputs, loop.horizon), np.inf)
        """The same for the control in each period."""
        self.offer(
            0,
            np.stack([-loop.initial_set.lower, loop.initial_set.upper]) if start is None else start,
            "initial",
        )

    def offer(self, step: int | slice, bounds: Array, proof: str | Array) -> None:
        """Keep those of ``bounds`` that are better. They may be for the states alone, which come first."""
        where = (slice(None), slice(bounds.shape[1]), step)
        better = bounds < self.outer[where]
        self.outer[where] = np.where(better, bounds, self.outer[where])
        self.proved_by[where] = np.where(better, proof, self.proved_by[where])

    @property
    def last_bounded(self) -> int:
        """The step up to which every state has finite bounds."""
        return int(np.isfinite(self.outer[:, : self._loop.nstates]).all(axis=(0, 1)).cumprod().sum()) - 1

    def box(self, step: int) -> tuple[Array, Array]:
        """The lower and the upper bounds on the states."""
        return -self.outer[0, : self._loop.nstates, step], self.outer[1, : self._loop.nstates, step].copy()

    def tube(self, tally: Tally | None, base: Tube | None = None) -> Tube:
        """The bounds as a tube. ``base`` is the relaxation's, whose runs, shapes and statistics are kept."""
        loop, n, tally = self._loop, self._loop.nstates, tally or Tally()
        lower, upper = 0.0 - self.outer[0], self.outer[1].copy()
        earlier = Statistics() if base is None else base.statistics
        statistics = replace(
            earlier,
            proved_by=self.proved_by[:, :n].copy(),
            solves=tally.solves,
            binaries=tally.binaries,
            unstable_relus=tally.unstable_relus,
            nodes=tally.nodes,
            limits=(*earlier.limits, *sorted(tally.limits)),
        )
        base = base or Tube(loop.time, lower[:n], upper[:n], state_labels=loop.state_labels)
        base = replace(
            base,
            lower=lower[:n],
            upper=upper[:n],
            statistics=statistics,
            input_lower=0.0 - self.inputs[0],
            input_upper=self.inputs[1].copy(),
            input_labels=loop.input_labels,
        )
        return with_watched(base, (lower, upper))
