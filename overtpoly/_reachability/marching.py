"""The paper's algorithm on one window: add a step to the model, solve for every bound, and go on."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from overtpoly._arrays import Array
from overtpoly._job import Job
from overtpoly._loop.closed_loop import CompiledLoop
from overtpoly._loop.simulation import sample
from overtpoly._milp.query import pose, solve
from overtpoly._milp.unrolling import Formulation, Unrolling
from overtpoly._reachability.ledger import Ledger
from overtpoly._regions.box import Box
from overtpoly._search.tighten import extremes

GAP = 1e-5
"""A solve stops when its bound is within this share of the quantity's width from a solution."""


def attained_from(loop: CompiledLoop, deadline: float | None = None) -> Array:
    """The greatest of minus and of plus each quantity, ``(2, quantities, steps + 1)``, over some runs."""
    return extremes(loop, sample(loop, 96, deadline).states)


def march(
    formulation: Formulation, ledger: Ledger, first: int, steps: int, job: Job, max_nodes: int | None = None
) -> None:
    """Bound the ``steps`` steps after ``first``, each by a model of all the steps from the box at ``first``.

    Raises DomainError, OverflowError or TimeoutError at the step where it cannot go on.
    """
    box = ledger.box(first)
    unrolling = Unrolling(formulation, *box)
    attained = attained_from(
        replace(formulation.loop, initial_set=Box(*box), horizon=steps), formulation.deadline
    )
    if first == 0:
        _bound(unrolling, ledger, 0, attained[:, :, 0], job, max_nodes)
    for offset in range(1, steps + 1):
        formulation.check_time()
        unrolling.advance()
        unrolling.narrow(*_bound(unrolling, ledger, first + offset, attained[:, :, offset], job, max_nodes))
        job.advance()


def _bound(
    unrolling: Unrolling, ledger: Ledger, step: int, attained: Array, job: Job, max_nodes: int | None
) -> tuple[Array, Array]:
    """Solve for both sides of every quantity at the model's last step, and give the box of the states."""
    formulation = unrolling.formulation
    encoder, values = formulation.encoder, unrolling.quantities()
    outer = np.stack([-values.lower, values.upper])
    ledger.offer(step, outer, "interval")
    attained = attained[:, : outer.shape[1]]
    gaps = GAP * np.clip(attained.sum(axis=0), 0, outer.sum(axis=0))
    targets = attained + gaps if encoder.warm_start else np.full(outer.shape, -np.inf)
    queries = {}
    for row, side in np.argwhere((outer > targets).T):
        query = pose(
            encoder,
            unrolling.model,
            values.expressions[row] if side else -values.expressions[row],
            gap=gaps[row],
            target=targets[side, row],
            attained=attained[side, row],
            max_nodes=max_nodes,
            deadline=formulation.deadline,
        )
        if query is not None:
            queries[side, row] = query
    for where, answer in zip(
        queries, job.map(solve, queries.values(), deadline=formulation.deadline), strict=True
    ):
        answer.add_to(formulation.tally)
        outer[where] = min(outer[where], answer.bound)
        ledger.offer(step, outer, "milp")
    return -outer[0, : formulation.loop.nstates], outer[1, : formulation.loop.nstates]
