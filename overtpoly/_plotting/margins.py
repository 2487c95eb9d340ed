"""Each requirement's margin, which shows a limit on several states as one curve over time."""

from __future__ import annotations

import numpy as np

from overtpoly._arrays import Array
from overtpoly._graph.graph import Graph
from overtpoly._graph.intervals import bound_outputs
from overtpoly._graph.nodes import Affine
from overtpoly._regions.monitor import Monitor


def margins_along(monitor: Monitor, states: Array) -> Array:
    """The margins ``(clauses, ...)`` at the states ``(n, ...)``."""
    with np.errstate(all="ignore"):
        values = monitor.graph.evaluate(states.reshape(len(states), -1))
    return _margins(monitor, values, values)[0].reshape(-1, *states.shape[1:])


def margins_within(
    monitor: Monitor,
    bounds: tuple[Array, Array],
    shapes: Array | None = None,
    watched: tuple[Array, Array] | None = None,
) -> tuple[Array, Array]:
    """Bounds ``(clauses, steps)`` on the margins, from boxes and whatever else is known of each step."""
    with np.errstate(all="ignore"):
        known = [bound_outputs(monitor.graph, *bounds)]
        if shapes is not None:
            known.append(_over_zonotopes(monitor.graph, shapes))
    if watched is not None and watched[0].shape == known[0][0].shape:
        known.append(watched)
    lowers, uppers = np.swapaxes(known, 0, 1)
    return _margins(monitor, np.fmax.reduce(lowers), np.fmin.reduce(uppers))


def _margins(monitor: Monitor, lower: Array, upper: Array) -> tuple[Array, Array]:
    low, high = np.swapaxes([clause.margin(lower, upper) for clause in monitor.clauses], 0, 1)
    return low, high


def _over_zonotopes(graph: Graph, shapes: Array) -> tuple[Array, Array]:
    """The range of each linear output, ``a c + b ± |a G|`` over the cells. NaN for the other outputs."""
    lower, upper = np.full((2, graph.size, shapes.shape[1]), np.nan)
    for node in graph.nodes:
        if isinstance(node, Affine) and np.all(node.sources < graph.ninputs):
            forms = node.weight @ shapes[:, :, node.sources]
            centre, radius = forms[..., 0] + node.bias, np.abs(forms[..., 1:]).sum(axis=-1)
            lower[node.block] = np.fmin.reduce(centre - radius).T
            upper[node.block] = np.fmax.reduce(centre + radius).T
    return lower[graph.outputs], upper[graph.outputs]
