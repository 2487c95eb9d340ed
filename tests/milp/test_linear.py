import operator
from fractions import Fraction

import numpy as np
import pytest

import overtpoly as op
from overtpoly._milp.linear import stack
from overtpoly._milp.model import SMALLEST, Model

exact = np.vectorize(Fraction, otypes=[object])


def value(vector, point):
    return exact(vector._coefficients) @ point[vector._columns] + exact(vector._constant)


@pytest.mark.parametrize("seed", range(20))
def test_the_error_covers_rounding(seed):
    rng = np.random.default_rng(seed)
    lower = rng.normal(size=5) * 10.0 ** rng.integers(-8, 8, 5)
    x = Model().variables(lower, lower + rng.random(5) * np.abs(lower))
    point = exact(rng.integers(2, size=5).astype(float))
    real, matrix, scale = value(x, point), rng.normal(size=(5, 5)), rng.normal(size=5)
    for vector, expected in [
        (matrix @ x, exact(matrix) @ real),
        (scale * x, exact(scale) * real),
        (x + x[::-1], real + real[::-1]),
        (stack([x.sum(), 3 - x[0]]), [real.sum(), 3 - real[0]]),
        (matrix @ (scale * x - x[1]), exact(matrix) @ (exact(scale) * real - real[1])),
    ]:
        low, high = vector.bounds()
        assert np.all(abs(value(vector, point) - expected) <= exact(vector._error))
        assert np.all((exact(low) <= expected) & (expected <= exact(high)))


def test_a_variable_covers_its_bounds():
    rng = np.random.default_rng(0)
    lower = rng.normal(size=200)
    upper = lower + 10.0 ** rng.uniform(-17, 3, 200)
    x = Model().variables(lower, upper)
    assert np.all(value(x, exact(np.ones(200))) + exact(x._error) >= exact(upper))


def test_rows_are_scaled_and_tiny_terms_become_slack():
    model = Model()
    x = model.variables([1e6, 0, 0], [1e6 + 1e-3, 5e-4, 1e-12])
    model.equal(x[0] - x[1] + x[2], 1e6)
    rows, matrix = model._assemble()
    assert matrix.nnz == 2
    assert np.all((np.abs(matrix.data) >= SMALLEST / 2) & (np.abs(matrix.data) <= 1))
    model.equal(1e-6 * x[0] - x[1] + x[2], 1)
    rows, matrix = model._assemble()
    assert (rows.upper[1] - rows.lower[1]) * 1e-3 >= 1e-12


def test_a_variable_needs_finite_bounds():
    with pytest.raises(op.OvertPolyError, match="finite bounds"):
        Model().variables(0, np.inf)


@pytest.mark.parametrize("tiny", [1e-10, 5e-10, 1e-9])
def test_the_sides_of_a_row_with_slack_are_too_far_apart_to_pass_for_equal(tiny):
    model = Model()
    x = model.variables(0, [1, 1, tiny])
    model.equal(x[0] + x[2], x[1])
    rows, _ = model._assemble()
    assert 2e-9 < rows.upper[0] - rows.lower[0] < 1e-8


def test_a_row_that_defines_a_far_narrower_variable_has_room_for_the_solvers_errors():
    model = Model()
    x = model.variables(0, [1, 1])
    for width in (1e-1, 1e-5):
        model._named(x[0] - x[1], np.zeros(1), np.full(1, width))
    rows, _ = model._assemble()
    mild, steep = rows.upper - rows.lower
    assert mild < 1e-13
    assert 2e-8 < steep < 2e-7


@pytest.mark.parametrize("relation", [operator.le, operator.gt, operator.eq, operator.mul])
def test_the_syntax_of_other_modelling_tools_is_refused(relation):
    x = Model().variables([0, 0], [1, 1])
    with pytest.raises(op.OvertPolyError, match=r"model\.at_most"):
        relation(x, x[::-1])
