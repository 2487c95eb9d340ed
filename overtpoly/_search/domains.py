"""Bounds on everything that a discrete-time loop computes, for a solver to start from."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from overtpoly._arrays import Array
from overtpoly._graph.graph import Graph
from overtpoly._loop.closed_loop import CompiledLoop
from overtpoly._regions.box import Box
from overtpoly._search.sweep import effort_at
from overtpoly._sets.linear import Domain
from overtpoly._sets.zonotopes import Zonotopes
from overtpoly._step.folding import unknown_phases
from overtpoly._step.linearization import Tape, linearize
from overtpoly._step.period import Period


@dataclass(frozen=True)
class StepDomains:
    """``(lower, upper)`` for each entry of a tape, at one step. Infinite where nothing is known."""

    controller: tuple[Array, Array]  # the tape of loop.controller
    step: tuple[Array, Array]  # the tape of loop.step


def domains(loop: CompiledLoop, box: Box, steps: int) -> list[StepDomains]:
    """Bounds that hold for every run from ``box``, at each of its first ``steps`` steps."""
    n, found = loop.nstates, list[StepDomains]()
    period, phases = Period(loop, effort_at(loop, 1)), unknown_phases(loop.controller, 1)[0]
    with np.errstate(all="ignore"):
        states = Zonotopes.of_boxes(
            box.lower[:, None], box.upper[:, None], np.flatnonzero(box.upper > box.lower)
        )
        while len(found) < steps and not loop.jumps:
            control = linearize(loop.controller, states.domain(deep=True))
            both = states.mapped(control, n, n + loop.ninputs, order=10**9)
            tapes = (
                _bounds(loop.controller, states.domain(whole=True)),
                _bounds(loop.step, both.domain(whole=True)),
            )
            found.append(StepDomains(*tapes))
            image = period.advance(states, phases)
            if not len(image.alive):
                break
            states = image.sets
    unknown = [
        (np.full(graph.size, -np.inf), np.full(graph.size, np.inf)) for graph in (loop.controller, loop.step)
    ]
    return found + [StepDomains(*unknown)] * (steps - len(found))


def _bounds(graph: Graph, domain: Domain) -> tuple[Array, Array]:
    lower, upper = Tape(graph, domain, intervals=True).bounds()
    # This turns NaN into no bound.
    return np.fmax(lower[:, 0], -np.inf), np.fmin(upper[:, 0], np.inf)
