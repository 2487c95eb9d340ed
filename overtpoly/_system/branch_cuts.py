"""Whether a loop's runs go across the branch cut of an ``atan2``."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import sympy as sp

from overtpoly._graph.conditions import parts_of
from overtpoly._graph.expressions import compile_expressions
from overtpoly._loop.closed_loop import CompiledLoop
from overtpoly._loop.simulation import sample
from overtpoly._system.declaration import Declaration

_RUNS, _MOST_STEPS = 8, 500  # beside the corners; few, because the system is only being compiled


def meets_branch_cut(declared: Declaration, loop: CompiledLoop) -> bool:
    """Whether a few runs are on a cut, or on both sides of it at one step. A miss is a domain error later."""
    formulas = [*declared.observation, *(() if loop.integration == "continuous" else declared.plant)]
    sides = [side for part in parts_of(formulas) if isinstance(part, sp.atan2) for side in part.args]
    if not sides or not loop.horizon:
        return False
    runs = sample(replace(loop, horizon=min(loop.horizon, _MOST_STEPS)), _RUNS)
    inputs = np.nan_to_num(np.pad(runs.inputs, ((0, 0), (0, 0), (0, 1))))
    points = np.concatenate([runs.states, inputs])
    values = compile_expressions(sides, loop.symbols, "atan2").evaluate(points.reshape(len(points), -1))
    y, x = values.reshape(-1, 2, *points.shape[1:]).swapaxes(0, 1)  # each is (angles, runs, steps)
    behind = x < 0
    split = (behind & (y > 0)).any(axis=1) & (behind & (y < 0)).any(axis=1) & ~(x > 0).any(axis=1)
    return bool(split.any() or (behind & (y == 0)).any())
