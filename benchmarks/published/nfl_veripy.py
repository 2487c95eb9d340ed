"""Three linear plants from nfl_veripy. Each network ends with the clip to its control limits."""

import overtpoly as op
from benchmarks.published.base import Published


class DoubleIntegrator(Published):
    """The starts that keep the property are the target's preimage over ``horizon`` steps."""

    network = "nfl_double_integrator"
    states = ("position", "velocity")
    inputs = ("acceleration",)
    horizon = 5
    initial_set = op.Box([-5, -5], [5, 5])
    target = op.Box([4.5, -0.25], [5, 0.25])

    @property
    def specification(self):
        return op.Always(self.target, steps=(self.horizon, self.horizon))

    def update(self, x, u):
        position, velocity = x
        return [position + velocity + u[0] / 2, velocity + u[0]]


class GroundRobot(Published):
    """A robot that heads straight for a square obstacle. Some runs pass above it, and some below."""

    network = "nfl_ground_robot"
    states = ("x", "y")
    inputs = ("vx", "vy")
    horizon = 9
    initial_set = op.Box([-5.5, -0.5], [-4.5, 0.5])
    offset_start = op.Box([-5.5, 0.5], [-4.5, 1.5])
    specification = op.Never(op.Box([-1, -1], [1, 1]))

    def update(self, x, u):
        return [x[0] + u[0], x[1] + u[1]]


class ObstacleQuadrotor(Published):
    """A point mass that flies round a cube. The closest runs lie between those that pass on either side."""

    network = "nfl_quadrotor"
    states = ("x", "y", "z", "vx", "vy", "vz")
    inputs = ("ax", "ay", "az")
    horizon = 6
    initial_set = op.Box([-5.25, -0.25, 2.25, 0.95, -0.01, -0.01], [-4.75, 0.25, 2.75, 0.99, 0.01, 0.01])
    specification = op.Never(op.Box([-1, -1, 1.5, -1, -1, -1], [1, 1, 3.5, 1, 1, 1]))

    def update(self, x, u):
        positions = [x[i] + x[i + 3] + u[i] / 2 for i in range(3)]
        return [*positions, *(x[i + 3] + u[i] for i in range(3))]
