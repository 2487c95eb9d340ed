"""The quadrotor of OVERTVerify.jl."""

from math import inf

import sympy as sp

import overtpoly as op
from benchmarks.published.base import Published


class OvertQuadrotor(Published):
    """It must miss a small cube at the origin. The network clamps both angles to a tenth of pi."""

    network = "overt_quadrotor"
    states = ("x", "y", "z", "vx", "vy", "vz")
    inputs = ("pitch", "roll", "thrust")
    dt = 0.1
    horizon = 15
    initial_set = op.Box([-0.9, 0.05, -0.1, 0, 0, -0.1], [-0.8, 0.06, 0.1, 0.1, 0.1, 0.1])
    bottom_start = op.Box([-0.9, -0.06, -0.1, 0, -0.1, -0.1], [-0.8, -0.05, 0.1, 0.1, 0, 0.1])
    specification = op.Never(op.Box([-0.1] * 3 + [-inf] * 3, [0.1] * 3 + [inf] * 3))

    def derivative(self, x, u):
        pitch, roll, thrust = u
        return [*x[3:], 9.81 * sp.tan(pitch), -9.81 * sp.tan(roll), thrust]
