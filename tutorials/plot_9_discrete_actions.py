"""
Discrete actions and a wall
===========================

Most reinforcement-learning policies choose one of a few actions, and most real plants have a wall or a mode.
Both make the next state jump. This tutorial proves that a lander with three engine settings lands softly.
"""

# %%
# The plant
# ---------
# The controller gives the number of an action, and ``op.select`` turns that into a thrust. The ground is a
# ``Piecewise``. Python's own ``if`` cannot stand in for either, since it would choose once for all the runs.
from math import inf

import matplotlib.pyplot as plt
import numpy as np
import sympy as sp

import overtpoly as op


class Lander(op.NeuralFeedbackSystem):
    states = ("height", "speed")
    inputs = ("engine",)
    dt = 0.2
    horizon = 80
    initial_set = op.Box([18, -3], [22, -1])
    landed = op.Box([-inf, -inf], [0, inf])
    crash = op.Box([-inf, -inf], [1, -1.6])  # too fast in the last metre
    specification = op.Eventually(landed) & op.Never(crash)
    full_thrust = 3.5

    def update(self, x, u):
        thrust = op.select(u[0], [0, 1.5, self.full_thrust])
        speed = x[1] + self.dt * (thrust - 1.62)
        height = x[0] + self.dt * speed
        return [sp.Max(height, 0), sp.Piecewise((0, height <= 0), (speed, True))]


# %%
# The policy
# ----------
# A small network scores the three actions: coast when the descent is slower than a glide path, and brake when
# it is faster. ``from_function`` puts an argmax after it. An ONNX file that ends in ``ArgMax`` needs no such
# step, and nor does ``Controller.from_sb3``.
scores = op.Controller.from_weights(
    [[[0.25, 1]], [[1], [0], [-1]]], [[0.5], [-0.3, 0, -0.1]], activation="tanh"
)
policy = op.Controller.from_function(lambda x: [op.argmax(scores(x))], 2)

starts = np.random.default_rng(0).uniform([18, -3], [22, -1], (1000, 2))
actions = Lander(policy).simulate(starts).inputs[0]
print(len(np.unique(actions, axis=0)), "different sequences of actions in 1,000 runs")

# %%
# Verify
# ------
# No setting is needed. A set of states that straddles a change of action is cut along it, each part takes its
# own action, and parts that draw together again are merged.
report = Lander(policy).verify()
print(report)
report.plot()

assert report.verdict == "verified"

# %%
# A weaker engine
# ---------------
# With less thrust, the lander cannot brake in time. The counterexample is itself enclosed in real arithmetic,
# so rounding did not choose any of its actions.
report = Lander(policy, full_thrust=2.1).verify()
print(report)
run = report.counterexample

_, (path, engine) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
path.plot(*run.states)
path.set(xlabel="height", ylabel="speed")
engine.stairs(run.inputs[0], run.time, baseline=None)
engine.set(xlabel="time", yticks=[0, 1, 2], yticklabels=["off", "hover", "full"])
plt.show()

assert report.verdict == "falsified"
