"""The two case studies of Ivanov et al., HSCC 2019 (arXiv:1811.01828), each as one initial set."""

from itertools import product
from math import inf, tan

import sympy as sp

import overtpoly as op
from benchmarks.published.base import Published

TILT = 9.81 * tan(0.1)
ACCELERATIONS = [[TILT * a, -TILT * b, 2 * c] for a, b, c in product((-1, 1), repeat=3)]
PLAN = [[0.25, -0.25, 0], [0.25, 0.25, 0], [0, -0.25, 0], [-0.25, 0.25, 0]]
"""The plan's velocity on each leg. Legs start at steps 0, 10, 20 and 25."""


class ContinuousVerisigQuadrotor(Published):
    """Eight bang-bang actions keep a quadrotor within 0.32 of a moving plan. ``step`` is the plan's clock."""

    states = ("ex", "ey", "ez", "vx", "vy", "vz", "step")
    inputs = ("action", "leg")
    integration = "continuous"
    dt = 0.2
    horizon = 30
    initial_set = op.Box([-0.05, -0.05, 0, 0, 0, 0, 0], [0.05, 0.05, 0, 0, 0, 0, 0])
    specification = op.Always(op.Box([-0.32] * 3 + [-inf] * 4, [0.32] * 3 + [inf] * 4))

    def default_controller(self):
        network = self.read("verisig_quadrotor")

        def decide(x):
            action = op.argmax(network([0.2 * error for error in x[:3]] + [0.1 * speed for speed in x[3:6]]))
            return [action, sp.Piecewise((0, x[6] < 9.5), (1, x[6] < 19.5), (2, x[6] < 24.5), (3, True))]

        return op.Controller.from_function(decide, 7)

    def derivative(self, x, u):
        acceleration, plan = op.select(u[0], ACCELERATIONS), op.select(u[1], PLAN)
        return [*(x[i + 3] - plan[i] for i in range(3)), *acceleration, 1 / self.dt]


class VerisigQuadrotor(ContinuousVerisigQuadrotor):
    """The same flight at its samples alone, by the exact solution over a period."""

    integration = "euler"

    def update(self, x, u):
        acceleration, plan = op.select(u[0], ACCELERATIONS), op.select(u[1], PLAN)
        errors = [x[i] + 0.2 * (x[i + 3] - plan[i]) + 0.02 * acceleration[i] for i in range(3)]
        return [*errors, *(x[i + 3] + 0.2 * acceleration[i] for i in range(3)), x[6] + 1]


class VerisigMountainCar(Published):
    """The car must reach the flag in 115 steps with a reward above 90, of which the flag gives 100.

    Runs go on past the flag. ``reward`` only falls, so the goal is met at some step if it is at the arrival.
    """

    network = "verisig_mountain_car"
    states = ("position", "velocity", "reward")
    inputs = ("force",)
    horizon = 115
    initial_set = op.Box([-0.59, 0, 0], [-0.4, 0, 0])
    specification = op.Eventually(op.Inequality(lambda x: (x[0] >= 0.45) & (x[2] + 100 > 90)))

    def observation(self, x):
        return x[:2]

    def update(self, x, u):
        position, velocity, reward = x
        velocity = sp.Max(-0.07, sp.Min(0.07, velocity + 0.0015 * u[0] - 0.0025 * sp.cos(3 * position)))
        position += velocity
        stopped = sp.Piecewise((0, position <= -1.2), (velocity, True))
        return [sp.Max(-1.2, position), stopped, reward - 0.1 * u[0] ** 2]
