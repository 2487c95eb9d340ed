"""Small systems, written in one line."""

from itertools import pairwise

import numpy as np

import overtpoly as op


def linear_controller(gain):
    gain = np.atleast_2d(gain)
    return op.Controller.from_weights([gain], [np.zeros(len(gain))])


def random_controller(sizes, activation="relu", seed=0, **scaling):
    rng = np.random.default_rng(seed)
    weights = [rng.normal(size=(b, a)) / np.sqrt(a) for a, b in pairwise(sizes)]
    return op.Controller.from_weights(
        weights, [0.2 * rng.normal(size=b) for b in sizes[1:]], activation, **scaling
    )


def system(plant, lower, upper, controller=None, *, equation="derivative", **attributes):
    """A system with the plant ``plant(x, u)``, whose control is zero unless a controller is given."""
    controller = controller or linear_controller(np.zeros(len(lower)))
    cls = type("Small", (op.NeuralFeedbackSystem,), {equation: lambda self, x, u: plant(x, u)})
    defaults = {"states": len(lower), "inputs": controller.noutputs, "dt": 0.1, "horizon": 5}
    return cls(controller, initial_set=op.Box(lower, upper), **defaults | attributes)


def runs(loop_system, count=500, seed=0):
    """The states ``(n, runs, steps)`` of runs from corners and from inside, under extreme disturbances."""
    rng, box, noise = np.random.default_rng(seed), loop_system.initial_set, loop_system.loop.disturbance
    unit = np.vstack([rng.random((count, len(box.lower))), rng.integers(2, size=(count, len(box.lower)))])
    high = rng.random((len(box.lower), 2 * count, loop_system.horizon)) < rng.random((2 * count, 1))
    pushes = np.where(high, noise.upper[:, None, None], noise.lower[:, None, None])
    start = np.clip(box.lower + unit * (box.upper - box.lower), box.lower, box.upper)
    return loop_system.simulate(start, pushes).states


def assert_contains(tube, states, allowance=0.0):
    assert np.all(tube.lower <= states.min(axis=1) + allowance)
    assert np.all(tube.upper >= states.max(axis=1) - allowance)
