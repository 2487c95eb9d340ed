from fractions import Fraction

import mpmath
import numpy as np
import pytest
from scipy.optimize import minimize

from overtpoly._enclosures import breakpoints
from overtpoly._enclosures.univariate import enclose_function
from overtpoly._errors import DomainError
from overtpoly._graph import table
from tests.enclosures.invariant import area, assert_encloses, gap

ROOT, RECIPROCAL = table.power(Fraction(1, 2)), table.power(Fraction(-1))
CASES = [
    *((table.FUNCTIONS[name], getattr(mpmath, name), -3, 4) for name in ("sin", "cos", "atan", "exp")),
    *((table.FUNCTIONS[name], getattr(mpmath, name), -3, 4) for name in ("sinh", "cosh", "tanh", "asinh")),
    (table.TAN, mpmath.tan, -1.5, 1.57),
    (table.ASIN, mpmath.asin, -1, 1),
    (table.ACOS, mpmath.acos, -1, 1),
    (table.ACOSH, mpmath.acosh, 1, 5),
    (table.ATANH, mpmath.atanh, -0.999, 0.9),
    (table.LOG, mpmath.log, 1e-9, 10),
    (table.SIGMOID, mpmath.sigmoid, -50, 8),
    (table.SOFTPLUS, lambda x: mpmath.log1p(mpmath.exp(x)), -5, 5),
    (table.ABS, abs, -1, 2),
    (table.RELU, lambda x: max(x, 0), -1, 2),
    (table.clip(-1.0, 0.5), lambda x: min(max(x, -1), 0.5), -2, 2),
    (table.leaky_relu(2.0), lambda x: min(x, 2 * x), -1, 2),
    (table.elu(2.0), lambda x: x if x > 0 else 2 * mpmath.expm1(x), -3, 1),
    (ROOT, mpmath.sqrt, 0, 2),
    (RECIPROCAL, lambda x: 1 / x, -3, -0.01),
    (table.power(Fraction(3)), lambda x: x**3, -1, 2),
    (table.power(Fraction(1, 3)), mpmath.cbrt, 0, 2),
    (table.SIN, mpmath.sin, 1e6, 1e6 + 5),
    (table.COS, mpmath.cos, 1e15, 1e15 + 5),
    (table.SIN, mpmath.sin, -1e12, 1e12),
    (table.EXP, mpmath.exp, -700, 700),
]


@pytest.mark.parametrize(("function", "reference", "lower", "upper"), CASES, ids=lambda v: f"{v!r:.12}")
def test_every_entry_is_enclosed_on_wide_narrow_and_empty_intervals(function, reference, lower, upper):
    for segments in (1, 3):
        bounds = enclose_function(function, "x", lower, upper, segments)
        assert bounds.grid.axes["x"][[0, -1]].tolist() == [lower, upper]
        assert_encloses(bounds, reference)
    for first, last in ((lower, lower + 1e-12), (upper - 1e-12, upper), (upper, upper)):
        assert_encloses(enclose_function(function, "x", first, last, 2), reference, samples=20)


def test_a_curve_that_rounding_cannot_tell_from_a_line_gets_one_cell():
    bounds = enclose_function(table.SIN, "x", 1.0, 1.0 + 1e-12, 8)
    assert bounds.grid.shape == (2,)
    assert gap(bounds) < 1e-13


def test_kinks_are_vertices_and_straight_pieces_are_exact():
    bounds = enclose_function(table.clip(-1.0, 0.5), "x", -2, 2, 4)
    assert bounds.grid.axes["x"].tolist() == [-2, -1, 0.5, 2]
    assert gap(bounds) < 1e-13


def test_inflections_are_vertices():
    points = enclose_function(table.SIN, "x", -1, 7, 1).grid.axes["x"]
    assert points == pytest.approx([-1, 0, np.pi, 2 * np.pi, 7])


def test_very_many_periods_give_a_level_band():
    bounds = enclose_function(table.SIN, "x", 0, 1e6, 2)
    assert bounds.grid.shape == (3,)
    assert gap(bounds) == pytest.approx(2)


def test_a_parabola_gets_even_segments_and_the_known_gap():
    bounds = enclose_function(table.power(Fraction(2)), "x", -1, 3, 4)
    assert bounds.grid.axes["x"] == pytest.approx([-1, 0, 1, 2, 3], abs=2e-3)
    assert gap(bounds) == pytest.approx(1 / 4, rel=1e-2)


@pytest.mark.parametrize("segments", [2, 3, 6])
@pytest.mark.parametrize(
    ("function", "lower", "upper", "sign", "integral"),
    [
        (table.EXP, 0, 4, 1, np.expm1(4)),
        (RECIPROCAL, 0.1, 3, 1, np.log(30)),
        (table.SIN, 0, 2, -1, 1 - np.cos(2)),
        (ROOT, 0, 1, -1, 2 / 3),
    ],
)
def test_no_choice_of_breakpoints_encloses_less_area(function, lower, upper, sign, integral, segments):
    def least(rule):
        def excess(shares):
            x = lower + (upper - lower) * np.cumsum([0, *np.exp(shares)]) / np.exp(shares).sum()
            return abs(np.diff(x) @ rule(x) - integral)

        return minimize(excess, np.zeros(segments), tol=1e-9).fun

    bounds = enclose_function(function, "x", lower, upper, segments)
    tangents, secants = (bounds.lower, bounds.upper)[::sign]
    assert len(secants) <= 2 * segments
    best_secants = least(lambda x: (function.value(x[1:]) + function.value(x[:-1])) / 2)
    best_tangents = least(lambda x: function.value((x[1:] + x[:-1]) / 2))
    assert abs(area(bounds, secants) - integral) <= 1.01 * best_secants
    assert abs(area(bounds, tangents) - integral) <= 1.01 * best_tangents


def test_the_gap_is_second_order_in_the_segments():
    coarse, fine = (gap(enclose_function(table.TANH, "x", -2, 3, segments)) for segments in (8, 64))
    assert fine < coarse / 50


def test_bounds_hold_with_breakpoints_anywhere(monkeypatch):
    rng = np.random.default_rng(1)
    monkeypatch.setattr(breakpoints, "_settle", lambda condition, guess: rng.uniform(-1, 2, 3))
    monkeypatch.setattr("overtpoly._enclosures.curves.TableCurve.splits", lambda self, limit: np.array([1.0]))
    assert_encloses(enclose_function(table.SIN, "x", -4, 9, 2), mpmath.sin, samples=500)


@pytest.mark.parametrize(
    ("function", "lower", "upper", "message"),
    [
        (table.LOG, 0, 1, "log of speed needs a positive"),
        (ROOT, -1e-300, 1, "speed needs an argument that is not negative"),
        (RECIPROCAL, -1, 1, "speed needs a divisor that is not zero"),
        (table.TAN, 0, 1e12, "tan of speed"),
        (table.ASIN, 0, 1 + 1e-15, "asin of speed"),
        (table.EXP, 0, 1000, "exp of speed overflows"),
    ],
)
def test_a_function_that_may_have_no_value_is_named(function, lower, upper, message):
    with pytest.raises(DomainError, match=message):
        enclose_function(function, "speed", lower, upper, 2)
