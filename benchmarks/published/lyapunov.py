"""The regions of attraction of Yang et al., ICML 2024 (arXiv:2404.07956)."""

from math import inf

import numpy as np
import sympy as sp

import overtpoly as op
from benchmarks.published.base import Published

SETTLED = 1e-3
"""How near the origin a run must end, in every state."""


class Attraction(Published):
    """A run must stay in the box that it starts in, and settle at the origin."""

    dt = 0.05
    horizon = inf

    @property
    def specification(self):
        radius = np.full(len(self.states), SETTLED)
        return op.Always(self.initial_set) & op.Settles(op.Box(-radius, radius))


class Pendulum(Attraction):
    """An inverted pendulum. ``lyapunov_pendulum_small`` is the network with less torque."""

    network = "lyapunov_pendulum_large"
    states = ("angle", "rate")
    inputs = ("torque",)
    initial_set = op.Box([-12, -12], [12, 12])

    def derivative(self, x, u):
        angle, rate = x
        return [rate, 19.62 * sp.sin(angle) + (u[0] - 0.1 * rate) / 0.0375]


class PathTracking(Attraction):
    """A car that follows a circle. ``lyapunov_path_small`` is the network with less steering."""

    network = "lyapunov_path_large"
    states = ("distance", "heading")
    inputs = ("steering",)
    initial_set = op.Box([-3, -3], [3, 3])

    def derivative(self, x, u):
        _, heading = x
        return [2 * sp.sin(heading), 2 * u[0] - sp.cos(heading) / (5 - sp.sin(heading))]


class Pvtol(Attraction):
    """A planar aircraft that hovers on two thrusters. Its velocity is in its own frame."""

    network = "lyapunov_pvtol"
    states = ("x", "y", "roll", "v", "w", "rate")
    inputs = ("thrust1", "thrust2")
    initial_set = op.Box([-1] * 6, [1] * 6)

    def derivative(self, x, u):
        _, _, roll, v, w, rate = x
        sin, cos = sp.sin(roll), sp.cos(roll)
        return [
            *(v * cos - w * sin, v * sin + w * cos, rate),
            w * rate - 9.8 * sin,
            (u[0] + u[1]) / 4 - v * rate - 9.8 * cos,
            (u[0] - u[1]) * 0.25 / 0.0475,
        ]
