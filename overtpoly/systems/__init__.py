"""The five systems of the paper and four tasks of Gymnasium, each with a trained controller of its own.

``Tora()`` uses the controller shipped in the package, and ``Tora(controller)`` another. A controller's output
is the control itself, so give any scale or offset when you load it.
"""

from overtpoly.systems._adaptive_cruise import AdaptiveCruise
from overtpoly.systems._attitude import Attitude
from overtpoly.systems._cart_pole import CartPole
from overtpoly.systems._mountain_car import MountainCar, MountainCarContinuous
from overtpoly.systems._pendulum import Pendulum
from overtpoly.systems._swing_up import SwingUp
from overtpoly.systems._tora import Tora
from overtpoly.systems._unicycle import Unicycle

__all__ = [
    "AdaptiveCruise",
    "Attitude",
    "CartPole",
    "MountainCar",
    "MountainCarContinuous",
    "Pendulum",
    "SwingUp",
    "Tora",
    "Unicycle",
]
