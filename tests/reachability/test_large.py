"""Loops with more states than are split, against a chain of masses whose extremes have a closed form."""

import math

import numpy as np
import pytest
import sympy as sp
from scipy.linalg import expm
from scipy.sparse import csr_array

import overtpoly as op
from tests.small import assert_contains, linear_controller, random_controller, runs

N = 202
HALF = N // 2
SPRINGS = np.eye(HALF, k=1) + np.eye(HALF, k=-1) - 2 * np.eye(HALF)
A = np.block([[0 * SPRINGS, np.eye(HALF)], [SPRINGS, -0.25 * np.eye(HALF)]])
B, K = np.eye(N)[:, [HALF]], -np.eye(N)[[0]] - 2 * np.eye(N)[[HALF]]


class Chain(op.NeuralFeedbackSystem):
    states, inputs, dt, horizon = N, 1, 0.125, 12
    initial_set = op.Box(np.full(N, 0.75), 1.25)

    def default_controller(self):
        return linear_controller([-1, -2])

    def observation(self, x):
        return [x[0], x[HALF]]

    def derivative(self, x, u):
        return A @ x + B @ u


def extremes(system, push=0.0):
    step = np.eye(N) + system.dt * (A + B @ K)
    if system.integration == "continuous":
        flow = expm(system.dt * np.block([[A, B], [np.zeros((1, N + 1))]]))
        step = flow[:N, :N] + flow[:N, N:] @ K
    box, power, pushed, found = system.initial_set, np.eye(N), 0.0, []
    for _ in range(system.horizon + 1):
        centre, radius = (
            power @ (box.upper + box.lower) / 2,
            abs(power) @ (box.upper - box.lower) / 2 + pushed,
        )
        found.append([centre - radius, centre + radius])
        power, pushed = step @ power, pushed + system.dt * push * abs(power).sum(axis=1)
    return np.transpose(found, (1, 2, 0))


@pytest.mark.parametrize(
    ("attributes", "push", "excess"),
    [
        ({}, 0, 1e-8),
        ({"initial_set": op.Box(np.zeros(N), np.eye(N)[3])}, 0, 1e-8),
        ({"disturbance": op.Box(np.full(N, -0.01), 0.01)}, 0.01, 0.05),
        ({"integration": "continuous", "horizon": 3}, 0, 0.01),
    ],
)
def test_the_tube_is_nearly_exact(attributes, push, excess):
    system = Chain(**attributes)
    tube, (lower, upper) = system.reach(), extremes(system, push)
    beyond = np.array([lower - tube.lower, tube.upper - upper])
    assert beyond.min() > -1e-13 and beyond.max() < excess
    assert np.isfinite(tube.input_upper).all() and "182 more" in str(tube)


@pytest.mark.parametrize(
    "controller",
    [random_controller([2, 8, 1]), op.Controller.from_function(lambda x: [sp.sign(1 - x[0])], 2)],
)
def test_a_network_and_a_nonlinear_plant(controller):
    class Stiffening(Chain):
        def derivative(self, x, u):
            rates = list(super().derivative(x, u))
            rates[HALF + 1] -= 0.1 * sp.sin(x[1])
            return rates

    system = Stiffening(controller, horizon=4)
    tube = system.reach()
    assert_contains(tube, runs(system, 30))
    assert np.ptp([tube.lower, tube.upper], axis=0).max() < 2.5 and "not split" in tube.statistics.limits[0]


def test_a_sparse_matrix_gets_advice():
    class Sparse(Chain):
        def derivative(self, x, u):
            return csr_array(A) @ x

    with pytest.raises(op.OvertPolyError, match="toarray"):
        Sparse()


def test_one_percent_decides():
    system, limits = Chain(), np.full(N, math.inf)
    top = extremes(system)[1, 5, -1]
    for factor, verdict in ((1.01, "verified"), (0.99, "falsified")):
        limits[5] = factor * top
        system.specification = op.Always(op.Box(-math.inf, limits), steps=(system.horizon, system.horizon))
        assert system.verify().verdict == verdict


def test_what_is_past_the_limits_is_refused():
    system = Chain(specification=op.Always(Chain.initial_set))
    for attempt in (system.partition, lambda: system.reach(op.Concrete())):
        with pytest.raises(op.OvertPolyError, match="limited to 200 states"):
            attempt()
    for attributes, message in (
        ({"horizon": math.inf}, "infinite horizon is limited to 200"),
        ({"integration": "continuous", "disturbance": Chain.initial_set}, "Take Euler steps"),
        ({"horizon": 3000}, f"limit of {500_000 // N:,} for {N} states"),
        ({"states": 2001}, "2,?000"),
        ({"initial_set": Chain.initial_set & Chain.initial_set}, "more than 200 states"),
    ):
        with pytest.raises(op.OvertPolyError, match=message):
            Chain(specification=system.specification, **attributes).verify()
