"""Bounds on the runs that start on the inner side of an initial set's edge."""

import math

import numpy as np
import pytest
import sympy as sp
from scipy.optimize import linprog

import overtpoly as op
from overtpoly._search.sweep import sweep
from tests.small import random_controller, system

PLANTS = {
    "smooth": lambda x, u: [x[1], u[0] - sp.sin(x[0]), x[0] * x[1] - x[2]],
    "clamped": lambda x, u: [x[1], sp.Max(-0.2, sp.Min(0.2, u[0] - 3 * x[0])), -x[2]],
}


def swept(loop_system):
    box = loop_system.loop.initial_set
    history = sweep(loop_system.loop, box.lower[:, None], box.upper[:, None])
    return history.lower[:, :, 0], history.upper[:, :, 0]


@pytest.mark.parametrize("seed", range(3))
def test_one_half_space_is_exact_for_a_linear_plant(seed):
    rng = np.random.default_rng(seed)
    step, normal = rng.normal(size=(5, 5)), rng.normal(size=5) * [1, 1, 0, 1, 1]
    linear = system(lambda x, u: step @ x, [-1] * 5, [1] * 5, equation="update", horizon=1)
    linear.initial_set &= op.Polytope(normal, [0.3])
    for sign, bounds in zip((-1, 1), swept(linear), strict=True):
        exact = [-linprog(-sign * row, [normal], [0.3], bounds=(-1, 1)).fun for row in step]
        np.testing.assert_allclose(sign * bounds[:, 1], exact, atol=1e-9)


@pytest.mark.parametrize("integration", ["euler", "continuous"])
@pytest.mark.parametrize("plant", PLANTS)
@pytest.mark.parametrize("seed", range(2))
def test_no_run_from_the_region_escapes(seed, plant, integration):
    rng, controller = np.random.default_rng(seed), random_controller([3, 6, 1], seed=seed)
    centre, (normals, offsets) = rng.normal(size=3) / 3, (rng.normal(size=(3, 3)), rng.uniform(0, 0.3, 3))
    loop_system = system(PLANTS[plant], [-0.4] * 3, [0.4] * 3, controller, integration=integration)
    outside_a_ball = op.Inequality(lambda x: sum((x - centre) ** 2) > 0.1)
    loop_system.initial_set &= op.Polytope(normals, offsets) & outside_a_ball
    starts = rng.uniform(-0.5, 0.5, (3000, 3)).clip(-0.4, 0.4)
    states = loop_system.simulate(starts[loop_system.initial_set.contains(starts)]).states
    lower, upper = swept(loop_system)
    assert np.all(lower <= states.min(axis=1) + 1e-9) and np.all(states.max(axis=1) <= upper + 1e-9)


def test_a_ball_of_six_states_is_decided_to_one_percent():
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0]
    ball = system(lambda x, u: turn @ x, [-1] * 6, [1] * 6, equation="update", horizon=2)
    ball.initial_set &= op.Inequality(lambda x: sum(v**2 for v in x) <= 1)
    for limit, verdict in ((1.01, "verified"), (0.99, "falsified")):
        ball.specification = op.Always(op.Box(-math.inf, [limit] + [math.inf] * 5), steps=(2, 2))
        assert ball.verify().verdict == verdict
