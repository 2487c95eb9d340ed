"""Simulation against closed forms, on plants that an ordinary integrator gets wrong."""

import time

import mpmath
import numpy as np
import pytest
import sympy as sp
from scipy.integrate import solve_ivp

import overtpoly as op
from overtpoly._loop import simulation
from overtpoly._loop.simulation import continued, find_fault, samples_of, simulate
from overtpoly._verification.trajectories import as_trajectory
from tests.exact import make_loop

ROOT_PI = np.sqrt(np.pi)
# A bump about z = 0, and its area. Those with a slow tail give it between two places.
BUMPS = {
    "tent": (lambda z: sp.Max(0, 1 - sp.Abs(z)), 1),
    "cap": (lambda z: sp.Max(0, 1 - z**2), 4 / 3),
    "dome": (lambda z: sp.sqrt(sp.Max(0, 1 - z**2)), np.pi / 2),
    "trapezoid": (lambda z: sp.Min(1, sp.Max(0, z + 2)) - sp.Min(1, sp.Max(0, z - 1)), 3),
    "gaussian": (lambda z: sp.exp(-(z**2)), ROOT_PI),
    "flat top": (lambda z: sp.exp(-(z**8)), 2 * float(mpmath.gamma(9 / 8))),
    "cusp": (lambda z: sp.exp(-sp.Abs(z)), 2),
    "sech": (lambda z: 1 / sp.cosh(z), np.pi),
    "sech squared": (lambda z: 1 - sp.tanh(z) ** 2, 2),
    "two steps": (lambda z: sp.tanh(z + 1) - sp.tanh(z - 1), 4),
    "two logistics": (lambda z: 1 / (1 + sp.exp(z - 1)) - 1 / (1 + sp.exp(z + 1)), 2),
    "lorentzian": (lambda z: 1 / (1 + z**2), lambda a, b: np.arctan(b) - np.arctan(a)),
    "steep lorentzian": (lambda z: 1 / (1 + z**20), np.pi / 10 / np.sin(np.pi / 20)),
}


def run(loop, start, density=8, **options):
    start = np.atleast_2d(np.array(start, dtype=float)).T
    return simulate(loop, start, np.zeros((*start.shape, loop.horizon)), density, **options)


@pytest.mark.parametrize("name", BUMPS)
def test_no_bump_is_stepped_over(name, sharpness=10_000):
    (shape, area), place = BUMPS[name], np.linspace(-0.87, -0.41, 7)
    loop = make_loop(lambda x, u: [1, sharpness * shape(sharpness * x[0])], [0, 0], [0, 0], dt=1.25)
    if callable(area):
        area = area(sharpness * place, sharpness * (place + 1.25))
    np.testing.assert_allclose(run(loop, np.c_[place, 0 * place]).states[1, :, 1], area, rtol=2e-8)


@pytest.mark.parametrize(
    ("rate", "area"),
    [
        (lambda x: sp.exp(sp.expand(-((1000 * x - 480) ** 2))), ROOT_PI / 1000),
        (lambda x: sp.cos(x - 0.48) ** 20_000, float(mpmath.beta(10_000.5, 0.5))),
        (
            lambda x: sp.exp(10**6 * (sp.cos(x - sp.Rational(12, 25)) - 1)),
            np.sqrt(2e-6 * np.pi) * (1 + 1.25e-7),
        ),
        (
            lambda x: sp.Max(0, sp.sin(50 * x) - 0.9999),
            8 / 25 * (np.sqrt(1 - 0.9999**2) - 0.9999 * np.arccos(0.9999)),
        ),
    ],
    ids=["expanded", "high power", "von Mises", "crests"],
)
def test_a_bump_may_be_written_in_other_ways(rate, area):
    loop = make_loop(lambda x, u: [1, rate(x[0])], [0, 0], [0, 0])
    assert run(loop, [0, 0]).states[1, 0, 1] == pytest.approx(area, rel=1e-6)


def test_a_bump_takes_its_energy_from_a_mass():
    loop = make_loop(
        lambda x, u: [x[1], -1000 * sp.Max(0, 0.1 - sp.Abs(x[0] - 0.48))], [0, 0], [0, 0], dt=0.1
    )
    assert run(loop, [0, 10]).states[1, 0, 1] == pytest.approx(80**0.5, rel=1e-9)


def test_a_stiff_plant_sees_a_bump_too():
    plant = lambda x, u: [1, 1e3 * sp.exp(-1e6 * (x[0] - 0.48) ** 2), 1e6 * (x[1] - x[2])]  # noqa: E731
    found = run(make_loop(plant, [0] * 3, [0] * 3), [0, 0, 1])
    np.testing.assert_allclose(found.states[1:, 0, 1], ROOT_PI, rtol=1e-8)


@pytest.mark.parametrize("stiffness", [1e2, 1e4, 1e8])
def test_a_stiff_plant_is_accurate_and_cheap(stiffness):
    plant = lambda x, u: [1, stiffness * (sp.sin(x[0]) - x[1]) * (1 + x[1] ** 2) + sp.cos(x[0])]  # noqa: E731
    found = run(make_loop(plant, [0, 0], [0, 0], horizon=3), [0, 0.5])
    np.testing.assert_allclose(found.path[1, 0, 4:], np.sin(np.arange(4, 25) / 8), atol=1e-9)
    assert found.work < 5e6


def test_the_points_between_samples_agree_with_scipy():
    loop = make_loop(lambda x, u: [x[1], 3 * (1 - x[0] ** 2) * x[1] - x[0]], [0, 0], [0, 0], horizon=6)
    rate = lambda t, x: [x[1], 3 * (1 - x[0] ** 2) * x[1] - x[0]]  # noqa: E731
    real = solve_ivp(rate, (0, 6), [2, 0], "DOP853", np.arange(49) / 8, rtol=1e-13, atol=1e-13).y
    np.testing.assert_allclose(run(loop, [2, 0]).path[:, 0], real, atol=1e-8)


def test_a_fast_transient_is_on_the_path():
    loop = make_loop(lambda x, u: [-1000 * x[0], 1000 * (x[0] - x[1])], [0, 0], [0, 0])
    path = as_trajectory(loop, run(loop, [1, 0]), single=True)
    assert path._dense_states[1].max() == pytest.approx(1 / np.e, rel=0.02)
    decay = 1000 * path._dense_time
    np.testing.assert_allclose(path._dense_states[1], decay * np.exp(-decay), atol=1e-9)


@pytest.mark.parametrize("guard", [lambda x: x, lambda x: sp.Max(x, 0)], ids=["bare", "guarded"])
def test_a_tank_runs_empty_and_stays_so(guard):
    loop = make_loop(lambda x, u: [-sp.sqrt(guard(x[0]))], [0], [0], dt=0.3, horizon=10)
    found, instants = run(loop, [[1.0], [0.7]]), 0.3 * np.arange(81) / 8
    real = np.maximum(np.sqrt([[1.0], [0.7]]) - instants / 2, 0) ** 2
    np.testing.assert_allclose(found.path[0], real, atol=1e-9)
    assert find_fault(loop, found, 10) is None


def test_rounding_noise_about_a_kink_does_not_hold_a_run_back():
    plant = lambda x, u: [sp.cos(x[0]), sp.cos(x[1] / 3) * 3, sp.Abs(3 * x[0] - x[1])]  # noqa: E731
    found = run(make_loop(plant, [0] * 3, [0] * 3, horizon=3), [0.1, 0.3, 0])
    assert abs(found.states[2, 0, -1]) < 1e-12 and found.work < 1e6


@pytest.mark.parametrize("rate", [lambda x: x**2, lambda x: 1 / (2 - x), lambda x: 1 + sp.sqrt(1.5 - x)])
def test_a_run_that_ends_is_nan_and_leaves_the_others_alone(rate):
    loop = make_loop(lambda x, u: [rate(x[0])], [0], [0], dt=1.5)
    both, alone = run(loop, [[1.0], [-9.0]]), run(loop, [-9.0])
    assert np.isnan(both.path[0, 0, 1:]).all()
    np.testing.assert_allclose(both.path[0, 1], alone.path[0, 0], rtol=1e-14)


def swing(horizon, **options):
    return make_loop(
        lambda x, u: [x[1], -sp.sqrt(2 + sp.sin(x[0]))], [0, 0], [1, 1], horizon=horizon, **options
    )


@pytest.mark.parametrize("kind", ["euler", "continuous"])
def test_runs_that_a_deadline_cuts_short_say_so_and_can_go_on(kind):
    loop = swing(5, kind=kind)
    cut = run(loop, [1, 0], deadline=time.time() - 1)
    assert not cut.whole and find_fault(loop, cut, 5) is None
    assert as_trajectory(loop, cut, single=True).states.shape == (2, 1)
    np.testing.assert_array_equal(continued(loop, cut, None).path, run(loop, [1, 0]).path)


def test_samples_that_were_cut_short_are_finished_later(monkeypatch):
    monkeypatch.setattr(simulation, "_LEAST_SAMPLING_SECONDS", -1.0)
    loop = swing(3)
    assert samples_of(loop, time.time() - 1).steps == 0
    assert samples_of(loop).whole and np.isfinite(samples_of(loop).path).all()


def test_ctrl_c_ends_the_sampling_and_tells_the_job(monkeypatch):
    def advance(self, index, *arguments):
        if index == 2:
            raise KeyboardInterrupt
        return usual(self, index, *arguments)

    usual, job = simulation.Integrator.advance, op.Job()
    monkeypatch.setattr(simulation.Integrator, "advance", advance)
    assert samples_of(swing(5), job=job).steps == 2 and job.interrupted
    with pytest.raises(KeyboardInterrupt):
        run(swing(5), [0, 0])


def test_two_tanks_come_level_and_stay_so():
    def plant(x, u):
        flow = sp.sqrt(sp.Max(x[0] - x[1], 0)) - sp.sqrt(sp.Max(x[1] - x[0], 0))
        return [-flow, flow]

    found = run(make_loop(plant, [0, 0], [0, 0], dt=0.5, horizon=4), [0.9, 0.3])
    half = np.maximum(np.sqrt(0.6) - np.arange(33) / 16, 0) ** 2 / 2
    np.testing.assert_allclose(found.path[:, 0], [0.6 + half, 0.6 - half], atol=1e-9)


@pytest.mark.parametrize("steepness", [100, -100, 5.0])
def test_a_logistic_far_from_zero_is_neither_refused_nor_misread(steepness):
    rate = lambda x: 1 / (1 + sp.exp(steepness * (x - 10.5))) - x * sp.exp(-100 * (x + 1.5))  # noqa: E731
    found = run(make_loop(lambda x, u: [1, rate(x[0])], [0, 0], [0, 0]), [10, 0])
    assert found.states[1, 0, 1] == pytest.approx(0.5, rel=1e-9)


def test_a_run_that_leaves_a_domain_between_samples_names_the_function():
    loop = make_loop(lambda x, u: [-1, sp.sqrt(x[0] - 1)], [0, 0], [0, 0], horizon=3)
    found = run(loop, [[9, 0], [2.5, 0]])
    assert find_fault(loop, found, 1) is None
    assert "sqrt(x[0] - 1)" in (fault := find_fault(loop, found, 3)) and "between steps 1 and 2" in fault


def test_with_jumps_only_the_chosen_piece_and_the_index_can_be_at_fault():
    def fault(update, starts):
        loop = make_loop(lambda x, u: [update(x[0])], [0], [0], kind="map", horizon=2)
        return find_fault(loop, run(loop, np.c_[starts]), 2)

    # The runs are on both sides of the pole, and none is near it.
    assert fault(lambda x: sp.Piecewise((1 / x, sp.Abs(x) > 1), (x, True)), [-2, 0, 2]) is None
    assert "step 1" in fault(lambda x: sp.Piecewise((sp.sqrt(x - 1), x > 0), (x, True)), [-2, 1.25, 9])
    assert "it is 2 at step 1" in fault(lambda x: op.select(sp.floor(x), [2.5, 0]), [1, 0])


def test_a_continuous_plant_may_jump_with_its_held_input():
    relay = op.Controller.from_weights([[[1.0]]], [[0.0]])
    loop = make_loop(lambda x, u: [-sp.sign(u[0]) * (1 + x[0] ** 2)], [0], [0], controller=relay, horizon=3)
    np.testing.assert_allclose(
        run(loop, [np.tan(0.7)]).states[0, 0], np.tan([0.7, -0.3, 0.7, -0.3]), rtol=1e-9
    )
