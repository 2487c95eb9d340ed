"""The strategy that needs no tuning."""

from __future__ import annotations

from dataclasses import replace

from overtpoly._checks import real_number
from overtpoly._errors import DomainError
from overtpoly._job import Job
from overtpoly._loop.closed_loop import FEATURES, ClosedLoop, compiled
from overtpoly._loop.simulation import samples_of
from overtpoly._reachability.strategy import MADE_FOR, Reachability
from overtpoly._regions.monitor import compile_monitor
from overtpoly._results.attachments import with_watched
from overtpoly._results.tube import Tube
from overtpoly._search.budget import Budget
from overtpoly._search.closeness import Closeness
from overtpoly._search.search import Search

DEFAULT_WORK = 3e8


class Adaptive(Reachability):
    """Refine until every bound is close to a value that a real run attains.

    The initial set is split where the bounds are loose, and SCIP is given what splitting cannot close. The
    tube carries its own evidence: :attr:`Tube.attained_lower`, :attr:`Tube.attained_upper` and
    :attr:`Tube.gap`. A budget that runs out gives a sound, looser tube whose statistics say so.

    Parameters
    ----------
    tolerance
        How far a bound may be from an attained value, as a fraction of the attained width at that step.
    max_cells
        The most cells to bound. With neither this nor ``time_limit``, the number follows from the cost of a
        cell, so that hard problems end within about a minute and results repeat exactly.
    time_limit
        Seconds after which to stop.
    """

    integrations = ("euler", "map", "continuous")
    features: tuple[str, ...] = FEATURES
    _deadline: float | None = None  # that of a verification, which has used some of the time

    def __init__(
        self, tolerance: float = 0.01, *, max_cells: int | None = None, time_limit: float | None = None
    ) -> None:
        self.tolerance = real_number(tolerance, "tolerance", positive=True)
        budget = Budget.starting_now(DEFAULT_WORK, max_cells, time_limit)
        self.max_cells, self.time_limit = budget.max_cells, budget.time_limit

    def reach(self, loop: ClosedLoop, job: Job) -> Tube:
        """A tube that contains every run of ``loop``."""
        loop = given = compiled(loop)
        budget = Budget.starting_now(DEFAULT_WORK, self.max_cells, self.time_limit, self._deadline)
        if loop.features.noutputs:  # the tolerance is about the states, so these need not be followed
            loop = replace(loop, monitor=compile_monitor(None, loop.state_labels, loop.horizon))
        samples = samples_of(loop, budget.deadline, job)
        goal = Closeness(loop, self.tolerance, samples)
        search = Search(loop, goal, budget, job, samples)
        search.run()
        tube = with_watched(goal.with_evidence(search.tube()), None)
        if search.fault and not search.cut_short:
            raise DomainError.of(search.fault, tube)
        if tube.gap is not None and tube.gap > self.tolerance:
            shortfall = f"the gap is {tube.gap:.3g}, above the tolerance of {self.tolerance:g}"
            tube = replace(
                tube, statistics=replace(tube.statistics, limits=(*tube.statistics.limits, shortfall))
            )
        MADE_FOR[tube] = given
        return tube
