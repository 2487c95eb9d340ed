"""The answer to a verification."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from enum import StrEnum

from overtpoly._results.trajectory import Trajectory
from overtpoly._results.tube import Tube


class Verdict(StrEnum):
    VERIFIED = "verified"
    FALSIFIED = "falsified"
    UNKNOWN = "unknown"


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    verdict: Verdict
    reach: Tube
    _: KW_ONLY
    counterexample: Trajectory | None = None
    specification: str = ""
    reason: str = ""
    advice: str = ""
    failure_time: float | None = None
