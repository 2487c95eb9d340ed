"""Bounds on the control hold every run's, from every strategy."""

import math
from dataclasses import replace

import numpy as np
import pytest
import sympy as sp

import overtpoly as op
from tests.small import linear_controller, random_controller, system


def swing(controller=None, **attributes):
    controller = controller or random_controller([2, 8, 8, 1], seed=3)
    return system(lambda x, u: [x[1], u[0] - sp.sin(x[0])], [0.5, -0.5], [1.5, 0.5], controller, **attributes)


def controls(loop_system, steps):
    rng, box, push = np.random.default_rng(0), loop_system.initial_set, loop_system.loop.disturbance
    starts = box.lower + np.clip(rng.uniform(-0.3, 1.3, (600, 2)), 0, 1) * (box.upper - box.lower)
    high = rng.random((2, 600, steps)) < rng.random((600, 1))
    pushes = np.where(high, push.upper[:2, None, None], push.lower[:2, None, None])
    return np.asarray(loop_system.simulate(starts, pushes, steps=steps).inputs)


def assert_holds(tube, inputs, excess=math.inf):
    assert tube.input_lower.shape == tube.input_upper.shape == (1, len(tube) - 1)
    beyond = np.array([inputs.min(axis=1) - tube.input_lower, tube.input_upper - inputs.max(axis=1)])
    assert np.all(beyond >= -1e-9) and np.all(beyond <= excess * np.ptp(inputs)) and np.isfinite(beyond).all()


RELAY = op.Controller.from_function(lambda x: [-sp.sign(x[0] + x[1] - 0.8) - x[1]], 2)
SAFE = op.Always(op.Box([-9, -9], [9, 9]))


@pytest.mark.parametrize(
    ("attributes", "strategy", "excess"),
    [
        ({}, None, 0.1),
        ({"integration": "continuous"}, None, 0.1),
        (
            {"disturbance": op.Box([-0.3, -0.3], [0.3, 0.3]), "horizon": 8},
            op.Adaptive(max_cells=20),
            0.5,
        ),
        ({"controller": RELAY, "horizon": 15}, op.Adaptive(max_cells=200), 1),
        ({}, op.HybridSymbolic(2), 0.1),
        ({"horizon": 3}, op.Concrete(relaxation=False), 1),
    ],
)
def test_a_tube_holds_every_control(attributes, strategy, excess):
    loop_system = swing(**attributes)
    assert_holds(loop_system.reach(strategy), controls(loop_system, loop_system.horizon), excess)


@pytest.mark.parametrize(
    "attributes",
    [
        {"specification": op.Eventually(op.Box([0.4, -9], [9, 9])), "horizon": 80},
        {"specification": SAFE & op.Settles(op.Box([-0.1, -0.1], [0.1, 0.1])), "horizon": math.inf},
    ],
)
def test_so_does_that_of_a_verdict_which_left_steps_out(attributes):
    loop_system = swing(linear_controller([-1, -2]), **attributes)
    tube = loop_system.verify().reach
    assert_holds(tube, controls(loop_system, len(tube) - 1))


def test_the_control_sees_the_noise():
    tube = swing(linear_controller([2, 0]), observation_noise=op.Box([-0.25, -1], [0.5, 1])).reach()
    np.testing.assert_allclose(tube["u[0]"][:, 0], [0.5, 4])


def test_a_strategy_that_joins_tubes_does_not_pass_on_the_first_ones():
    class Halves(op.Reachability):
        def reach(self, loop, job):
            halves = op.Box([0.5, -0.5], [1, 0.5]), op.Box([1, -0.5], [1.5, 0.5])
            one, other = (op.Adaptive().reach(replace(loop, initial_set=half), job) for half in halves)
            return replace(
                one, lower=np.minimum(one.lower, other.lower), upper=np.maximum(one.upper, other.upper)
            )

    assert_holds(swing().reach(Halves()), controls(swing(), 5))


def test_they_are_saved_and_drawn(tmp_path):
    report = swing(inputs=("torque",), specification=op.Always(op.Box([0.6, -9], [9, 9]))).verify()
    report.save(tmp_path / "report.npz")
    loaded = op.load(tmp_path / "report.npz")
    np.testing.assert_array_equal(loaded.reach["torque"], report.reach["torque"])
    for ax in (loaded.plot(kind="inputs"), loaded.counterexample.plot(states="torque")):
        assert ax.get_ylabel() == "torque"
        drawn = ax.collections[-1].get_segments()[0]
        np.testing.assert_array_equal(drawn[::2, 1], report.counterexample["torque"])
    with pytest.raises(op.OvertPolyError, match="no bounds on the inputs"):
        op.Tube([0, 1], [[0, 0]], [[1, 1]]).plot(kind="inputs")
