"""Allowances for rounding that only long sums and far tails need."""

from fractions import Fraction

import mpmath
import numpy as np

from overtpoly._arrays import EPS
from overtpoly._graph import table
from overtpoly._graph.intervals import bound_affine
from overtpoly._graph.nodes import Affine


def test_a_long_sum_of_intervals_keeps_its_small_terms():
    terms = np.full((4096, 1), 0.4 * EPS)  # each is lost from a partial sum that has a large term
    terms[:64] = 1.0
    node = Affine(len(terms), np.arange(len(terms)), np.ones((1, len(terms))), np.zeros(1))
    low, high = bound_affine(node, terms, terms)
    assert low.item() <= 64 + 4032 * Fraction(0.4 * EPS) <= high.item()


def test_a_tangent_allows_for_a_derivative_that_cancels():
    # Far to the left, GELU's derivative is computed to a few ulps of 1, which is much of its size.
    gelu, lower = table.gelu(table.GELU_WIDTH), np.linspace(-8.6, -7.6, 101)
    slope, offset, error = gelu.line(lower, lower + 0.01)
    with mpmath.workdps(40):
        for x, a, b, room in zip(map(mpmath.mpf, lower + 0.005), slope, offset, error, strict=True):
            assert abs(x * mpmath.erfc(-x * table.GELU_WIDTH) / 2 - x * a - b) <= room
