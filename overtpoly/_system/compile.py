"""From a declaration to a closed loop."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from overtpoly._controller.controller import graph_of
from overtpoly._graph.builder import Builder
from overtpoly._graph.conditions import have_jumps
from overtpoly._graph.expressions import compile_expressions, real_symbols, shortened
from overtpoly._graph.graph import Graph
from overtpoly._graph.hoisting import hoisted
from overtpoly._loop.closed_loop import SHORT_FRACTION, CompiledLoop, noisy_sides
from overtpoly._regions.box import Box, exact_sides
from overtpoly._regions.hull import hull_of
from overtpoly._regions.monitor import compile_monitor
from overtpoly._regions.region import region_text
from overtpoly._system.branch_cuts import meets_branch_cut
from overtpoly._system.declaration import Declaration


@dataclass(frozen=True)
class Compilation:
    """A compiled system, and what it was compiled from."""

    declaration: Declaration
    loop: CompiledLoop
    observation: Graph
    plant: Graph  # of the declared states and inputs: that of the loop may have further held inputs

    @cached_property
    def definition(self) -> dict[str, Any]:
        """The system in plain values, for the record that a result keeps."""
        declared, loop, n = self.declaration, self.loop, self.loop.ndeclared
        definition = {
            "states": list(declared.states),
            "inputs": list(loop.input_labels),
            declared.equation: [shortened(expression, 2000) for expression in declared.plant],
            "observation": [shortened(expression, 2000) for expression in declared.observation],
            "dt": loop.dt,
            "horizon": math.inf if loop.endless else loop.horizon,
            "initial_set": [loop.initial_set.lower[:n].tolist(), loop.initial_set.upper[:n].tolist()],
            "disturbance": [loop.disturbance.lower[:n].tolist(), loop.disturbance.upper[:n].tolist()],
        }
        if loop.shape:
            definition["initial_region"] = region_text(declared.initial_set, declared.states)
        if (noise := declared.observation_noise) is not None:
            definition["observation_noise"] = [noise.lower.tolist(), noise.upper.tolist()]
        return definition

    @cached_property
    def under_any_noise(self) -> CompiledLoop:
        """The loop, for simulation, with a state for the noise on every entry of the observation."""
        noise = Box(np.full(self.observation.noutputs, -1.0), 1.0)
        return compile_system(replace(self.declaration, observation_noise=noise, specification=None)).loop


def compile_system(declared: Declaration) -> Compilation:
    """Turn the formulas and the specification into graphs."""
    # A loop without jumps can be analysed in more ways, so atan2 gives it one only where it has to.
    cut = graph_of(declared.controller).jumps or have_jumps([*declared.observation, *declared.plant])
    compilation = _compiled(declared, cut)
    return (
        _compiled(declared, True) if not cut and meets_branch_cut(declared, compilation.loop) else compilation
    )


def _compiled(declared: Declaration, cut: bool) -> Compilation:
    """With ``cut``, ``atan2`` jumps on its branch cut. Otherwise it is undefined there."""
    x, u = real_symbols(declared.states), real_symbols(declared.inputs)
    network, where = graph_of(declared.controller), f"{declared.name}.{declared.equation}"
    observation = compile_expressions(declared.observation, x, f"{declared.name}.observation", branch_cut=cut)
    plant, disturbance = _in_float_time(declared)
    continuous, seen, noise = declared.integration == "continuous", observation, declared.observation_noise
    written = graph = compile_expressions(plant, x + u, where, branch_cut=cut and not continuous)
    if noise is not None:
        x, plant = x + real_symbols(declared.noise), plant + (sp.S.Zero,) * len(declared.noise)
        seen = compile_expressions(declared.seen, x, f"{declared.name}.observation", branch_cut=cut)
        graph = compile_expressions(plant, x + u, where, branch_cut=cut and not continuous)
    builder = Builder(len(x))
    controls = builder.call(network, builder.call(seen, builder.inputs))
    if continuous and have_jumps(plant):
        plant, held = hoisted(plant, x, where)
        terms = compile_expressions(list(held.values()), u, where, branch_cut=True)
        controls, u = np.concatenate([controls, builder.call(terms, controls)]), u + list(held)
        graph = compile_expressions(plant, x + u, where)
    loop = CompiledLoop(
        declared.states + declared.noise,
        declared.inputs,
        declared.integration,
        float(declared.dt),
        declared.horizon,
        _initial_box(declared),
        _with_noise(disturbance, noise),
        builder.finish(controls),
        graph,
        compile_monitor(
            declared.specification,
            declared.states,
            declared.horizon,
            endless=declared.endless,
            continuous=continuous,
            noise=declared.noise,
        ),
        tuple(x + u),
        plant,
        declared.endless,
        noise,
        declared.enclose,
    )
    return Compilation(declared, loop, observation, written)


def _initial_box(declared: Declaration) -> Box:
    region, noise = declared.initial_set, declared.observation_noise
    if isinstance(region, Box):
        return _with_noise(region, noise)
    hull = hull_of(region, declared.states, f"{declared.name}.initial_set")
    return hull.resized(_with_noise(hull, noise))


def _with_noise(box: Box, noise: Box | None) -> Box:
    """The box, with a further side for each state that is noise."""
    if noise is None:
        return box
    sides = np.array(exact_sides(noise), dtype=object)[:, noisy_sides(noise)]
    return Box(*np.hstack([np.array(exact_sides(box), dtype=object), sides]))


def _in_float_time(declared: Declaration) -> tuple[tuple[sp.Expr, ...], Box]:
    """The plant and the disturbance that do in ``float(dt)`` what the declared ones do in ``dt``.

    With ``r = dt / float(dt)``, following ``f + w`` for ``dt`` is following ``r f + r w`` for ``float(dt)``.
    Euler steps need no such care, unless the float passes for exact: there ``dt`` is a weight like any other,
    which bounds take to be rounded.
    """
    n, dt = len(declared.states), float(declared.dt)
    disturbance = Box(np.zeros(n), np.zeros(n)) if declared.disturbance is None else declared.disturbance
    weight = declared.integration == "euler" and dt * SHORT_FRACTION % 1
    if dt == declared.dt or declared.integration == "map" or weight:
        return declared.plant, disturbance
    ratio = Fraction(declared.dt) / Fraction(dt)
    lower, upper = np.array([[ratio * Fraction(w) for w in side] for side in exact_sides(disturbance)])
    return tuple(sp.Mul(sp.Rational(ratio), f, evaluate=False) for f in declared.plant), Box(lower, upper)
