"""The dynamics, reset sets and episode lengths of Gymnasium's classic control tasks."""

from math import inf, pi, radians

import sympy as sp

import overtpoly as op


def clip(value, low, high):
    return sp.Max(low, sp.Min(high, value))


class CartPole(op.NeuralFeedbackSystem):
    """CartPole-v1: the cart must stay within 2.4 of the centre, and the pole within 12 degrees of upright."""

    states = ("position", "velocity", "angle", "rate")
    inputs = ("action",)
    dt = 0.02
    horizon = 500
    initial_set = op.Box([-0.05] * 4, [0.05] * 4)
    specification = op.Always(op.Box([-2.4, -inf, -radians(12), -inf], [2.4, inf, radians(12), inf]))

    def derivative(self, x, u):
        _, velocity, angle, rate = x
        sin, cos = sp.sin(angle), sp.cos(angle)
        push = (op.select(u[0], [-10, 10]) + 0.05 * rate**2 * sin) / 1.1
        turning = (9.8 * sin - push * cos) / (0.5 * (4 / 3 - 0.1 * cos**2 / 1.1))
        return [velocity, push - 0.05 * turning * cos / 1.1, rate, turning]


class MountainCar(op.NeuralFeedbackSystem):
    """MountainCar-v0: the car must reach the flag."""

    states = ("position", "velocity")
    inputs = ("action",)
    horizon = 200
    initial_set = op.Box([-0.6, 0], [-0.4, 0])
    specification = op.Eventually(op.Box([0.5, 0], [inf, inf]))

    def push(self, action):
        return 0.001 * op.select(action, [-1, 0, 1])

    def update(self, x, u):
        velocity = clip(x[1] + self.push(u[0]) - 0.0025 * sp.cos(3 * x[0]), -0.07, 0.07)
        position = clip(x[0] + velocity, -1.2, 0.6)
        return [position, sp.Piecewise((0, (position <= -1.2) & (velocity < 0)), (velocity, True))]


class MountainCarContinuous(MountainCar):
    """MountainCarContinuous-v0: the car must reach the flag."""

    inputs = ("force",)
    horizon = 999
    specification = op.Eventually(op.Box([0.45, 0], [inf, inf]))

    def push(self, action):
        return 0.0015 * clip(action, -1, 1)


class SwingUp(op.NeuralFeedbackSystem):
    """Pendulum-v1: the pendulum must be upright from step 150 to step 200."""

    states = ("angle", "rate")
    inputs = ("torque",)
    dt = 0.05
    horizon = 200
    initial_set = op.Box([-pi, -1], [pi, 1])
    upright = op.Inequality(lambda x: sp.cos(x[0]) >= 0.95)
    specification = op.Always(upright, steps=(150, 200))

    def observation(self, x):
        return [sp.cos(x[0]), sp.sin(x[0]), x[1]]

    def update(self, x, u):
        rate = clip(x[1] + 0.05 * (15 * sp.sin(x[0]) + 3 * clip(u[0], -2, 2)), -8, 8)
        return [x[0] + 0.05 * rate, rate]
