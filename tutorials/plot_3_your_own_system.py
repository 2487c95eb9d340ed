"""
Your own system
===============

A car steers back to the middle of its lane, by camera, in a gusty side wind. This tutorial writes the plant,
the observation, the disturbance and the property as one class, and finds the speeds at which the car is safe.
"""

# %%
# The class
# ---------
# Attributes give the names, the timing and the sets. Methods give the formulas: they are called on
# SymPy symbols, so use ``sp.sin`` and not ``np.sin``. Further attributes, such as ``speed``, are your own
# parameters.
import matplotlib.pyplot as plt
import numpy as np
import sympy as sp

import overtpoly as op

# The nose is 2 m ahead of the point that the state describes, and must stay within 1 m of the centre line.
in_lane = op.Inequality(lambda x: sp.Abs(x[0] + 2 * sp.sin(x[1])) <= 1)
centred = op.Box([-0.25, -np.inf, -np.inf], [0.25, np.inf, np.inf])


class LaneKeeping(op.NeuralFeedbackSystem):
    states = ("offset", "heading", "steering")
    inputs = ("command",)
    dt = 0.1
    horizon = 40
    initial_set = op.Box([0.4, -0.03, 0], [0.7, 0.03, 0])
    disturbance = op.Box([-0.1, 0, 0], [0.1, 0, 0])  # added to the derivative: a drift of up to 0.1 m/s
    specification = op.Always(in_lane) & op.Always(centred, steps=(30, 40))

    speed = 10.0
    wheelbase = 2.7
    lag = 0.2

    def derivative(self, x, u):
        _, heading, steering = x
        return [
            self.speed * sp.sin(heading),
            self.speed * sp.tan(steering) / self.wheelbase,
            (u[0] - steering) / self.lag,
        ]

    def observation(self, x):
        """The camera gives the bearings of the centre line, 5 m and 15 m ahead."""
        offset, heading, _ = x
        return [-sp.atan(offset / distance) - heading for distance in (5, 15)]


# %%
# The controller
# --------------
# The network takes the observation, and has one output for each input of the plant. Yours will come from
# ``Controller.from_onnx``. This one is small enough to type, and saturates at 0.06 rad.
weights = [[[2.0, 1.0], [-1.0, 4.0], [1.0, 3.0]], [[0.04, 0.06, 0.05]]]
controller = op.Controller.from_weights(weights, [[0, 0, 0], [0]], "tanh", output_limits=(-0.06, 0.06))
system = LaneKeeping(controller)
print(system)

# %%
# Everything is checked at construction, and a mistake gets an error that says how to mend it.


class Mistaken(LaneKeeping):
    def observation(self, x):
        return [max(x[0], 0), x[1]]


try:
    Mistaken(controller)
except op.OvertPolyError as error:
    print(error)

# %%
# Simulate
# --------
# Without ``disturbances``, a run has the centre of the disturbance's box: still air. Pass one column for each
# step to choose the wind.
wind = np.zeros((system.nstates, system.horizon))
wind[0] = 0.1
axes = system.simulate([0.7, 0.03, 0]).plot(label="still air")
axes = system.simulate([0.7, 0.03, 0], wind).plot(ax=axes, label="steady wind")

# %%
# Verify
# ------
# The proof covers every initial state, and every wind that changes from step to step within its box.
report = system.verify()
print(report)
axes = report.plot(kind="bands")

assert report.verdict == "verified"

# %%
# The lane's limit couples two states, so those bands cannot show it. Each requirement has a margin, which is
# negative where its condition fails. The first is the distance from the nose to the edge of the lane.
axes = report.plot(kind="margin")

# %%
# Change a parameter
# ------------------
# Keywords replace attributes, your own included. A slow car is not centred in time, and a fast one sways.
reports = {speed: LaneKeeping(controller, speed=speed).verify() for speed in (3, 10, 15, 30)}
figure, panels = plt.subplots(2, 2, figsize=(9, 6), sharex=True, sharey=True, layout="constrained")
for ax, (speed, report) in zip(panels.flat, reports.items(), strict=True):
    report.plot(ax=ax, states="offset")
    ax.set(title=f"{speed} m/s: {report.verdict}", ylim=(-1.4, 1.4))
    ax.get_legend().remove()
handles, labels = ax.get_legend_handles_labels()
figure.legend(handles, [*labels[:-1], "first failure"], loc="outside lower center", ncols=5, frameon=False)
plt.show()

assert [report.verdict for report in reports.values()] == ["falsified", "verified", "verified", "falsified"]

# %%
# A counterexample includes its wind, so it replays exactly.
run = reports[30].counterexample
replay = LaneKeeping(controller, speed=30).simulate(run.states[:, 0], run.disturbances)
print(reports[30].reason)

assert np.allclose(replay.states, run.states)
