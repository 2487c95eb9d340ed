"""
Your own encoder
================

An ``Encoder`` writes the network and the plant as constraints, and solves them. This tutorial
replaces one encoding, then the solver, and compares what each proves.
"""

# %%
# The system
# ----------
# A pendulum swings through the bottom, under a small network with fixed random weights. Its initial set is
# wide, so many of the ReLUs may be either on or off.
import matplotlib.pyplot as plt
import numpy as np
import sympy as sp
from scipy import optimize

import overtpoly as op


class Swing(op.NeuralFeedbackSystem):
    states = ("angle", "rate")
    inputs = ("torque",)
    dt = 0.1
    horizon = 8
    initial_set = op.Box([-0.5, -0.5], [0.5, 0.5])
    specification = op.Always(op.Box([-1.25, -1.15], [1.25, 1.15]))

    def derivative(self, x, u):
        angle, rate = x
        return [rate, -sp.sin(angle) - rate + u[0]]


random = np.random.default_rng(4)
weights = [random.normal(size=(10, 2)), 0.5 * random.normal(size=(1, 10))]
system = Swing(op.Controller.from_weights(weights, [0.3 * random.normal(size=10), [0.0]]))

# %%
# Each solve includes only what its objective depends on. The angle at step 2 needs the network only once.
graph = op.DependencyGraph(system, steps=2)
graph.plot("angle")
assert ("torque", 0) in graph.ancestors("angle")
assert ("torque", 1) not in graph.ancestors("angle")

# %%
# An encoding
# -----------
# The default encoding of a ReLU is exact, and costs a binary variable. The triangle between the ReLU and its
# chord costs none. ``x`` is a vector of expressions, one for each unstable unit of a layer.


class Triangle(op.ScipEncoder):
    def encode_relu(self, model, x, lower, upper):
        y = model.variables(0, upper)
        model.at_most(x, y)
        model.at_most(y, upper / (upper - lower) * (x - lower))
        return y


# %%
# A solver
# --------
# SciPy ships with HiGHS. It minimises, so the objective and the bound change sign. The bound must be the dual
# one: the best solution found is only a value that the true maximum is at least.


class Highs(op.Encoder):
    def maximize(self, problem):
        result = optimize.milp(
            -problem.objective,
            constraints=optimize.LinearConstraint(problem.matrix, problem.lower, problem.upper),
            integrality=problem.binary,
            bounds=optimize.Bounds(0, 1),
        )
        if not result.success:
            return op.Solution(np.inf, limit=f"HiGHS gave up: {result.message}")
        return op.Solution(-(result.mip_dual_bound if problem.binary.any() else result.fun), result.x)


# %%
# The comparison
# --------------
# With ``relaxation=False`` every bound comes from the encoder. The two exact ones agree. The triangle is
# sound too, but too loose to prove the property.
encoders = {"triangle": Triangle(), "exact, SCIP": op.ScipEncoder(), "exact, HiGHS": Highs()}
reports = {name: system.verify(op.Concrete(encoder=e, relaxation=False)) for name, e in encoders.items()}
for name, report in reports.items():
    print(f"{name}: {report.verdict}, last box {report.reach[-1]}")

triangle, scip, highs = reports.values()
assert np.allclose(scip.reach.upper, highs.reach.upper, atol=5e-3)
assert (triangle.verdict, scip.verdict, highs.verdict) == ("unknown", "verified", "verified")

axes = triangle.reach.plot(kind="bands", color="C4", label="triangle", runs=False)
scip.reach.plot(ax=axes, kind="bands", color="C0", label="exact")
plt.show()
