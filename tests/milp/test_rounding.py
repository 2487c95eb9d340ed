"""Each allowance for rounding in a model, held to its own claim in fractions."""

from fractions import Fraction
from types import SimpleNamespace

import numpy as np

import overtpoly as op
from overtpoly._graph import table
from overtpoly._milp.cuts import separate
from overtpoly._milp.linear import Linear
from overtpoly._milp.model import Model, Rectifiers
from overtpoly._milp.query import Query, solve
from overtpoly._milp.terms import Terms
from tests.exact import exact, within

COUNT = 60


def test_a_cut_keeps_a_unit_whose_terms_nearly_cancel():
    weights = np.random.default_rng(0).random((COUNT, 9))
    bias, zero = 1e-6 - weights.sum(axis=1), np.zeros(COUNT)
    columns, switch = np.arange(10), np.tile(np.eye(10)[-1], (COUNT, 1))
    x, z = Linear(columns, np.c_[weights, zero], bias, zero), Linear(columns, switch, zero, zero)
    y = Linear(columns, 0 * switch, zero + 1e-6, zero + 0.0)
    cut, _ = separate(Rectifiers(x, y, z), np.ones(10))
    # Where every column is 1, the real output is the real input.
    shortfall = exact(weights).sum(axis=1) + exact(bias) - Fraction(1e-6)
    assert within(
        -np.inf, exact(cut._coefficients).sum(axis=1) + exact(cut._constant) + shortfall, cut._error
    )


def test_an_exact_solvers_bound_is_scaled_back_outward():
    for bound, offset in np.random.default_rng(0).random((COUNT, 2)) * [1, 1e-3]:
        encoder = SimpleNamespace(tolerance=0.0, maximize=lambda _, bound=bound: op.Solution(bound))
        problem = SimpleNamespace(objective=np.ones(1), binary=np.zeros(1))
        answer = solve(Query(encoder, problem, None, np.arange(1), 1, 2.0, offset, -np.inf, None))
        assert 2 * Fraction(bound) + Fraction(offset) <= answer.bound < 3


def test_the_bounds_of_a_unit_are_moved_to_its_kink_outward():
    given = []

    class Recording(op.ScipEncoder):
        def encode_relu(self, model, x, lower, upper):
            given.append((lower, upper))
            return super().encode_relu(model, x, lower, upper)

    model, (lower, upper) = Model(), (1 + np.random.default_rng(0).random((2, COUNT))) * [[-1], [1]]
    Terms(model, Recording(), 2).function(
        table.clip(0.1, np.inf), model.variables(lower, upper), lower, upper, 0
    )
    ((low, high),) = given
    assert within(low, exact([lower, upper]) - Fraction(0.1), high)


def test_the_range_of_a_thin_product_holds_its_corner(monkeypatch):
    for lower, upper in np.random.default_rng(0).random((COUNT, 2, 2)) * [[1e-3, 0], [1, 1e-9]] + [
        [0, 1],
        [1, 1],
    ]:
        model, ranges = Model(), []
        factors, variables = model.variables(lower, upper), model.variables
        monkeypatch.setattr(
            model, "variables", lambda *ends, to=ranges, make=variables: to.append(ends) or make(*ends)
        )
        Terms(model, op.ScipEncoder(), 2).product(factors, lower, upper)
        ((low, high),) = ranges
        assert low <= 0 and (exact(upper) - exact(lower)).prod() <= high
