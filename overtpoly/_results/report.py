"""The answer to a verification."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, replace
from enum import StrEnum
from typing import Any

import numpy as np

from overtpoly._errors import InputError
from overtpoly._files import PathLike
from overtpoly._plotting.scene import AnyAxes
from overtpoly._plotting.views import Kind, States, plot
from overtpoly._results.archive import write_archive
from overtpoly._results.display import Summarised, Summary, counted
from overtpoly._results.export import csv_text, json_text
from overtpoly._results.trajectory import Trajectory
from overtpoly._results.tube import Tube

_ADVICE = "Refine further with Adaptive and a smaller tolerance or more cells, or shrink the initial set."


class Verdict(StrEnum):
    """The outcome of a verification. Each member equals its name in lower case."""

    VERIFIED = "verified"
    """Every run keeps the property."""
    FALSIFIED = "falsified"
    """The counterexample breaks the property."""
    UNKNOWN = "unknown"
    """Neither could be shown."""


@dataclass(frozen=True, eq=False, repr=False)
class Report(Summarised):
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

    def __post_init__(self) -> None:
        if self.verdict not in list(Verdict):
            raise InputError(f"verdict must be 'verified', 'falsified' or 'unknown', not {self.verdict!r}.")
        object.__setattr__(self, "verdict", Verdict(self.verdict))

    def __bool__(self) -> bool:
        return self.verdict is Verdict.VERIFIED

    def __repr__(self) -> str:
        return f"<Report: {self.verdict}, {self.reach._subject()}, {counted(len(self.reach) - 1, 'step')}>"

    def plot(
        self,
        *,
        ax: AnyAxes = None,
        states: States = None,
        kind: Kind = None,
        color: Any = None,
        label: str | None = None,
        runs: bool = True,
    ) -> Any:
        """As :meth:`Tube.plot`, with the verdict, any counterexample and where it fails."""
        scene = replace(
            self.reach._scene(runs),
            counterexample=None if self.counterexample is None else self.counterexample._paths(),
            failure_time=self.failure_time,
            failure=self._failure(),
            title=": ".join(filter(None, [str(self.reach.provenance.get("system", "")), self.verdict])),
        )
        return plot(scene, ax, states, kind, color, label)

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
        record = {
            n: getattr(self, n) for n in ("verdict", "specification", "reason", "advice", "failure_time")
        }
        record["counterexample"] = (
            None if self.counterexample is None else self.counterexample._record(whole=whole)
        )
        return record | {"reach": self.reach._record(whole=whole)}

    def _summary(self) -> Summary:
        subject = self.reach._subject()
        claims = {
            Verdict.VERIFIED: f"every run of {subject} keeps the property",
            Verdict.FALSIFIED: f"a run of {subject} breaks the property",
            Verdict.UNKNOWN: f"the property was neither proved nor refuted for {subject}",
        }
        facts = [
            ("property", self.specification),
            *self.reach._scope(),
            ("reason", self.reason),
            ("counterexample", self._counterexample_text()),
            *self.reach._effort(),
            ("try", self.advice or (_ADVICE if self.verdict is Verdict.UNKNOWN else "")),
        ]
        return Summary(f"{self.verdict}: {claims[self.verdict]}", facts)

    def _counterexample_text(self) -> str:
        run = self.counterexample
        if run is None:
            return ""
        start = zip(run.state_labels, run.states[:, 0], strict=True)
        text = "starts at " + ", ".join(f"{label}={value:.10g}" for label, value in start)
        if np.any(run.disturbances):
            text += ", with the disturbances in .counterexample"
        return (
            text if self.failure_time is None else f"{text}; {self._failure()} at time {self.failure_time:g}"
        )

    def _failure(self) -> str:
        """What the counterexample does at ``failure_time``. No one instant breaks an ``Eventually``."""
        return "nearest the goal" if "run misses the goal" in self.reason else "fails"
