"""Simulated runs."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass

from overtpoly._arrays import Array


@dataclass(frozen=True, eq=False, repr=False)
class Trajectory:
    """One run."""

    time: Array
    states: Array
    inputs: Array
    disturbances: Array
    state_labels: tuple[str, ...]
    input_labels: tuple[str, ...]
    _: KW_ONLY
    _dense_time: Array | None = None
    _dense_states: Array | None = None
