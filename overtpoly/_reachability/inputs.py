"""Bounds on the control, which any tube implies."""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np

from overtpoly._loop.closed_loop import CompiledLoop
from overtpoly._results.tube import Tube
from overtpoly._search.sweep import batch_size
from overtpoly._sets.zonotopes import Zonotopes
from overtpoly._step.branching import range_of

_GRACE_SECONDS = 0.2  # past a time limit


@np.errstate(all="ignore")
def with_inputs(tube: Tube, loop: CompiledLoop, *, hurried: bool = False) -> Tube:
    """The tube, with the better of its own bounds on the control and those over each step's box.

    A strategy that follows cells has bounded the control on each, which is tighter: a box forgets how the
    states are related. If ``hurried``, the steps that there is no time for keep their own.
    """
    m, deadline = loop.ninputs, time.time() + _GRACE_SECONDS
    top = np.full((2, m, len(tube) - 1), np.inf)
    if tube.input_lower is not None and tube.input_upper is not None:
        top[:] = -tube.input_lower, tube.input_upper
    read = loop.controller.needs(loop.controller.outputs)[: loop.nstates]
    lower, upper = np.where(read[:, None], [tube.lower, tube.upper], 0.0)
    steps, axes = np.flatnonzero(np.isfinite(upper - lower)[:, :-1].all(axis=0)), np.flatnonzero(read)
    size = batch_size(loop, loop.controller)
    for first in range(0, len(steps), size):
        if hurried and time.time() > deadline:
            break
        part = steps[first : first + size]
        found = range_of(loop.controller, Zonotopes.of_boxes(lower[:, part], upper[:, part], axes))
        top[:, :, part] = np.fmin(top[:, :, part], [-found.lower[:m], found.upper[:m]])
    return replace(tube, input_lower=0.0 - top[0], input_upper=top[1], input_labels=loop.input_labels)
