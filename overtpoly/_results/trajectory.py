"""Simulated runs."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from overtpoly._arrays import Array
from overtpoly._errors import InputError
from overtpoly._files import PathLike
from overtpoly._labels import position
from overtpoly._plotting.scene import Paths, Scene
from overtpoly._results.display import Summary, counted
from overtpoly._results.export import Column, csv_text, json_text
from overtpoly._results.plottable import Plottable
from overtpoly._results.signals import named


@dataclass(frozen=True, eq=False, repr=False)
class Trajectory(Plottable):
    """One run of a system, or several. Arrays have the signal first and time last, with any runs between.

    ``trajectory["name"]`` is one state or input over time. Any other index, and ``numpy.asarray``, give
    :attr:`states`. The arrays take names too, as in ``trajectory.states["name"]``.
    """

    time: Array
    """The sampling instants, ``(horizon + 1,)``."""
    states: Array
    """``(nstates, horizon + 1)``, or ``(nstates, runs, horizon + 1)``."""
    inputs: Array
    """The control held over each period: ``(ninputs, horizon)``, or ``(ninputs, runs, horizon)``."""
    disturbances: Array
    """The disturbance in each period: ``(nstates, horizon)``, or ``(nstates, runs, horizon)``."""
    state_labels: tuple[str, ...]
    """The names of the states."""
    input_labels: tuple[str, ...]
    """The names of the inputs."""
    _: KW_ONLY
    observation_noise: Array | None = None
    """What was added to the observation, if any: ``(entries, horizon + 1)``, or with the runs between."""
    _dense_time: Array | None = None  # for a continuous plant, the path between the samples too
    _dense_states: Array | None = None

    def __post_init__(self) -> None:
        for name in ("state_labels", "input_labels"):
            object.__setattr__(self, name, tuple(map(str, getattr(self, name))))
        n, runs, samples = len(self.state_labels), np.shape(self.states)[1:-1][:1], len(self.time)
        shapes = {
            "time": (samples,),
            "states": (n, *runs, samples),
            "inputs": (len(self.input_labels), *runs, samples - 1),
            "disturbances": (n, *runs, samples - 1),
        }
        if self.observation_noise is not None:
            shapes["observation_noise"] = (len(self.observation_noise), *runs, samples)
        if self._dense_time is not None:
            dense = len(self._dense_time)
            shapes |= {"_dense_time": (dense,), "_dense_states": (n, *runs, dense)}
        for name, shape in shapes.items():
            values = np.asarray(getattr(self, name), dtype=float)
            if values.shape != shape:
                raise InputError(f"Trajectory {name} has shape {values.shape}; it must have shape {shape}.")
            if name in ("states", "inputs", "disturbances"):
                values = named(values, self.input_labels if name == "inputs" else self.state_labels)
            object.__setattr__(self, name, values)

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, str):
            return self.states[key]
        row = position(key, self.state_labels + self.input_labels, "signal")
        return self.states[row] if row < len(self.states) else self.inputs[row - len(self.states)]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.states, dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        return f"<Trajectory: {self._size()}>"

    def to_csv(self, path: PathLike | None = None) -> str:
        """A row for each step of each run, as CSV. Returns the text, and writes it to ``path`` if given."""
        shape = self.states.shape[1:]
        counters = zip(("run", "step")[-len(shape) :], np.indices(shape), strict=True)
        columns: list[Column] = [*counters, ("time", np.broadcast_to(self.time, shape))]
        columns += zip(self.state_labels, self.states, strict=True)
        held = (*self.input_labels, *(f"{label}_disturbance" for label in self.state_labels))
        for label, values in zip(held, (*self.inputs, *self.disturbances), strict=True):
            columns.append((label, np.concatenate([values, np.full((*shape[:-1], 1), None)], axis=-1)))
        if self.observation_noise is not None:
            columns += [(f"observation_noise[{i}]", row) for i, row in enumerate(self.observation_noise)]
        return csv_text([(name, values.ravel()) for name, values in columns], path)

    def to_json(self, path: PathLike | None = None) -> str:
        """The attributes as strict JSON. Returns the text, and writes it to ``path`` if given."""
        return json_text(self._record(whole=False), path)

    def _record(self, *, whole: bool) -> dict[str, Any]:
        names = ("time", "states", "inputs", "disturbances", "state_labels", "input_labels")
        dense = {"dense_time": self._dense_time, "dense_states": self._dense_states} if whole else {}
        noise = {} if self.observation_noise is None else {"observation_noise": self.observation_noise}
        return {name: getattr(self, name) for name in names} | noise | dense

    def _scene(self, runs: bool) -> Scene:
        return Scene(self.state_labels, self.time, runs=self._paths(), input_labels=self.input_labels)

    def _paths(self) -> Paths:
        time, states = self.time, self.states
        if self._dense_time is not None and self._dense_states is not None and len(self._dense_time):
            time, states = self._dense_time, self._dense_states
        runs = np.s_[:] if self.states.ndim == 3 else np.s_[:, None]
        return Paths(time, np.asarray(states)[runs], (self.time, np.asarray(self.inputs)[runs]))

    def _size(self) -> str:
        runs = self.states.shape[1] if self.states.ndim == 3 else 1
        counts = (runs, "run"), (len(self.states), "state"), (len(self.time) - 1, "step")
        return ", ".join(counted(*count) for count in counts)

    def _summary(self) -> Summary:
        table = [["state", f"at time {self.time[0]:g}", f"at time {self.time[-1]:g}"]]
        for label, values in zip(self.state_labels, self.states, strict=True):
            table.append([label, _spread(values[..., 0]), _spread(values[..., -1])])
        return Summary(f"Trajectory: {self._size()}", table=table)


def _spread(values: Array) -> str:
    if values.size == 1:
        return f"{values.item():.6g}"
    return f"{values.min():.6g} to {values.max():.6g}" if values.size else ""
