"""Gymnasium's pendulum."""

from __future__ import annotations

from collections.abc import Sequence
from math import pi

import sympy as sp

from overtpoly._controller.controller import Controller
from overtpoly._regions.box import Box
from overtpoly._regions.inequality import Inequality
from overtpoly._regions.specifications import Always
from overtpoly._system.system import NeuralFeedbackSystem
from overtpoly.systems._shipped import clip, shipped_controller

TOP_RATE, TOP_TORQUE = 8, 2


class SwingUp(NeuralFeedbackSystem):
    """Gymnasium's ``Pendulum-v1``. A weak motor must have the pendulum upright from step 150 to step 200.

    Upright is ``cos(angle) >= 0.95``, and the angle is never wrapped. No continuous policy keeps this
    property from the whole reset set: between starts that swing up on different sides lies one that lingers
    below. :meth:`partition` shows from where it holds.
    """

    states = ("angle", "rate")
    inputs = ("torque",)
    dt = 0.05
    horizon = 200
    initial_set = Box([-pi, -1], [pi, 1])
    specification = Always(Inequality(lambda x: sp.cos(x[0]) >= 0.95), steps=(150, None))

    def update(self, x: Sequence[sp.Expr], u: Sequence[sp.Expr]) -> list[sp.Expr]:
        """A rod of unit mass and length under a gravity of 10. The angle moves at the new rate."""
        angle, rate = x
        acceleration = 15 * sp.sin(angle) + 3 * clip(u[0], -TOP_TORQUE, TOP_TORQUE)
        rate = clip(rate + self.dt * acceleration, -TOP_RATE, TOP_RATE)
        return [angle + self.dt * rate, rate]

    def observation(self, x: Sequence[sp.Expr]) -> list[sp.Expr]:
        """The cosine and the sine of the angle, and the rate."""
        return [sp.cos(x[0]), sp.sin(x[0]), x[1]]

    def default_controller(self) -> Controller:
        """Two hidden layers of 16 tanh units."""
        return shipped_controller("swing_up")
