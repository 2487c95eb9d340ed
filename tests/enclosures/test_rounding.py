"""Each primitive against exact rational arithmetic, where no other step's slack can hide a missing pad."""

from fractions import Fraction

import numpy as np
import pytest

from overtpoly._enclosures import formula, products
from overtpoly._enclosures.band import Band
from overtpoly._enclosures.composition import apply, from_lines
from overtpoly._enclosures.curves import Entry, TableCurve
from overtpoly._errors import DomainError
from overtpoly._graph import table

exact = np.vectorize(Fraction, otypes=[object])


def numbers(rows, columns=300):
    rng = np.random.default_rng(rows)
    return rng.normal(size=(rows, columns)) * 10.0 ** rng.integers(-2, 3, (rows, columns))


def thin(values):
    return Band.between(values, values)


def assert_tightly_around(band, values):
    assert (exact(band.lower) <= values).all() and (values <= exact(band.upper)).all()
    assert (band.upper - band.lower).max() <= 1e-14 * float(np.abs(values).max()) + 1e-149


def test_sums():
    a, b = numbers(2)
    assert_tightly_around(thin(a) + thin(b), exact(a) + exact(b))


@pytest.mark.parametrize("factor", [Fraction(1, 3), Fraction(-7), Fraction(0.1), Fraction(1, 4), Fraction(0)])
@pytest.mark.parametrize("size", [1, 1e-310])
def test_multiples(factor, size):
    (a,) = numbers(1) * size
    assert_tightly_around(thin(a).scaled(factor), exact(a) * factor)


@pytest.mark.parametrize(
    "value", [Fraction(1, 3), Fraction(1, 10), Fraction(2**53 + 1), Fraction(1, 10**400)]
)
def test_constants(value):
    assert_tightly_around(Band.constant(value).along(0, 1), np.array([value]))


def test_interpolation():
    old, values = np.array([0.1, 0.9]), np.array([-1.1, 2.3])
    new = np.linspace(*old, 300)
    (start, end), (first, last) = exact(old), exact(values)
    line = first + (exact(new) - start) / (end - start) * (last - first)
    assert_tightly_around(thin(values).resampled(0, old, new), line)


def test_lines():
    for slope, offset, start, end in numbers(4, 100).T:
        points = np.array([start, end])
        lower, upper = from_lines(thin(points), *np.reshape([slope, offset, offset], (3, 1, 1)))
        assert_tightly_around(Band.between(lower, upper), Fraction(slope) * exact(points) + Fraction(offset))


def test_mccormick_planes():
    p, q, f, g = numbers(4)
    plane = exact(q) * exact(f) + exact(p) * exact(g) - exact(p) * exact(q)
    assert (exact(products._plane(p, q, f, f, g, g)) <= plane).all()


def test_the_covariance_bound_at_the_middle_of_a_cell_where_it_is_attained():
    for a, b in numbers(2, 100).T:
        f, g = np.array([a, 0, a]), np.array([0, b, 0])
        product = products.multiply(thin(f), thin(g), "mccormick")
        middle = Fraction(a) * Fraction(b) / 4
        assert exact(product.lower[:2]).sum() / 2 <= middle <= exact(product.upper[:2]).sum() / 2


def test_the_range_of_a_square():
    (a,) = numbers(1)
    most = apply(table.power(Fraction(2)), thin(a), "").most
    assert (exact(most) >= np.maximum(exact(a[1:]) ** 2, exact(a[:-1]) ** 2)).all()


@pytest.mark.parametrize("scale", [Fraction(1), Fraction(-1)])
def test_an_argument_that_leaves_the_domain_by_less_than_an_ulp(scale):
    with pytest.raises(DomainError):
        TableCurve(Entry(table.ASIN, "asin", scale, scale / 10**20), 0.0, 1.0)


def test_deviations_of_a_formula():
    (slope,), edges = numbers(1), np.array([0.3, 0.7])
    level = np.array([[0.1], [0.1]])  # f is this constant, so f - slope * x is least at an end
    bounds = np.array([level, 0 * level, 0 * level])
    least = formula._least_deviation(slope[:, None], edges, edges[:1], bounds, level.repeat(3, 1), 0 * level)
    assert (exact(least) <= Fraction(0.1) - exact(slope[:, None]) * exact(edges)).all()


@pytest.mark.parametrize("estimate", ["mean value", "Taylor", "chord"])
def test_each_estimate_of_a_deviation_is_attained_and_not_passed(estimate):
    unknown = [-np.inf, np.inf]
    # On [-1, 1], with NaN for what the other estimates would need. Each function's least value is -1.
    rate, curvature, at_ends, touch, at_touch = {
        "mean value": ([-1, 1], unknown, np.nan, 0.0, 0),  # -|x|
        "Taylor": (unknown, [-0.5, -0.5], np.nan, -1.0, 0),  # -(x + 1)**2 / 4
        "chord": (unknown, [2, 2], 0, 0.0, np.nan),  # x**2 - 1
    }[estimate]
    bounds = np.array([unknown, rate, curvature], dtype=float)[..., None]
    values, zero = np.array([[at_ends, at_ends, at_touch]] * 2), np.zeros((2, 1))
    edges = np.array([-1.0, 1.0])
    with np.errstate(all="ignore"):
        least = formula._least_deviation(zero[:1], edges, np.array([touch]), bounds, values, zero)
    assert -1 - 1e-14 <= least.item() <= -1
