"""The unicycle model of a car."""

from __future__ import annotations

from collections.abc import Sequence

import sympy as sp

from overtpoly._controller.controller import Controller
from overtpoly._regions.box import Box
from overtpoly._regions.specifications import Eventually
from overtpoly._system.system import NeuralFeedbackSystem
from overtpoly.systems._shipped import shipped_controller


class Unicycle(NeuralFeedbackSystem):
    """A car that must come almost to rest near the origin, facing along the x axis, within 10 s.

    Load the ARCH-COMP controller, ``controllerB.onnx``, with ``output_offset=-20``.
    """

    states = ("x", "y", "heading", "speed")
    inputs = ("acceleration", "turn")
    dt = 0.2
    horizon = 50
    initial_set = Box([9.5, -4.5, 2.1, 1.5], [9.55, -4.45, 2.11, 1.51])
    disturbance = Box([0, 0, 0, -1e-4], [0, 0, 0, 1e-4])
    specification = Eventually(Box([-0.6, -0.2, -0.06, -0.3], [0.6, 0.2, 0.06, 0.3]))

    def derivative(self, x: Sequence[sp.Expr], u: Sequence[sp.Expr]) -> list[sp.Expr]:
        """The car moves along its heading."""
        _, _, heading, speed = x
        acceleration, turn = u
        return [speed * sp.cos(heading), speed * sp.sin(heading), turn, acceleration]

    def default_controller(self) -> Controller:
        """One hidden layer of 500 ReLUs."""
        return shipped_controller("unicycle")
