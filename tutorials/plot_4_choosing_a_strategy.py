"""
Choosing a strategy
===================

Every strategy gives a tube that contains every run. They differ in how much else it contains, and in what
that costs. This tutorial runs all four on one system, and shows where the looseness comes from.
"""

# %%
# The system
# ----------
# A network damps the swing of a hanging pendulum. In the phase plane the set of states turns, which is what
# boxes handle worst.
import matplotlib.pyplot as plt
import numpy as np
import sympy as sp

import overtpoly as op


class Swing(op.NeuralFeedbackSystem):
    states = ("angle", "rate")
    inputs = ("torque",)
    dt = 0.25
    horizon = 12
    initial_set = op.Box([0.8, -0.1], [1.0, 0.1])

    def derivative(self, x, u):
        angle, rate = x
        return [rate, -2 * sp.sin(angle) + u[0]]


weights = [[[0.2, 1.0], [0.1, -1.0], [-0.3, -0.5]], [[-0.9, 0.6, 0.4]]]
system = Swing(op.Controller.from_weights(weights, [[0, 0, 0], [0]]))

# %%
# Four strategies
# ---------------
# The first three solve a mixed-integer linear program (MILP) for each bound. ``Concrete`` starts each step
# from the last box, ``Symbolic`` goes back to the initial set, and ``HybridSymbolic`` goes back to the start
# of a window. ``relaxation=False`` makes them do that and nothing more. ``Adaptive`` carries affine forms
# through the loop, and splits the initial set where they are loose.
strategies = {
    "concrete": op.Concrete(relaxation=False),
    "hybrid": op.HybridSymbolic(window=4, relaxation=False),
    "symbolic": op.Symbolic(relaxation=False),
    "adaptive": op.Adaptive(),
}
tubes = {name: system.reach(strategy) for name, strategy in strategies.items()}

figure, panels = plt.subplots(2, 2, figsize=(9, 7.5), sharex=True, sharey=True, layout="constrained")
for ax, (name, tube) in zip(panels.flat, tubes.items(), strict=True):
    tube.plot(ax=ax).set_title(name)
    ax.get_legend().remove()
figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)

# %%
# The wrapping effect
# -------------------
# A box round a turned box has corners that no run reaches. ``Concrete`` treats them as real states, turns
# them and wraps them again, so its boxes grow although the true set shrinks. ``HybridSymbolic`` pays this
# once a window.
figure, ax = plt.subplots(figsize=(6.4, 4), layout="constrained")
for name, tube in tubes.items():
    ax.semilogy(tube.volume, "--" if name == "adaptive" else "o-", markersize=4, label=name)
ax.set(xlabel="step", ylabel="area of the box")
ax.legend()

area = {name: tube.volume[-1] for name, tube in tubes.items()}
assert area["concrete"] > 10 * area["hybrid"]
assert area["hybrid"] > 2 * area["symbolic"]
assert area["adaptive"] < 1.05 * area["symbolic"]

# %%
# The cost
# --------
# A longer window means larger MILPs, whose cost can grow exponentially with their binary variables. Here
# ``Adaptive`` needs none.
for name, tube in tubes.items():
    print(f"{name:9} area {area[name]:7.4f}   {tube.statistics}")

# %%
# How tight is it?
# ----------------
# ``Adaptive`` also simulates the runs that its bounds point to. The true extreme lies between such a run and
# the bound, and ``gap`` is the widest of those intervals, as a share of the width that the runs attain.
for tolerance in (0.1, 0.01, 0.001):
    tube = system.reach(op.Adaptive(tolerance))
    print(f"tolerance {tolerance:<6} gap {tube.gap:.5f}   {tube.statistics}")
    assert tube.gap <= tolerance

# %%
# Those runs lie within all four tubes.
for other in tubes.values():
    assert np.all((other.lower <= tube.attained_lower) & (tube.attained_upper <= other.upper))

# %%
# The defaults
# ------------
# Without ``relaxation=False``, the MILP strategies run the affine relaxation first and solve only for the
# bounds that it leaves open. That removes most of the wrapping, even from ``Concrete``.
relaxed = system.reach(op.Concrete())
ax = tubes["concrete"].plot(states="angle", label="Concrete(relaxation=False)", runs=False)
ax = relaxed.plot(ax=ax, states="angle", label="Concrete()", runs=False)
plt.show()

assert relaxed.volume[-1] < 1.1 * area["adaptive"]

# %%
# So call ``verify()`` for a verdict and ``reach()`` for bounds, and name a strategy only if they fall short
# or to compare methods. The manual's page "Choosing a strategy" says what to try then.
