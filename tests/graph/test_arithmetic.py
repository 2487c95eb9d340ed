"""Rounding, against exact fractions."""

import itertools
from fractions import Fraction

import numpy as np
import pytest

from overtpoly._arrays import EPS, middle, outward
from overtpoly._graph import table
from overtpoly._graph.builder import Builder
from overtpoly._graph.exact import exact_product, exact_sum
from overtpoly._graph.intervals import bound_affine, bound_node, bound_outputs, bound_tape, multiply
from overtpoly._graph.nodes import Affine, Product
from overtpoly._graph.scalars import Pool

exactly = np.vectorize(Fraction, otypes=[object])


def numbers(seed, *shape):
    """Ordinary, short, zero, large and underflowing floats."""
    rng = np.random.default_rng(seed)
    values = np.where(rng.random(shape) < 0.5, rng.normal(size=shape), rng.integers(-8, 9, shape) / 4)
    return values * 2.0 ** rng.choice([0, 0, 0, 0, 20, -40, -60, 300, -490, -540, -1020, -1070], shape)


def boxes(seed, *shape):
    lower, upper = np.sort(numbers(seed, 2, *shape), axis=0)
    upper[..., ::3] = lower[..., ::3]
    return lower, upper


def true_bounds(weight, bias, lower, upper):
    terms = weight[:, :, None] * exactly([lower, upper])[:, None]
    return terms.min(axis=0).sum(axis=1) + bias[:, None], terms.max(axis=0).sum(axis=1) + bias[:, None]


def contains(bounds, truth):
    return np.all(exactly(bounds[0]) <= truth[0]) and np.all(exactly(bounds[1]) >= truth[1])


def test_middle_contains_the_interval_and_keeps_points():
    lower, upper = boxes(0, 2000)
    centre, radius = exactly(middle(lower, upper))
    assert contains((lower, upper), (centre, centre))
    assert np.all(centre - radius <= exactly(lower)) and np.all(centre + radius >= exactly(upper))
    assert not radius[lower == upper].any()
    assert np.all(radius <= 0.5001 * (upper - lower) + np.abs(np.spacing(upper)))
    assert np.isfinite(middle(np.array([1e308]), np.array([1.7e308]))).all()


def test_outward_contains_the_sum():
    centre, radius = numbers(1, 2000), np.abs(numbers(2, 2000))
    low, high = outward(centre, radius)
    assert contains((low, high), (exactly(centre) - exactly(radius), exactly(centre) + exactly(radius)))
    assert np.all(high - centre <= radius + 4 * EPS * (np.abs(centre) + radius))


@pytest.mark.parametrize(("rule", "operation"), [(exact_sum, np.add), (exact_product, np.multiply)])
def test_exact_arithmetic_answers_just_when_it_is_exact(rule, operation):
    a, b = numbers(3, 2, 4000)
    with np.errstate(all="ignore"):
        result = rule(a, b)
        assert np.isnan(rule(np.array([1.7e308, np.inf, np.nan]), np.array([1.7e308, 1.0, 0.0]))).all()
    truth, rounded = operation(exactly(a), exactly(b)), operation(a, b)
    known = ~np.isnan(result)
    assert np.all(exactly(result[known]) == truth[known])
    assert known[(exactly(rounded) == truth) & (np.abs(rounded) > 1e-200)].all()


@pytest.mark.parametrize("sharp", [False, True])
def test_products_are_contained_and_keep_their_signs(sharp):
    lower, upper = boxes(4, 2, 1500)
    with np.errstate(all="ignore"):
        (low,), (high,) = bound_node(Product(2, np.arange(2), sharp=sharp), lower, upper)
    corners = np.array([a * b for a, b in itertools.product(*exactly(np.stack([lower, upper], axis=1)))])
    least, most = corners.min(axis=0), corners.max(axis=0)
    assert contains((low, high), (least, most))
    assert np.allclose([low, high], np.array([least, most], dtype=float), rtol=1e-15, atol=2e-150)
    assert np.all(low[(lower >= 0).all(axis=0)] >= 0) and np.all(high[(lower[0] >= 0) & (upper[1] <= 0)] <= 0)


def test_a_product_keeps_nan():
    for ends in np.where(np.eye(4), np.nan, [-2.0, -1.0, 1.0, 2.0]):
        assert np.isnan(multiply(*ends)).all()


@pytest.mark.parametrize("columns", [0, 1, 2, 9])
@pytest.mark.parametrize("doubt", [-4, 4])
def test_affine_bounds_allow_for_weights_that_are_four_ulps_off(columns, doubt):
    weight, bias = numbers(5, 16, columns), numbers(6, 16) * (np.arange(16) % 2)
    lower, upper = boxes(7, columns, 30)
    bounds = bound_affine(Affine(columns, np.arange(columns), weight, bias), lower, upper)
    scale = 1 + doubt * Fraction(EPS)
    real_bias = np.where(np.abs(bias) > 1e-300, exactly(bias) * scale, exactly(bias))
    truth = true_bounds(exactly(weight) * scale, real_bias, lower, upper)
    assert contains(bounds, truth)
    size = np.abs(weight) @ (np.maximum(upper, -lower) + 1e-135) + np.abs(bias)[:, None] + 1e-135
    assert np.all(np.abs(bounds - np.array(truth, dtype=float)) <= 1e-14 * size)


def test_a_long_sum_that_always_rounds_one_way_is_contained():
    x = np.r_[np.ones(32), np.full(8000, 0.99 * EPS / 2)][:, None] * np.ones(2)
    node = Affine(len(x), np.arange(len(x)), np.ones((1, len(x))), np.zeros(1))
    assert contains(bound_affine(node, x, x), true_bounds(exactly(node.weight), exactly(node.bias), x, x))


def test_sharp_affine_bounds_contain_the_real_coefficients():
    rng = np.random.default_rng(8)
    choices = np.array(
        [Fraction(text) for text in ["0", "0", "1", "-1", "1/2", "-3", "1/3", "-1/9", "7/10", "1/1048583"]]
    )
    choices = np.r_[choices, Fraction(0.1), 1 + Fraction(1, 2**60), Fraction(2**53 - 1, 3)]
    for columns in (1, 2, 3, 12):
        weight, bias = rng.choice(choices, (30, columns)), rng.choice(choices, 30)
        weight[0], bias[0] = 1, 0
        pool = Pool(columns)
        rows = [pool.sum(x * w for x, w in zip(pool.inputs, row, strict=True)) for row in weight]
        rows = [row + b for row, b in zip(rows, bias, strict=True)]
        graph = pool.compile([*rows, *(row**0.5 for row in rows)])
        lower, upper = boxes(9, columns, 24)
        lower[:, :8] = upper[:, :8] = rng.integers(-3, 4, (columns, 8)) * 3
        bounds = np.array(bound_tape(graph, lower, upper))[:, graph.outputs[:30]]
        truth = true_bounds(weight, bias, lower, upper)
        assert contains(bounds, truth)
        assert np.any(exactly(bounds[0, 1:]) == truth[0][1:]) or columns == 12


def test_an_overflowing_partial_sum_is_not_taken_for_a_large_value():
    builder = Builder(2)
    difference = builder.affine(builder.inputs, [[1.0, 1.0]], -1.7e308)
    graph = builder.finish(builder.apply(table.power(Fraction(-1)), difference))
    x = np.full((2, 1), 0.9e308)
    assert np.isnan(bound_tape(graph, x, x)[0][2:]).all()


@pytest.mark.parametrize("function", [table.EXP, table.LOG], ids=repr)
def test_no_computed_output_survives_an_undefined_or_infinite_entry(function):
    builder = Builder(2)
    outputs = [builder.apply(function, builder.inputs[:1]), builder.apply(table.SIN, builder.inputs[1:])]
    graph = builder.finish(np.concatenate([builder.inputs[1:], *outputs]))
    low, high = bound_outputs(graph, np.array([[-1.0, 1.0], [0, 0]]), np.array([[1e3, 2.0], [1, 1]]))
    assert np.isnan([low[1:, 0], high[1:, 0]]).all()
    assert np.isfinite([low[:, 1], high[:, 1]]).all() and (low[0, 0], high[0, 0]) == (0, 1)
