"""From a loop to the starts that keep its property, and those that do not."""

from __future__ import annotations

import numpy as np

from overtpoly._job import Job
from overtpoly._loop.closed_loop import CompiledLoop
from overtpoly._loop.simulation import Runs
from overtpoly._results.partition import Partition
from overtpoly._results.statistics import Statistics
from overtpoly._search.budget import Budget
from overtpoly._search.search import Search
from overtpoly._search.tracker import Tracker
from overtpoly._verification.reporting import property_text
from overtpoly._verification.sorting import Ledger, Sorting

PARTITION_WORK = 3e9


def partition(loop: CompiledLoop, tolerance: float, budget: Budget, job: Job, samples: Runs) -> Partition:
    """Split the initial set until at most ``tolerance`` of it is undecided. ``samples`` are some runs."""
    ledger = Ledger(loop.initial_set, tolerance)
    goal = Sorting(loop, Tracker(loop.monitor.clauses, refutes=True), ledger, budget.deadline)
    search = Search(loop, goal, budget, job, samples)
    search.run()
    if not job.interrupted:
        ledger.balance(search.cover)
    ledger.show(job)
    lower, upper, verdicts = ledger.tiling()
    return Partition(
        loop.initial_set,
        lower,
        upper,
        verdicts.astype(np.int8),
        state_labels=loop.state_labels,
        specification=property_text(loop),
        statistics=Statistics(cells=budget.cells, limits=_limits(ledger, search)),
    )


def _limits(ledger: Ledger, search: Search) -> tuple[str, ...]:
    """Why the tolerance was not met, if it was not."""
    if ledger.enough or not search.cover.unsettled:
        return ()
    limits = list(search.limits)
    if ledger.full:
        limits.append("the decided boxes filled their share of memory")
    if search.fault:
        limits.append(f"some boxes are unknown because {search.fault}")
    return tuple(limits) or ("splitting the unknown boxes cannot decide them",)
