"""Noise on the observation, against a linear loop whose extremes have a closed form."""

import math
import pickle
from fractions import Fraction

import numpy as np
import pytest
from scipy.linalg import expm

import overtpoly as op
from tests.small import assert_contains, linear_controller

A, B, K = np.array([[0.0, 1.0], [0.0, 0.0]]), np.array([[0.0], [1.0]]), np.array([[-2.0, -2.5]])
NOISE = op.Box([-0.05, -0.1], [0.08, 0.1])


class Cart(op.NeuralFeedbackSystem):
    states, inputs, dt, horizon = ("p", "v"), ("a",), 0.2, 12
    initial_set, observation_noise = op.Box([0.9, -0.1], [1.0, 0.1]), NOISE

    def default_controller(self):
        return linear_controller(K)

    def derivative(self, x, u):
        return [x[1], u[0]]


class CartMap(Cart):
    def update(self, x, u):
        return [x[0] + 0.2 * x[1], x[1] + 0.2 * u[0]]


def matrices(integration="euler"):
    if integration == "euler":
        return np.eye(2) + 0.2 * (A + B @ K), 0.2 * B @ K
    flow = expm(0.2 * np.block([[A, B], [np.zeros((1, 3))]]))
    return flow[:2, :2] + flow[:2, 2:] @ K, flow[:2, 2:] @ K


def support(row, box):
    return np.maximum(row * box.lower, row * box.upper).sum()


def greatest(row, step, integration="euler", start=Cart.initial_set):
    closed, entry = matrices(integration)
    powers = [np.array(row) @ np.linalg.matrix_power(closed, k) for k in range(step + 1)]
    return support(powers[-1], start) + sum(support(power @ entry, NOISE) for power in powers[:-1])


def below(limit, step=12):
    return op.Always(op.Box(-math.inf, [limit, math.inf]), steps=(step, step))


def replayed(run, integration="euler"):
    closed, entry = matrices(integration)
    states = [np.asarray(run.states[:, 0])]
    for noise in run.observation_noise.T[:-1]:
        states.append(closed @ states[-1] + entry @ noise)
    assert NOISE.contains(run.observation_noise.T).all() and states[0] in Cart.initial_set
    return np.array(states).T


@pytest.mark.parametrize(
    ("system", "strategy"),
    [
        (Cart(), None),
        (CartMap(), None),
        (Cart(integration="continuous"), None),
        (Cart(), op.Symbolic()),
        (Cart(horizon=4), op.Symbolic(relaxation=False)),
        (CartMap(horizon=4), op.Symbolic(relaxation=False)),
    ],
)
def test_a_tube_is_the_exact_one(system, strategy):
    tube = system.reach(strategy)
    assert tube.state_labels == ("p", "v") and tube.statistics.proved_by.shape[1] == 2
    for sign, bounds in ((1, tube.upper), (-1, tube.lower)):
        exact = [[greatest(sign * row, k, system.integration) for k in range(len(tube))] for row in np.eye(2)]
        assert np.all(sign * bounds >= np.array(exact) - 1e-12)
        np.testing.assert_allclose(sign * bounds, exact, atol=2e-3)


@pytest.mark.parametrize("strategy", [op.Concrete(), op.HybridSymbolic(3, relaxation=False)])
def test_windows_hold_every_run(strategy):
    rng, system = np.random.default_rng(0), Cart(horizon=6)
    noise = np.where(rng.random((2, 200, 7)) < 0.5, NOISE.lower[:, None, None], NOISE.upper[:, None, None])
    starts = rng.uniform([0.9, -0.1], [1.0, 0.1], (200, 2))
    assert_contains(system.reach(strategy), system.simulate(starts, observation_noise=noise).states)


@pytest.mark.parametrize("integration", ["euler", "continuous"])
def test_one_percent_decides(integration, tmp_path):
    top = greatest([1, 0], 12, integration)
    assert Cart(integration=integration, specification=below(1.01 * top)).verify()
    system = Cart(integration=integration, specification=below(0.99 * top))
    system.verify().save(tmp_path / "report.npz")
    run = op.load(tmp_path / "report.npz").counterexample
    assert run.observation_noise.shape == (2, 13) and replayed(run, integration)[0, -1] > 0.99 * top
    again = system.simulate(run.states[:, 0], run.disturbances, observation_noise=run.observation_noise)
    np.testing.assert_allclose(again.states, run.states, atol=1e-9)
    assert "observation_noise[1]" in run.to_csv().splitlines()[0]


def test_the_control_at_the_last_step_has_noise_of_its_own(tmp_path):
    top = greatest(K[0], 12) + support(K[0], NOISE)

    def verdict(limit):
        return Cart(specification=op.Always(op.Inequality(lambda x, u: u[0] <= limit), (12, 12))).verify()

    assert verdict(1.01 * top)
    report = verdict(0.99 * top)
    run = report.counterexample
    assert K[0] @ (replayed(run)[:, -1] + run.observation_noise[:, -1]) > 0.99 * top
    report.save(tmp_path / "report.npz")
    op.load(tmp_path / "report.npz").plot()


def test_a_side_without_width_is_a_bias():
    system = Cart(observation_noise=op.Box([Fraction(1, 3), 0], [Fraction(1, 3), 0.1]))
    run = system.simulate([1, 0])
    np.testing.assert_allclose(run.observation_noise[:, 5], [1 / 3, 0.05])
    np.testing.assert_allclose(run.inputs[:, 0], K @ [4 / 3, 0.05])
    given = np.ones((2, 13))
    np.testing.assert_allclose(system.simulate([1, 0], observation_noise=given).inputs[:, 0], K @ [2, 1])
    assert pickle.loads(pickle.dumps(system)).reach().lower.shape == (2, 13)


def test_a_partition_is_of_the_states_alone():
    start = op.Box([0, -1], [1, 1])
    limit = greatest([1, 0], 6, start=op.Box([0.5, 0], [0.5, 0]))
    found = Cart(initial_set=start, horizon=6, specification=below(limit, 6)).partition(0.03)
    points = np.random.default_rng(0).uniform(start.lower, start.upper, (300, 2))
    truth = ["verified" if greatest([1, 0], 6, start=op.Box(p, p)) <= limit else "falsified" for p in points]
    verdicts = found.classify(points)
    assert found.shares["unknown"] <= 0.03 and np.all((verdicts == truth) | (verdicts == "unknown"))


def test_for_all_time():
    lasting = greatest([1, 0], 200)
    report = Cart(horizon=math.inf, specification=op.Settles(op.Box([-0.4, -0.5], [0.3, 0.5]))).verify()
    assert report and report.invariant.contains([lasting, 0])
    late = op.Always(op.Box(-math.inf, [0.9 * lasting, math.inf]), steps=(40, None))
    assert (
        replayed(Cart(horizon=math.inf, specification=late).verify().counterexample)[0, 40:].max()
        > 0.9 * lasting
    )
    never = Cart(horizon=math.inf, specification=op.Settles(op.Box([-0.03, -1], [0.03, 1]))).verify()
    assert never.verdict == "falsified"


def test_released_subclasses_are_refused():
    class Mine(op.Reachability):
        def reach(self, loop, job):
            return op.Adaptive().reach(loop, job)

    class Solver(op.ScipEncoder):
        def maximize(self, problem):
            return super().maximize(problem)

    for strategy in (Mine(), op.Concrete(encoder=Solver())):
        with pytest.raises(op.OvertPolyError, match="noise on its observation"):
            Cart().reach(strategy)
    Mine.features = ("observation_noise",)
    assert Cart().reach(Mine()).lower.shape == (2, 13)


def test_an_attribute_that_is_no_box_is_the_users_own():
    with pytest.warns(UserWarning, match="no Box"):
        run = type("Own", (Cart,), {"observation_noise": 0.2})(observation_noise=0.1).simulate([1, 0])
    assert run.observation_noise is None and run.inputs[0, 0] == -2
    with pytest.warns(UserWarning, match="Did you mean 'observation_noise'"):
        type("Typo", (Cart,), {"sensor_noise": NOISE})()


def test_bad_noise_is_refused():
    with pytest.raises(op.OvertPolyError, match="each of the 2 entries of the observation"):
        Cart(observation_noise=op.Box([0], [1]))
    with pytest.raises(op.OvertPolyError, match="must be finite"):
        Cart(observation_noise=op.Box([0, 0], math.inf))
    with pytest.raises(op.OvertPolyError, match=r"must be \(2, 13\)"):
        Cart().simulate([1, 0], observation_noise=np.zeros((2, 12)))


@pytest.mark.parametrize("noise", [0.1, ([-1, -1], [1, 1]), op.Polytope([[1, 1]], [1])])
@pytest.mark.parametrize("system", [Cart, op.systems.Pendulum])
def test_a_keyword_that_can_only_mean_noise_must_be_a_box(system, noise):
    with pytest.raises(op.OvertPolyError, match="observation_noise must be a Box"):
        system(observation_noise=noise)


def test_a_limit_on_a_noisy_control_points_to_the_plot_that_shows_it():
    report = Cart(specification=op.Always(op.Inequality(lambda x, u: u[0] <= 9))).verify()
    with pytest.raises(op.OvertPolyError, match="kind='inputs'"):
        report.plot(kind="margin")


def test_a_counterexample_that_overflows_keeps_its_noise():
    class Bursting(Cart):
        def update(self, x, u):
            return [10 * x[0] ** 2, x[1] + 0.2 * u[0]]

    run = Bursting(specification=below(50, step=2)).verify().counterexample
    assert np.isnan(run.states[:, -1]).all() and NOISE.contains(run.observation_noise.T).all()
