"""Gymnasium's two mountain cars."""

from __future__ import annotations

from collections.abc import Sequence
from math import inf

import sympy as sp

from overtpoly._controller.controller import Controller
from overtpoly._graph.choices import select
from overtpoly._regions.box import Box
from overtpoly._regions.specifications import Eventually
from overtpoly._system.system import NeuralFeedbackSystem
from overtpoly.systems._shipped import clip, shipped_controller

GRAVITY = 0.0025
TOP_SPEED = 0.07
LEFT_WALL, RIGHT_END = -1.2, 0.6


class MountainCar(NeuralFeedbackSystem):
    """Gymnasium's ``MountainCar-v0``. A weak car must rock its way up to the flag within 200 steps.

    The action is 0 to push left, 1 to coast, or 2 to push right.
    """

    states = ("position", "velocity")
    inputs = ("action",)
    horizon = 200
    initial_set = Box([-0.6, 0], [-0.4, 0])
    specification = Eventually(Box([0.5, 0], [inf, inf]))

    def update(self, x: Sequence[sp.Expr], u: Sequence[sp.Expr]) -> list[sp.Expr]:
        """The speed is limited, and the wall on the left stops the car."""
        return _driven(x, select(u[0], [-0.001, 0, 0.001]))

    def default_controller(self) -> Controller:
        """One hidden layer of 8 tanh units, and an argmax."""
        return shipped_controller("mountain_car")


class MountainCarContinuous(NeuralFeedbackSystem):
    """Gymnasium's ``MountainCarContinuous-v0``. The car must reach the flag within 999 steps.

    The action is a force, which is clipped to [-1, 1].
    """

    states = ("position", "velocity")
    inputs = ("force",)
    horizon = 999
    initial_set = Box([-0.6, 0], [-0.4, 0])
    specification = Eventually(Box([0.45, 0], [inf, inf]))

    def update(self, x: Sequence[sp.Expr], u: Sequence[sp.Expr]) -> list[sp.Expr]:
        """The speed is limited, and the wall on the left stops the car."""
        return _driven(x, 0.0015 * clip(u[0], -1, 1))

    def default_controller(self) -> Controller:
        """One hidden layer of 8 tanh units."""
        return shipped_controller("mountain_car_continuous")


def _driven(x: Sequence[sp.Expr], push: sp.Expr) -> list[sp.Expr]:
    velocity = clip(x[1] + push - GRAVITY * sp.cos(3 * x[0]), -TOP_SPEED, TOP_SPEED)
    position = x[0] + velocity
    stopped = (position <= LEFT_WALL) & (velocity < 0)
    return [clip(position, LEFT_WALL, RIGHT_END), sp.Piecewise((0, stopped), (velocity, True))]
