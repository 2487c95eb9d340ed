"""The translational oscillator with a rotational actuator."""

from __future__ import annotations

from collections.abc import Sequence

import sympy as sp

from overtpoly._controller.controller import Controller
from overtpoly._regions.box import Box
from overtpoly._regions.specifications import Always
from overtpoly._system.system import NeuralFeedbackSystem
from overtpoly.systems._shipped import shipped_controller


class Tora(NeuralFeedbackSystem):
    """A cart on a spring, damped by turning an eccentric mass. Every state must stay in [-2, 2].

    Load the ARCH-COMP controller, ``controllerTora.onnx``, with ``output_offset=-10``.
    """

    states = ("position", "speed", "angle", "rate")
    inputs = ("torque",)
    dt = 0.1
    horizon = 20
    initial_set = Box([0.6, -0.7, -0.4, 0.5], [0.7, -0.6, -0.3, 0.6])
    specification = Always(Box([-2] * 4, [2] * 4))

    def derivative(self, x: Sequence[sp.Expr], u: Sequence[sp.Expr]) -> list[sp.Expr]:
        """The rotor's angle pushes the cart, weakly."""
        position, speed, angle, rate = x
        return [speed, 0.1 * sp.sin(angle) - position, rate, u[0]]

    def default_controller(self) -> Controller:
        """Three hidden layers of 100 ReLUs."""
        return shipped_controller("tora")
