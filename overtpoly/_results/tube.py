"""Bounds on every run."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, overload

import numpy as np

from overtpoly._arrays import LARGE, Array, frozen
from overtpoly._checks import real_array
from overtpoly._errors import InputError, InputTypeError, LabelError
from overtpoly._files import PathLike
from overtpoly._labels import position
from overtpoly._plotting.scene import Scene
from overtpoly._regions.box import Box
from overtpoly._regions.records import region_record, to_record
from overtpoly._regions.region import Region
from overtpoly._regions.specifications import Specification, requirements_of, resolved
from overtpoly._results import provenance as described
from overtpoly._results.archive import write_archive
from overtpoly._results.display import Summary, counted, interval_text
from overtpoly._results.export import Column, csv_text, json_text
from overtpoly._results.plottable import Plottable
from overtpoly._results.signals import named
from overtpoly._results.statistics import Statistics, statistics_record
from overtpoly._results.trajectory import Trajectory

STATE_BOUNDS = ("lower", "upper", "between_lower", "between_upper", "attained_lower", "attained_upper")
_FEW_ROWS = 20  # are printed of a large system


@dataclass(frozen=True, eq=False, repr=False)
class Tube(Plottable):
    """A box for each step, which contains every run. A bound that could not be found is infinite.

    ``tube[t]`` is the :class:`Box` at step ``t``, and iterating gives each in turn. ``tube["name"]`` is one
    state's lower and upper bounds, ``(2, horizon + 1)``, and ``tube.lower["name"]`` is the first of them.
    The name of an input gives its bounds, ``(2, horizon)``.
    """

    time: Array
    """The sampling instants, ``(horizon + 1,)``."""
    lower: Array
    """The lower bounds, ``(nstates, horizon + 1)``."""
    upper: Array
    """The upper bounds, ``(nstates, horizon + 1)``."""
    _: KW_ONLY
    statistics: Statistics = field(default_factory=Statistics)
    """What proved each bound, the work done, and the limits that were hit."""
    state_labels: tuple[str, ...] = ()
    """The names of the states."""
    between_lower: Array | None = None
    """For a continuous plant, lower bounds over the whole of each period, ``(nstates, horizon)``."""
    between_upper: Array | None = None
    """The upper bounds that go with :attr:`between_lower`."""
    attained_lower: Array | None = None
    """The least values that real runs were seen to reach, ``(nstates, horizon + 1)``, if any were run."""
    attained_upper: Array | None = None
    """The greatest such values."""
    gap: float | None = None
    """The largest distance from a bound to the attained value, as a share of the attained width."""
    provenance: dict[str, Any] = field(default_factory=dict)
    """The system, the controller's hash, the strategy and the version of overtpoly that gave the tube."""
    input_lower: Array | None = None
    """Lower bounds on the control in each period, ``(ninputs, horizon)``, unless an older file has none."""
    input_upper: Array | None = None
    """The upper bounds that go with :attr:`input_lower`."""
    input_labels: tuple[str, ...] = ()
    """The names of the inputs."""
    _watched: tuple[Array, Array] | None = None  # direct bounds on the monitor's quantities; not saved
    _shapes: Array | None = None  # zonotopes (cells, steps, n, 1 + generators), NaN where a cell has none
    _runs: Trajectory | None = None
    _specification: Specification | None = None
    _input_limits: Specification | None = None
    _initial_region: Region | None = None

    def __post_init__(self) -> None:
        time, lower = real_array(self.time, "Tube time"), real_array(self.lower, "Tube lower", finite=False)
        if time.ndim != 1 or lower.shape[1:] != time.shape or not lower.size:
            raise InputError(
                "A Tube needs time of shape (horizon + 1,) and bounds of shape (nstates, horizon + 1), "
                f"not {time.shape} and {lower.shape}."
            )
        if not isinstance(self.statistics, Statistics):
            raise InputTypeError(
                f"Tube statistics must be an overtpoly.Statistics, not {self.statistics!r:.60}."
            )
        n, samples = lower.shape
        labels = tuple(map(str, self.state_labels)) or tuple(f"x[{i}]" for i in range(n))
        if len(labels) != n:
            raise InputError(f"The Tube has {n} states and {len(labels)} state_labels; they must match.")
        checked: dict[str, Any] = {"time": frozen(time), "state_labels": labels}
        for prefix, count in (("", samples), ("between_", samples - 1), ("attained_", samples)):
            pair = self._checked_pair(prefix, (n, count))
            checked |= {name: named(values, labels) for name, values in pair.items()}
        checked["input_labels"] = inputs = tuple(map(str, self.input_labels))
        if not inputs and self.input_lower is not None and np.ndim(self.input_lower):
            checked["input_labels"] = inputs = tuple(f"u[{i}]" for i in range(np.shape(self.input_lower)[0]))
        pair = self._checked_pair("input_", (len(inputs), samples - 1))
        checked |= {name: named(values, inputs) for name, values in pair.items()}
        if self._shapes is not None and np.shape(self._shapes)[1:-1] != (samples, n):
            raise InputError(f"The Tube's cells have shape {np.shape(self._shapes)}, which does not fit it.")
        if self._specification is not None:
            checked["_specification"] = resolved(self._specification, labels)
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def _checked_pair(self, prefix: str, shape: tuple[int, int]) -> dict[str, Array]:
        pair = {name: getattr(self, name) for name in (f"{prefix}lower", f"{prefix}upper")}
        if prefix and all(values is None for values in pair.values()):
            return {}
        for name, values in pair.items():
            pair[name] = frozen(real_array(values, f"Tube {name}", finite=False))
            if pair[name].shape != shape:
                raise InputError(f"Tube {name} has shape {pair[name].shape}; it must have shape {shape}.")
        lower, upper = pair.values()
        if prefix != "attained_":  # where no run has a value, those are the extremes of nothing
            for row, step in np.argwhere((lower > upper) | (lower == np.inf) | (upper == -np.inf))[:1]:
                raise InputError(
                    f"Tube {prefix}lower[{row}, {step}] is {lower[row, step]} and its upper bound is "
                    f"{upper[row, step]}, which leaves no room for any run."
                )
        return pair

    @property
    def volume(self) -> Array:
        """The volume of each step's box, ``(horizon + 1,)``."""
        return np.array([box.volume for box in self])

    def __len__(self) -> int:
        return len(self.time)

    def __iter__(self) -> Iterator[Box]:
        return map(Box, self.lower.T, self.upper.T)

    @overload
    def __getitem__(self, key: int) -> Box: ...
    @overload
    def __getitem__(self, key: str) -> Array: ...
    @overload
    def __getitem__(self, key: slice) -> list[Box]: ...
    def __getitem__(self, key: int | str | slice) -> Box | Array | list[Box]:
        if isinstance(key, str):
            if key in self.input_labels and self.input_lower is not None and self.input_upper is not None:
                row = position(key, self.input_labels)
                return np.stack([self.input_lower[row], self.input_upper[row]])
            row = position(key, self.state_labels)
            return np.stack([self.lower[row], self.upper[row]])
        if isinstance(key, slice):
            return list(self)[key]
        if isinstance(key, bool) or not isinstance(key, int | np.integer):
            raise InputTypeError(f"A Tube is indexed by a step or by the name of a state, not by {key!r}.")
        if not -len(self) <= key < len(self):
            raise LabelError(f"There is no step {key}; the Tube has steps 0 to {len(self) - 1}.")
        return Box(self.lower[:, key], self.upper[:, key])

    def __repr__(self) -> str:
        size = f"{counted(len(self.lower), 'state')}, {counted(len(self) - 1, 'step')}"
        return f"<Tube: {size}, final volume {self[-1].volume:.4g}>"

    def save(self, path: PathLike) -> None:
        """Write an ``.npz`` file for :func:`load`. A failure leaves any earlier file as it was."""
        write_archive(path, self._record(whole=True))

    def to_csv(self, path: PathLike | None = None) -> str:
        """A row of bounds for each step, as CSV. Returns the text, and writes it to ``path`` if given."""
        return csv_text(self._columns(), path)

    def to_json(self, path: PathLike | None = None) -> str:
        """The attributes as strict JSON, where an infinite bound is ``null``.

        Returns the text, and writes it to ``path`` if given.
        """
        return json_text(self._record(whole=False), path)

    def _record(self, *, whole: bool) -> dict[str, Any]:
        """The public attributes, and if ``whole`` also what plots need."""
        names = (
            "state_labels",
            "time",
            *STATE_BOUNDS,
            "provenance",
            "input_labels",
            "input_lower",
            "input_upper",
        )
        record = {name: getattr(self, name) for name in names}
        record["gap"] = None if self.gap is None else np.array(self.gap)
        record["statistics"] = statistics_record(self.statistics)
        if whole:
            specification = self._specification
            limits = self._input_limits
            record["input_limits"] = None if limits is None else to_record(limits, self.input_labels)
            record["shapes"] = self._shapes
            record["initial_region"] = region_record(self._initial_region, self.state_labels)
            record["runs"] = None if self._runs is None else self._runs._record(whole=True)
            record["requirements"] = (
                None if specification is None else to_record(specification, self.state_labels)
            )
        return record

    def _columns(self) -> list[Column]:
        columns: list[Column] = [("step", np.arange(len(self))), ("time", self.time)]
        for pair in (STATE_BOUNDS[:2], STATE_BOUNDS[2:4]):
            if getattr(self, pair[0]) is not None:
                for row, label in enumerate(self.state_labels):
                    columns += [(f"{label}_{name}", getattr(self, name)[row]) for name in pair]
        return columns

    def _scene(self, runs: bool) -> Scene:
        low, high = self.between_lower, self.between_upper
        return Scene(
            self.state_labels,
            self.time,
            bounds=(self.lower, self.upper),
            between=None if low is None or high is None else (low, high),
            shapes=self._shapes,
            watched=self._watched,
            runs=self._runs._paths() if runs and self._runs is not None else None,
            requirements=() if self._specification is None else requirements_of(self._specification),
            initial_region=self._initial_region,
            input_limits=() if self._input_limits is None else requirements_of(self._input_limits),
            input_labels=self.input_labels,
            input_bounds=None
            if self.input_lower is None or self.input_upper is None
            else (self.input_lower, self.input_upper),
            endless=described.is_endless(self.provenance),
        )

    def _scope(self) -> list[tuple[str, str]]:
        """What the bounds are about."""
        dt = self.time[1] - self.time[0] if len(self) > 1 else described.definition(self.provenance).get("dt")
        return [("model", described.model_text(self.provenance, dt)), ("horizon", self._duration())]

    def _duration(self) -> str:
        return f"{counted(len(self) - 1, 'step')}, from time {self.time[0]:g} to {self.time[-1]:g}"

    def _summary(self) -> Summary:
        lost = np.flatnonzero(~(np.isfinite(self.lower) & np.isfinite(self.upper)).all(axis=0))
        gap = np.inf if self.gap is None else self.gap
        facts = [
            *self._scope(),
            ("unbounded", f"some bounds are infinite, first at step {lost[0]}" if len(lost) else ""),
            ("volume", f"{self[-1].volume:.4g} at the last step"),
            ("gap", f"{100 * gap:.3g}% of the width that real runs attain" if gap < np.inf else ""),
            *described.effort(self.provenance, self.statistics),
        ]
        shown = int(lost[0]) - 1 if len(lost) and lost[0] > 1 else len(self) - 1
        lower, upper, ever = self.lower, self.upper, "at any step"
        if self.between_lower is not None and self.between_upper is not None:
            lower, upper = np.hstack([lower, self.between_lower]), np.hstack([upper, self.between_upper])
            ever = "at any time"
        table = [["state", "at step 0", f"at step {shown}", ever]]
        listed = self.state_labels if len(lower) <= LARGE else self.state_labels[:_FEW_ROWS]
        for label, low, high in zip(listed, lower, upper, strict=False):
            pairs = (low[0], high[0]), (low[shown], high[shown]), (low.min(), high.max())
            table.append([label, *(interval_text(*pair) for pair in pairs)])
        if rest := len(lower) - len(listed):
            table.append([f"{rest:,} more", "", "", ""])
        return Summary(f"Tube: bounds on every run of {described.subject(self.provenance)}", facts, table)
