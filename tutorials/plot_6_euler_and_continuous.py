"""
Euler steps and the continuous plant
====================================

By default a verdict is about Euler steps, ``x + dt * derivative(x, u)``. That is a model of the differential
equation, and not a bound on it. Here the two give opposite verdicts, in both directions.
"""

# %%
# The system
# ----------
# A rover drives east at 1 m/s, and must turn north into an aisle. There is a post on the inside of the turn
# and a wall on the outside. The controller acts every 0.4 s.
import matplotlib.pyplot as plt
import numpy as np
import sympy as sp

import overtpoly as op

post = op.Never(op.Inequality(lambda x: (x[0] - 0.74) ** 2 + (x[1] - 0.53) ** 2 <= 0.1**2))
wall = op.Never(op.Box([1.22, -np.inf, -np.inf], np.inf))


class Rover(op.NeuralFeedbackSystem):
    states = ("x", "y", "heading")
    inputs = ("turn",)
    dt = 0.4
    horizon = 7
    initial_set = op.Box([-0.04, -0.04, -0.02], [0.04, 0.04, 0.02])

    def derivative(self, x, u):
        return [sp.cos(x[2]), sp.sin(x[2]), u[0]]


# One neuron: turn = tanh(2 * (pi / 2 - heading)).
controller = op.Controller.from_weights([[[0, 0, -2]], [[1]]], [[np.pi], [0]], "tanh")

# %%
# Two models
# ----------
# With ``integration="continuous"`` the plant follows the equation itself, with the control held over each
# period. An Euler step goes straight along the heading that it starts with, so the Euler rover turns late and
# swings wide.
models = ("euler", "continuous")
figure, ax = plt.subplots(figsize=(5, 5), layout="constrained")
for integration in models:
    Rover(controller, integration=integration).simulate([0, 0, 0]).plot(
        ax=ax, states=("x", "y"), label=integration
    )
ax.set_aspect("equal")
ax.legend(loc="upper left")

# %%
# A proof that does not carry over
# --------------------------------
# The Euler rover clears the post. The continuous one hits it.


def compare(specification):
    """Verify both models, and draw the reports side by side."""
    _, panels = plt.subplots(1, 2, figsize=(9, 5.5), sharex=True, sharey=True, layout="constrained")
    reports = [Rover(controller, specification=specification, integration=name).verify() for name in models]
    for ax, name, report in zip(panels, models, reports, strict=True):
        report.plot(ax=ax, states=("x", "y"))
        ax.set(title=f"{name}: {report.verdict}", aspect="equal", xlim=(-0.3, 1.6))
    return reports


euler, continuous = compare(post)
print(euler, continuous, sep="\n\n")

assert (euler.verdict, continuous.verdict) == ("verified", "falsified")

# %%
# A continuous verdict also covers the time between samples, and this run is in the post only then. A check at
# the samples would miss it, however accurate the integration.
assert not post.region.contains(continuous.counterexample.states.T).any()

# %%
# A false alarm
# -------------
# The Euler rover hits the wall. The continuous one is proved never to touch it.
euler, continuous = compare(wall)

assert (euler.verdict, continuous.verdict) == ("falsified", "verified")

# %%
# Between the samples
# -------------------
# A continuous tube has bounds for the sampling instants, drawn as bars, and ``between_lower`` and
# ``between_upper`` for the whole of each period, drawn as pale boxes.
tube = Rover(controller, integration="continuous", specification=wall).reach()
ax = tube.plot(states="x")
plt.show()

print(f"x never exceeds {tube.between_upper[0].max():.3f}")
assert tube.between_upper[0].max() < 1.22

# %%
# Which to use
# ------------
# Use ``"continuous"`` for a claim about a physical plant. Use Euler steps when they are the model, as in many
# training simulators and published benchmarks, or when you need the MILP strategies. Every report names its
# model.
