"""
A region of attraction, and the probability of failure
======================================================

``verify`` gives one verdict for the whole initial set. ``partition`` shows from which starts the property
holds. With an infinite horizon and ``Settles``, that is a region of attraction, bounded from both sides.
"""

# %%
# A generator after a fault
# -------------------------
# The rotor of a generator swings against the grid, and rests at an angle of 30 degrees. A fault leaves it at
# some other angle and speed. If it slips half a turn from zero, it has lost the grid. A battery brakes the
# swing, with at most ``power``.
import math

import matplotlib.pyplot as plt
import numpy as np
import sympy as sp
from scipy import stats

import overtpoly as op

REST = math.pi / 6


class Generator(op.NeuralFeedbackSystem):
    states = ("angle", "speed")
    inputs = ("battery",)
    dt = 0.1
    horizon = math.inf
    initial_set = op.Box([-3, -3], [3, 3])
    specification = op.Always(op.Box([-math.pi, -5], [math.pi, 5])) & op.Settles(
        op.Box([REST - 0.01, -0.01], [REST + 0.01, 0.01])
    )

    def derivative(self, x, u):
        angle, speed = x
        return [speed, 0.5 - sp.sin(angle) - 0.2 * speed + u[0]]


def battery(power):
    """One tanh unit that opposes the speed."""
    return op.Controller.from_weights([[[0, 2]], [[-power]]], [[0], [0]], "tanh")


# %%
# Where does it recover?
# ----------------------
# The initial set is cut into boxes until at most ``tolerance`` of its area is undecided. From a verified box
# every run settles. From a falsified box a run provably fails.
generator = Generator(battery(0.1))
where = generator.partition(tolerance=0.005)
print(where)
where.plot()

assert where.shares["unknown"] <= 0.005

# %%
# ``classify`` looks up starts. Simulation agrees wherever there is a verdict.
starts = np.random.default_rng(0).uniform(-3, 3, (500, 2))
verdicts = where.classify(starts)
recovers = np.abs(generator.simulate(starts, steps=600).states[0]).max(axis=1) <= math.pi

assert recovers[verdicts == "verified"].all()
assert not recovers[verdicts == "falsified"].any()

# %%
# How likely is a failure?
# ------------------------
# Suppose that a fault leaves the angle and the speed normally distributed. The mass of the falsified boxes is
# a lower bound on the probability of failure, and all but the mass of the verified ones is an upper bound.
# These are bounds, and not a confidence interval. Mass outside the initial set counts as unknown.
after_a_fault = [stats.norm(REST, 0.5), stats.norm(0, 0.6)]
low, high = where.failure_probability(after_a_fault)
print(f"between {low:.4f} and {high:.4f}")

# %%
# A larger battery
# ----------------
# With four times the power, the region grows. The two intervals do not overlap, so the larger battery
# provably fails less often.
larger = Generator(battery(0.4)).partition(tolerance=0.005)
least, most = larger.failure_probability(after_a_fault)
print(f"between {least:.4f} and {most:.4f}")

_, axes = plt.subplots(1, 2, figsize=(10, 4.5), layout="constrained")
for ax, partition, power in zip(axes, (where, larger), (0.1, 0.4), strict=True):
    partition.plot(ax=ax).set_title(f"power {power}")
plt.show()

assert most < low
