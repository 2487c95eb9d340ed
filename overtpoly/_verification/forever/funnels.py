"""Large boxes round a trap from which every run provably comes home, so that cells can retire early."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from overtpoly._arrays import Array, middle
from overtpoly._loop.simulation import quantities
from overtpoly._sets.raster import Raster
from overtpoly._verification.forever.allowance import Allowance
from overtpoly._verification.forever.clauses import lasting, limits_of
from overtpoly._verification.forever.induction import Induction, Survey
from overtpoly._verification.forever.traps import Candidate, Round, checked

_MOST_TRAPS = 4
_EARLIER = 0.65  # each box holds the runs from this share of the step from which the one before did
_LEAST_STEP = 4
_ROOM = 0.7  # of the way to a limit; runs from a box that touches one tend to cross it
_RUNS = 64
_SPARE = 1.5  # times the steps that those runs take
_WORK = 2e7  # for one box


def widen(induction: Induction, survey: Survey, allowance: Allowance) -> None:
    """Add to the induction's funnels, in the shapes through which these runs come home."""
    loop, keeping = induction.loop, induction.keeping
    runs = np.flatnonzero(np.isfinite(survey.home))
    if not (len(runs) and keeping.traps):
        return
    ends = survey.home[runs].astype(np.intp)
    states = allowance.simulate(loop, survey.start[:, runs], survey.pushes[:, runs, : ends.max()])
    arrivals = states[:, np.arange(len(runs)), ends]
    # A run need not be in the region of a ``Settles`` until it is in the trap.
    always = lasting(loop, settling=False)
    for trap in keeping.traps[:_MOST_TRAPS]:
        own = trap.entrance.holds(arrivals, arrivals)
        if trap.delay or trap.entrance.axes or not own.any():
            continue
        round_ = Round(loop, always, keeping.roles, arrivals[:, own.argmax()], (trap.entrance,))
        first, largest = ends[own, None].astype(float), tuple[Raster, ...]()
        while first.max() > _LEAST_STEP and not allowance.spent:
            first = _EARLIER * first
            box = _box(round_, trap.entrance, states[:, own][:, np.arange(states.shape[2]) >= first])
            steps = _steps_home(round_, box, allowance, 2 * int(ends[own].max()) + trap.steps)
            if steps is None or not checked(round_, Candidate(box, steps), allowance, _WORK):
                break
            round_, largest = replace(round_, homes=(trap.entrance, box)), (box,)
        induction.funnels += largest


def _box(round_: Round, trap: Raster, states: Array) -> Raster:
    """The trap, widened about its centre to hold states ``(n, points)``, short of the clauses' limits."""
    smooth, lower, upper = round_.roles.smooth, trap.lower.copy(), trap.upper.copy()
    centre, radius = middle(lower[smooth], upper[smooth])
    radius = np.fmax(radius, np.abs(states[smooth] - centre[:, None]).max(axis=1))
    least, most = limits_of(round_.clauses, len(lower))
    lower[smooth] = np.maximum(centre - radius, centre + _ROOM * (least[smooth] - centre))
    upper[smooth] = np.minimum(centre + radius, centre + _ROOM * (most[smooth] - centre))
    return Raster(lower, upper)


@np.errstate(all="ignore")
def _steps_home(round_: Round, box: Raster, allowance: Allowance, most: int) -> int | None:
    """Enough steps for the box to come home, unless a run from it fails to within ``most``."""
    loop = round_.loop
    lower, upper = (np.repeat(side, _RUNS, axis=1) for side in round_.starts(box))
    states = allowance.simulate(loop, allowance.points(lower, upper), allowance.pushes(loop, _RUNS, most))
    values, home = quantities(loop, states), np.zeros(states.shape[1:], dtype=bool)
    for raster in round_.homes:
        home |= raster.holds(*[states.reshape(len(states), -1)] * 2).reshape(home.shape)
    for clause in round_.clauses:
        home &= np.logical_and.accumulate(clause.margin(values, values)[0] >= 0, axis=1)
    return int(_SPARE * home.argmax(axis=1).max()) + _LEAST_STEP if home.any(axis=1).all() else None
