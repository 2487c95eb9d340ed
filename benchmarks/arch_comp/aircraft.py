"""Two rigid bodies in flight, with twelve states each.

Rotations are applied one after another. Multiplying their matrices out would give the same function with more
products to bound.
"""

from math import inf

import sympy as sp

import overtpoly as op


def rotate(a, b, angle):
    """The point ``(a, b)`` turned about the origin."""
    return a * sp.cos(angle) - b * sp.sin(angle), a * sp.sin(angle) + b * sp.cos(angle)


def rigid_body(velocity, angles, rates, gravity):
    """The velocity over the ground (z down), the acceleration in free fall, and the rates of the angles."""
    (u, v, w), (roll, pitch, yaw), (p, q, r) = velocity, angles, rates

    y, z = rotate(v, w, roll)
    z, x = rotate(z, u, pitch)
    x, y = rotate(x, y, yaw)

    fall = [
        r * v - q * w - gravity * sp.sin(pitch),
        p * w - r * u + gravity * sp.cos(pitch) * sp.sin(roll),
        q * u - p * v + gravity * sp.cos(pitch) * sp.cos(roll),
    ]

    pitch_rate, turn = rotate(q, r, roll)
    return [x, y, z], fall, [p + turn * sp.tan(pitch), pitch_rate, turn / sp.cos(pitch)]


class Airplane(op.NeuralFeedbackSystem):
    """An airplane of unit mass and inertia that should hold its course. Some runs do not."""

    states = ("x", "y", "z", "u", "v", "w", "roll", "pitch", "yaw", "r", "p", "q")
    inputs = ("Fx", "Fy", "Fz", "Mx", "My", "Mz")
    integration = "continuous"
    dt = 0.1
    horizon = 20
    initial_set = op.Box([0] * 12, [0] * 3 + [1] * 6 + [0] * 3)
    specification = op.Always(
        op.Box(
            [-inf, -1, -inf, -inf, -inf, -inf, -1, -1, -1, -inf, -inf, -inf],
            [inf, 1, inf, inf, inf, inf, 1, 1, 1, inf, inf, inf],
        )
    )

    def derivative(self, x, u):
        r, p, q = x[9:]
        ground, fall, turning = rigid_body(x[3:6], x[6:9], (p, q, r), gravity=1)
        acceleration = [free + force for free, force in zip(fall, u[:3], strict=True)]
        return [*ground, *acceleration, *turning, u[5], u[3], u[4]]


class Quadrotor(op.NeuralFeedbackSystem):
    """A quadrotor that must climb to a height of 1 m within 5 s.

    These are the standard rigid-body equations. The competition's MATLAB file differs from them for ``east``,
    ``u``, ``v`` and ``yaw``, in ways that look like slips.
    """

    states = ("north", "east", "height", "u", "v", "w", "roll", "pitch", "yaw", "p", "q", "r")
    inputs = ("thrust", "roll_torque", "pitch_torque")
    integration = "continuous"
    dt = 0.1
    horizon = 50
    initial_set = op.Box([-0.4] * 6 + [0] * 6, [0.4] * 6 + [0] * 6)
    specification = op.Eventually(op.Box([-inf, -inf, 0.94] + [-inf] * 9, [inf, inf, 1.06] + [inf] * 9))

    def derivative(self, x, u):
        gravity, mass, inertia = 9.81, 1.4, 0.054
        p, q, r = x[9:]
        (north, east, down), fall, turning = rigid_body(x[3:6], x[6:9], (p, q, r), gravity)
        acceleration = [fall[0], fall[1], fall[2] - gravity - u[0] / mass]
        spin = [(u[1] - 0.05 * q * r) / inertia, (u[2] + 0.05 * p * r) / inertia, 0]
        return [north, east, -down, *acceleration, *turning, *spin]
