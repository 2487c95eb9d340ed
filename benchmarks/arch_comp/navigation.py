"""A robot that drives round an obstacle, and a spacecraft that docks."""

from math import inf

import sympy as sp

import overtpoly as op

MEAN_MOTION = 0.001027
"""The angular rate of the station's orbit, in radians a second."""


class Navigation(op.NeuralFeedbackSystem):
    """A robot that must miss a square obstacle and be at the origin after 6 s."""

    states = ("x", "y", "speed", "heading")
    inputs = ("acceleration", "turn")
    integration = "continuous"
    dt = 0.2
    horizon = 30
    initial_set = op.Box([2.9, 2.9, 0, 0], [3.1, 3.1, 0, 0])
    obstacle = op.Box([1, 1, -inf, -inf], [2, 2, inf, inf])
    goal = op.Box([-0.5, -0.5, -inf, -inf], [0.5, 0.5, inf, inf])
    specification = op.Never(obstacle) & op.Always(goal, steps=(30, 30))

    def derivative(self, x, u):
        _, _, speed, heading = x
        return [speed * sp.cos(heading), speed * sp.sin(heading), u[0], u[1]]


def slow_enough(x):
    """The speed limit falls as the spacecraft nears the station."""
    return sp.sqrt(x[2] ** 2 + x[3] ** 2) <= 0.2 + 2 * MEAN_MOTION * sp.sqrt(x[0] ** 2 + x[1] ** 2)


class Docking(op.NeuralFeedbackSystem):
    """A spacecraft of 12 kg that nears a station, under the Clohessy-Wiltshire equations."""

    states = ("x", "y", "vx", "vy")
    inputs = ("Fx", "Fy")
    integration = "continuous"
    dt = 1.0
    horizon = 40
    initial_set = op.Box([70, 70, -0.28, -0.28], [106, 106, 0.28, 0.28])
    specification = op.Always(op.Inequality(slow_enough))

    def derivative(self, x, u):
        n, mass = MEAN_MOTION, 12
        return [x[2], x[3], 2 * n * x[3] + 3 * n**2 * x[0] + u[0] / mass, -2 * n * x[2] + u[1] / mass]
