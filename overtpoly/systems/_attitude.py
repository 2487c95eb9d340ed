"""Attitude control of a rigid body."""

from __future__ import annotations

from collections.abc import Sequence

import sympy as sp

from overtpoly._controller.controller import Controller
from overtpoly._regions.box import Box
from overtpoly._regions.specifications import Never
from overtpoly._system.system import NeuralFeedbackSystem
from overtpoly.systems._shipped import shipped_controller


class Attitude(NeuralFeedbackSystem):
    """A tumbling body that must be steadied without entering a forbidden box of states.

    The states are the angular velocity and the Rodrigues parameters. The ARCH-COMP controller is
    ``attitude_control_3_64_torch.onnx``.
    """

    states = ("omega1", "omega2", "omega3", "psi1", "psi2", "psi3")
    inputs = ("torque1", "torque2", "torque3")
    dt = 0.1
    horizon = 30
    initial_set = Box([-0.45, -0.55, 0.65, -0.75, 0.85, -0.65], [-0.44, -0.54, 0.66, -0.74, 0.86, -0.64])
    specification = Never(Box([-0.2, -0.5, 0, -0.7, 0.7, -0.4], [0, -0.4, 0.2, -0.6, 0.8, -0.2]))

    def derivative(self, x: Sequence[sp.Expr], u: Sequence[sp.Expr]) -> list[sp.Expr]:
        """Euler's equations with moments of inertia 4, 2 and 1, and the competition's kinematics."""
        omega1, omega2, omega3, psi1, psi2, psi3 = x
        shared = (psi1**2 + psi2**2 + psi3**2) * (omega1 + omega2 + omega3)
        return [
            (u[0] + omega2 * omega3) / 4,
            (u[1] - 3 * omega1 * omega3) / 2,
            u[2] + 2 * omega1 * omega2,
            (omega1 + shared + psi2 * omega3 - psi3 * omega2) / 2,
            (omega2 + shared + psi3 * omega1 - psi1 * omega3) / 2,
            (omega3 + shared + psi1 * omega2 - psi2 * omega1) / 2,
        ]

    def default_controller(self) -> Controller:
        """Three hidden layers of 64 sigmoids."""
        return shipped_controller("attitude")
