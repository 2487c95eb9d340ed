"""
A first proof
=============

A neural network must bring an inverted pendulum toward upright. Simulation shows that it does so from the
states that you try. This tutorial proves it for every initial state, then asks for too much and gets a
counterexample.
"""

# %%
# The system
# ----------
# The package ships five systems, each with a trained controller. The pendulum starts 1 to 1.2 rad from
# upright. From step 10 to step 20, its angle must be between 0 and 1.
import matplotlib.pyplot as plt
import numpy as np

import overtpoly as op

system = op.systems.Pendulum()
print(system, system.controller, system.initial_set, system.specification, sep="\n")

# %%
# Simulate
# --------
# Twenty runs look fine, and say nothing of the runs between them.
box = system.initial_set
starts = np.random.default_rng(3).uniform(box.lower, box.upper, size=(20, 2))
runs = system.simulate(starts)
axes = runs.plot()

# %%
# Verify
# ------
# ``verify`` covers them all. Its report says what was proved, of which model, and over which horizon.
report = system.verify()
print(report)
ax = report.plot()

assert report.verdict == "verified"

# %%
# Reach
# -----
# ``verify`` stops once the property is decided. ``reach`` ignores the property, and refines until each bound
# is within 1% of what real runs attain. The result is a *tube*: a box for each step, which contains every
# run.
tube = system.reach()
print(tube)

assert all(tube[step].contains(runs.states[:, :, step].T).all() for step in range(len(tube)))
assert tube.gap <= 0.01

# %%
# In the phase plane you see the sets within those boxes. The controller squeezes the initial square into a
# sliver.
ax = tube.plot(states=("angle", "rate"))

# %%
# Falsify
# -------
# Any attribute of a system can be replaced by a keyword. Add a speed limit of 1.25 rad/s, which all twenty
# runs keep.
limit = op.Always(op.Box([-np.inf, -1.25], [np.inf, 1.25]))
assert np.abs(runs["rate"]).max() < 1.25

stricter = op.systems.Pendulum(specification=system.specification & limit)
report = stricter.verify()
print(report)
ax = report.plot(states="rate")
plt.show()

# %%
# The counterexample is a real run, from a corner that the samples missed. You can replay it.
replay = stricter.simulate(report.counterexample.states[:, 0])
print(f"the rate reaches {replay['rate'].min():.4f}")

assert report.verdict == "falsified"
assert replay["rate"].min() < -1.25

# %%
# From a shell, ``overtpoly verify pendulum`` gives the first report. To describe a plant of your own, go on
# to the third tutorial.
