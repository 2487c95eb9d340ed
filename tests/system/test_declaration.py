"""The model that is proved is the one that the user wrote, as it stands."""

import copy
import functools
import itertools
import math
import pickle
import types
import warnings
from fractions import Fraction

import numpy as np
import pytest
import sympy as sp

import overtpoly as op
from overtpoly._system.opinion import check_on_numbers
from tests.small import linear_controller, system

INF = math.inf
ZERO = linear_controller([0.0])


class Drift(op.NeuralFeedbackSystem):
    states, inputs, dt, horizon = 1, 1, 0.1, 5
    initial_set = op.Box([0], [1])
    specification = op.Always(op.Box([-2], [2]))
    push = 0.0

    def default_controller(self):
        return op.Controller.from_weights([[[0.0]]], [[self.push]])

    def update(self, x, u):
        return [x[i] + u[0] for i in range(self.nstates)]


def mapping(update, lower=0, upper=1, **attributes):
    return system(update, [lower], [upper], equation="update", **attributes)


def test_the_default_controller_is_asked_for_again_unless_one_was_given():
    drift, given = Drift(), Drift(ZERO)
    copies = [drift, pickle.loads(pickle.dumps(drift)), copy.deepcopy(drift)]
    assert drift.loop is drift.loop and drift.verify()
    for each in [*copies, given]:
        each.push = 1.0
    assert [each.verify().verdict for each in copies] == ["falsified"] * 3 and given.verify()
    assert drift.controller([0.0]) == 1
    drift.controller = ZERO
    assert drift.verify()


def test_an_observation_and_an_inequality_are_traced_again_in_a_copy_too():
    values = {"gain": 0.0, "limit": 2.0}

    class Observed(Drift):
        def observation(self, x):
            return [values["gain"] * x[0]]

    region = op.Box([-9], [INF]) & op.Inequality(lambda x: x[0] <= values["limit"])
    first = Observed(linear_controller([1.0]), specification=op.Always(region))
    for observed in (first, copy.copy(first), copy.deepcopy(first)):
        for gain, limit, verdict in [(0, 2, "verified"), (1, 2, "falsified"), (1, 40, "verified")]:
            values.update(gain=gain, limit=limit)
            assert observed.verify().verdict == verdict
        assert observed.loop is observed.loop


def test_equal_regions_made_anew_compile_nothing():
    class Fresh(Drift):
        @property
        def specification(self):
            return op.Always(op.Polytope([[1]], [2 + self.push]) & ~op.Box([5], [6]))

    fresh = Fresh(ZERO)
    before = fresh.loop
    assert fresh.loop is before
    fresh.push = 1.0
    assert fresh.loop is not before


def test_an_inherited_plant_that_calls_the_new_method_stays_the_plant():
    class Stepped(Drift):
        def update(self, x, u):
            return self.advance(x, u)

        def advance(self, x, u):
            return [x[0] + 10 * self.derivative(x, u)[0]]

    class Smoothed(Drift):
        def derivative(self, x, u):
            return [self.update(x, u)[0] - x[0]]

    def last(base, **members):
        return type("Plant", (base,), members)().simulate([0]).states[0, -1]

    def one(self, x, u):
        return [1]

    assert last(Stepped, derivative=one) == 50
    assert last(Stepped, derivative=staticmethod(functools.partial(one, None))) == 50
    assert last(Stepped, derivative=one, integration="continuous") == pytest.approx(0.5)
    assert last(Drift, derivative=one) == pytest.approx(0.5)  # this update does not call it
    assert last(Smoothed, update=lambda self, x, u: [x[0] + 1]) == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("name", "meant"),
    [
        ("disturbances", "disturbance"),
        ("Disturbance", "disturbance"),
        ("distrubance", "disturbance"),
        ("specifications", "specification"),
        ("spec", "specification"),
        ("intergration", "integration"),
        ("observations", "observation"),
        ("obsevation", "observation"),
        ("initialSet", "initial_set"),
        ("horizn", "horizon"),
        ("udpate", "update"),
        ("derivatives", "derivative"),
        ("default_controler", "default_controller"),
        ("controler", "controller"),
        ("DT", "dt"),
    ],
)
def test_a_near_miss_of_a_name_warns(name, meant):
    with pytest.warns(UserWarning, match=f"Plant.{name} has no effect. Did you mean '{meant}'"):
        type("Plant", (Drift,), {name: 1})()
    drift = Drift()
    setattr(drift, name, 1)
    with pytest.warns(UserWarning, match=f"'{meant}'") as said:
        drift.simulate([0])
    assert said[0].filename == __file__


def test_names_of_the_users_own_do_not_warn():
    class Own(Drift):
        disturbance, disturbances = op.Box([0], [0]), []
        state, mass, dx, d, rate, control, observation_size = range(7)

        def update(self, x, u):
            return [v * self.state for v in x]

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert Own().verify()


def test_asking_whether_there_is_a_disturbance_works():
    class Asking(Drift):
        def update(self, x, u):
            return [x[0] / 2 if self.disturbance else 3 * x[0]]

    with pytest.warns(UserWarning, match="is not None"):
        assert Asking(disturbance=op.Box([0], [0.1])).verify()


SETTINGS = types.SimpleNamespace(limit=0.99)  # SymPy has a function of that name


def by_type(value):
    return value + 1 if isinstance(value, float) and value > SETTINGS.limit else value


def by_conversion(value):
    try:
        return value + math.floor(float(value))
    except TypeError:
        return value


@pytest.mark.parametrize("trick", [by_type, by_conversion, lambda v: v + len({v} & {1})])
@pytest.mark.parametrize("where", ["update", "observation", "Inequality"])
def test_numbers_show_a_branch_that_symbols_hide(trick, where):
    members = {
        "update": {"update": lambda self, x, u: [trick(x[0])]},
        "observation": {"observation": lambda self, x: [trick(x[0])]},
        "Inequality": {"specification": op.Always(~op.Inequality(lambda x: trick(x[0]) > 1.5))},
    }
    plant = type("Plant", (Drift,), members[where])()
    for operation in (plant.verify, plant.reach):
        with pytest.raises(op.OvertPolyError, match=f"{where}.* on the numbers .* another model"):
            operation()


def test_a_method_that_changes_from_call_to_call_is_refused():
    counter = itertools.count()
    with pytest.raises(op.OvertPolyError, match="change from call to call"):
        mapping(lambda x, u: [x[0] + 0.01 * next(counter)]).reach()


@functools.cache
def at_rest(energy, position):
    return energy.subs({position: 0.25})


@pytest.mark.parametrize(
    "update",
    [
        lambda x, u: [sp.diff(x[0] ** 2 / 4, x[0])],
        lambda x, u: [(sp.sin(x[0]) / 2).subs({x[0]: x[0] / 2})],
        lambda x, u: [at_rest(sp.cos(x[0]), x[0]) * x[0]],
        lambda x, u: sp.Matrix([[2 + x[0] ** 2]]).inv() * sp.Matrix(x),
        lambda x, u: [sp.sin(x[0]) if isinstance(x[0], sp.Expr) else math.sin(x[0])],
        lambda x, u: np.float32([[0.1]]) @ (np.float32([[3.3]]) @ x),
        lambda x, u: [{x[0]: 0.5, u[0]: 9}[x[0]]],  # both are 0 in one run
        lambda x, u: [(0.5 * x[0] + u[0] + sp.S.Half).coeff(x[0])],
        lambda x, u: [(x[0] + 0.1) * 3 - 0.3 - 3 * x[0]],
    ],
)
def test_the_second_opinion_accepts_correct_programs(update):
    region = op.Inequality(lambda x: [~(x[0] > 2), sp.sin(x[0]) <= 0.9])
    plant = mapping(update, specification=op.Always(region))
    assert plant.verify() and plant.verify()


THIRD, TENTH = Fraction(1, 3), Fraction(1, 10)


def test_a_counterexample_starts_within_the_exact_set_and_its_disturbances_too():
    plant = mapping(
        lambda x, u: x,
        upper=THIRD,
        disturbance=op.Box([0], [TENTH]),
        specification=op.Always(op.Box([-1], [0.83])),
    )
    run = plant.verify().counterexample
    assert run.states[0, 0] > 0.33 and float(run.states[0, 0]) <= THIRD
    assert all(float(w) <= TENTH for w in run.disturbances[0])


@pytest.mark.parametrize("point", [THIRD, TENTH])  # one float is below, and one above
@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("where", ["initial_set", "disturbance"])
def test_the_float_nearest_to_a_lone_exact_number_is_no_counterexample(point, side, where):
    # Every true run has x[0] = point from step 1 on. A float beside it is driven far away.
    def update(x, u):
        return [(point if where == "initial_set" else 0) + 1e4 * x[1], side * 1e4 * (x[0] - point) * x[2], 1]

    near = op.Always(op.Box([-1, -INF, -INF], [1, INF, INF]))
    plant = system(update, [0] * 3, [0] * 3, equation="update", horizon=9, specification=near)
    lone = [point, 0, int(where == "initial_set")]
    setattr(plant, where, op.Box(lone, lone))
    assert plant.verify(max_cells=4).verdict != "falsified"


def test_a_lone_exact_number_still_gives_a_counterexample_that_holds_for_it():
    third = op.Box([THIRD], [THIRD])
    plant = mapping(lambda x, u: x, THIRD, THIRD, disturbance=third, specification=op.Always(op.Box(0, 1.5)))
    assert plant.verify().verdict == "falsified"
    loop = plant.loop
    lower, upper = loop.around(loop.starts.lower[:, None])
    assert lower.item() < THIRD < upper.item()
    assert loop.replayed.plant.evaluate(np.zeros((2, 1))).item() == float(THIRD - Fraction(1 / 3))


@pytest.mark.parametrize("dt", [TENTH, THIRD, 1 + Fraction(1, 10**20)])
@pytest.mark.parametrize("integration", ["euler", "continuous"])
def test_bounds_hold_for_an_exact_period(dt, integration):
    noise = op.Box([0.5], [0.5])
    clock = system(lambda x, u: [1], [0], [0], dt=dt, integration=integration, disturbance=noise)
    tube = clock.reach()
    assert all(float(tube.lower[0, k]) <= k * dt * 3 / 2 <= float(tube.upper[0, k]) for k in range(6))
    if integration == "continuous":
        assert sp.Rational(clock.loop.dt) * clock.loop.expressions[0].doit() == sp.Rational(dt)


def test_an_endless_system_compiles_its_open_ranges_for_all_time():
    box = op.Box([-2], [2])
    parts = op.Always(box) & op.Never(~box, (7, None)) & op.Eventually(box, (2, 4)) & op.Eventually(box)
    loop = pickle.loads(pickle.dumps(Drift(horizon=INF, specification=parts & op.Settles(box)).loop))
    assert loop.endless and loop.horizon == 7 and not Drift().loop.endless
    assert [(c.kind, c.first, c.last, c.endless) for c in loop.monitor.clauses] == [
        ("always", 0, 7, True),
        ("never", 7, 7, True),
        ("eventually", 2, 4, False),
        ("eventually", 0, 7, True),
        ("settles", 0, 7, True),
    ]
    assert loop.monitor.clauses[0].text == "always -2 <= x[0] <= 2 for all time"
    assert Drift(horizon=sp.oo).loop.horizon == 1


def test_simulate_takes_any_number_of_steps():
    for horizon in (2, INF):
        run = Drift(horizon=horizon, push=1.0).simulate([0], np.ones((1, 9)), steps=9)
        assert run.states[0].tolist() == list(range(0, 20, 2)) and len(run.time) == 10


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda endless: endless.simulate([0]), "steps=100"),
        (lambda endless: endless.simulate([0], steps=INF), "whole number"),
        (lambda endless: endless.reach(), "finite horizon"),
        (lambda endless: endless.verify(op.Adaptive()), "with no strategy"),
    ],
)
def test_what_needs_an_end_is_refused_without_one(call, message):
    with pytest.raises(op.OvertPolyError, match=message):
        call(Drift(horizon=INF))


def test_a_count_of_steps_may_be_a_quotient_of_floats():
    specification = op.Always(op.Box([-2], [2]), steps=(0.3 / 0.1, 2 / 0.1))
    loop = Drift(horizon=2 / 0.1, specification=specification).loop
    assert (loop.horizon, loop.monitor.clauses[0].first, len(loop.time)) == (20, 3, 21)


@pytest.mark.parametrize(
    "update",
    [
        lambda x, u: [sp.Piecewise((x[0] / 2, sp.Eq(u[0], 0) & ~(x[0] > 1)), (0, True))],
        lambda x, u: [op.select(sp.floor(x[0]), [x[0] / 2, 0.25]) + sp.sign(u[0]) / 4],
        lambda x, u: [(x[0] + 0.7 + 0.2 + 0.1) % 1 / 2],  # at 0, floats and exact numbers wrap differently
        lambda x, u: [op.argmax([x[0], 1 - x[0]]) / 2 + ZERO(x)[0]],
    ],
)
def test_the_second_opinion_accepts_jumps(update):
    plant = mapping(update)
    runs = plant.simulate([[0], [0.3], [0.5], [1]])
    check_on_numbers(plant, plant._compiled(), np.asarray(runs.states), np.asarray(runs.inputs))
    hidden = mapping(lambda x, u: [update(x, u)[0] + (1 if isinstance(x[0], float) else 0)])
    with pytest.raises(op.OvertPolyError, match="another model"):
        check_on_numbers(hidden, hidden._compiled(), np.asarray(runs.states), np.asarray(runs.inputs))


@pytest.mark.parametrize(
    ("update", "advice"),
    [
        (lambda x, u: [np.argmax([x[0], u[0]])], "write op.argmax"),
        (lambda x, u: [(x[0] > 0) * 2], "A comparison is no number"),
        (lambda x, u: [0.1 * sp.Piecewise((x[0] > 0, 1), (True, -1))], "each value first"),
        (lambda x, u: [round(x[0])], "sympy.floor"),
        (lambda x, u: [np.linalg.norm([x[0], u[0]])], r"Matrix\(x\).norm"),
        (lambda x, u: [sp.Piecewise((1, sp.Matrix(x) <= 1), (0, True))], "one entry at a time"),
        (lambda x, u: [op.select(u[0] + 2, [0, 1])], "an option for each action"),
    ],
)
def test_habits_from_numpy_get_the_advice_that_fits(update, advice):
    with pytest.raises(op.OvertPolyError, match=advice):
        mapping(update).reach()


def test_scores_in_place_of_an_action_point_to_argmax():
    with pytest.raises(op.OvertPolyError, match=r"op.argmax\(network\(x\)\)\], 1\)"):
        Drift(op.Controller.from_weights([[[1], [2]]], [[0, 0]]))


@pytest.mark.parametrize(
    "derivative", [lambda self, t, y: [-y[0]], lambda self, u, x: [-x[0]], lambda self, t, x, u, params: [0]]
)
def test_a_plant_in_another_librarys_order_is_refused(derivative):
    with pytest.raises(op.OvertPolyError, match="the state and then the control"):
        type("Swapped", (Drift,), {"derivative": derivative})()


def test_a_state_may_be_called_t():
    assert type("Heat", (Drift,), {"derivative": lambda self, t, u: [-t[0]]})().verify()
