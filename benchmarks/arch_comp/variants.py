"""The instances that differ from the paper's systems only in their attributes."""

from math import inf

import overtpoly as op
from overtpoly import systems


class Pendulum(systems.Pendulum):
    """The inverted pendulum, from a slightly smaller range of angles."""

    integration = "continuous"
    initial_set = op.Box([1.0, 0.0], [1.175, 0.2])


class AdaptiveCruise(systems.AdaptiveCruise):
    """A car that keeps its distance from one that brakes."""

    integration = "continuous"


class ToraRemain(systems.Tora):
    """The oscillator must stay in its box for 20 s, though the control changes only once a second."""

    integration = "continuous"
    dt = 1.0


class ToraReach(systems.Tora):
    """The oscillator must reach a goal within 5 s."""

    integration = "continuous"
    dt = 0.5
    horizon = 10
    initial_set = op.Box([-0.77, -0.45, 0.51, -0.3], [-0.75, -0.43, 0.54, -0.28])
    specification = op.Eventually(op.Box([-0.1, -0.9, -inf, -inf], [0.2, -0.6, inf, inf]))


class Unicycle(systems.Unicycle):
    """A car that parks at the origin."""

    integration = "continuous"


class Attitude(systems.Attitude):
    """A tumbling body that avoids a box of states."""

    integration = "continuous"
