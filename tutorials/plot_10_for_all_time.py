"""
A proof for all time
====================

A loop that is safe for 20 steps may fail at step 200. With ``horizon=math.inf``, ``verify`` decides whether
it is safe for ever, and whether it settles. You give no Lyapunov function and no candidate set.
"""

# %%
# A ship that will not run straight
# ---------------------------------
# Left alone, this hull falls into a steady turn. The autopilot is one tanh unit, which sets the rudder twice
# a second from the heading and the rate of turn. The ship starts well off course, and must never swing past
# 0.8 radians.
import math

import matplotlib.pyplot as plt
import numpy as np

import overtpoly as op

inf = math.inf


class Ship(op.NeuralFeedbackSystem):
    states = ("heading", "rate")
    inputs = ("rudder",)
    integration = "continuous"
    dt = 0.5
    horizon = inf
    initial_set = op.Box([0.3, -0.05], [0.4, 0.05])

    def derivative(self, x, u):
        _, rate = x
        return [rate, 0.1 * rate - 0.5 * rate**3 + 0.4 * u[0]]


def autopilot(damping):
    return op.Controller.from_weights([[[1, damping]], [[-1]]], [[0], [0]], "tanh")


stays = op.Always(op.Box([-0.8, -inf], [0.8, inf]))

# %%
# A short horizon misleads
# ------------------------
# With little damping, the ship keeps the property for 20 steps. But each swing is a little wider than the
# last, and the analysis for all time finds the one that goes too far.
print(Ship(autopilot(0.2), specification=stays, horizon=20).verify().verdict)
report = Ship(autopilot(0.2), specification=stays).verify()
print(report)
report.plot(states="heading")

assert report.verdict == "falsified"
assert report.failure_time > 20 * Ship.dt

# %%
# It stays, and it settles
# ------------------------
# ``Settles`` asks that every run be in a region from some step on, for good. The proof finds a small box from
# which every run comes back to that box, without leaving the region on the way. Then it follows every run
# from the initial set into the box.
on_course = op.Settles(op.Box([-0.05, -0.05], [0.05, 0.05]))
ship = Ship(autopilot(1.5), specification=stays & on_course)
report = ship.verify()
print(report)
report.plot()

assert report.verdict == "verified"

# %%
# ``report.reach`` holds every run up to its last step, and ``report.invariant`` from there on. An endless
# loop is simulated for as many ``steps`` as you ask.
last = len(report.reach) - 1
run = ship.simulate([0.4, 0.05], steps=last + 500)
print(f"from step {last} on: {report.invariant}")

assert report.invariant.contains(run.states[:, last:].T).all()

# %%
# Waves
# -----
# Under a disturbance that never ends, the ship cannot come to rest. It still settles in a wider box, whatever
# the waves do.
waves = op.Box([0, -0.02], [0, 0.02])
near_course = op.Settles(op.Box([-0.2, -0.2], [0.2, 0.2]))
report = Ship(autopilot(1.5), specification=stays & near_course, disturbance=waves).verify()
print(report.verdict, report.invariant)
report.plot()
plt.show()

assert report.verdict == "verified"

# %%
# A failure to settle needs a proof too
# -------------------------------------
# No finite run shows that a loop never settles. Here a steady push holds the ship off course, and the
# counterexample enters a set outside the narrow box that it provably never leaves.
report = Ship(
    autopilot(1.5), specification=op.Settles(op.Box([-0.03, -inf], [0.03, inf])), disturbance=waves
).verify()
print(report.reason)

assert (report.verdict, report.failure_kind) == ("falsified", "settles")
assert np.ptp(report.counterexample.disturbances[1]) == 0

# %%
# Where no proof closes, the verdict is unknown, and ``report.proved_steps`` says how many steps are safe.
# :doc:`../forever` has the details.
