from itertools import product

import numpy as np
import pytest
import sympy as sp
from scipy import optimize

import overtpoly as op
from overtpoly._errors import DomainError, UnsupportedError
from tests.small import assert_contains, linear_controller, random_controller, runs, system


def looped(plant, lower, upper, controller=None, **attributes):
    return system(plant, lower, upper, controller, **{"equation": "update", "horizon": 3} | attributes)


def lattice(loop):
    """Runs from multiples of an eighth of each side. These systems put their jumps on those."""
    box = loop.initial_set
    start = np.array(list(product(*map(np.unique, np.linspace(box.lower, box.upper, 9).T))))
    return np.concatenate([loop.simulate(start).states, runs(loop, 300)], axis=1)


def policy(actions):
    network = random_controller([2, 4, actions], seed=3)
    return op.Controller.from_function(lambda x: [op.argmax(network(x))], 2)


SYSTEMS = {
    "sign": lambda: looped(lambda x, u: [x[0] / 2 - sp.sign(x[0]) / 4, x[1] + x[0]], [-1, 0], [1, 1]),
    "tie": lambda: looped(
        lambda x, u: [sp.Piecewise((x[0] + 5, sp.Eq(x[0], 0.25)), (x[0] / 2, True))], [0], [1]
    ),
    "edge": lambda: looped(lambda x, u: [sp.Piecewise((-3, x[0] >= 1), (x[0], True))], [0], [1]),
    "floor": lambda: looped(lambda x, u: [sp.Mod(2 * x[0], 1), x[1] + sp.floor(2 * x[0])], [0, 0], [1, 0]),
    "ceiling": lambda: looped(lambda x, u: [x[0] - sp.ceiling(x[0]) / 2], [-2], [2]),
    "both": lambda: looped(
        lambda x, u: [sp.Piecewise((x[1], (x[0] > 0) & (x[1] <= 0)), (x[0] / 2, True)), x[1] - x[0] / 4],
        [-1, -1],
        [1, 1],
    ),
    "policy": lambda: looped(
        lambda x, u: [x[0] + x[1] / 4, x[1] + op.select(u[0], [-0.25, 0, 0.5])], [-1, -1], [1, 1], policy(3)
    ),
    "scores": lambda: looped(
        lambda x, u: op.select(op.argmin([x[0], x[1], 0]), [[x[1], 1], [x[0] / 2, x[0]], [-x[1], x[0]]]),
        [-1, -1],
        [1, 1],
    ),
    "mode": lambda: looped(
        lambda x, u: [
            x[0] + op.select(x[1], [0.25, -0.5]) + sp.Piecewise((9, x[1] > 1), (0.125, x[1] > 0), (0, True)),
            sp.Piecewise((1, x[0] > 0.5), (0, x[0] < 0), (x[1], True)),
        ],
        [0, 0],
        [1, 0],
    ),
    "root": lambda: looped(
        lambda x, u: [sp.Piecewise((sp.sqrt(x[0]) - 0.5, x[0] > 0), (x[0] + 0.5, True))], [-1], [1]
    ),
    "pole": lambda: looped(
        lambda x, u: [sp.Piecewise((1 / x[0], x[0] > 0.5), (sp.log(-x[0]), x[0] < -0.5), (x[0], True))],
        [-1],
        [1],
    ),
    "friction": lambda: system(
        lambda x, u: [x[1], u[0] - sp.sin(x[0]) - sp.sign(x[1]) * (1 + x[0] / 4)],
        [0, -0.5],
        [1, 0.5],
        linear_controller([-1, -1]),
        horizon=3,
        disturbance=op.Box([0, -0.1], [0, 0.1]),
    ),
}


@pytest.mark.parametrize("name", SYSTEMS)
@pytest.mark.parametrize("strategy", [op.Concrete, op.Symbolic])
def test_a_tube_holds_the_runs_that_start_on_a_jump(name, strategy):
    loop = SYSTEMS[name]()
    tube = loop.reach(strategy(relaxation=False))
    assert np.isfinite(tube.upper - tube.lower).all()
    assert not tube.statistics.limits
    assert_contains(tube, lattice(loop))


@pytest.mark.parametrize("name", ["sign", "policy", "mode", "root"])
def test_windows_after_the_relaxation_hold_them_too(name):
    loop = SYSTEMS[name]()
    tube = loop.reach(op.HybridSymbolic(2))
    assert np.isfinite(tube.upper - tube.lower).all()
    assert_contains(tube, lattice(loop))


@pytest.mark.parametrize("name", ["edge", "policy", "mode"])
def test_straight_pieces_are_encoded_exactly(name):
    loop = SYSTEMS[name]()
    tube, states = loop.reach(op.Symbolic(relaxation=False)), np.hstack([lattice(loop), runs(loop, 20_000)])
    assert tube.lower == pytest.approx(states.min(axis=1), abs=0.03)
    assert tube.upper == pytest.approx(states.max(axis=1), abs=0.03)


@pytest.mark.parametrize(
    "options",
    [
        {"abstraction": "whole"},
        {"abstraction": "relational", "dependencies": False},
        {"bounds": "maxsens", "cuts": 5},
        {"bounds": "interval", "warm_start": False, "max_binaries": 0},
    ],
)
@pytest.mark.parametrize("name", ["friction", "policy"])
def test_every_option_copes(name, options):
    loop = SYSTEMS[name]()
    tube = loop.reach(op.HybridSymbolic(2, encoder=op.ScipEncoder(**options), relaxation=False))
    assert np.isfinite(tube.upper - tube.lower).all()
    assert_contains(tube, lattice(loop))


def test_a_side_that_only_a_tie_takes_survives_steps_that_stretch():
    def plant(x, u):
        return [64 * x[0] - 21, sp.Piecewise((1, x[0] >= 43), (x[1], True))]

    loop = looped(plant, [0, 0], [22 / 64, 0], horizon=3)
    encoder = op.ScipEncoder(warm_start=False)
    assert loop.reach(op.Symbolic(encoder=encoder, relaxation=False)).upper[1].tolist() == [0, 0, 0, 1]


def test_a_select_shares_the_binaries_of_its_index():
    def plant(x, u):
        return [op.select(op.argmax([x[0], x[1], 0.1]), [x[1], -x[0], x[0] + x[1]]), x[1]]

    encoder = op.ScipEncoder(warm_start=False)
    tube = looped(plant, [-1, -1], [1, 1], horizon=1).reach(op.Concrete(encoder=encoder, relaxation=False))
    assert tube.statistics.binaries == 2 * 3


def test_a_floor_with_too_many_values_becomes_a_line():
    loop = looped(lambda x, u: [sp.floor(1000 * x[0]) - 1000 * x[0]], [0], [1], horizon=1)
    tube = loop.reach(op.Concrete(relaxation=False))
    assert [tube.lower[0, 1], tube.upper[0, 1]] == pytest.approx([-1, 0], abs=1e-3)
    assert "too many values" in tube.statistics.limits[0]


@pytest.mark.parametrize(
    ("plant", "message"),
    [
        (lambda x, u: [sp.Piecewise((sp.sqrt(x[0] - 0.3), x[0] > 0.29999), (0, True))], "sqrt"),
        (lambda x, u: [sp.Piecewise((1, x[0] > 0.3), (2, x[0] < 0.3))], "conditions"),
        (lambda x, u: [op.select(sp.floor(1 / (1e-9 + (x[0] - 0.3) ** 2) / 5e8), [1, 2])], "index"),
    ],
)
def test_a_piece_that_may_be_undefined_where_it_is_chosen_is_an_error(plant, message):
    with pytest.raises(DomainError, match=message):
        looped(plant, [-1], [1], horizon=1).reach(op.Concrete(relaxation=False))


def test_a_property_may_jump():
    apart = op.Always(op.Inequality(lambda x: sp.sign(x[0]) * x[0] - sp.Abs(x[0]) <= 0.1))
    loop = looped(lambda x, u: [x[0] / 2], [-1], [1], specification=apart)
    assert loop.verify(op.Concrete(relaxation=False)).verdict == "verified"


def test_a_network_inside_the_plant_is_encoded_with_the_whole_abstraction():
    network = random_controller([2, 4, 1], "tanh")
    loop = looped(lambda x, u: [x[1], x[0] * network(x)[0]], [-1, -1], [1, 1], horizon=1)
    tube = loop.reach(op.Concrete(encoder=op.ScipEncoder(abstraction="whole"), relaxation=False))
    assert np.isfinite(tube.upper - tube.lower).all()
    assert_contains(tube, lattice(loop))


class Highs(op.Encoder):
    def maximize(self, problem):
        rows = optimize.LinearConstraint(problem.matrix, problem.lower, problem.upper)
        result = optimize.milp(
            -problem.objective, constraints=rows, integrality=problem.binary, bounds=(0, 1)
        )
        return op.Solution(-(result.mip_dual_bound if problem.binary.any() else result.fun))


class Counting(op.ScipEncoder):
    def maximize(self, problem):
        return super().maximize(problem)


class Wrapping(op.Reachability):
    def reach(self, loop, job):
        return op.Concrete(relaxation=False).reach(loop, job)


class Logging(op.Concrete):
    def reach(self, loop, job):
        return super().reach(loop, job)


def with_features(base):
    return type("Newer", (base,), {"features": ("jumps",)})


def strategy_of(cls):
    return op.Concrete(encoder=cls(), relaxation=False) if issubclass(cls, op.Encoder) else cls()


@pytest.mark.parametrize("cls", [Highs, Counting, Wrapping, Logging])
def test_code_that_knows_nothing_of_jumps_is_refused_until_it_opts_in(cls):
    loop = SYSTEMS["sign"]()
    with pytest.raises(
        UnsupportedError, match=rf"has jumps.*features = \('jumps',\) in the class {cls.__name__}"
    ):
        loop.reach(strategy_of(cls))
    with pytest.raises(UnsupportedError, match="has jumps"):
        looped(lambda x, u: [sp.sign(x[0])], [-1], [1], specification=op.Always(op.Box([5], [6]))).verify(
            strategy_of(cls)
        )
    assert_contains(loop.reach(strategy_of(with_features(cls))), lattice(loop))


@pytest.mark.parametrize("base", [op.ScipEncoder, op.Concrete, op.Adaptive])
def test_a_subclass_that_only_sets_options_needs_no_declaration(base):
    loop = SYSTEMS["edge"]()
    assert_contains(loop.reach(strategy_of(type("Mine", (base,), {"note": "mine"}))), lattice(loop))


def test_an_attribute_that_happens_to_be_called_features_does_no_harm():
    strategy = Wrapping()
    strategy.features = np.zeros(3)
    assert np.isfinite(looped(lambda x, u: [x[0] / 2], [0], [1]).reach(strategy).upper).all()
    with pytest.raises(UnsupportedError, match="has jumps"):
        SYSTEMS["edge"]().reach(strategy)


def test_an_encoder_can_bring_its_own_encoding_of_a_jump():
    class Hull(op.ScipEncoder):
        features = ("jumps",)

        def encode_jump(self, model, x, lower, upper):
            sides = model.variables(np.zeros(len(lower)), 1)
            model.equal(sides.sum(), 1)
            model.at_most(lower.T @ sides, x)
            model.at_most(x, upper.T @ sides)
            return sides

    loop = SYSTEMS["sign"]()
    tube = loop.reach(op.Symbolic(encoder=Hull(), relaxation=False))
    assert tube.statistics.solves > 0 == tube.statistics.binaries
    assert_contains(tube, lattice(loop))
