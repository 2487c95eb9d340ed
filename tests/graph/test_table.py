"""Every entry of the table, against mpmath."""

import dataclasses
import itertools
import math
import pickle
from fractions import Fraction
from functools import partial

import numpy as np
import pytest

from overtpoly._arrays import EPS
from overtpoly._errors import InputError
from overtpoly._graph import table
from overtpoly._graph.function import Smooth
from tests.graph.reference import ENTRIES, LOWER, UPPER, attained, intervals, mp, really_defined, true

every_entry = pytest.mark.parametrize("function", ENTRIES, ids=repr)
every_smooth = pytest.mark.parametrize("function", [f for f in ENTRIES if isinstance(f, Smooth)], ids=repr)


@pytest.fixture(autouse=True)
def _quiet():
    with np.errstate(all="ignore"):
        yield


def check(function, slope, lower, upper, low, high, *, share=1e-3):
    """The bounds hold. On ordinary intervals they are loose by at most ``share`` of the width."""
    ends = np.maximum(np.abs(function.value(lower)), np.abs(function.value(upper)))
    sizes = ends + np.abs(slope) * np.maximum(upper, -lower)
    ordinary = (np.maximum(upper, -lower) < 2e6) & (sizes < 1e100) & (np.abs(slope) < 1e100)
    for i, (least, most) in enumerate(attained(function, slope, lower, upper)):
        case = (slope[i], lower[i], upper[i])
        assert not low[i] > least and not high[i] < most, case
        if ordinary[i]:
            slack = share * (most - least) + 4 * (function.ulps + 64) * EPS * sizes[i] + 1e-13
            assert least - low[i] <= slack and high[i] - most <= slack, case


def check_line(function, lower, upper, *, share):
    slope, offset, error = function.line(lower, upper)
    finite = np.isfinite(slope) & np.isfinite(offset) & np.isfinite(error)
    assert finite[
        np.abs([lower, upper, function.value(lower), function.value(upper)]).max(axis=0) < 1e50
    ].all()
    underflow = 1e-322 * (function is table.RELU)
    pairs = [(mp.mpf(o), mp.mpf(e) + underflow) for o, e in zip(offset[finite], error[finite], strict=True)]
    low, high = [o - e for o, e in pairs], [o + e for o, e in pairs]
    check(function, slope[finite], lower[finite], upper[finite], low, high, share=share)


@every_entry
def test_values_are_accurate_and_exact_where_they_claim(function):
    rng = np.random.default_rng(1)
    x = np.concatenate(
        [LOWER, rng.uniform(-1, 1, 20), 10 ** rng.uniform(-30, 30, 20), np.arange(-16, 17) / 4]
    )
    x = np.unique(x[function.defined(x, x)])
    y = function.value(x)
    for point, value, exact in zip(x, y, function.exact(x, y), strict=True):
        expected = true(function, point)
        if np.isinf(value):
            assert expected * np.sign(value) > 1.7e308
        else:
            allowed = 0 if exact else function.ulps / 2 * EPS * abs(expected) + 1e-307
            assert abs(value - expected) <= allowed, point
        assert function.image[0] <= expected <= function.image[1]


@every_entry
def test_rate_is_the_derivative(function):
    x = np.array([-7.3, -1.2, -0.6, -0.05, 0.04, 0.45, 0.99999, 1.00001, 2.7, 11.0])
    x = x[function.defined(x, x) & np.isfinite(function.value(x))]
    h = mp.mpf(10) ** -25
    expected = [float((true(function, p + h) - true(function, p - h)) / (2 * h)) for p in x]
    assert function.derivative(x) == pytest.approx(expected, rel=1e-9, abs=1e-15)
    for kind in (float, np.float64, np.array):
        assert function.derivative(kind(x[-1])) == pytest.approx(expected[-1], rel=1e-9, abs=1e-15)
        assert function(kind(x[-1])) == pytest.approx(float(true(function, x[-1])))


@every_entry
def test_defined_is_the_domain(function):
    for lower, upper, claimed in zip(LOWER, UPPER, function.defined(LOWER, UPPER), strict=True):
        doubtful = function is table.TAN and (
            abs(lower) > 1e7 or np.abs(np.cos([lower, upper])).min() < 1e-15
        )
        assert claimed == (really_defined(function, lower, upper) and not doubtful), (lower, upper)
    outside = ~function.defined(LOWER, UPPER)
    assert outside.any() == bool(function.requirement)
    ends = LOWER[outside], UPPER[outside]
    assert np.isnan(
        [*function.range(*ends), *function.deviation(ends[0], *ends), function.line(*ends)[2]]
    ).all()


@every_entry
def test_closed_says_whether_an_edge_belongs_to_the_domain(function):
    edges = np.array([-1.0, 0.0, 1.0])
    inside = function.defined(edges, edges) & ~function.defined(edges - 1e-9, edges + 1e-9)
    assert function.closed == inside.any()


@every_entry
def test_range_is_sound_and_tight(function):
    lower, upper = intervals(function)
    plain, sharp = function.range(lower, upper), function.range(lower, upper, sharp=True)
    assert not (plain[0] > sharp[0]).any() and not (plain[1] < sharp[1]).any()
    for bounds in (plain, sharp):
        check(function, np.zeros_like(lower), lower, upper, *bounds, share=1e-6)


@every_entry
def test_deviation_is_sound_and_tight_for_any_slope(function):
    rng = np.random.default_rng(2)
    lower, upper = intervals(function)
    tangent = function.derivative(lower + rng.random(len(lower)) * (upper - lower))
    special = rng.choice([0, 1, -1, 0.25, 1 - EPS, 1 + EPS, 1e-300, 1e-12, 1e10, -1e10, -0.4, 3], len(lower))
    for slope in (np.where(np.isfinite(tangent), tangent, 1.0), special):
        check(function, slope, lower, upper, *function.deviation(slope, lower, upper))


@every_entry
def test_line_is_sound_and_tight(function):
    check_line(function, *intervals(function), share=1.0 if isinstance(function, Smooth) else 1e-3)


@every_smooth
@pytest.mark.parametrize("longs", [0, 20, 100], ids=["quick", "mixed", "exact"])
def test_each_path_of_a_smooth_line(function, longs):
    rng = np.random.default_rng(3)
    radius = (
        function.short * np.r_[rng.choice([0.999, 0.5, 0.01, 1e-5], 100 - longs), rng.uniform(1, 9, longs)]
    )
    centre = np.r_[0.0, math.pi / 2, rng.uniform(-5, 5, 98)]
    check_line(function, centre - radius, centre + radius, share=1e-2 if longs == 100 else 1.0)


@every_smooth
def test_taylor_gives_derivatives_and_a_bound_on_the_fourth(function):
    precise = partial(true.__wrapped__, function)  # uncached, as differences raise the precision
    for x in np.linspace(-9, 9, 19):
        *derivatives, fourth = function.taylor(np.array(x))
        expected = list(mp.diffs(precise, x, 3))
        assert derivatives == pytest.approx([float(value) for value in expected], abs=1e-14)
        for side in (-function.short, function.short):
            assert abs(mp.diff(precise, x + side, 4)) <= fourth


@pytest.mark.parametrize("function", [f for f in ENTRIES if not f.kinks], ids=repr)
def test_a_line_is_second_order(function):
    x = np.array([-0.6, 0.3, 1.4])
    x = x[function.defined(x - 0.01, x + 0.01) & np.isfinite(function.value(x))]
    bend = np.abs(function.derivative(x + 1e-3) - function.derivative(x - 1e-3)) / 2e-3
    assert np.all(function.line(x - 1e-3, x + 1e-3)[2] <= 1.01 * bend * 1e-6 / 4 + 1e-11)


@pytest.mark.parametrize("function", [table.TANH, table.SIGMOID], ids=repr)
def test_saturation_costs_nothing_however_far(function):
    x = np.array([-1e20, 1e6, 1e20])
    assert function.line(x, x)[2].max() < 1e-13


@pytest.mark.parametrize("function", [table.SIN, table.COS], ids=repr)
@pytest.mark.parametrize("width", [5.99, 6.5, 8.9, 14.0])
def test_a_wave_over_about_one_period(function, width):
    lower, slope = np.linspace(0, 6, 40), np.tile([0.1, -0.1], 20)
    check(function, slope, lower, lower + width, *function.deviation(slope, lower, lower + width), share=0.02)


def test_the_line_of_a_square_holds_where_it_is_extreme():
    rng = np.random.default_rng(4)
    upper = rng.uniform(1, 2, 100)
    check_line(table.power(Fraction(2)), -upper * rng.choice([1, 0.999], 100), upper, share=1e-6)


def test_a_gated_bound_holds_however_poor_the_point_that_is_looked_up():
    coarse = dataclasses.replace(table.MISH)
    vars(coarse)["_pieces"] = [(a, b, rates[::999], x[::999]) for a, b, rates, x in table.MISH._pieces]
    slope, lower, upper = np.linspace(-0.1, 1.05, 12), np.full(12, -2.2), np.full(12, 1.4)
    bounds = coarse.deviation(slope, lower, upper)
    check(table.MISH, slope, lower, upper, *bounds, share=0.1)


def test_a_wave_over_many_periods_is_flat():
    line = table.SIN.line(np.array([0.0, -1e18]), np.array([1000.0, 1e18]))
    assert np.array_equal(line, [[0, 0], [0, 0], [1, 1]])


@pytest.mark.parametrize("function", [table.SIN, table.COS], ids=repr)
def test_peaks_between_distant_floats_are_not_missed(function):
    lower = 10 ** np.linspace(6, 18, 200)
    upper = lower + np.maximum(7, 4 * np.spacing(lower))
    for low, high in (function.range(lower, upper), function.deviation(0 * lower, lower, upper)):
        assert np.all(low <= -1) and np.all(high >= 1)


def test_a_tangency_that_underflows_is_allowed_for():
    root, slope, x = table.power(Fraction(1, 100)), 5e307, 1e-313
    high = root.deviation(np.array([slope]), np.zeros(1), np.array([1e-305]))[1]
    assert high[0] >= true(root, x) - mp.mpf(slope) * x > 0


@every_entry
def test_nan_and_infinite_ends_never_give_a_finite_wrong_answer(function):
    samples = [-1e300, -1e6, -3.0, -0.5, 0.0, 0.5, 2.0, 1e6, 1e300]
    for a, b in itertools.product([-np.inf, np.nan, -0.5, 0.5, 2.0], [np.inf, np.nan, -0.5, 0.5, 2.0]):
        if np.isfinite(a + b):
            continue
        lower, upper = np.array([a]), np.array([b])
        slope, offset, error = function.line(lower, upper)
        claims = [(0.0, *function.range(lower, upper)), (slope[0], offset - error, offset + error)]
        claims += [(s, *function.deviation(np.array([s]), lower, upper)) for s in (0.0, 1.0)]
        for s, (low,), (high,) in claims:
            if np.isfinite(low) or np.isfinite(high):
                assert not np.isnan([a, b]).any()
                for x in (x for x in samples if a <= x <= b):
                    value = true(function, x) - mp.mpf(s) * x
                    assert not low > value and not high < value


@every_entry
def test_curvature_keeps_its_sign_between_inflections(function):
    cuts = sorted({-10.0, 10.0, *function.inflections(-10.0, 10.0), *function.kinks})
    for start, end in itertools.pairwise(cuts):
        x = np.linspace(start, end, 400)[1:-1]
        rates = function.derivative(x)
        changes = np.diff(rates)[function.defined(x[:-1], x[1:])]
        changes = changes[np.isfinite(changes)]
        poles = function is table.TAN or end - start < 1e-200
        assert poles or np.all(changes >= -1e-15) or np.all(changes <= 1e-15)


@pytest.mark.parametrize("function", [table.SIN, table.COS, table.TAN], ids=repr)
def test_distant_inflections_are_all_found_to_two_ulps(function):
    points = [x for x in function.inflections(1e6, 1e6 + 100 * math.pi) if 1e6 <= x <= 1e6 + 100 * math.pi]
    assert len(points) == 100
    assert all(abs(true(function, x)) <= 2 * math.ulp(x) for x in points)


@pytest.mark.parametrize("function", [f for f in ENTRIES if f.slopes], ids=repr)
def test_slopes_and_kinks_describe_the_pieces(function):
    pieces = itertools.pairwise([-100.0, *function.kinks, 100.0])
    for slope, (start, end) in zip(function.slopes, pieces, strict=True):
        for x in (start + (end - start) / 3, end):
            assert true(function, x) - true(function, start) == slope * (mp.mpf(x) - start)


@every_entry
def test_an_entry_is_itself_after_pickling(function):
    assert pickle.loads(pickle.dumps(function)) is function


@pytest.mark.parametrize("exponent", [10**6 + 1, -(10**6) - 1, 10**400])
def test_a_huge_exponent_is_refused(exponent):
    with pytest.raises(InputError, match="limit of 1,000,000"):
        table.power(Fraction(exponent))
