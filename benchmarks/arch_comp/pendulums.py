"""The double pendulum and the pole on a cart."""

from math import inf

import sympy as sp

import overtpoly as op


class DoublePendulumLessRobust(op.NeuralFeedbackSystem):
    """Two links, balanced upright by a torque at each joint."""

    states = ("angle1", "angle2", "rate1", "rate2")
    inputs = ("torque1", "torque2")
    integration = "continuous"
    dt = 0.05
    horizon = 20
    initial_set = op.Box([1.0] * 4, [1.3] * 4)
    specification = op.Always(op.Box([-1.7] * 4, [2.0] * 4))

    def derivative(self, x, u):
        angle1, angle2, rate1, rate2 = x
        sin, cos = sp.sin(angle1 - angle2), sp.cos(angle1 - angle2)
        first = 4 * u[0] + 2 * sp.sin(angle1) - sin * rate2**2 / 2
        second = (8 * u[1] + 2 * sp.sin(angle2) + sin * rate1**2 - cos * first) / (1 - cos**2 / 2)
        return [rate1, rate2, first - cos * second / 2, second]


class DoublePendulumMoreRobust(DoublePendulumLessRobust):
    """The same links with a faster controller and a tighter box, which some runs leave."""

    dt = 0.02
    specification = op.Always(op.Box([-1.5] * 4, [1.5] * 4))


class CartPole(op.NeuralFeedbackSystem):
    """A pole on a cart, which must have settled from 8 s to 10 s."""

    states = ("position", "speed", "angle", "rate")
    inputs = ("force",)
    integration = "continuous"
    dt = 0.02
    horizon = 500
    initial_set = op.Box([-0.1, -0.05, -0.1, -0.05], [0.1, 0.05, 0.1, 0.05])
    specification = op.Always(op.Box([-1e-3, -inf, -1e-3, -1e-3], [1e-3, inf, 1e-3, 1e-3]), steps=(400, 500))

    def derivative(self, x, u):
        _, speed, angle, rate = x
        acceleration = 2 * u[0]
        torque = 0.0328 * (9.8 * sp.sin(angle) - acceleration * sp.cos(angle)) - 0.0021 * rate
        return [speed, acceleration, rate, torque / 0.0105]
