"""Bounds on everything that a discrete-time loop computes, for a solver to start from."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from overtpoly._arrays import Array
from overtpoly._graph.graph import Graph
from overtpoly._loop.closed_loop import CompiledLoop
from overtpoly._regions.box import Box
from overtpoly._search.sweep import Batch, Options
from overtpoly._sets.linear import Domain
from overtpoly._step.linearization import Tape, linearize


@dataclass(frozen=True)
class StepDomains:
    """``(lower, upper)`` for each entry of a tape, at one step. Infinite where nothing is known."""

    controller: tuple[Array, Array]  # the tape of loop.controller
    step: tuple[Array, Array]  # the tape of loop.step


def domains(loop: CompiledLoop, box: Box, steps: int) -> list[StepDomains]:
    """Bounds that hold for every run from ``box``, at each of its first ``steps`` steps."""
    n, found = loop.nstates, []
    with np.errstate(all="ignore"):
        batch = Batch(replace(loop, horizon=steps), box.lower[:, None], box.upper[:, None], Options(level=1))
        for step in range(steps):
            states = batch.sets
            control = linearize(loop.controller, states.domain(deep=True))
            both = states.mapped(control, n, n + loop.ninputs, order=10**9)
            tapes = (
                _bounds(loop.controller, states.domain(whole=True)),
                _bounds(loop.step, both.domain(whole=True)),
            )
            found.append(StepDomains(*tapes))
            if not batch.advance(step):
                break
    unknown = [
        (np.full(graph.size, -np.inf), np.full(graph.size, np.inf)) for graph in (loop.controller, loop.step)
    ]
    return found + [StepDomains(*unknown)] * (steps - len(found))


def _bounds(graph: Graph, domain: Domain) -> tuple[Array, Array]:
    lower, upper = Tape(graph, domain, intervals=True).bounds()
    # This turns NaN into no bound.
    return np.fmax(lower[:, 0], -np.inf), np.fmin(upper[:, 0], np.inf)
