"""The problems that every encoder must pass."""

import itertools

import numpy as np
import pytest
import sympy as sp
from scipy.optimize import linprog

import overtpoly as op
from overtpoly._milp.model import Model
from overtpoly._milp.query import pose, solve
from overtpoly._milp.unrolling import Formulation, Unrolling
from tests.milp.examples import HighsEncoder, assert_contains, network, swing, system

OPTIONS = [
    {},
    {"enclosure": "dcc"},
    {"bounds": "interval"},
    {"bounds": "maxsens"},
    {"cuts": 20},
    {"dependencies": False, "warm_start": False},
]
ENCODERS = [
    *(op.ScipEncoder(**options) for options in OPTIONS),
    op.ScipEncoder(tuned=False),
    HighsEncoder(),
    HighsEncoder(enclosure="dcc", cuts=5),
]
every_encoder = pytest.mark.parametrize("encoder", ENCODERS, ids=repr)


def interval(encoder, model, expression):
    low, high = (solve(pose(encoder, model, sign * expression)).bound for sign in (-1, 1))
    return -low, high


def pinned(model, variables, point):
    """Fix variables in a way that the dependency graph keeps, as the rows of their own layer."""
    layer, model._layer = model._layer, model._column_layers[variables._columns[0]]
    model.equal(variables, point)
    model._layer = layer


@every_encoder
@pytest.mark.parametrize("activation", ["relu", "leaky_relu"])
def test_a_fixed_input_gives_the_forward_pass(encoder, activation):
    controller = network(2, 6, 5, 1, activation=activation).with_scaling(output_limits=(-0.1, 0.3))
    example = system(lambda x, u: [u[0], sp.Abs(x[0] - x[1])], controller, [-2, -2], [2, 2], kind="update")
    for point in ([0.3, -1.1], [-2, 2], [1.5, 0.2]):
        unrolling = Unrolling(Formulation(example.loop, encoder, 2), np.full(2, -2.0), np.full(2, 2.0))
        pinned(unrolling.model, unrolling.initial, point)
        unrolling.advance()
        assert unrolling.binaries > 6
        for row, expected in enumerate([controller(np.array(point))[0], abs(point[0] - point[1])]):
            low, high = interval(encoder, unrolling.model, unrolling.states.expressions[row])
            assert expected - 2e-4 <= low <= expected <= high <= expected + 2e-4


@every_encoder
def test_a_fixed_point_gives_the_enclosure_there(encoder):
    a, b = sp.symbols("a b")
    enclosure = op.BoundingSet.enclose(
        sp.sin(2 * a) + b**2, op.Grid({"a": [-1, 2], "b": [-1, 1]}), segments=1
    )
    for point in ([0.4, 0.1], [-1.0, 1.0], [1.7, -0.6]):
        model = Model()
        x = model.variables([-1, -1], [2, 1])
        model.equal(x, point)
        model._begin_layer()
        low, high = interval(encoder, model, encoder.encode_enclosure(model, x, enclosure))
        # The function is a sum over the axes, so every triangulation gives the same surfaces.
        expected = enclosure.evaluate(dict(zip("ab", point, strict=True)))
        assert expected[0] - 1e-4 <= low <= expected[0]
        assert expected[1] <= high <= expected[1] + 1e-4


@every_encoder
def test_the_optimum_is_that_of_trying_every_activation_pattern(encoder):
    rng = np.random.default_rng(5)
    first, bias, second = rng.normal(size=(5, 3)), 0.3 * rng.normal(size=5), rng.normal(size=(1, 5))
    best = -np.inf
    for active in map(np.array, itertools.product([0, 1], repeat=5)):
        sign, weight = 1 - 2 * active, second[0] * active
        result = linprog(-weight @ first, sign[:, None] * first, -sign * bias, bounds=(-1, 1))
        best = max(best, weight @ bias - result.fun if result.success else -np.inf)
    controller = op.Controller.from_weights([first, second], [bias, [0.0]])
    example = system(lambda x, u: [u[0], x[1], x[2]], controller, [-1] * 3, [1] * 3, kind="update")
    upper = example.reach(op.Concrete(encoder=encoder, relaxation=False)).upper[0, 1]
    assert best <= upper <= best + 3e-4


@pytest.fixture(scope="module")
def reference():
    return swing(2).reach(op.Symbolic(relaxation=False))


@every_encoder
def test_exact_encodings_agree(encoder, reference):
    tube = swing(2).reach(op.Symbolic(encoder=encoder, relaxation=False))
    assert_contains(tube, swing(2))
    np.testing.assert_allclose([tube.lower, tube.upper], [reference.lower, reference.upper], atol=2e-4)
    assert tube.statistics.solves > 0
    assert not tube.statistics.limits


@every_encoder
def test_a_relu_reaches_both_of_its_bounds(encoder):
    model, lower, upper = Model(), np.array([-2.0]), np.array([3.0])
    x = model.variables(lower, upper)
    model._begin_layer()
    y = encoder.encode_relu(model, x, lower, upper)
    assert 3 <= interval(encoder, model, y)[1] <= 3 + 1e-4
    assert 2 <= interval(encoder, model, y - x)[1] <= 2 + 1e-4
