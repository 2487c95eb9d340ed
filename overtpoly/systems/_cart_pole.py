"""Gymnasium's pole on a cart."""

from __future__ import annotations

from collections.abc import Sequence
from math import inf, radians

import sympy as sp

from overtpoly._controller.controller import Controller
from overtpoly._graph.choices import select
from overtpoly._regions.box import Box
from overtpoly._regions.specifications import Always
from overtpoly._system.system import NeuralFeedbackSystem
from overtpoly.systems._shipped import shipped_controller

GRAVITY = 9.8
POLE_MASS, TOTAL_MASS = 0.1, 1.1
HALF_LENGTH = 0.5
FORCE = 10
TRACK, TILT = 2.4, radians(12)


class CartPole(NeuralFeedbackSystem):
    """Gymnasium's ``CartPole-v1``. For 500 steps the cart must stay within 2.4, and the pole within 12°.

    The action is 0 to push left, or 1 to push right. As in Gymnasium, the model is Euler steps.
    """

    states = ("position", "velocity", "angle", "rate")
    inputs = ("action",)
    dt = 0.02
    horizon = 500
    initial_set = Box([-0.05] * 4, [0.05] * 4)
    specification = Always(Box([-TRACK, -inf, -TILT, -inf], [TRACK, inf, TILT, inf]))

    def derivative(self, x: Sequence[sp.Expr], u: Sequence[sp.Expr]) -> list[sp.Expr]:
        """A uniform pole, hinged without friction."""
        _, velocity, angle, rate = x
        sin, cos = sp.sin(angle), sp.cos(angle)
        moment = POLE_MASS * HALF_LENGTH
        push = (select(u[0], [-FORCE, FORCE]) + moment * rate**2 * sin) / TOTAL_MASS
        turning = (GRAVITY * sin - push * cos) / (HALF_LENGTH * (4 / 3 - POLE_MASS * cos**2 / TOTAL_MASS))
        return [velocity, push - moment * turning * cos / TOTAL_MASS, rate, turning]

    def default_controller(self) -> Controller:
        """One hidden layer of 8 tanh units, and an argmax."""
        return shipped_controller("cartpole")
