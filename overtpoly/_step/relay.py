"""Recognising a loop whose only jump is across one guard, with a smooth map on either side."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from overtpoly._graph.builder import Builder
from overtpoly._graph.graph import Graph
from overtpoly._graph.nodes import Elementwise
from overtpoly._graph.specialization import Jump, next_jump, specialized
from overtpoly._graph.staircase import Above, above
from overtpoly._loop.closed_loop import CompiledLoop


@dataclass(frozen=True, eq=False)
class Relay:
    """The next state is ``low(x)`` where ``guard(x) < 0``, and ``high(x)`` where it is positive.

    Where it is zero, the next state is either of those or one of ``ties``. No graph here has a jump.
    """

    guard: Graph
    low: Graph
    high: Graph
    ties: tuple[Graph, ...] = ()

    @property
    def maps(self) -> tuple[Graph, ...]:
        return self.low, self.high, *self.ties


def relay_of(loop: CompiledLoop) -> Relay | None:
    """The undisturbed step of a loop in discrete time, if it is a relay."""
    if loop.integration == "continuous" or not loop.jumps:
        return None
    builder = Builder(loop.nstates)
    controls = builder.call(loop.controller, builder.inputs)
    jump = next_jump(builder.finish(builder.call(loop.step, np.concatenate([builder.inputs, controls]))))
    if jump is None:
        return None
    if isinstance(jump.function, Above):
        relay = _across_threshold(jump, *jump.function.parameters)
    elif jump.kind == "argmax" and jump.count == 2:
        relay = Relay(_combined(jump.guard, [-1.0, 1.0], 0.0), jump.branch(0), jump.branch(1))
    else:
        return None
    return None if any(graph.jumps for graph in relay.maps) else relay


def _across_threshold(jump: Jump, threshold: float, strict: float) -> Relay:
    guard, sides = _combined(jump.guard, [1.0], -threshold), [jump.branch(0), jump.branch(1)]
    # A sign has a third value on the guard. The twin comparison tells that from the side which holds it.
    holder, source = int(not strict), jump.node.sources[jump.entry - jump.node.start]
    twins = [
        node.start + row
        for node in jump.graph.nodes
        if isinstance(node, Elementwise) and node.function is above(threshold, not strict)
        for row in np.flatnonzero(node.sources == source).tolist()
    ]
    if not twins or (second := next_jump(sides[holder])) is None or not isinstance(second.function, Above):
        return Relay(guard, sides[0], sides[1])
    sides[holder] = specialized(jump.graph, twins[0], holder)
    return Relay(guard, sides[0], sides[1], (second.branch(0), second.branch(1)))


def _combined(graph: Graph, weights: list[float], bias: float) -> Graph:
    builder = Builder(graph.ninputs)
    return builder.finish(builder.affine(builder.call(graph, builder.inputs), [weights], bias))
