import math
import pickle
from decimal import Decimal
from fractions import Fraction

import mpmath
import numpy as np
import pytest
import sympy as sp

import overtpoly as op
from overtpoly._regions.monitor import compile_monitor

PI = Fraction(314159265358979323846264338327950288, 10**35)
LONG = np.longdouble(1) / 3
NUMBERS = [
    (sp.Rational(1, 3), Fraction(1, 3)),
    (Fraction(-1, 10), Fraction(-1, 10)),
    (Decimal("0.1"), Fraction(1, 10)),
    (2**53 + 1, 2**53 + 1),
    (np.int64(2**53 + 3), 2**53 + 3),
    (LONG, Fraction(*LONG.as_integer_ratio())),
    (sp.pi, PI),
    (-0.5 * sp.pi, -PI / 2),
    (sp.Float("0.1", 30), Fraction(1, 10)),
    (mpmath.mpf(2**60 + 1, prec=80), 2**60 + 1),
    (np.float32(0.5), Fraction(1, 2)),
]


def floats_around(number):
    return [math.nextafter(float(number), -math.inf), float(number), math.nextafter(float(number), math.inf)]


def holds(region, point):
    (clause,) = compile_monitor(op.Always(region), ["x"], 1).clauses
    low, high = clause.margin(np.array([[point]]), np.array([[point]]))
    assert (low >= 0) == (high >= 0) == region.contains([point])
    return bool(low[0] >= 0)


@pytest.mark.parametrize(("written", "value"), NUMBERS)
@pytest.mark.parametrize("wrap", [lambda v: v, lambda v: [v, 0.5], lambda v: np.array([v])])
def test_a_box_has_the_nearest_corners_that_hold_its_numbers(written, value, wrap):
    box = pickle.loads(pickle.dumps(op.Box(wrap(written), wrap(written))))
    assert box.lower[0] == max(x for x in floats_around(value) if x <= value)
    assert box.upper[0] == min(x for x in floats_around(value) if x >= value)


@pytest.mark.parametrize(("written", "value"), NUMBERS)
def test_a_region_decides_the_floats_beside_its_limit_exactly(written, value):
    for x in floats_around(value):
        assert (
            holds(op.Box([-sp.oo], [written]), x) == holds(op.Polytope([[1]], [written]), x) == (x <= value)
        )
        assert holds(op.Box([written], [np.inf]), x) == (x >= value)


@pytest.mark.parametrize(
    ("normal", "limit", "value"),
    [(Fraction(1, 10), 1, 10), (sp.sqrt(2), sp.sqrt(8), 2), (sp.pi, 7 * sp.pi, 7)],
)
def test_the_normal_of_a_half_space_is_not_rounded(normal, limit, value):
    (clause,) = compile_monitor(op.Always(op.Polytope([[normal]], [limit])), ["x"], 1).clauses
    points = np.array([floats_around(value)])
    assert (clause.margin(points, points)[0] >= 0).tolist() == [True, True, False]


def test_boxes_that_round_alike_are_told_apart():
    third = Fraction(1, 3)
    assert op.Box(0, third) != op.Box(0, op.Box(0, third).upper)
    with pytest.raises(op.OvertPolyError, match="inverted"):
        op.Box(third + Fraction(1, 10**30), third)


@pytest.mark.parametrize("number", [sp.tanh(100), sp.sin(1) ** 2 + sp.cos(1) ** 2])
def test_a_number_whose_side_of_a_float_is_unknown_is_refused(number):
    with pytest.raises(op.OvertPolyError, match="cannot be told from the float 1"):
        op.Box([0], [number])
