import dataclasses
import math
import pickle
import sys
import threading
from types import ModuleType, SimpleNamespace

import numpy as np
import pytest
import sympy as sp
from scipy.integrate import solve_ivp

import overtpoly as op
from tests.small import linear_controller, random_controller, system

NETWORK = random_controller([1, 5, 1], "tanh")


class Spring(op.NeuralFeedbackSystem):
    states = ("position", "speed")
    inputs = ("force",)
    dt = 0.1
    horizon = 6
    initial_set = op.Box([0.9, 0], [1, 0.1])
    stiffness = 2.0

    def derivative(self, x, u):
        return [x[1], -self.stiffness * sp.sin(x[0]) + u[0] * sp.cos(u[0])]

    def observation(self, x):
        return [x[0] - 0.5 * x[1]]


def rate(x, u, stiffness=2.0):
    return np.array([x[1], -stiffness * np.sin(x[0]) + u * np.cos(u)])


def test_simulate_takes_euler_steps_with_the_disturbance_in_the_derivative():
    pushes = np.random.default_rng(0).normal(size=(2, 6))
    run, x = Spring(NETWORK, stiffness=3.0).simulate([1, 0], pushes), np.array([1.0, 0.0])
    for t in range(6):
        u = NETWORK([x[0] - 0.5 * x[1]])[0]
        x = x + 0.1 * (rate(x, u, 3.0) + pushes[:, t])
        np.testing.assert_allclose([*run.states[:, t + 1], run.inputs[0, t]], [*x, u], rtol=1e-13)
    np.testing.assert_allclose(run.time, 0.1 * np.arange(7))


def test_simulate_integrates_with_the_control_held():
    starts = np.array([[1.0, 0.0], [-2.0, 1.0], [0.0, 5.0]])
    states = Spring(NETWORK, integration="continuous", dt=0.7).simulate(starts).states
    assert states.shape == (2, 3, 7)
    for i, x in enumerate(starts):
        for _ in range(6):
            u = NETWORK([x[0] - 0.5 * x[1]])[0]
            x = solve_ivp(lambda t, x, u=u: rate(x, u), (0, 0.7), x, rtol=1e-12, atol=1e-13).y[:, -1]
        np.testing.assert_allclose(states[:, i, -1], x, atol=1e-8)


def test_a_map_adds_its_disturbance_to_the_update_and_overrides_an_inherited_plant():
    class Doubling(Spring):
        def update(self, x, u):
            return [2 * x[0], x[1]]

    states = Doubling(NETWORK, disturbance=op.Box([1, 0], [1, 0])).simulate([1, 0]).states
    assert states[0].tolist() == [1, 3, 7, 15, 31, 63, 127]


def test_sizes_and_labels():
    spring = Spring(NETWORK)
    assert (spring.nstates, spring.ninputs) == (2, 1)
    assert (spring.state_labels, spring.input_labels) == (["position", "speed"], ["force"])
    assert "Spring" in repr(spring) and "\n" not in repr(spring)


def test_the_plant_is_compiled_once_and_again_after_a_change():
    loop = system(lambda x, u: [-x[0]], [0], [1], specification=op.Always(op.Box([-1], [2])))
    compiled = loop.loop
    loop.verify(), loop.reach(op.Concrete()), loop.simulate([1])
    assert loop.loop is compiled
    loop.initial_set = op.Box([0], [3])
    assert loop.verify().verdict == "falsified"


def test_a_change_to_the_class_or_in_place_is_not_missed():
    class Growing(Spring):
        gains = [0.0]
        offset = 0.0

        def derivative(self, x, u):
            return [self.gains[0] * x[0] + self.offset, 0]

    growing = Growing(NETWORK, horizon=1)
    growing.gains[0] = 10.0
    assert growing.simulate([1, 0]).states[0, 1] == pytest.approx(2)
    Growing.offset = 10.0
    assert growing.simulate([1, 0]).states[0, 1] == pytest.approx(3)


DRIFT = 0.0


def drift():
    return DRIFT


class Constants:
    rate = 0.0


class Gain:
    rate = 0.0

    def __call__(self):
        return self.rate


def test_a_change_to_anything_that_the_plant_reads_is_not_missed(monkeypatch):
    enclosing, module = 0.0, ModuleType("settings")
    module.rate = 0.0

    class Drifting(Spring):
        parameters = SimpleNamespace(rate=0.0, shape=lambda x: x)
        locked = SimpleNamespace(rate=0.0, lock=threading.Lock())
        gain = Gain()

        @property
        def drifting(self):
            return drift()

        @staticmethod
        def constant():
            return Constants.rate

        def derivative(self, x, u):
            rate = self.parameters.rate + self.locked.rate + self.gain() + self.drifting + self.constant()
            return [rate + module.rate + enclosing for _ in x]

    drifting = Drifting(NETWORK, horizon=1, dt=1.0)
    owners = [drifting.parameters, drifting.locked, drifting.gain, Constants, module]
    for total, (owner, name) in enumerate([*((o, "rate") for o in owners), (sys.modules[__name__], "DRIFT")]):
        assert drifting.loop is drifting.loop
        monkeypatch.setattr(owner, name, 1.0)
        assert drifting.simulate([0, 0]).states[0, 1] == total + 1
    enclosing = 4.0
    assert drifting.simulate([0, 0]).states[0, 1] == 10


def test_attributes_that_lead_back_to_the_system_do_not_compile_it_again():
    spring = Spring(NETWORK, specification=op.Always(op.Box([-9, -9], [9, 9])))
    spring.helpers = [SimpleNamespace(owner=spring), spring.simulate, Spring(NETWORK)]
    assert spring.loop is spring.loop


@pytest.mark.parametrize("states", [np.array(["p", "q"]), sp.symbols("p q")])
def test_states_may_be_named_by_an_array_or_by_symbols(states):
    assert Spring(NETWORK, states=states).loop.state_labels == ("p", "q")


def test_scaling_the_list_of_states_says_to_use_an_array():
    with pytest.raises(op.OvertPolyError, match="It is given lists"):
        system(lambda x, u: 0.5 * x, [0], [1])


def test_a_shortened_horizon_has_bounds_but_no_verdict():
    short = op.systems.Pendulum(horizon=9)
    assert short.reach(op.Concrete()).lower.shape == (2, 10)
    with pytest.raises(op.OvertPolyError, match="beyond the horizon of 9"):
        short.verify()


@pytest.mark.parametrize("frozen", [False, True])
def test_a_subclass_may_be_a_dataclass(frozen):
    @dataclasses.dataclass(frozen=frozen)
    class Heavy(op.systems.Tora):
        mass: float = 1.0

    assert Heavy(2.0).verify().verdict == "verified"


def test_a_system_survives_pickling():
    spring = Spring(NETWORK, horizon=3, specification=op.Always(op.Inequality(lambda x: x[0] ** 2 < 3)))
    assert pickle.loads(pickle.dumps(spring)).verify().verdict == "verified"
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(spring)).reach().upper, spring.reach().upper)


@pytest.mark.parametrize("wrap", [list, tuple, np.array, sp.Matrix, iter])
def test_a_plant_may_return_any_sequence(wrap):
    loop = system(lambda x, u: wrap(np.array([[0, 1], [-1, 0]]) @ x), [0, 0], [1, 1])
    np.testing.assert_allclose(loop.simulate([1, 1]).states[:, 1], [1.1, 0.9])


def test_results_record_what_they_are_about():
    provenance = Spring(NETWORK).reach(op.Adaptive(0.1)).provenance
    assert provenance["system"] == "Spring" and provenance["controller"] == NETWORK.fingerprint
    assert "tolerance=0.1" in provenance["strategy"] and provenance["version"] == op.__version__
    assert "sin(position)" in provenance["definition"]["derivative"][1]


@pytest.mark.parametrize(
    ("attributes", "message"),
    [
        ({"horizn": 3}, "Did you mean 'horizon'"),
        ({"nstates": 3}, "nstates is a read-only property"),
        ({"horizon": -1}, "horizon must be at least 0"),
        ({"horizon": 2.5}, "horizon must be a whole number"),
        ({"horizon": 10**7}, "horizon is .* past the limit"),
        ({"states": 5000}, "states is 5000, past the limit"),
        ({"states": 150, "horizon": 5000}, "limit of 888 for 150 states"),
        ({"dt": 0}, "dt must be a finite positive"),
        ({"dt": math.nan}, "dt must be a finite positive"),
        ({"dt": None}, "has no dt"),
        ({"integration": "rk4"}, "'euler' or 'continuous'"),
        ({"states": ("a", "force")}, "'force' twice"),
        ({"states": ("a", 1)}, "sequence of names"),
        ({"states": ("a", "b", "c")}, "returns 2 values.*3 states"),
        ({"states": ("a",)}, "derivative failed with IndexError"),
        ({"inputs": ("a", "b")}, "1 output, but Spring.inputs names 2"),
        ({"initial_set": op.Box([0], [1])}, "initial_set has 1 side;"),
        ({"initial_set": op.Box([0, 0], [1, np.inf])}, "initial_set .* side 1.*finite"),
        ({"initial_set": [[0, 0], [1, 1]]}, "initial_set must be a Box"),
        ({"disturbance": op.Box([0], [1])}, "disturbance has 1 side;"),
        ({"specification": op.Box([0, 0], [1, 1])}, "Always"),
        ({"specification": op.Always(op.Box([0, 0], [1, 1]), steps=(2, 7))}, "horizon"),
        ({"stiffness": sp.Symbol("k")}, "unknown symbol 'k'"),
        ({"stiffness": math.inf}, "not a finite real number"),
        ({"enclose": 3}, "enclose must be a method"),
    ],
)
def test_a_bad_declaration_is_refused_at_construction(attributes, message):
    with pytest.raises(op.OvertPolyError, match=message):
        Spring(NETWORK, **attributes)


@pytest.mark.parametrize(
    ("plant", "message"),
    [
        (lambda x, u: [math.sin(x[0])], "write sympy.sin"),
        (lambda x, u: [np.sin(x[0])], "write sympy.sin"),
        (lambda x, u: [1 if x[0] > 0 else -1], "sympy.Min, Max or Abs"),
        (lambda x, u: [max(x[0], 0)], "sympy.Min, Max or Abs"),
        (lambda x, u: [x[0] ^ 2], r"x\*\*2"),
        (lambda x, u: -x, "sympy.Matrix"),
        (lambda x, u: sp.eye(1) @ x, "sympy.Matrix"),
        (lambda x, u: [sp.gamma(x[0])], "gamma"),
        (lambda x, u: ["x[0]"], "SymPy expression"),
        (lambda x, u: None, "returns None"),
    ],
)
def test_a_plant_written_for_numbers_is_told_what_to_write(plant, message):
    with pytest.raises(op.OvertPolyError, match=message):
        system(plant, [0], [1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Spring(), "needs a controller"),
        (lambda: Spring("net.onnx"), "from_onnx"),
        (lambda: Spring(linear_controller([1.0, 1.0])), "takes 2 inputs, but Spring.observation gives 1"),
        (lambda: Spring(NETWORK).verify(), "no specification"),
        (lambda: Spring(NETWORK).reach(op.Adaptive), r"write Adaptive\(\)"),
        (lambda: Spring(NETWORK).reach("adaptive"), "must be a Reachability"),
        (lambda: Spring(NETWORK, integration="continuous").reach(op.Concrete()), "Concrete does not support"),
        (lambda: Spring(NETWORK).simulate([1, 2, 3]), "initial_state has shape"),
        (lambda: Spring(NETWORK).simulate([1, math.nan]), "initial_state"),
        (lambda: Spring(NETWORK).simulate([1, 2], np.zeros((6, 2))), "disturbances has shape"),
        (lambda: system(lambda x, u: x, [0], [1], equation="update", integration="continuous"), "a map"),
        (lambda: system(lambda x, u: x, [0], [1], equation="other"), "has no plant"),
        (lambda: system(lambda x, u: [sp.log(x[0])], [0], [1]).simulate([-1]), "log.*positive.*step 0"),
    ],
)
def test_a_bad_call_says_how_to_fix_it(call, message):
    with pytest.raises(op.OvertPolyError, match=message):
        call()


def test_numbers_read_from_a_numpy_file_and_a_column_state_are_accepted():
    loaded = Spring(NETWORK, dt=np.array(0.1), horizon=np.array(6), integration=np.array("euler"))
    assert np.array_equal(loaded.simulate(sp.Matrix([1, 0])).states, Spring(NETWORK).simulate([1, 0]).states)
    assert system(lambda x, u: [-x[0]], [0], [1]).simulate([[1]]).states.shape == (1, 1, 6)


def test_none_is_not_reported_as_nan():
    with pytest.raises(op.OvertPolyError, match=r"real numbers, not \[1, None\]"):
        Spring(NETWORK).simulate([1, None])


def test_a_keyword_cannot_replace_an_operation():
    with pytest.raises(op.OvertPolyError, match="verify is a method"):
        Spring(NETWORK, verify=True)


def test_a_users_tube_that_misses_a_run_proves_nothing():
    class Shifted(op.Reachability):
        def __init__(self, shift):
            self.shift = shift

        def reach(self, loop, job):
            tube = op.Adaptive().reach(loop, job)
            return op.Tube(loop.time, tube.lower, tube.upper - self.shift * (np.arange(7) >= 2))

    spring = Spring(NETWORK, specification=op.Always(op.Box([-9, -9], [9, 9])))
    assert spring.verify(Shifted(0))
    with pytest.raises(op.OvertPolyError, match=r"Shifted.reach bounds \w+ by .* at step 2, but the run"):
        spring.verify(Shifted(0.01))
