"""From a loop to the starts that keep its property, and those that do not."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from overtpoly._job import Job
from overtpoly._loop.closed_loop import CompiledLoop
from overtpoly._loop.simulation import Runs
from overtpoly._regions.box import Box, exact_sides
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
    return assembled(loop, ledger, limits_of(ledger, search), budget, job)


def assembled(loop: CompiledLoop, ledger: Ledger, limits: list[str], budget: Budget, job: Job) -> Partition:
    """The result. The ``limits`` are told only if the tolerance was not met."""
    ledger.show(job)
    lower, upper, verdicts = ledger.tiling()
    n = loop.ndeclared
    result = Partition(
        Box(*np.array(exact_sides(loop.initial_set), dtype=object)[:, :n]),
        lower[:n],
        upper[:n],
        verdicts.astype(np.int8),
        state_labels=loop.state_labels[:n],
        specification=property_text(loop),
        initial_region=loop.initial_region,
    )
    met = result.shares["unknown"] <= ledger.tolerance
    return replace(result, statistics=Statistics(cells=budget.cells, limits=() if met else tuple(limits)))


def limits_of(ledger: Ledger, search: Search) -> list[str]:
    """Why a search ended, if it has left too much undecided."""
    limits = list(search.limits)
    if ledger.full:
        limits.append("the decided boxes filled their share of memory")
    if search.fault:
        limits.append(f"some boxes are unknown because {search.fault}")
    return limits or ["splitting the unknown boxes cannot decide them"]
