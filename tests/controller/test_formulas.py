"""Controllers inside formulas, and formulas as controllers."""

import pickle
import random

import numpy as np
import pytest
import sympy as sp

import overtpoly as op
from overtpoly._controller.controller import graph_of
from overtpoly._graph.specialization import next_jump
from tests.controller.models import assert_close, model, node, points, runtime, save, weights

NETWORKS = [
    op.Controller.from_weights([weights(5 + k, 2), weights(3, 5 + k)], [weights(5 + k), weights(3)], "tanh")
    for k in range(3)
]
X = np.c_[points(2), np.arange(40) % 3]


def advise(x):
    return [op.argmax(op.select(x[2], [network(x[:2]) for network in NETWORKS]))]


def filtered(x):
    first, second, _ = NETWORKS[0]([x[0] / 3, sp.atan2(x[1], x[0])])
    safe = sp.Piecewise((sp.sqrt(x[0]), (x[0] >= 0) & (second < 0)), (first, True))
    return [safe + x[1], x[1] - 1, x[2] % 2, sp.tan(x[0] / 9)]


@pytest.mark.parametrize("function", [advise, filtered, lambda x: [-x[0] - sp.Max(x[1], 0), 2]])
def test_a_traced_controller_is_its_function_wherever_it_is_sent(function, tmp_path):
    controller = op.Controller.from_function(function, 3)
    expected = np.array([function([sp.Float(value) for value in row]) for row in X], dtype=float)
    assert_close(controller(X), expected, 1e-13)
    assert pickle.loads(pickle.dumps(controller)) == controller == op.Controller.from_function(function, 3)
    controller.to_onnx(tmp_path / "copy.onnx")
    assert_close(runtime(tmp_path / "copy.onnx", X), expected)
    assert_close(op.Controller.from_onnx(tmp_path / "copy.onnx")(X), expected, 1e-13)


def test_only_the_chosen_network_is_left_in_a_branch():
    controller = op.Controller.from_function(advise, 3)
    assert repr(controller) == "<Controller: 3 -> 90 weights, with jumps -> 1>"
    jump = next_jump(graph_of(controller))
    assert (jump.kind, jump.count, jump.guard.nodes) == ("select", 3, ())
    assert next_jump(jump.branch(1)).guard.weights == graph_of(NETWORKS[1]).weights


def test_an_output_is_a_small_expression():
    x, y = sp.symbols("x y", real=True)
    first = NETWORKS[0](sp.Matrix([x, 2 * y]))[0]
    assert str(first) == f"network_{NETWORKS[0].fingerprint[:8]}(x, 2*y)[0]"
    assert pickle.loads(pickle.dumps(first)) == first != NETWORKS[1]([x, 2 * y])[0]
    assert float(first.subs({x: 1, y: 1}).evalf()) == pytest.approx(NETWORKS[0]([1, 2])[0])
    with pytest.raises(op.OvertPolyError, match="one list of 2 values, not 3"):
        NETWORKS[0]([x, y, 1])


@pytest.mark.parametrize("last", ["Softmax", "LogSoftmax"])
@pytest.mark.parametrize("choose", [op.argmax, op.argmin])
def test_a_choice_after_a_softmax_is_made_on_the_logits(last, choose, tmp_path):
    network = op.Controller.from_onnx(save(model([node(last, "x")]), tmp_path))
    controller = op.Controller.from_function(lambda x: choose(op.select(x[4], [network(x[:4])] * 2)), 5)
    assert not any(hasattr(each, "function") for each in graph_of(controller).nodes)
    for logits in ([0, 1e-300, -1e-300, 0], [-2000, 0, 5, -3000]):
        assert controller([*logits, 0])[0] == choose(logits)


@pytest.mark.parametrize(
    ("function", "ninputs", "words"),
    [
        (3, 1, "takes a function"),
        (lambda x: x, 0, "ninputs"),
        (lambda x: [], 1, "returns nothing"),
        (lambda x: None, 1, "returns None"),
        (lambda x: [x[1]], 1, "Check its indices"),
        (lambda x: [x[0] > 0], 1, "must be a number"),
        (lambda x: [1 if x[0] > 0 else 0], 1, "Piecewise"),
    ],
)
def test_bad_functions_are_refused(function, ninputs, words):
    with pytest.raises(op.OvertPolyError, match=words):
        op.Controller.from_function(function, ninputs)


class Integrator:
    total = 0

    def __call__(self, x):
        self.total += x[0]
        return [self.total]


def differencing():
    previous = [0]

    def act(x):
        change, previous[0] = x[0] - previous[0], x[0]
        return [change]

    return act


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (Integrator(), "remembers nothing"),
        (Integrator().__call__, "remembers nothing"),
        (differencing(), "remembers nothing"),
        (lambda x: [x[0] + random.random()], "random number"),
        (lambda x, rng=np.random.default_rng(0): [x[0] + rng.normal()], "random number"),  # noqa: B008
    ],
)
def test_a_function_that_remembers_or_explores_gets_a_warning(function, message):
    with pytest.warns(UserWarning, match=message):
        op.Controller.from_function(function, 1)


@pytest.mark.filterwarnings("error")
def test_a_pure_function_gets_no_warning():
    op.Controller.from_function(lambda x: [op.argmax(NETWORKS[0](x)), sp.sin(x[0] + 0.123).simplify()], 2)
