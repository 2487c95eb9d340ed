import mpmath
import numpy as np
import pytest
import sympy as sp
from scipy.linalg import expm

from overtpoly._graph.expressions import real_symbols
from overtpoly._loop.taylor import Expansion
from overtpoly._sets.zonotopes import Zonotopes
from overtpoly._step.picard import Corridor, corridor, edge_fault, response
from tests.exact import exact, precisely, within

x, y = SYMBOLS = tuple(real_symbols("xy"))


def plant(*rates):
    return Expansion(tuple(map(sp.sympify, rates)), SYMBOLS[: len(rates)], (0.0,) * len(rates))


def boxes(lower, upper):
    lower, upper = np.array(lower, dtype=float), np.array(upper, dtype=float)
    return Zonotopes.of_boxes(lower, upper, np.arange(len(lower)))


def region(lower, upper):
    lower, upper = np.array(lower, float)[:, None], np.array(upper, float)[:, None]
    return Corridor(lower, upper, np.array([True]), np.nan * lower, np.nan * upper)


@pytest.mark.parametrize("offset", [0.0, 1e6])
@pytest.mark.parametrize(("rate", "noise"), [(0, 0.7), (0.3, 0.0), (-0.3, 0.0), (0.3, 0.7)])
def test_a_constant_rate_gives_the_exact_corridor(rng, offset, rate, noise):
    for h in rng.random(10):
        start = offset * rng.random((1, 5))
        box = corridor(plant(rate).rate(), boxes(start, start), h, np.array([noise]))
        back, forth = (exact(h) * max(exact(noise) + sign * exact(rate), 0) for sign in (-1, 1))
        assert within(box.lower, exact(start) - back, box.lower + 1e-8)
        assert within(box.upper - 1e-8, exact(start) + forth, box.upper)


@pytest.mark.parametrize("sign", [-1, 1])
def test_there_is_no_corridor_through_an_escape(sign):
    start = np.linspace(0.01, 2, 100)[None]
    box = corridor(plant(sign * x**2).rate(), boxes(sign * start, sign * start), 1.0, np.zeros(1))
    assert box.found[:5].all()
    assert not box.found[start[0] >= 1].any()
    assert np.isnan(box.upper[0, ~box.found]).all()
    end = sign * exact(start[0, box.found]) / (1 - exact(start[0, box.found]))
    assert within(box.lower[0, box.found], end, box.upper[0, box.found])


def test_a_corridor_holds_the_solutions_that_leave_a_point_of_rest():
    # Both x = 0 and x = t**2 / 4 solve this from zero.
    box = corridor(plant(sp.sqrt(sp.Abs(x))).rate(), boxes([[0]], [[0]]), 1.0, np.zeros(1))
    assert not box.upper[0, 0] < 0.25


def test_a_missing_corridor_is_blamed_on_a_domain_only_at_its_edge():
    rate, sets = plant(x**2 - 1 + sp.sqrt(x)).rate(), boxes([[0, 50]], [[0.1, 51]])
    box = corridor(rate, sets, 0.1, np.zeros(1))
    fault = edge_fault(rate, sets, box)
    assert not box.found.any()
    assert fault.cells.tolist() == [True, False]
    assert "sqrt(x)" in fault.message


@pytest.mark.parametrize("h", [1e-3, 0.1, 0.5])
@pytest.mark.parametrize(
    "matrix", [[[1, 0], [0, -1]], [[0, 1], [0, 0]], [[0, 1], [-1, 0]], [[1, 1], [1, 1]]], ids=str
)
def test_the_response_of_a_linear_plant_holds_for_the_worst_disturbance(matrix, h):
    matrix, noise = np.array(matrix), np.array([1e-3, 2.0])
    found = response(plant(*(matrix @ [x, y])).jacobian(), region([-9, -9], [9, 9]), h, noise)
    kernels = np.array([expm(matrix * s) for s in h * (np.arange(400) + 0.5) / 400]) * noise
    # The last direction is across the generators, where only a disturbance that switches gets anywhere.
    across = found.generators[0, ::-1, 1] * [1, -1]
    for direction in np.array([[1, 0], [0, 1], [1, 1], across]):
        real = h * np.abs(direction @ kernels).sum(axis=1).mean()
        bound = np.abs(direction @ found.generators[0]).sum() + np.abs(direction) @ found.error[:, 0]
        assert real <= bound
    assert np.all(found.error[:, 0] < 2 * h * h * noise.max())


@pytest.mark.parametrize("h", [0.01, 0.5, 1.5, 1.7])
@pytest.mark.parametrize("rate", [x, x**2 / 2, sp.Abs(x)], ids=str)
def test_the_response_holds_for_the_steepest_slope_in_the_corridor(rate, h):
    found = response(plant(rate).jacobian(), region([-1], [1]), h, np.ones(1))
    bound = np.abs(found.generators).sum() + found.error[0, 0]
    assert h > 1 or np.isfinite(bound)
    assert not bound < precisely(mpmath.expm1, h)


def test_a_step_too_long_for_the_jacobian_has_no_response():
    assert np.isnan(response(plant(x).jacobian(), region([-1], [1]), 2.5, np.ones(1)).error).all()


def test_the_response_of_an_integrator_is_exact_to_rounding(rng):
    for h, noise in rng.random((20, 2)):
        found = response(plant(0).jacobian(), region([-1], [1]), h, np.array([noise]))
        travel = exact(h) * exact(noise)
        assert travel <= exact(found.generators).sum() + exact(found.error).sum() < travel * (1 + 1e-13)
        # Out for half the step and back again.
        assert within(found.bulge * (1 - 1e-13), travel / 2, found.bulge)


def test_the_bulge_of_a_response_includes_the_pull_of_other_states():
    # With y' = w and x' = y, a constant w makes x stray from its chord by h**2 / 8.
    assert (
        response(plant(y, 0).jacobian(), region([-9, -9], [9, 9]), 1.0, np.array([0, 1.0])).bulge[0] >= 1 / 8
    )
