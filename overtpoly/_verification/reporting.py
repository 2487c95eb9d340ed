"""The verdict, in words."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from overtpoly._arrays import TINY
from overtpoly._loop.closed_loop import CompiledLoop
from overtpoly._results.report import Report, Verdict
from overtpoly._results.tube import Tube
from overtpoly._verification.falsify import Doubt, Falsifier
from overtpoly._verification.trajectories import as_trajectory

_DOUBTS: dict[Doubt, str] = {
    "time": "That run breaks the property in simulation, but the time ran out before it was checked. Raise "
    "time_limit.",
    "rounding": "That run breaks the property in simulation, but rounding could explain it. Leave a margin.",
    "jump": "That run breaks the property in simulation, but bounds on it could not tell which side of each "
    "jump it takes. If it lands exactly on one, as a clock may, leave a margin round the guard. Otherwise "
    "ask about fewer steps.",
    "enclosure": "That run breaks the property in simulation, but it is too sensitive or too stiff to "
    "enclose. For a sensitive one, ask about fewer steps. For a stiff one, replace each very fast state "
    "by the value that it settles to.",
}


@dataclass(frozen=True)
class Proof:
    """How far the bounds got, and what to try if it was not far enough."""

    tube: Tube
    proved: bool
    advice: str


def property_text(loop: CompiledLoop) -> str:
    return "; ".join(dict.fromkeys(clause.text for clause in loop.monitor.clauses))


def report(loop: CompiledLoop, proof: Proof, falsifier: Falsifier) -> Report:
    text = property_text(loop)
    falsifier.check(proof.tube)
    found = falsifier.counterexample
    if found and (found.enclosed or not proof.proved):  # a proof outranks what simulation suggests
        when = found.position * loop.dt
        if found.clause.kind == "eventually":
            how = f"misses the goal by {-found.margin:.3g}, at its closest (t = {when:.6g})"
        else:
            step = f"step {found.position:g}" if found.position.is_integer() else "between samples"
            how = f"first breaks it at t = {when:.6g} ({step})"
            if -found.margin > TINY:  # an equality, or a touch, fails by the least float
                how += f", and is {-found.margin:.3g} beyond it at worst"
        if not found.enclosed:
            how += ". It is too sensitive or too stiff to enclose, but the runs around it fail alike"
        if not found.run.whole:
            how += f". The time limit ended its simulation at step {found.run.steps}"
        which = f"Of '{found.clause.text}': the" if len(loop.monitor.clauses) > 1 else "The"
        return Report(
            Verdict.FALSIFIED,
            proof.tube,
            counterexample=as_trajectory(loop, found.run, single=True),
            specification=text,
            reason=f"{which} run {how}.",
            failure_time=when,
            failure_kind=found.clause.kind,
        )
    if proof.proved:
        return Report(Verdict.VERIFIED, proof.tube, specification=text)
    reason = "The bounds do not prove the property, and no run was shown to break it."
    if np.isfinite(falsifier.closest):
        reason += f" The closest run found has a margin of {falsifier.closest:.3g}."
    advice = proof.advice
    if falsifier.closest < 0:
        advice = _DOUBTS[falsifier.doubt]
    return Report(Verdict.UNKNOWN, proof.tube, specification=text, reason=reason, advice=advice)
