"""The stretch of each axis that a picture shows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from overtpoly._arrays import Array
from overtpoly._plotting.scene import Scene

_LARGEST = 1e100
_BEYOND = 100
_LOOSEST = 10


@dataclass(frozen=True)
class Span:
    """The part of an axis that holds the data. What is infinite is drawn out to ``far``, out of sight."""

    low: float
    high: float

    @property
    def width(self) -> float:
        return self.high - self.low

    @property
    def far(self) -> tuple[float, float]:
        return self.low - _BEYOND * self.width, self.high + _BEYOND * self.width

    def clip(self, values: Array) -> Array:
        return np.clip(values, *self.far)

    def including(self, values: Array, within: float) -> Span:
        """Widened to those of ``values`` that are no more than ``within`` widths away."""
        near = values[
            (values >= self.low - within * self.width) & (values <= self.high + within * self.width)
        ]
        return Span(float(near.min(initial=self.low)), float(near.max(initial=self.high)))


def span_of(values: Array) -> Span:
    """The span of the finite values, which always has some width."""
    values = values[np.abs(values) < _LARGEST]
    low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 0.0)
    if high - low <= 1e-12 * abs(high) + 1 / _LARGEST:
        room = 0.05 * abs(high) if abs(high) > 1 / _LARGEST else 0.5
        return Span(low - room, high + room)
    return Span(low, high)


def state_span(scene: Scene, row: int) -> Span:
    """The span of one state. Bounds that have blown up are left out, so that the runs stay in sight."""
    runs = [paths.states[row].ravel() for paths in (scene.runs, scene.counterexample) if paths]
    bounds = [side[row] for pair in (scene.bounds, scene.between) if pair for side in pair]
    if not runs or not bounds:
        return span_of(np.concatenate(runs + bounds))
    start = [side[:1] for side in bounds[:2]]
    return span_of(np.concatenate(runs + start)).including(np.concatenate(bounds), _LOOSEST)
