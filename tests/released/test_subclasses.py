"""A user's encoders and strategies, which use only what the manual of the released commit ebcf1b5 offered.

This file passes on that commit too. Do not change it to suit a later interface.
"""

import pickle
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from scipy import optimize

import overtpoly as op


class Highs(op.Encoder):
    tolerance = 1e-5

    def maximize(self, problem):
        stops = {
            "mip_rel_gap": 0,
            "node_limit": problem.max_nodes or 10**6,
            "time_limit": problem.time_limit or 60,
        }
        assert problem.gap >= 0 and hasattr(problem, "target")
        result = optimize.milp(
            -problem.objective,
            constraints=optimize.LinearConstraint(problem.matrix, problem.lower, problem.upper),
            integrality=problem.binary,
            bounds=optimize.Bounds(0, 1),
            options=stops,
        )
        if not result.success:
            return op.Solution(np.inf, limit=f"HiGHS gave up: {result.message}")
        return op.Solution(-(result.mip_dual_bound if problem.binary.any() else result.fun), result.x)


class BigM(op.ScipEncoder):
    """It has a constructor of its own, and passes the enclosures on."""

    def __init__(self, calls):
        super().__init__(enclosure="dcc", max_nodes=1000)
        self.calls = calls

    def encode_relu(self, model, x, lower, upper):
        self.calls.add("relu")
        y, on, off = model.variables(0, upper), model.binaries(len(upper)), model.binaries(len(upper))
        model.equal(on + off, 1)
        model.at_most(x, y)
        model.at_most(y, upper * on)
        model.at_most(y, x - lower * off)
        return y

    def encode_enclosure(self, model, x, enclosure):
        self.calls.add("enclosure")
        assert isinstance(enclosure, op.BoundingSet) and np.all(np.less_equal(*x.bounds()))
        return super().encode_enclosure(model, x, enclosure)


def bound_part(task):
    inner, loop = pickle.loads(pickle.dumps(task))
    with op.Job() as job:
        return inner.reach(loop, job)


class Sliced(op.Reachability):
    integrations = ("euler", "map", "continuous")

    def __init__(self, inner):
        self.inner = inner

    def reach(self, loop, job):
        assert isinstance(loop, op.ClosedLoop) and loop.nstates == len(loop.state_labels)
        box, tubes = loop.initial_set, []
        cuts = pairwise(np.linspace(box.lower[0], box.upper[0], 3))
        parts = [op.Box([low, *box.lower[1:]], [high, *box.upper[1:]]) for low, high in cuts]
        job.expect(len(parts), "slices")
        for tube in job.map(bound_part, [(self.inner, replace(loop, initial_set=part)) for part in parts]):
            tubes.append(tube)
            job.advance()

        def joined(name):
            return (np.min if "lower" in name else np.max)([getattr(tube, name) for tube in tubes], axis=0)

        between = ("between_lower", "between_upper") if loop.integration == "continuous" else ()
        return op.Tube(
            loop.time, joined("lower"), joined("upper"), **{name: joined(name) for name in between}
        )


def pendulum(**attributes):
    return op.systems.Pendulum(horizon=2, specification=op.Always(op.Box([0, -3], [2, 3])), **attributes)


def assert_proved(system, strategy):
    report = system.verify(strategy)
    assert report.verdict == "verified"
    start = system.initial_set
    runs = system.simulate(np.random.default_rng(0).uniform(start.lower, start.upper, (50, 2))).states
    assert np.all(report.reach.lower <= runs.min(axis=1)) and np.all(runs.max(axis=1) <= report.reach.upper)
    return report.reach


def test_a_solver_agrees_with_scip():
    tube = assert_proved(pendulum(), op.Concrete(encoder=Highs(bounds="interval"), relaxation=False))
    np.testing.assert_allclose(tube.upper, pendulum().reach(op.Concrete(relaxation=False)).upper, atol=1e-3)


def test_an_encoding_is_called():
    calls = set()
    assert_proved(pendulum(), op.Symbolic(encoder=BigM(calls), relaxation=False))
    assert calls == {"relu", "enclosure"}


@pytest.mark.parametrize(
    ("inner", "integration"),
    [(op.HybridSymbolic(2, relaxation=False), "euler"), (op.Adaptive(max_cells=8), "continuous")],
)
def test_a_strategy_hands_parts_to_another(inner, integration):
    assert_proved(pendulum(integration=integration), Sliced(inner))
