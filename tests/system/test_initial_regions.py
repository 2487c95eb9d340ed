"""Initial sets that are not boxes, against a linear loop whose extremes have a closed form."""

import math
import pickle
from fractions import Fraction

import numpy as np
import pytest
import shapely
import sympy as sp
from matplotlib.figure import Figure
from scipy import stats

import overtpoly as op
from tests.small import linear_controller

STEP = np.array([[1, 0.2], [-0.4, 0.5]])
TRIANGLE = op.Polytope([[-1, 0], [0, -1], [1, 1]], [0, 0, 1])
DISC = op.Box([-1, -1], [1, 1]) & op.Inequality(lambda x: x[0] ** 2 + x[1] ** 2 <= 1)
CIRCLE = np.array([np.cos(np.linspace(0, 7, 20000)), np.sin(np.linspace(0, 7, 20000))]).T
ELL = [[0, 0], [1, 0], [1, 0.25], [0.25, 0.25], [0.25, 1], [0, 1]]
# Each with points among which any linear function is greatest.
REGIONS = {
    "triangle": (TRIANGLE, [[0, 0], [1, 0], [0, 1]]),
    "disc": (DISC, CIRCLE),
    "disc in a vast box": (op.Box([-1e6, -1e3], 1e6) & DISC.parts[1], CIRCLE),
    "ring": (DISC & ~op.Inequality(lambda x: x[0] ** 2 + x[1] ** 2 < 0.9), CIRCLE),
    "segment": (op.Box([0, 0], [1, 1]) & op.Inequality(lambda x: sp.Eq(x[0] + x[1], 1)), [[1, 0], [0, 1]]),
    "polygon": (op.Polygon(shapely.Polygon(ELL)), ELL),
    "two points": (op.Box([0, 1], [0, 1]) | op.Box([1, 0], [1, 0]), [[1, 0], [0, 1]]),
}


class Cart(op.NeuralFeedbackSystem):
    states, inputs, dt, horizon, initial_set = ("p", "v"), ("a",), 0.2, 6, TRIANGLE

    def default_controller(self):
        return linear_controller([-2.0, -2.5])

    def derivative(self, x, u):
        return [x[1], u[0]]


def images(points, horizon=6):
    """``(n, points, steps)``."""
    return np.stack([np.linalg.matrix_power(STEP, k) @ np.transpose(points) for k in range(horizon + 1)], 2)


def below(limit):
    return op.Always(op.Box(-math.inf, [limit, math.inf]), steps=(6, 6))


@pytest.mark.parametrize("name", REGIONS)
def test_a_tube_is_close_to_the_exact_one(name):
    region, extremes = REGIONS[name]
    tube, states = Cart(initial_set=region).reach(), images(extremes)
    for sign, bound, attained in (
        (1, tube.upper, tube.attained_upper),
        (-1, tube.lower, tube.attained_lower),
    ):
        exact = (sign * states).max(axis=1)
        assert np.all(exact <= sign * bound) and np.all(
            sign * bound <= exact + 0.011 * np.ptp(states, axis=1)
        )
        assert np.all(sign * attained <= exact + 1e-6)


@pytest.mark.parametrize("name", REGIONS)
def test_one_percent_decides(name):
    region, extremes = REGIONS[name]
    top = images(extremes)[0, :, -1].max()
    assert Cart(initial_set=region, specification=below(1.01 * top)).verify()
    start = Cart(initial_set=region, specification=below(0.99 * top)).verify().counterexample.states[:, 0]
    assert start in region and images([start])[0, 0, -1] > 0.99 * top


@pytest.mark.parametrize(
    "strategy",
    [op.Symbolic(), op.Symbolic(relaxation=False), op.HybridSymbolic(3, relaxation=False), op.Concrete()],
)
def test_the_solver_knows_the_half_spaces_at_the_first_step_alone(strategy):
    tube, states = Cart().reach(strategy), images(REGIONS["triangle"][1])
    assert np.all(tube.lower <= states.min(axis=1)) and np.all(states.max(axis=1) <= tube.upper)
    exact = slice(None if isinstance(strategy, op.Symbolic) else 2)
    np.testing.assert_allclose(tube.upper[:, exact], states.max(axis=1)[:, exact], atol=2e-3)
    assert tube.attained_upper is None or np.all(tube.attained_upper <= states.max(axis=1) + 1e-12)


def test_with_noise_in_continuous_time():
    system = Cart(integration="continuous", observation_noise=op.Box([0, -0.05], [0, 0.05]))
    noise = np.zeros((2, 3, 7)) - [[[0]], [[0.05]]]
    top = system.simulate(REGIONS["triangle"][1], observation_noise=noise).states[0, :, -1].max()
    system.specification = below(1.01 * top)
    assert system.verify()
    system.specification = below(0.99 * top)
    assert system.verify().counterexample.states[:, 0] in TRIANGLE


def test_a_pole_between_two_parts_is_no_fault():
    class Reciprocal(Cart):
        def update(self, x, u):
            return [1 / x[0], x[1]]

    tube = Reciprocal(initial_set=op.Box([-2, 0], [-1, 0]) | op.Box([1, 0], [2, 0]), horizon=1).reach()
    np.testing.assert_allclose(tube["p"][:, 1], [-1, 1], atol=0.03)


def test_a_start_next_to_a_flat_set_is_no_counterexample():
    """On the line the two sides are equal for good. From any float beside it they part."""

    class Parting(Cart):
        def update(self, x, u):
            return [x[0] + 1e14 * (3 * x[0] - x[1] + sp.Rational(1, 7)), x[1]]

    line = op.Polytope([[3, -1], [-3, 1]], [Fraction(-1, 7), Fraction(1, 7)]) & op.Box([0, 0], [1, 1])
    system = Parting(initial_set=line, horizon=1, specification=op.Always(op.Box([-2, -2], [2, 2])))
    assert system.verify(max_cells=200).verdict == "unknown"


def test_for_all_time():
    """The corner (1, 1) of the triangle's box would pass 1.1."""
    settles = op.Settles(op.Box([-0.1, -0.1], [0.1, 0.1]))
    assert Cart(horizon=math.inf, specification=op.Always(op.Box([-2, -2], [1.1, 2])) & settles).verify()
    report = Cart(horizon=math.inf, specification=op.Always(op.Box([-2, -2], [0.99, 2])) & settles).verify()
    assert report.counterexample.states[:, 0] in TRIANGLE


@pytest.mark.parametrize("horizon", [6, math.inf])
def test_a_partition_shares_out_the_region(horizon, tmp_path):
    row = np.linalg.matrix_power(STEP, 6)[0]
    specification = below(0.5 * np.linalg.norm(row)) & op.Always(op.Box([-9, -9], [9, 9]))
    Cart(initial_set=DISC, horizon=horizon, specification=specification).partition().save(tmp_path / "p.npz")
    found, cap = op.load(tmp_path / "p.npz"), 1 / 3 - 3**0.5 / (4 * math.pi)
    assert found.shares["unknown"] <= 0.01 and not found.statistics.limits
    assert cap - 0.012 < found.shares["falsified"] < cap + 0.002
    low, high = found.failure_probability()
    assert low <= cap <= high < low + 0.012
    points = np.random.default_rng(0).normal(0, 0.4, (20000, 2))
    verdicts, inside, failing = (
        found.classify(points),
        DISC.contains(points),
        points @ row > 0.5 * np.linalg.norm(row),
    )
    assert np.all(verdicts[~inside] == "unknown") and np.mean(verdicts[inside] == "unknown") < 0.03
    assert not np.any(verdicts[failing] == "verified") and not np.any(verdicts[~failing] == "falsified")
    low, high = found.failure_probability([stats.norm(0, 0.4)] * 2)
    assert np.mean(failing & inside) == pytest.approx(low, abs=0.012)
    assert np.mean(failing | ~inside) == pytest.approx(high, abs=0.012)
    found.plot()


def test_the_region_is_traced_again_and_pickled():
    radius = [1.0]
    system = Cart(
        initial_set=op.Box([-1, -1], [1, 1]) & op.Inequality(lambda x: abs(x[0]) + abs(x[1]) <= radius[0])
    )
    radius[0] = 0.5
    assert pickle.loads(pickle.dumps(system)).reach().upper[0, 0] == pytest.approx(0.5, abs=0.01)
    assert pickle.loads(pickle.dumps(system.loop)).initial_region.contains([0.2, 0.2])


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_the_box_of_a_polytope_holds_its_exact_corners(scale):
    limit = Fraction(scale)
    box = Cart(initial_set=op.Polytope([[-3, 0], [0, -7], [3, 7]], [limit] * 3)).loop.initial_set
    for bound, corner in zip(
        [*-box.lower, *box.upper], [limit / 3, limit / 7, 2 * limit / 3, 2 * limit / 7], strict=True
    ):
        assert corner <= Fraction(bound) <= corner * (1 + 1e-9)


@pytest.mark.parametrize(
    ("region", "message"),
    [
        (op.Polytope([1, 1], [1]), "must be bounded"),
        (DISC.parts[1], "needs such a box"),
        (~TRIANGLE, "must be bounded"),
        (TRIANGLE & op.Polytope([1, 1], [-1]), "is empty"),
        (DISC & op.Inequality(lambda x: x[0] + x[1] >= 1.5), "is empty"),
        (op.Polytope(np.eye(3), np.ones(3)), "3 dimensions"),
        (DISC & op.Inequality(lambda x, u: u[0] <= 1), "takes the control"),
        ([[0, 0], [1, 1]], "must be a Box"),
    ],
)
def test_a_region_that_will_not_do_is_refused(region, message):
    with pytest.raises(op.OvertPolyError, match=message):
        Cart(initial_set=region)


def test_a_flat_set_has_no_partition():
    with pytest.raises(op.OvertPolyError, match="no volume"):
        Cart(initial_set=REGIONS["segment"][0], specification=below(1)).partition()


def test_a_released_strategy_is_refused():
    class Mine(op.Reachability):
        def reach(self, loop, job):
            return op.Adaptive().reach(loop, job)

    with pytest.raises(op.OvertPolyError, match="initial set that is no Box"):
        Cart().reach(Mine())


@pytest.mark.parametrize(("name", "area"), [("triangle", 0.5), ("disc", math.pi), ("polygon", 7 / 16)])
def test_a_plot_shows_the_region_and_not_its_box(name, area, tmp_path):
    tube = Cart(initial_set=REGIONS[name][0]).reach(op.Adaptive(max_cells=1))
    tube.save(tmp_path / "tube.npz")
    for result in (tube, op.load(tmp_path / "tube.npz")):
        ax = result.plot(ax=Figure().add_subplot(), kind="phase")
        (patch,) = (patch for patch in ax.patches if patch.get_label() == "initial set")
        assert shapely.Polygon(patch.get_path().vertices).area == pytest.approx(area, rel=0.01)
