"""compare_with_environment finds a difference wherever it is. It needs no Gymnasium."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
import sympy as sp

import overtpoly as op


class Tank(op.NeuralFeedbackSystem):
    states, inputs, horizon = ("level",), ("flow",), 5
    initial_set = op.Box([1], [2])
    controller = op.Controller.from_weights([[[-0.25]]], [[0]])

    def observation(self, x):
        return [2 * x[0]]

    def update(self, x, u):
        return [x[0] + u[0]]


class Environment:
    def __init__(self, leak=0.0, bias=0.0, dtype=float, length=99):
        self.leak, self.bias, self.length, self.steps = leak, bias, length, 0
        self.action_space = SimpleNamespace(shape=(1,), dtype=dtype)

    def reset(self, seed):
        self.state, self.time = np.array([1.5]), 0
        return {"level": 2 * self.state}, {}

    def step(self, action):
        self.time, self.steps = self.time + 1, self.steps + 1
        self.state = self.state + action - self.leak * (self.time >= 3)
        return {"level": 2 * self.state + self.bias}, 0.0, False, self.time == self.length, {}


@pytest.mark.parametrize(
    ("faults", "expected"),
    [({}, 0), ({"leak": 0.125}, 0.125), ({"bias": 0.5}, 0.5), ({"bias": 0.5, "length": 1}, 0.5)],
)
def test_the_largest_difference_of_one_step_is_reported(faults, expected):
    assert op.compare_with_environment(Tank(), Environment(**faults)) == expected


def test_an_episode_ends_with_the_horizon_or_with_the_environment():
    for length, steps in ((99, 15), (2, 6)):
        op.compare_with_environment(Tank(), environment := Environment(length=length), episodes=3)
        assert environment.steps == steps


def test_a_model_that_is_undefined_never_agrees():
    assert (
        op.compare_with_environment(Tank(update=lambda x, u: [sp.log(x[0] - 1.75)]), Environment())
        == math.inf
    )


@pytest.mark.parametrize(
    ("system", "environment", "options", "message"),
    [
        (Tank(), "CartPole-v1", {}, "gymnasium.make"),
        (Tank, Environment(), {}, "must be a system"),
        (Tank(), Environment(), {"state": lambda env: [1, 2]}, "has 2 entries, and the system has 1"),
        (Tank(), Environment(), {"state": lambda env: None}, "Pass state="),
        (Tank(), Environment(), {"episodes": 0}, "at least 1"),
        (Tank(), Environment(dtype=int), {}, "no action of"),
        (Tank(), Environment(bias=np.zeros(2)), {}, "observation has 2 entries"),
    ],
)
def test_bad_input_is_explained(system, environment, options, message):
    with pytest.raises(op.OvertPolyError, match=message):
        op.compare_with_environment(system, environment, **options)
