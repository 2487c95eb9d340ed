"""The answer to a verification."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, replace
from enum import StrEnum
from typing import Any

import numpy as np

from overtpoly._checks import choice, whole_number
from overtpoly._errors import InputError, InputTypeError
from overtpoly._files import PathLike
from overtpoly._plotting.scene import Scene
from overtpoly._regions.box import Box
from overtpoly._regions.records import to_record
from overtpoly._regions.region import Region, listing
from overtpoly._regions.specifications import Always
from overtpoly._results import provenance as described
from overtpoly._results.archive import write_archive
from overtpoly._results.display import Summary, counted, interval_text
from overtpoly._results.export import csv_text, json_text
from overtpoly._results.plottable import Plottable
from overtpoly._results.trajectory import Trajectory
from overtpoly._results.tube import Tube

_ADVICE = "Refine further with Adaptive and a smaller tolerance or more cells, or shrink the initial set."
_PLAIN_FIELDS = (
    "verdict",
    "specification",
    "reason",
    "advice",
    "failure_time",
    "failure_kind",
    "proved_steps",
)
_FAILURE_KINDS = ("always", "never", "eventually", "settles")


class Verdict(StrEnum):
    """The outcome of a verification. Each member equals its name in lower case."""

    VERIFIED = "verified"
    """Every run keeps the property."""
    FALSIFIED = "falsified"
    """The counterexample breaks the property."""
    UNKNOWN = "unknown"
    """Neither could be shown."""


def as_verdict(value: Any) -> Verdict:
    """The verdict that a word names."""
    if not isinstance(value, str) or value not in list(Verdict):
        raise InputError(f"verdict must be 'verified', 'falsified' or 'unknown', not {value!r}.")
    return Verdict(value)


@dataclass(frozen=True, eq=False, repr=False)
class Report(Plottable):
    """A verdict and its evidence. Print it to read what was proved. It is true only if verified."""

    verdict: Verdict
    """``"verified"``, ``"falsified"`` or ``"unknown"``."""
    reach: Tube
    """Bounds on every run, which are only as tight as the verdict needed."""
    _: KW_ONLY
    counterexample: Trajectory | None = None
    """If falsified, a run that breaks the property."""
    specification: str = ""
    """The property, in words."""
    reason: str = ""
    """Why the verdict is what it is."""
    advice: str = ""
    """If unknown, what to try."""
    failure_time: float | None = None
    """When the counterexample first breaks the property, or comes closest to a goal that it misses."""
    failure_kind: str | None = None
    """Which kind of requirement it breaks: ``"always"``, ``"never"``, ``"eventually"`` or ``"settles"``."""
    invariant: Region | None = None
    """In a proof for all time, a region that holds every state of every run from the last step of
    :attr:`reach` on, between samples too. ``None`` if the proof needed none."""
    proved_steps: int | None = None
    """For an unknown verdict about all time, the number of steps for which the property was proved."""

    def __post_init__(self) -> None:
        checked = {
            "verdict": as_verdict(self.verdict),
            "failure_kind": choice(self.failure_kind, "failure_kind", (*_FAILURE_KINDS, None)),
        }
        if self.proved_steps is not None:
            checked["proved_steps"] = whole_number(self.proved_steps, "proved_steps")
        if not isinstance(self.invariant, Region | None):
            raise InputTypeError(f"invariant must be a Region or None, not {self.invariant!r:.60}.")
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def __bool__(self) -> bool:
        return self.verdict is Verdict.VERIFIED

    def __repr__(self) -> str:
        provenance, steps = self.reach.provenance, counted(len(self.reach) - 1, "step")
        horizon = "for all time" if described.is_endless(provenance) else steps
        return f"<Report: {self.verdict}, {described.subject(provenance)}, {horizon}>"

    def save(self, path: PathLike) -> None:
        """Write an ``.npz`` file for :func:`load`. A failure leaves any earlier file as it was."""
        write_archive(path, self._record(whole=True))

    def to_csv(self, path: PathLike | None = None) -> str:
        """The table of :meth:`Tube.to_csv`, with the states of any counterexample as further columns."""
        columns = self.reach._columns()
        if self.counterexample is not None:
            names = (f"{label}_counterexample" for label in self.counterexample.state_labels)
            columns += zip(names, self.counterexample.states, strict=True)
        return csv_text(columns, path)

    def to_json(self, path: PathLike | None = None) -> str:
        """The attributes as strict JSON. Returns the text, and writes it to ``path`` if given."""
        return json_text(self._record(whole=False), path)

    def _record(self, *, whole: bool) -> dict[str, Any]:
        record = {name: getattr(self, name) for name in _PLAIN_FIELDS}
        record["invariant"] = (
            None if self.invariant is None else to_record(Always(self.invariant), self.reach.state_labels)[0]
        )
        record["counterexample"] = (
            None if self.counterexample is None else self.counterexample._record(whole=whole)
        )
        return record | {"reach": self.reach._record(whole=whole)}

    def _scene(self, runs: bool) -> Scene:
        return replace(
            self.reach._scene(runs),
            counterexample=None if self.counterexample is None else self.counterexample._paths(),
            failure_time=self.failure_time,
            failure=self._failure(),
            invariant=self.invariant,
            title=": ".join(filter(None, [str(self.reach.provenance.get("system", "")), self._outcome()])),
        )

    def _outcome(self) -> str:
        return (
            "verified for all time" if self and described.is_endless(self.reach.provenance) else self.verdict
        )

    def _summary(self) -> Summary:
        tube, endless = self.reach, described.is_endless(self.reach.provenance)
        subject, ever = described.subject(tube.provenance), " for all time" if endless else ""
        claims = {
            Verdict.VERIFIED: f"every run of {subject} keeps the property{ever}",
            Verdict.FALSIFIED: f"a run of {subject} breaks the property",
            Verdict.UNKNOWN: f"the property was neither proved{ever} nor refuted for {subject}",
        }
        scope = dict(tube._scope())
        if endless:
            scope["horizon"] = f"for all time; the tube has {scope['horizon']}"
        facts = [
            ("property", self.specification),
            *scope.items(),
            ("invariant", self._invariant_text()),
            ("proved", "" if self.proved_steps is None else f"for {counted(self.proved_steps, 'step')}"),
            ("reason", self.reason),
            ("counterexample", self._counterexample_text()),
            *described.effort(tube.provenance, tube.statistics),
            ("try", self.advice or (_ADVICE if self.verdict is Verdict.UNKNOWN else "")),
        ]
        return Summary(f"{self.verdict}: {claims[self.verdict]}", facts)

    def _invariant_text(self) -> str:
        region, labels = self.invariant, self.reach.state_labels
        if region is None:
            return ""
        text = f"from step {len(self.reach) - 1} on, every run stays in .invariant"
        if not isinstance(region, Box):
            return text
        sides = zip(labels, region.lower, region.upper, strict=True)
        return f"{text}: " + listing(
            [f"{label} in {interval_text(low, high)}" for label, low, high in sides], ", "
        )

    def _counterexample_text(self) -> str:
        run = self.counterexample
        if run is None:
            return ""
        start = zip(run.state_labels, run.states[:, 0], strict=True)
        text = "starts at " + ", ".join(f"{label}={value:.10g}" for label, value in start)
        signals = {"disturbances": run.disturbances, "observation_noise": run.observation_noise}
        if given := [name for name, values in signals.items() if values is not None and np.any(values)]:
            text += f", with the {' and the '.join(given)} in .counterexample"
        return (
            text if self.failure_time is None else f"{text}; {self._failure()} at time {self.failure_time:g}"
        )

    def _failure(self) -> str:
        """What the counterexample does at ``failure_time``. No one instant breaks an ``Eventually``."""
        return "nearest the goal" if self.failure_kind == "eventually" else "fails"
