"""Small systems and encoders that the tests of the MILP and of the strategies share."""

from itertools import pairwise

import numpy as np
import sympy as sp
from scipy import optimize

import overtpoly as op


class HighsEncoder(op.Encoder):
    """Another solver, written as the manual says."""

    def maximize(self, problem):
        result = optimize.milp(
            -problem.objective,
            constraints=optimize.LinearConstraint(problem.matrix, problem.lower, problem.upper),
            integrality=problem.binary,
            bounds=optimize.Bounds(0, 1),
            options={"mip_rel_gap": 1e-7},
        )
        if not result.success:
            return op.Solution(np.inf, limit=f"HiGHS gave up: {result.message}")
        return op.Solution(-(result.mip_dual_bound if problem.binary.any() else result.fun), result.x)


def network(*sizes, activation="relu", seed=0, gain=1.0):
    rng = np.random.default_rng(seed)
    weights = [gain * rng.normal(size=(after, before)) / before**0.5 for before, after in pairwise(sizes)]
    return op.Controller.from_weights(
        weights, [0.2 * rng.normal(size=size) for size in sizes[1:]], activation
    )


def system(plant, controller, lower, upper, *, kind="derivative", **attributes):
    """``plant(x, u)`` as the derivative or the update of a system."""
    declared = {"states": len(lower), "inputs": controller.noutputs, "dt": 0.1, "horizon": 1}
    declared |= {"initial_set": op.Box(lower, upper), kind: staticmethod(plant)}
    return type("Example", (op.NeuralFeedbackSystem,), declared)(controller, **attributes)


def swing(horizon=3, **attributes):
    """Has a curve, a product, a disturbance and several unstable neurons."""
    return system(
        lambda x, u: [x[1], 2 * sp.sin(x[0]) - x[0] * x[1] + 2 * u[0]],
        network(2, 4, 3, 1, seed=3, gain=1.5),
        [-0.6, -0.4],
        [0.8, 0.5],
        **{"horizon": horizon, "disturbance": op.Box([0, -0.05], [0, 0.02]), **attributes},
    )


def runs(example, count=4000):
    """States ``(nstates, count, horizon + 1)`` of runs from corners, faces and the inside."""
    rng, box, noise = np.random.default_rng(1), example.initial_set, example.loop.disturbance
    shares = np.clip(rng.uniform(-0.5, 1.5, (count, example.nstates)), 0, 1)
    starts = np.clip(box.lower + shares * (box.upper - box.lower), box.lower, box.upper)
    high = rng.random((example.nstates, count, 1)) + np.zeros(example.horizon) < 0.5
    pushes = np.where(high, noise.upper[:, None, None], noise.lower[:, None, None])
    return example.simulate(starts, pushes).states


def assert_contains(tube, example):
    """Returns the widths of the simulated hull, ``(nstates, horizon + 1)``."""
    states = runs(example)
    low, high = states.min(axis=1), states.max(axis=1)
    rounding = 1e-15 * np.abs(states).max(axis=1)
    assert np.all(tube.lower <= low + rounding)
    assert np.all(high - rounding <= tube.upper)
    return high - low


def paper(strategy=op.Concrete, segments=2, **options):
    return strategy(encoder=op.ScipEncoder(**options), segments=segments, relaxation=False)
