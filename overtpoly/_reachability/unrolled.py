"""The paper's algorithm on one window: add a step to the model, solve for every bound, and go on."""

from __future__ import annotations

import numpy as np

from overtpoly._arrays import Array
from overtpoly._job import Job
from overtpoly._milp.query import pose, solve
from overtpoly._milp.unrolling import Formulation, Unrolling
from overtpoly._regions.box import Box
from overtpoly._search.best_bounds import BestBounds
from overtpoly._search.closeness import attained_from

GAP = 1e-5
"""A solve stops when its bound is within this share of the quantity's width from a solution."""


def solve_window(
    formulation: Formulation,
    bounds: BestBounds,
    first: int,
    steps: int,
    job: Job,
    max_nodes: int | None = None,
) -> None:
    """Bound the ``steps`` steps after ``first``, each by a model of all the steps from the box at ``first``.

    Raises DomainError, OverflowError or TimeoutError at the step where it cannot go on.
    """
    box = bounds.box(first)
    window = formulation.loop.window(Box(*box), steps, first=first)
    unrolling = Unrolling(formulation, *box, window.shape)
    attained = attained_from(window, formulation.deadline, formulation.discrete)
    if first == 0:
        _bound(unrolling, bounds, 0, attained[:, :, 0], job, max_nodes)
    for offset in range(1, steps + 1):
        formulation.check_time()
        unrolling.advance()
        unrolling.narrow(*_bound(unrolling, bounds, first + offset, attained[:, :, offset], job, max_nodes))
        job.advance()


def _bound(
    unrolling: Unrolling, bounds: BestBounds, step: int, attained: Array, job: Job, max_nodes: int | None
) -> tuple[Array, Array]:
    """Solve for both sides of every quantity at the model's last step, and give the box of the states."""
    formulation = unrolling.formulation
    encoder, values = formulation.encoder, unrolling.quantities()
    outer = np.stack([-values.lower, values.upper])
    bounds.offer(step, outer, "interval")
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
        bounds.offer(step, outer, "milp")
    return -outer[0, : formulation.loop.nstates], outer[1, : formulation.loop.nstates]
