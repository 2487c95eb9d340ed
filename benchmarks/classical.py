"""Loops from the textbooks, which need no network from elsewhere."""

from math import inf

import sympy as sp

import overtpoly as op


class Uncontrolled(op.NeuralFeedbackSystem):
    """A plant that is left to itself."""

    inputs = ("unused",)

    def default_controller(self):
        return op.Controller.from_weights([[[0] * len(self.states)]], [[0]])


class VanDerPol(Uncontrolled):
    """Every run but the one at the origin winds onto a limit cycle."""

    states = ("x", "v")
    dt = 0.05
    horizon = 600
    initial_set = op.Box([0.5, 0], [1.5, 1])
    round_the_centre = op.Box([-0.5, -0.5], [0.5, 0.5])
    specification = op.Always(op.Box([-3, -3.5], [3, 3.5]))

    def derivative(self, x, u):
        return [x[1], (1 - x[0] ** 2) * x[1] - x[0]]


class HeavyPole(Uncontrolled):
    """A pole that is 15 times as heavy as its cart falls over."""

    states = ("position", "angle", "velocity", "rate")
    integration = "continuous"
    dt = 0.02
    horizon = 50
    initial_set = op.Box([-0.1, 0.05, -0.05, -0.05], [0.1, 0.1, 0.05, 0.05])

    def derivative(self, x, u):
        _, angle, velocity, rate = x
        sin, cos = sp.sin(angle), sp.cos(angle)
        acceleration = 15 * sin * (0.5 * rate**2 - 9.81 * cos) / (1 + 15 * sin**2)
        return [velocity, rate, acceleration, 2 * (9.81 * sin - acceleration * cos)]


class DampedPendulum(Uncontrolled):
    """A hanging pendulum that is pushed about for ever, and must not swing past one radian."""

    states = ("angle", "rate")
    dt = 0.05
    horizon = inf
    initial_set = op.Box([0.4, -0.1], [0.6, 0.1])
    disturbance = op.Box([0, -0.1], [0, 0.1])
    specification = op.Always(op.Box([-1, -1], [1, 1]))

    def derivative(self, x, u):
        angle, rate = x
        return [rate, -sp.sin(angle) - 0.5 * rate]


class UnknownGravity(op.NeuralFeedbackSystem):
    """An inverted pendulum whose gravity is a constant known to 10%. A saturating law must settle it."""

    states = ("angle", "rate", "gravity")
    inputs = ("torque",)
    dt = 0.05
    horizon = inf
    initial_set = op.Box([0.2, -0.1, 1.8], [0.4, 0.1, 2.2])

    @property
    def specification(self):
        stays = op.Always(op.Box([-1, -1, -inf], [1, 1, inf]))
        return stays & op.Settles(op.Box([-0.01, -0.01, -inf], [0.01, 0.01, inf]))

    def observation(self, x):
        return x[:2]

    def default_controller(self):
        return op.Controller.from_weights([[[2, 1]], [[-3]]], [[0], [0]], "tanh")

    def derivative(self, x, u):
        angle, rate, gravity = x
        return [rate, gravity * sp.sin(angle) + u[0], 0]


class Drift(Uncontrolled):
    """It moves 1e-12 a step, so it leaves its box in the end, though no simulation sees it do so."""

    states = ("x",)
    horizon = inf
    initial_set = op.Box([0.1], [0.2])
    specification = op.Always(op.Box([-1], [1]))

    def update(self, x, u):
        return [x[0] + 1e-12]


class Growth(Drift):
    """It grows by one part in a billion at each step."""

    def update(self, x, u):
        return [(1 + 1e-9) * x[0]]


class Creep(Drift):
    """It all but stops at the origin, which is no equilibrium, and then runs away."""

    initial_set = op.Box([-0.2], [-0.1])

    def update(self, x, u):
        return [x[0] + sp.Min(x[0] ** 2, 1) + 1e-14]
