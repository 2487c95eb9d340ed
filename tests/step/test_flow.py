"""Continuous time, against closed forms and SciPy, at the samples and between them."""

from fractions import Fraction
from itertools import pairwise, product

import mpmath
import numpy as np
import pytest
import sympy as sp
from scipy.integrate import solve_ivp

import overtpoly as op
from overtpoly._graph.expressions import real_symbols
from overtpoly._loop.taylor import Expansion
from overtpoly._search.sweep import sweep
from overtpoly._step import flow
from overtpoly._step.flow import FINEST, Flow
from tests.exact import exact, make_loop, precisely, whole, within


def kinked_solution(x, t):
    """Of ``x' = 1 + |x|``."""
    crossing = mpmath.log(1 - x) if x < 0 else 0
    if t < crossing:
        return 1 - (1 - x) * mpmath.exp(-t)
    return (1 + max(x, 0)) * mpmath.exp(t - crossing) - 1


# The rate, its solution from x after t, and the least and greatest start.
CLOSED_FORMS = {
    "growth": (lambda x: x, lambda x, t: x * mpmath.exp(t), 1.0, 1.5),
    "decay": (lambda x: -x / 3, lambda x, t: x * mpmath.exp(-t / 3), 1e6, 1e6 + 100),
    "drift": (lambda x: sp.Rational(1, 3), lambda x, t: x + t / 3, 1e6, 1e6 + 1),
    "riccati": (lambda x: x**2, lambda x, t: x / (1 - x * t), 0.4, 0.45),
    "logistic": (lambda x: x * (1 - x), lambda x, t: 1 / (1 + (1 / x - 1) * mpmath.exp(-t)), 0.1, 0.15),
    "sine": (sp.sin, lambda x, t: 2 * mpmath.atan(mpmath.tan(x / 2) * mpmath.exp(t)), 0.5, 0.6),
    "tank": (lambda x: -sp.sqrt(x), lambda x, t: (mpmath.sqrt(x) - t / 2) ** 2, 2.0, 2.2),
    "kink": (lambda x: 1 + sp.Abs(x), kinked_solution, -0.6, -0.5),
    "saturation": (
        lambda x: sp.Min(x, 1),
        lambda x, t: x * mpmath.exp(t) if t < -mpmath.log(x) else 1 + t + mpmath.log(x),
        0.6,
        0.7,
    ),
}


@pytest.fixture
def segments(monkeypatch):
    """An observer, and a list that gets each segment with its cells, and its start and end in periods."""
    seen, spans, stride = [], [], Flow.stride

    def timed(self, sets, elapsed):
        step = stride(self, sets, elapsed)
        spans.append((Fraction(elapsed, 1 << FINEST), Fraction(elapsed + step.ticks, 1 << FINEST)))
        return step

    def observer(segment, period, cells):
        start, end = spans.pop(0)
        seen.append((segment, cells, period + start, period + end))

    monkeypatch.setattr(Flow, "stride", timed)
    return observer, seen


def at(segment, s):
    return (part[:, 0] for part in segment.over(np.array([[s]]), np.array([[s]])))


def follow_closed_form(name, segments, level=0):
    """Check one wide cell and two points at each instant. Returns the last widths over the real one."""
    (rate, solution, first, last), (observer, seen) = CLOSED_FORMS[name], segments
    loop = make_loop(lambda x, u: [rate(x[0])], [first], [last], dt=0.5, horizon=2)
    lower, upper = np.array([[first, first, last]]), np.array([[last, first, last]])
    record = sweep(loop, lower, upper, level=level, observer=observer)
    assert record.lost.min() == 3
    assert [seen[0][2], *(end for *_, end in seen)] == [*(start for *_, start, _ in seen), 2]
    for (segment, _, start, end), s in product(seen, (0.0, 0.25, 0.5, 1.0)):
        time = (start + Fraction(s) * (end - start)) / 2
        ends = [precisely(solution, x, time) for x in (first, last)]
        values = np.array([[ends[0], *ends], [ends[1], *ends]])
        low, high = at(segment, s)
        assert within(low, values, high)
        assert within(record.between_lower[:, int(start)], values, record.between_upper[:, int(start)])
    assert within(record.lower[:, -1], values, record.upper[:, -1])
    return (record.upper - record.lower)[0, -1] / float(ends[1] - ends[0])


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_closed_forms_are_contained_and_closely(name, segments):
    wide, *points = follow_closed_form(name, segments)
    assert wide < 1.25
    assert max(points) < 0.01


@pytest.mark.parametrize("accuracy", [3.0, 100.0, 1e12])
@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_closed_forms_are_contained_with_large_remainders(name, accuracy, segments, monkeypatch):
    monkeypatch.setattr(flow, "_ACCURACY", accuracy)
    follow_closed_form(name, segments)


def test_a_higher_level_is_tighter(segments):
    rough = follow_closed_form("riccati", segments)
    segments[1].clear()
    assert follow_closed_form("riccati", segments, level=3)[1] < rough[1] / 10


@pytest.mark.parametrize("crossing", [1, 5, 9])
def test_cells_that_cross_a_kink_share_a_batch_with_cells_that_do_not(crossing):
    loop = make_loop(lambda x, u: [1 + sp.Abs(x[0])], [-1], [2], dt=0.125)
    start = np.concatenate([np.linspace(-0.1, -0.01, crossing), np.linspace(1, 2, 10 - crossing)])[None]
    record = sweep(loop, start, start)
    real = np.array([precisely(kinked_solution, x, 0.125) for x in start[0]])
    assert within(record.lower[0, 1], real, record.upper[0, 1])
    assert np.all(record.upper - record.lower < np.where(start < 0, 0.05, 0.005))


def test_a_polynomial_solution_is_enclosed_to_rounding(rng, coarse):
    # The first order's remainder is a constant here, so only its rounding is left.
    for dt in rng.random(10):
        loop = make_loop(lambda x, u: [x[1], sp.Rational(1, 3)], [0, 0], [0, 0], dt=dt)
        record = sweep(loop, *whole(loop))
        assert within(record.lower[:, 1, 0], [exact(dt) ** 2 / 6, exact(dt) / 3], record.upper[:, 1, 0])
        assert np.all(record.upper - record.lower < 1e-13)


def test_a_long_rotation_does_not_wrap():
    loop = make_loop(lambda x, u: [x[1], -x[0]], [0.99, 0], [1.01, 0], dt=0.5, horizon=200)
    record = sweep(loop, *whole(loop))
    for radius in (0.99, 1.01):
        real = radius * np.array([np.cos(loop.time), -np.sin(loop.time)])
        assert within(record.lower[..., 0], real, record.upper[..., 0])
    assert np.all(record.upper - record.lower < 0.021)


def test_the_worst_disturbance_of_an_oscillator_switches_within_periods():
    noise = [0, 0.5], [0, 2.5]
    loop = make_loop(lambda x, u: [x[1], -x[0]], [0, 0], [0, 0], noise=noise, dt=2.0, horizon=4)
    record, time = sweep(loop, *whole(loop), level=1), loop.time
    # The integral of |sin| up to each time.
    reach, centre = 2 * (time // np.pi) + 1 - np.cos(time % np.pi), 1.5 * (1 - np.cos(time))
    for found in (record.upper[0, :, 0] - centre, centre - record.lower[0, :, 0]):
        assert within(reach, found, 1.1 * reach)


@pytest.mark.parametrize("level", [0, 2])
def test_a_chain_of_integrators_reaches_its_closed_form(level, monkeypatch):
    # In one step, the first state moves only through the response's term of the third order.
    monkeypatch.setattr(flow, "_NOISE_HALVINGS", 0)
    noise = [0, 0, -1], [0, 0, 1]
    loop = make_loop(lambda x, u: [x[1], x[2], 0], [0, 0, 0], [0, 0, 0], noise=noise, dt=0.5)
    record, real = sweep(loop, *whole(loop), level=level), np.array([1 / 48, 1 / 8, 1 / 2])
    for found in (record.upper[:, 1, 0], -record.lower[:, 1, 0]):
        assert within(real, found, real * [1.6, 1.6, 1 + 1e-12])


def test_a_disturbance_may_go_out_and_back_within_one_step(segments):
    loop = make_loop(lambda x, u: [0], [0], [0], noise=([-1], [1]))
    sweep(loop, *whole(loop), observer=segments[0])
    ((segment, *_),) = segments[1]
    assert segment.bulge.min() >= 0.5


PLANTS = {
    "pendulum": lambda x, u: [x[1], 2 * sp.sin(x[0]) - x[1] / 3 + u[0]],
    "van der pol": lambda x, u: [x[1], (1 - x[0] ** 2) * x[1] - x[0] + u[0] * x[0]],
    "kinks": lambda x, u: [sp.Max(x[1], -x[0] / 2), -sp.Abs(x[0]) + sp.Min(u[0], x[1])],
}


@pytest.mark.parametrize("accuracy", [flow._ACCURACY, 1e12])
@pytest.mark.parametrize("name", PLANTS)
def test_runs_with_switching_disturbances_are_contained(rng, name, accuracy, segments, monkeypatch):
    monkeypatch.setattr(flow, "_ACCURACY", accuracy)
    weights = [rng.normal(size=(6, 2)), rng.normal(size=(1, 6)) / 2]
    controller = op.Controller.from_weights(weights, [rng.normal(size=6) / 5, np.zeros(1)])
    noise, start = np.array([[-0.02, -0.1], [0.04, 0.2]]), np.array([[-0.05, 0.2], [0.0, 0.25]])
    specification = op.Always(op.Inequality(lambda x: x[0] * x[1] + sp.sin(x[0]) <= 9))
    options = {"dt": 0.25, "horizon": 3, "specification": specification}
    loop = make_loop(PLANTS[name], *start, controller=controller, noise=tuple(noise), **options)
    record = sweep(loop, *whole(loop), observer=segments[0])
    assert record.lost[0] == 4

    # Every corner, with every pair of extreme disturbances and three instants for changing between them.
    corners = [np.array(list(product(*box.T))) for box in (start, noise)]
    runs = list(product(corners[0], corners[1], corners[1], (1, 4, 7)))
    state, early, late, switch = (np.array(part).T for part in zip(*runs, strict=True))
    rate, pieces = sp.lambdify([loop.symbols[:2], loop.symbols[2:]], loop.expressions), []
    for piece, span in enumerate(pairwise(np.linspace(0, 0.75, 10))):
        if piece % 3 == 0:
            held = controller(state.T).T
        push = np.where(piece < switch, early, late)

        def moving(t, flat, held=held, push=push):
            return (np.array(rate(flat.reshape(2, -1), held)) + push).ravel()

        pieces.append(solve_ivp(moving, span, state.ravel(), rtol=1e-10, atol=1e-12, dense_output=True).sol)
        state = pieces[-1](span[1]).reshape(2, -1)

    for (segment, _, first, last), s in product(segments[1], (0.0, 0.3, 0.5, 1.0)):
        periods = float(first + s * (last - first))
        states = pieces[min(int(3 * periods), 8)](periods / 4).reshape(2, -1)
        values, (low, high) = loop.monitor.graph.evaluate(states), at(segment, s)
        assert np.all((low - 1e-8 <= values) & (values <= high + 1e-8))
    if accuracy < 1:
        assert np.all((high - low)[:2, 0] < 1.6 * np.ptp(states, axis=1))


def test_a_known_disturbance_is_held_over_each_period():
    loop = make_loop(lambda x, u: [-x[0]], [0], [0], noise=([-1], [1]), dt=0.5, horizon=2)
    pushes = np.array([[[1.0, -0.5], [0.25, 0.75]]])
    record = sweep(loop, np.zeros((1, 2)), np.zeros((1, 2)), disturbances=pushes, level=2)
    decay = precisely(mpmath.exp, -0.5)
    assert within(record.lower[0, 2], exact(pushes[0]) @ [decay, 1] * (1 - decay), record.upper[0, 2])
    assert np.all(record.upper - record.lower < 1e-5)


@pytest.mark.parametrize("rate", [lambda x: x**2, lambda x: sp.exp(x - 1)], ids=["square", "exp"])
def test_an_escape_in_finite_time_loses_its_cell_alone(rate):
    loop = make_loop(lambda x, u: [rate(x[0])], [-1], [1], dt=0.4, horizon=4)
    start = np.array([[1.0, -1.0]])
    record = sweep(loop, start, start)
    assert record.lost.tolist() == [3, 5]  # the first escapes at t = 1
    assert np.all(record.upper[0, 3:, 0] == np.inf)
    assert np.all(record.between_upper[0, 2:, 0] == np.inf)
    assert np.all(record.between_lower[0, 2:, 0] == -np.inf)
    assert record.fault is None


def test_a_run_that_leaves_the_domain_within_a_period_is_lost():
    loop = make_loop(lambda x, u: [-1, sp.sqrt(x[0])], [0.5, 0], [0.6, 0])
    record = sweep(loop, *whole(loop))
    assert record.lost[0] == 1


@pytest.mark.parametrize(("stiffness", "followed"), [(50, True), (1e6, False)])
def test_a_stiff_plant_is_followed_soundly_or_given_up(stiffness, followed):
    loop = make_loop(lambda x, u: [-stiffness * x[0]], [1], [2])
    record = sweep(loop, *whole(loop))
    assert record.lower[0, 1] <= np.exp(-stiffness) <= 2 * np.exp(-stiffness) <= record.upper[0, 1]
    assert (record.upper[0, 1, 0] < 1e-6) == followed


def test_a_plant_that_is_undefined_on_a_cell_is_reported():
    loop = make_loop(lambda x, u: [sp.log(x[0])], [-1], [3], dt=0.1)
    record = sweep(loop, np.array([[-1.0, 2.0]]), np.array([[1.0, 3.0]]))
    assert record.faulty.tolist() == [True, False]
    assert "log" in record.fault


def test_taylor_coefficients_agree_with_lie_derivatives():
    a, b, u = symbols = tuple(real_symbols("abu"))
    rates, drift = sp.Matrix([a * b + sp.sin(u * a), sp.exp(-a) / (2 + b**2)]), (0.25, -0.5)
    expansion, point = Expansion(tuple(rates), symbols, drift), np.array([[0.3], [-0.7], [1.1]])

    def value(matrix):
        return np.ravel(sp.lambdify(symbols, matrix)(*point[:, 0]))

    terms = [sp.Matrix([a, b])]
    for k in range(1, 4):
        terms.append(terms[-1].jacobian([a, b]) * (rates + sp.Matrix(drift)) / k)
    terms = np.array([value(term) for term in terms])
    for graph, real in [
        (expansion.rate(), terms[1]),
        (expansion.jacobian(), value(rates.jacobian([a, b]))),
        (expansion.remainders(2), terms[2:].ravel()),
        (expansion.polynomial(3, 0.3), 0.3 ** np.arange(4) @ terms),
    ]:
        np.testing.assert_allclose(graph.evaluate(point)[:, 0], real, rtol=1e-12)
