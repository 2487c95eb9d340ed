import pickle
import sys

import numpy as np
import pytest

import overtpoly as op

control = pytest.importorskip("control")

A, B, C = np.array([[0.5, 1], [0, 0.25]]), np.array([[0], [1.0]]), np.array([[1.0, 2]])
GAIN = -0.3
CONTROLLER = op.Controller.from_weights([[[GAIN]]], [[0]])
SETTINGS = {"horizon": 5, "initial_set": op.Box([1, 0], [2, 1])}


def closed_form(sampled, start):
    step = sampled.A + GAIN * sampled.B @ sampled.C
    return np.transpose([np.linalg.matrix_power(step, k) @ start for k in range(6)])


@pytest.mark.parametrize("dt", [0, 0.2, True])
def test_a_state_space_plant_behaves_as_in_python_control(dt):
    plant = control.ss(A, B, C, 0, dt, states=["p", "v"])
    system = op.NeuralFeedbackSystem.from_statespace(
        plant, CONTROLLER, **SETTINGS, **({} if dt else {"dt": 0.1})
    )
    expected = closed_form(plant if dt else plant.sample(0.1), [2, 1])
    np.testing.assert_allclose(system.simulate([2, 1]).states, expected, atol=1e-8)
    tube = system.reach()
    assert (tube.state_labels, tube.time[1]) == (("p", "v"), dt or 0.1)
    assert (tube.lower <= expected + 1e-12).all()
    assert (expected <= tube.upper + 1e-12).all()


@pytest.mark.parametrize("dt", [0, 0.1])
def test_a_state_space_system_can_be_sent_to_another_process(dt):
    plant = control.ss(A, B, C, 0, dt)
    system = op.NeuralFeedbackSystem.from_statespace(plant, CONTROLLER, dt=0.1, **SETTINGS)
    sent = pickle.loads(pickle.dumps(system))
    assert repr(sent) == repr(system)
    assert np.array_equal(sent.simulate([2, 1]).states, system.simulate([2, 1]).states)


@pytest.mark.parametrize("disturbance", [None, op.Box([0, -1], [0, 1])])
def test_the_closed_loop_runs_in_python_control(disturbance):
    system = op.systems.Pendulum(disturbance=disturbance)
    loop = system.to_iosystem()
    assert (loop.dt, loop.output_labels, loop.ninputs) == (
        0.05,
        ["angle", "rate"],
        0 if disturbance is None else 2,
    )
    pushes = np.outer([0, disturbance is not None], np.sin(np.arange(21.0)))
    response = control.input_output_response(
        loop, system.loop.time, 0 if disturbance is None else pushes, [1.1, 0.1]
    )
    np.testing.assert_allclose(response.outputs, system.simulate([1.1, 0.1], pushes[:, :-1]).states)


@pytest.mark.parametrize(
    ("plant", "message"),
    [
        (control.ss(A, B, C, 1), "D is not zero"),
        (control.tf(1, [1, 1]), "control.ss"),
        (control.ss(A, B, C, 0), "dt"),
        (control.ss(A, B, C, 0, dt=None), "dt is None"),
    ],
)
def test_unsuitable_plants_are_refused(plant, message):
    with pytest.raises(op.OvertPolyError, match=message):
        op.NeuralFeedbackSystem.from_statespace(plant, CONTROLLER, **SETTINGS)


def test_a_discrete_plant_is_not_given_another_period():
    with pytest.raises(op.OvertPolyError, match="only relabel"):
        op.NeuralFeedbackSystem.from_statespace(control.ss(A, B, C, 0, 0.2), CONTROLLER, dt=0.1, **SETTINGS)


def test_a_missing_extra_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "control", None)
    with pytest.raises(ImportError, match="pip install control"):
        op.systems.Pendulum().to_iosystem()


def test_a_nonlinear_plant_and_a_bare_gain_get_advice_that_applies():
    nonlinear = control.nlsys(lambda t, x, u, parameters: -x, None, states=2, inputs=1)
    with pytest.raises(op.OvertPolyError, match=r"derivative\(\) or the update"):
        op.NeuralFeedbackSystem.from_statespace(nonlinear, CONTROLLER, **SETTINGS)
    with pytest.raises(op.OvertPolyError, match="from_function"):
        op.NeuralFeedbackSystem.from_statespace(control.ss(A, B, C, 0, 1), np.array([[GAIN]]), **SETTINGS)
