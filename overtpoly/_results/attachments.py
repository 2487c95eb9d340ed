"""What the library attaches to a result beside its public attributes. Other packages use only these."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from overtpoly._arrays import Array
from overtpoly._regions.region import Region
from overtpoly._regions.specifications import Specification
from overtpoly._results.trajectory import Trajectory
from overtpoly._results.tube import STATE_BOUNDS, Tube


def watched_bounds(tube: Tube) -> tuple[Array, Array] | None:
    """Direct bounds ``(quantities, horizon + 1)`` on what the property watches, if the tube has any."""
    return tube._watched


def with_watched(tube: Tube, bounds: tuple[Array, Array] | None) -> Tube:
    """The tube with those bounds, or with none."""
    return replace(tube, _watched=bounds)


def with_shapes(tube: Tube, shapes: Array | None) -> Tube:
    """The tube with zonotopes ``(cells, horizon + 1, nstates, 1 + generators)`` to draw; NaN is no shape."""
    return replace(tube, _shapes=shapes)


def with_backdrop(
    tube: Tube, runs: Trajectory | None, specification: Specification | None, starts: Region | None = None
) -> Tube:
    """The tube with what its plots show: simulated runs, the property, and an initial set that is no box."""
    return replace(tube, _runs=runs, _specification=specification, _initial_region=starts)


def with_input_limits(tube: Tube, limits: Specification | None) -> Tube:
    """The tube with the requirements that a plot of its inputs shows. Their regions are sets of inputs."""
    return replace(tube, _input_limits=limits)


def leading_states(tube: Tube, count: int) -> Tube:
    """The tube of the first ``count`` states."""
    if count == len(tube.lower):
        return tube
    bounds = {name: getattr(tube, name)[:count] for name in STATE_BOUNDS if getattr(tube, name) is not None}
    statistics, watched, rest = tube.statistics, tube._watched, slice(count, len(tube.lower))
    if statistics.proved_by is not None:
        statistics = replace(statistics, proved_by=statistics.proved_by[:, :count])
    return replace(
        tube,
        statistics=statistics,
        state_labels=tube.state_labels[:count],
        _watched=watched and (np.delete(watched[0], rest, axis=0), np.delete(watched[1], rest, axis=0)),
        _shapes=None if tube._shapes is None else tube._shapes[:, :, :count],
        **bounds,
    )


def with_path(trajectory: Trajectory, time: Array, states: Array) -> Trajectory:
    """The runs of a continuous plant, with their states between the samples too."""
    return replace(trajectory, _dense_time=time, _dense_states=states)
