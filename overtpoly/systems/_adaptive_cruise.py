"""Adaptive cruise control."""

from __future__ import annotations

from collections.abc import Sequence

import sympy as sp

from overtpoly._controller.controller import Controller
from overtpoly._regions.box import Box
from overtpoly._regions.polytope import Polytope
from overtpoly._regions.specifications import Always
from overtpoly._system.system import NeuralFeedbackSystem
from overtpoly.systems._shipped import shipped_controller

SET_SPEED = 30.0
TIME_GAP = 1.4
STANDSTILL_GAP = 10.0
DRAG = 1e-4
LEAD_COMMAND = -2.0


class AdaptiveCruise(NeuralFeedbackSystem):
    """A car behind one that brakes. It must always keep a gap of 10 m plus 1.4 s of its own travel.

    The controller sees the set speed, the time gap, the car's speed, the gap and the relative speed, as the
    ARCH-COMP one, ``controller_5_20.onnx``, does.
    """

    states = ("lead_position", "lead_speed", "lead_acceleration", "position", "speed", "acceleration")
    inputs = ("command",)
    dt = 0.1
    horizon = 50
    initial_set = Box([90, 32, 0, 10, 30, 0], [110, 32.2, 0, 11, 30.2, 0])
    specification = Always(Polytope([[-1, 0, 0, 1, TIME_GAP, 0]], [-STANDSTILL_GAP]))

    def derivative(self, x: Sequence[sp.Expr], u: Sequence[sp.Expr]) -> list[sp.Expr]:
        """Each car's acceleration follows its command with a lag, against drag."""
        return [*_car(x[:3], LEAD_COMMAND), *_car(x[3:], u[0])]

    def observation(self, x: Sequence[sp.Expr]) -> list[sp.Expr]:
        """The set speed, the time gap, the speed, the gap and the relative speed."""
        lead_position, lead_speed, _, position, speed, _ = x
        return [SET_SPEED, TIME_GAP, speed, lead_position - position, lead_speed - speed]

    def default_controller(self) -> Controller:
        """Five hidden layers of 20 ReLUs."""
        return shipped_controller("acc")


def _car(state: Sequence[sp.Expr], command: sp.Expr) -> list[sp.Expr]:
    _, speed, acceleration = state
    return [speed, acceleration, 2 * (command - acceleration) - DRAG * speed**2]
