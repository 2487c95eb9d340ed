"""Results made by hand from a rotation, whose reachable sets are known exactly."""

from dataclasses import replace

import numpy as np
import shapely
import sympy as sp

import overtpoly as op
from overtpoly._results.statistics import Statistics

SPECIFICATION = (
    op.Always(op.Box([-3, -np.inf], [3, 2.5]))
    & op.Never(op.Polygon(shapely.Point(0, 0).buffer(0.7) - shapely.box(-0.2, -0.2, 0.2, 0.2), states=(1, 0)))
    & op.Never(op.Polytope([[-1, -1]], [-3.5]))
    & op.Eventually(
        op.Inequality(
            lambda x: ((x[0] + 1) ** 2 + x[1] ** 2 / 3 < 0.1 * sp.pi) & (sp.Max(x[0], x[1]) <= 0.7)
        ),
        steps=(0, None),
    )
)


def spiral(side=2, steps=8, labels=("a", "b"), between=False):
    """The tube of a shrinking rotation, from a square cut into ``side`` by ``side`` cells."""
    time = 0.5 * np.arange(steps + 1)
    angle = 0.8 * time
    maps = np.moveaxis(
        0.9**time * np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]), 2, 0
    )
    ticks = 0.4 * (np.arange(side) + 0.5) / side
    centres = np.stack(np.meshgrid(1.8 + ticks, ticks), axis=-1).reshape(-1, 1, 2, 1)
    shapes = maps @ np.concatenate(
        [centres, np.broadcast_to(0.2 / side * np.eye(2), (side**2, 1, 2, 2))], axis=3
    )
    centre, radius = shapes[..., 0], np.abs(shapes[..., 1:]).sum(axis=3)
    lower, upper = (centre - radius).min(axis=0).T, (centre + radius).max(axis=0).T
    states = (maps @ np.array([[1.8, 2.2, 2.0], [0.0, 0.4, 0.1]])).transpose(1, 2, 0)
    runs = op.Trajectory(time, states, np.ones((1, 3, steps)), np.zeros((2, 3, steps)), labels, ("u",))
    return op.Tube(
        time,
        lower,
        upper,
        statistics=Statistics(proved_by=np.full((2, 2, steps + 1), "relaxation"), cells=side**2),
        state_labels=labels,
        between_lower=np.minimum(lower[:, 1:], lower[:, :-1]) - 0.05 if between else None,
        between_upper=np.maximum(upper[:, 1:], upper[:, :-1]) + 0.05 if between else None,
        gap=0.004,
        provenance={"system": "Spiral", "integration": "continuous" if between else "euler"},
        _shapes=shapes,
        _runs=runs,
        _specification=SPECIFICATION,
    )


def bisected(whole, count, judge, seed=0, labels=()):
    """A partition by ``count`` or so cuts along random axes. ``judge(lower, upper)`` gives the verdicts."""
    rng, wide = np.random.default_rng(seed), np.flatnonzero(whole.lower < whole.upper)
    lower, upper = whole.lower[:, None].copy(), whole.upper[:, None].copy()
    while lower.shape[1] < count:
        cut = np.flatnonzero((judge(lower, upper) == 0) | (rng.random(lower.shape[1]) < 0.1))
        axes, left, right = rng.choice(wide, len(cut)), lower[:, cut], upper[:, cut]
        left[axes, np.arange(len(cut))] = upper[axes, cut] = (lower[axes, cut] + upper[axes, cut]) / 2
        lower, upper = np.hstack([lower, left]), np.hstack([upper, right])
    attributes = {"state_labels": labels, "specification": "stay", "provenance": {"system": "Ball"}}
    return op.Partition(whole, lower, upper, judge(lower, upper), **attributes)


def in_ball(lower, upper):
    """Verified inside the unit ball, and falsified outside it."""
    nearest, furthest = np.clip(0, lower, upper), np.maximum(-lower, upper)
    return ((furthest**2).sum(axis=0) <= 1).astype(np.int8) - ((nearest**2).sum(axis=0) > 1)


def falsified(tube):
    runs = tube._runs
    signals = (values[:, 1] for values in (runs.states, runs.inputs, runs.disturbances))
    run = op.Trajectory(runs.time, *signals, runs.state_labels, runs.input_labels)
    return op.Report(
        "falsified", tube, counterexample=run, specification="stay", failure_time=tube.time[-1] / 2
    )


def for_all_time(verdict, **attributes):
    tube = spiral()
    tube = replace(tube, provenance=tube.provenance | {"definition": {"horizon": np.inf}})
    return op.Report(verdict, tube, **attributes)


def unbounded():
    return op.Tube([0, 1, 2], [[0, 1, -np.inf], [0, 0, 1]], [[1, 2, np.inf], [0, 1, np.inf]])
