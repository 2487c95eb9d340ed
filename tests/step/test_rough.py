"""Flows that have no derivative, or cells too wide for one, against closed forms and simulation."""

from fractions import Fraction

import mpmath
import numpy as np
import pytest
import sympy as sp

import overtpoly as op
from overtpoly._graph.expressions import real_symbols
from overtpoly._loop.taylor import Expansion
from overtpoly._sets.zonotopes import Zonotopes
from overtpoly._step.flow import FINEST, Flow
from overtpoly._step.picard import corridor
from overtpoly._step.rough import by_faces, chord_bulge, first_order, travelled
from tests.exact import exact, make_loop, precisely, within
from tests.small import runs, system

(X,) = real_symbols("x")


def root(x):
    return sp.sqrt(sp.Max(x, 0))


def emptying(x, t):
    return x if x < 0 else max(mpmath.sqrt(x) - t / 2, 0) ** 2


# The rate, the disturbance's size, and the solution from x after t under the constant disturbance w.
SOLVED = {
    "decay": (-2 * X, 0.3, lambda x, t, w: w / 2 + (x - w / 2) * mpmath.exp(-2 * t)),
    "growth": (X + 1, 0.3, lambda x, t, w: (x + 1 + w) * mpmath.exp(t) - 1 - w),
    "drift": (sp.Rational(1, 3), 0.1, lambda x, t, w: x + t / 3 + w * t),
    "riccati": (X**2, 0.0, lambda x, t, w: x / (1 - x * t)),
    "tank": (-root(X), 0.0, lambda x, t, w: emptying(x, t)),
    "mirrored tank": (root(-X), 0.0, lambda x, t, w: -emptying(-x, t)),
}


@pytest.mark.parametrize("h", [0.004, 0.15])
@pytest.mark.parametrize("name", SOLVED)
def test_each_enclosure_holds_the_solutions(rng, name, h):
    formula, size, solution = SOLVED[name]
    rate, noise = Expansion((formula,), (X,), (0.0,)).rate(), np.array([size])
    lower = rng.normal(size=(1, 24)) * 10 ** rng.uniform(-4, -0.4, 24)
    upper = lower + 10 ** rng.uniform(-5, -0.4, 24) * (rng.random(24) < 0.8)
    sets = Zonotopes.of_boxes(lower, upper, np.arange(1))
    box = corridor(rate, sets, h, noise)
    assert box.found.all()
    line, bulge = first_order(rate, sets, box, h)[0], chord_bulge(box, h)
    faces = by_faces(rate, sets, box, h, noise, np.ones((1, 24), dtype=bool))
    for start in lower[0], 0.5 * (lower + upper)[0], upper[0]:
        for w in {-size, size}:
            half, end = (np.array([precisely(solution, x, t, w) for x in start]) for t in (h / 2, h))
            slack = 1e-40  # of the reference
            for low, high in faces, travelled(sets, box, h):
                assert within(low[0] - slack, end, high[0] + slack)
            linear = exact(line.centre[0]) + exact(line.jacobian[:, 0, 0]) * (
                exact(start) - exact(sets.centre[0])
            )
            assert within(-line.error[0], end - linear - Fraction(h) * Fraction(w), line.error[0])
            assert within(-bulge[0], half - (exact(start) + end) / 2, bulge[0])


def test_a_disturbance_that_turns_halfway_attains_the_bulge():
    rate, sets = (
        Expansion((sp.S(0),), (X,), (0.0,)).rate(),
        Zonotopes.of_boxes(*np.zeros((2, 1, 1)), np.arange(1)),
    )
    assert 0.25 <= chord_bulge(corridor(rate, sets, 0.5, np.ones(1)), 0.5).item() < 0.2501


@pytest.mark.parametrize(("push", "noise", "held"), [(0.01, 0, True), (0.5, 0.49, True), (0.5, 0.51, False)])
def test_a_corridor_ends_at_the_edge_of_the_domain_only_if_no_run_crosses_it(push, noise, held):
    sets = Zonotopes.of_boxes(np.zeros((1, 1)), np.ones((1, 1)), np.arange(1))
    box = corridor(Expansion((push - sp.sqrt(X),), (X,), (0.0,)).rate(), sets, 0.1, np.array([float(noise)]))
    assert box.found.item() == held == (box.lower.item() == 0)
    sets = Zonotopes.of_boxes(np.zeros((1, 1)), np.ones((1, 1)), np.arange(1))
    box = corridor(Expansion((sp.acos(X) - push,), (X,), (0.0,)).rate(), sets, 0.1, np.array([float(noise)]))
    assert box.found.item() == held == (box.upper.item() == 1)


def drag(x, u):
    speed = sp.sqrt(x[0] ** 2 + x[1] ** 2)
    return [1 - x[0] * speed, -x[1] * speed]


def levelling(x, u):
    flow = root(x[0] - x[1]) - root(x[1] - x[0])
    return [-flow, flow]


# The plant, the initial set, the disturbance, and by how much the bounds may pass the runs.
PLANTS = {
    "tank": (lambda x, u: [-root(x[0])], [0.2], [0.3], None, 0.02),
    "bare tank": (lambda x, u: [-sp.sqrt(x[0])], [0.2], [0.3], None, 0.02),
    "filling": (lambda x, u: [1 - sp.sqrt(x[0])], [0], [0.1], op.Box([-0.1], [0.1]), 0.03),
    "rain": (lambda x, u: [-root(x[0])], [0.1], [0.2], op.Box([0], [0.2]), 0.03),
    "cube root": (lambda x, u: [-(sp.Max(x[0], 0) ** sp.Rational(1, 3))], [0.3], [0.4], None, 0.02),
    "drag": (drag, [-0.5, -0.1], [-0.4, 0.1], None, 0.02),
    "gusts": (drag, [-0.5, -0.1], [-0.4, 0.1], op.Box([-0.05] * 2, [0.05] * 2), 0.04),
    "levelling": (levelling, [0.9, 0.2], [0.91, 0.21], None, 0.05),
    "arcsine": (lambda x, u: [1, sp.asin(sp.Min(1, sp.Max(-1, x[0])))], [0.4, 0], [0.5, 0], None, 0.03),
}


@pytest.mark.parametrize("name", PLANTS)
def test_a_root_whose_argument_reaches_its_edge_is_followed_closely(name):
    plant, lower, upper, noise, excess = PLANTS[name]
    loop = system(plant, lower, upper, integration="continuous", dt=0.2, horizon=7, disturbance=noise)
    tube, states = loop.reach(op.Adaptive(max_cells=1)), runs(loop, 2)
    assert np.all((tube.lower <= states.min(axis=1) + 1e-9) & (states.max(axis=1) <= tube.upper + 1e-9))
    assert np.max([tube.attained_lower - tube.lower, tube.upper - tube.attained_upper]) < excess


def test_a_wide_cell_keeps_to_its_intervals():
    loop = system(lambda x, u: [-(x[0] ** 3)], [-3], [3], integration="continuous", horizon=10)
    tube = loop.reach(op.Adaptive(max_cells=1))
    real = 3 / np.sqrt(1 + 18 * tube.time)
    assert within(real, tube.upper[0], 1.5 * real) and within(real, -tube.lower[0], 1.5 * real)


def test_a_flow_takes_a_batch_that_changes_between_periods():
    flow = Flow(make_loop(lambda x, u: [-x[0]], [0], [1], dt=0.1), 0, disturbed=True)
    for starts, selected in ([1.0, 2.0], None), ([3.0, -1.0, 5.0], [1, 1, 0]), ([4.0], None):
        if selected:
            flow.select(np.array(selected))
        lower, elapsed = np.array([starts, [0.0] * len(starts)]), 0
        sets = Zonotopes.of_boxes(lower, lower + np.array([[0.5], [0]]), np.arange(1))
        while elapsed < 1 << FINEST:
            stride = flow.stride(sets, elapsed)
            sets, elapsed = sets.mapped(stride.line, 0, 2, order=8), elapsed + stride.ticks
        assert within(lower[0] * np.exp(-0.1) - 0.02, sets.lower[0], lower[0] * np.exp(-0.1))
