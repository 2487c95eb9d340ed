"""The inverted pendulum."""

from __future__ import annotations

from collections.abc import Sequence
from math import inf

import sympy as sp

from overtpoly._controller.controller import Controller
from overtpoly._regions.box import Box
from overtpoly._regions.specifications import Always
from overtpoly._system.system import NeuralFeedbackSystem
from overtpoly.systems._shipped import shipped_controller


class Pendulum(NeuralFeedbackSystem):
    """An inverted pendulum, whose angle from upright must stay in [0, 1] from 0.5 s to 1 s.

    The shipped controller meets this property. The ARCH-COMP one, ``controller_single_pendulum.onnx``, misses
    it at step 10 and keeps it from step 11.
    """

    states = ("angle", "rate")
    inputs = ("torque",)
    dt = 0.05
    horizon = 20
    initial_set = Box([1.0, 0.0], [1.2, 0.2])
    specification = Always(Box([0, -inf], [1, inf]), steps=(10, 20))

    def derivative(self, x: Sequence[sp.Expr], u: Sequence[sp.Expr]) -> list[sp.Expr]:
        """A mass of 0.5 on a rod of length 0.5, under unit gravity."""
        angle, rate = x
        return [rate, 2 * sp.sin(angle) + 8 * u[0]]

    def default_controller(self) -> Controller:
        """Two hidden layers of 25 ReLUs."""
        return shipped_controller("pendulum")
