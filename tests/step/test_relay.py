import numpy as np
import pytest
import sympy as sp

import overtpoly as op
from overtpoly._step.relay import relay_of
from tests.small import random_controller, system

NETWORK = random_controller([2, 5, 2], "tanh")


def loop_of(force, law=None, **attributes):
    controller = law and op.Controller.from_function(law, 2)
    return system(lambda x, u: [x[1], force(x, u)], [-1, -1], [1, 1], controller, **attributes).loop


@pytest.mark.parametrize(
    ("force", "law"),
    [
        (lambda x, u: -sp.sign(x[1]) * (1 + x[0] ** 2), None),
        (lambda x, u: 7 * sp.Heaviside(0.5 - x[1], 3), None),
        (lambda x, u: sp.Piecewise((1, x[1] < 0.5), (-2, True)), None),
        (lambda x, u: sp.Piecewise((1, x[1] <= 0.5), (sp.Max(x[0], 0), True)), None),
        (lambda x, u: sp.Piecewise((4, sp.Eq(x[1], 0.5)), (x[0], True)), None),
        (lambda x, u: u[0], lambda x: [-sp.sign(x[0] + 2 * x[1])]),
        (lambda x, u: op.select(u[0], [-1, 1]), lambda x: [op.argmax(NETWORK(x))]),
        (lambda x, u: 2 * u[0] - 1, lambda x: [op.argmin(x)]),
    ],
)
def test_a_relay_is_the_loops_step_on_each_side_and_on_the_guard(force, law):
    loop = loop_of(force, law)
    relay, x = relay_of(loop), np.mgrid[-1:1:9j, -1:1:9j].reshape(2, -1)
    following = loop.step.evaluate(np.vstack([x, loop.controller.evaluate(x)]))
    agrees = np.array([np.isclose(graph.evaluate(x), following).all(axis=0) for graph in relay.maps])
    guard = relay.guard.evaluate(x)[0]
    assert guard.min() < 0 < guard.max()
    assert np.where(guard == 0, agrees.any(axis=0), np.where(guard > 0, agrees[1], agrees[0])).all()


@pytest.mark.parametrize(
    ("force", "attributes"),
    [
        (lambda x, u: -x[0], {}),
        (lambda x, u: sp.sign(x[0]) + sp.sign(x[1]), {}),
        (lambda x, u: sp.floor(x[0]), {}),
        (lambda x, u: op.argmax([x[0], x[1], 0]), {}),
        (lambda x, u: sp.sign(u[0]), {"integration": "continuous"}),
    ],
)
def test_other_loops_are_no_relays(force, attributes):
    assert relay_of(loop_of(force, **attributes)) is None
