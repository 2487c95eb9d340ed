"""Systems that jump, as far as their compilation and their runs."""

import json
import math
import pickle

import numpy as np
import pytest
import sympy as sp

import overtpoly as op
from overtpoly._graph.intervals import bound_outputs
from overtpoly._loop.taylor import Expansion
from overtpoly._regions.records import from_record, to_record
from overtpoly._regions.specifications import requirements_of
from tests.controller.models import points, weights

NETWORK = op.Controller.from_weights([weights(6, 2), weights(3, 6)], [weights(6), weights(3)], "tanh")
CHOOSER = op.Controller.from_function(lambda x: [op.argmax(NETWORK(x))], 2)


class Car(op.NeuralFeedbackSystem):
    states, inputs = ("position", "velocity"), ("action",)
    horizon, initial_set = 60, op.Box([-0.6, 0], [-0.4, 0])

    def update(self, x, u):
        push = op.select(u[0], [-1, 0, 1])
        v = sp.Max(-0.07, sp.Min(0.07, x[1] + 0.001 * push - 0.0025 * sp.cos(3 * x[0])))
        p = sp.Max(-1.2, sp.Min(0.6, x[0] + v))
        return [p, sp.Piecewise((0, (p <= -1.2) & (v < 0)), (v, True))]


def test_a_car_stops_at_its_wall():
    system = Car(CHOOSER)
    run, p, v = system.simulate([-1.0, -0.06]), -1.0, -0.06
    assert pickle.loads(pickle.dumps(system.loop)).jumps
    for step in range(60):
        v = np.clip(v + 0.001 * (NETWORK([p, v]).argmax() - 1) - 0.0025 * math.cos(3 * p), -0.07, 0.07)
        p = np.clip(p + v, -1.2, 0.6)
        v *= not (p <= -1.2 and v < 0)
        assert np.asarray(run.states)[:, step + 1] == pytest.approx([p, v], abs=1e-13)
    assert (np.asarray(run.states)[1] == 0).any()


class Moded(op.NeuralFeedbackSystem):
    states, inputs = ("x", "mode", "clock"), ("next",)
    horizon, initial_set = 3, op.Box([0, 1, 0], [1, 1, 0])

    def observation(self, x):
        return [x[0], op.select(x[1] - 1, [5, 6, 7])]

    def update(self, x, u):
        return [x[0] + op.select(u[0], [-0.5, 0, 0.5]), u[0] + 1, (x[2] + 1) % 3]


def test_a_discrete_state_stays_whole_and_may_index():
    loop = Moded(CHOOSER).loop
    assert loop.discrete.tolist() == [False, True, True]
    lower, upper = np.array([[[-9.0], [1], [2]], [[9.0], [3], [2]]])
    assert np.isin(bound_outputs(loop.controller, lower, upper), [0, 1, 2]).all()
    low, high = bound_outputs(loop.step, np.r_[lower, [[0]]], np.r_[upper, [[2]]])
    assert (low[1:, 0].tolist(), high[1:, 0].tolist()) == ([1, 0], [3, 0])
    loop = Moded(CHOOSER, initial_set=op.Box([0, 1, 0], [1, 2, 0])).loop
    assert np.isnan(bound_outputs(loop.controller, lower, upper)).all()


def test_a_bad_index_is_a_domain_error():
    with pytest.raises(op.OvertPolyError, match=r"select.*Moded.observation.*whole number from 0 to 2.*0\.5"):
        Moded(CHOOSER).simulate([0, 1.5, 0])


class Geared(op.NeuralFeedbackSystem):
    states, inputs = ("x", "v"), ("gear",)
    integration, dt, horizon, initial_set = "continuous", 0.25, 8, op.Box([0, 0], [1, 1])

    def derivative(self, x, u):
        (gear,) = u
        return [op.select(gear, [-1, 0, 2]), sp.Piecewise((-x[1], gear > 0.5), (1, True))]


def test_a_continuous_plant_may_jump_with_its_input():
    system = Geared(op.Controller.from_function(lambda x: [sp.Piecewise((0, x[0] > 0.6), (2, True))], 2))
    run = system.simulate([1.0, 1.0])
    assert np.asarray(run.inputs).shape == (1, 8) and not system.loop.plant.jumps
    assert np.asarray(run.states)[:, 3] == pytest.approx([1.0, 1.5 * math.exp(-0.25)])


def test_a_continuous_plant_may_not_jump_with_its_state():
    class Rough(Geared):
        def derivative(self, x, u):
            return [x[1], u[0] - sp.sign(x[1])]

    with pytest.raises(op.OvertPolyError, match=r"Rough.derivative uses sign\(v\), which jumps.*tanh"):
        Rough(CHOOSER).simulate([0, 0])


@pytest.mark.parametrize("integration", ["euler", "continuous"])
def test_a_plant_may_be_a_network(integration):
    class Learned(Geared):
        def derivative(self, x, u):
            return [0.3 * rate - u[0] for rate in NETWORK(x)[:2]]

    law = op.Controller.from_function(lambda x: [x[0] / 2], 2)
    system = Learned(
        law, integration=integration, dt=0.1, horizon=2, initial_set=op.Box([0, 0], [0.01, 0.01])
    )
    at = np.c_[points(2), np.ones(40)].T
    rate = Expansion(system.loop.expressions, system.loop.symbols, (0.0, 0.0)).rate()
    for graph in (system.loop.plant, rate):
        assert graph.evaluate(at) == pytest.approx(0.3 * NETWORK(at[:2].T).T[:2] - 1)
    tube, end = system.reach(), np.asarray(system.simulate([0.01, 0]).states)[:, -1]
    assert (tube.lower[:, -1] <= end).all() and (end <= tube.upper[:, -1]).all()
    assert (tube.upper - tube.lower).max() < 0.05


def test_atan2_jumps_where_runs_cross_its_cut_or_the_loop_jumps_anyway():
    class Bearing(Car):
        def update(self, x, u):
            return [sp.atan2(x[1], x[0]), u[0]]

    law = op.Controller.from_function(lambda x: x[1:], 2)
    assert not Bearing(law, initial_set=op.Box([-1, 0.1], [1, 0.2])).loop.jumps
    tube = Bearing(law, initial_set=op.Box([-1, -0.1], [-0.9, 0.2]), horizon=1).reach()
    assert -3.2 < tube.lower[0, 1] <= -math.pi and math.pi <= tube.upper[0, 1] < 3.2
    on_the_cut = np.array([[-1.0, -1.0], [0.0, -1e-300], [0.0, 0.0]])
    assert Bearing(CHOOSER).loop.plant.evaluate(on_the_cut)[0].tolist() == [math.pi, -math.pi]


@pytest.mark.parametrize(("limit", "verdict"), [(1.5, "falsified"), (9.5, "verified")])
def test_an_inequality_that_jumps_is_bounded_between_samples(limit, verdict):
    class Sliding(Geared):
        def derivative(self, x, u):
            return [1, 0]

    inside = op.Inequality(lambda x: sp.Piecewise((9, (x[0] > 0.1) & (x[0] < 0.2)), (x[1], True)) <= limit)
    start, law = op.Box([0, 0], [0.01, 0.01]), op.Controller.from_function(lambda x: [0], 2)
    system = Sliding(law, horizon=1, initial_set=start, specification=op.Always(inside))
    assert system.verify().verdict == verdict


def test_an_inequality_that_jumps_is_saved_whole():
    def condition(x):
        stepped = sp.Piecewise((sp.floor(x[0]) % 2, x[1] > 0), (sp.nan, x[1] < -9), (sp.sign(x[0]), True))
        chosen = op.select(CHOOSER(x)[0], [sp.frac(x[0]), sp.Heaviside(x[1]), NETWORK(x)[1]])
        return stepped + chosen + op.argmin(x) <= 1

    region, labels, x = op.Inequality(condition), ["a", "b"], points(2)
    record = json.dumps(to_record(op.Always(region), labels), allow_nan=False)
    expected = [bool(condition([sp.Float(value) for value in row])) for row in x]
    assert 5 < sum(expected) < 35
    for version in (region, requirements_of(from_record(json.loads(record), labels))[0].region):
        assert version.contains(x).tolist() == expected
