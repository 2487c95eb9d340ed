import pickle

import numpy as np
import pytest
import shapely
import sympy as sp

import overtpoly as op
from overtpoly._regions.monitor import compile_monitor

INF = np.inf
NESTED = "GEOMETRYCOLLECTION (POINT EMPTY, GEOMETRYCOLLECTION (POLYGON ((0 0, 1 0, 1 1, 0 1, 0 0))))"
SQUARE = op.Box([0, 0], [1, 1])


def compiled(specification):
    return compile_monitor(specification, ("a", "b"), 5)


def test_a_box_is_an_immutable_value():
    box = op.Box(0, [2, 3])
    assert box == op.Box([0, 0], [2, 3]) != SQUARE
    assert len({box, op.Box([-0.0, 0], [2, 3])}) == 1
    assert repr(box) == "Box([0, 0], [2, 3])"
    for copy in (box, pickle.loads(pickle.dumps(box))):
        with pytest.raises(ValueError, match="read-only"):
            copy.lower[0] = 1
    with pytest.raises(AttributeError):
        box.lower = [1, 1]


def test_volume():
    assert op.Box([0, 0], [2, 3]).volume == 6
    assert op.Box([0, 0], [INF, 3]).volume == op.Box(-1e308, [1e308, 1]).volume == INF
    assert op.Box([0, 0], [INF, 0]).volume == 0


@pytest.mark.parametrize(
    "region",
    [
        SQUARE,
        op.Polytope([[1, 0], [-1, 0], [0, 3], [0, -1], [1, 1]], [1, 0, 3, 0, 2]),
        op.Polygon(shapely.box(0, 0, 1, 1)),
        op.Polygon(shapely.box(0, 0, 1, 1), states=("a", "b")),
        op.Polygon(shapely.GeometryCollection([shapely.box(0, 0, 1, 1)]), states=(-1, 0)),
        op.Polygon(shapely.from_wkt(NESTED)),
        op.Inequality(lambda x: sp.Max(abs(x[0] - 0.5), abs(x[1] - 0.5)) <= 0.5),
        op.Inequality(lambda x: [x[0] >= 0, x[1] >= 0, ~((x[0] > 1) | (x[1] > 1))]),
    ],
)
def test_regions_contain_their_boundary(region):
    points = [[0.5, 0.5], [1, 1], [0, 0.3], [1.001, 0.5], [0.5, -0.001]]
    assert region.contains(points).tolist() == [True, True, True, False, False]
    assert region.contains(points[0]) is True
    assert points[-1] not in region


def test_strict_inequalities_equations_and_undefined_values():
    assert not op.Inequality(lambda x: x[0] < 1).contains([1])
    assert op.Inequality(lambda x: sp.Eq(x[0], 1)).contains([[1], [2]]).tolist() == [True, False]
    assert op.Inequality(lambda x: sp.Ne(x[0], 1)).contains([[1], [2]]).tolist() == [False, True]
    assert not op.Inequality(lambda x: sp.log(x[0]) <= 1).contains([-1])
    assert op.Inequality(lambda x: (x[0] > 0) ^ (x[1] > 0)).contains([[1, 1], [1, -1]]).tolist() == [
        False,
        True,
    ]


def test_clauses_say_what_they_ask():
    specification = (
        op.Always(op.Box([0, -INF], [1, 2]), steps=(1, None))
        & op.Never(op.Polytope([1, -1.4], 10), steps=(2, 2))
        & op.Eventually(op.Inequality(lambda x: x[0] ** 2 < 0.1))
    )
    assert [(c.kind, c.first, c.last, c.text) for c in compiled(specification).clauses] == [
        ("always", 1, 5, "always 0 <= a <= 1 and b <= 2 in steps 1 to 5"),
        ("never", 2, 2, "never a - 1.4*b <= 10 at step 2"),
        ("eventually", 0, 5, "eventually a**2 < 0.1 in steps 0 to 5"),
    ]


def inequality(condition):
    return lambda: compiled(op.Always(op.Inequality(condition)))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: op.Box([0, 2], [1, 1]), r"inverted: lower\[1\]"),
        (lambda: op.Box([INF], [INF]), "empty"),
        (lambda: op.Box([0, np.nan], [1, 1]), r"lower\[1\] is nan"),
        (lambda: op.Box([0], [1, 1]), "1 entries and upper has 2"),
        (lambda: op.Box([], []), "non-empty"),
        (lambda: op.Box([[0]], [[1]]), "flat"),
        (lambda: SQUARE.contains([1, 2, 3]), "2 dimensions, but there are 3"),
        (lambda: op.Polytope([[1, 0]], [1, 2]), "shape"),
        (lambda: op.Polytope([[1, np.nan]], [1]), "nan"),
        (lambda: op.Polygon([(0, 0), (1, 0), (0, 1)]), "Shapely geometry"),
        (lambda: op.Polygon(shapely.Point(0, 0)), "buffer"),
        (lambda: op.Polygon(shapely.Polygon()), "empty"),
        (lambda: op.Polygon(shapely.Polygon([(0, 0), (1, 1), (1, 0), (0, 1)])), "Self-intersection"),
        (lambda: op.Polygon(shapely.box(0, 0, 1e-170, 1e-170)), "edge shorter"),
        (lambda: op.Polygon(shapely.box(0, 0, INF, 1)), "finite"),
        (lambda: op.Polygon(shapely.box(0, 0, 1, 1), states="ab"), "two indices or names"),
        (lambda: compiled(op.Never(op.Polygon(shapely.box(0, 0, 1, 1), states=(0, "a")))), "same state"),
        (lambda: compiled(op.Never(op.Polygon(shapely.box(0, 0, 1, 1), states=(0, "c")))), "no state 'c'"),
        (lambda: compiled(op.Always(op.Box([0], [1]))), "there are 2 states"),
        (lambda: compiled(op.Always(op.Polytope([1, 1, 1], 1))), "there are 2 states"),
        (lambda: compiled(op.Always(SQUARE, steps=(0, 6))), "beyond the horizon of 5"),
        (lambda: compiled(op.Always(SQUARE, steps=(6, None))), "beyond the horizon of 5"),
        (lambda: compiled(SQUARE), r"Always\(region\)"),
        (lambda: op.Always(SQUARE, steps=(3, 2)), "inverted"),
        (lambda: op.Always(SQUARE, steps=(-1, 2)), "at least 0"),
        (lambda: op.Always(SQUARE, steps=(0.5, 2)), "whole number"),
        (lambda: op.Always(SQUARE, steps=3), r"\(first, last\)"),
        (lambda: op.Always(shapely.box(0, 0, 1, 1)), "takes a Box"),
        (lambda: op.Always(SQUARE) and op.Never(SQUARE), "with &"),
        (lambda: op.Always(SQUARE) | op.Never(SQUARE), "& only"),
        (lambda: op.Always(SQUARE) & SQUARE, "wrap"),
        (lambda: op.Inequality(sp.Symbol("a") <= 1), "function of the state"),
        (inequality(lambda x: 0 <= x[0] <= 1), "chained"),
        (inequality(lambda x: x[0] <= 1 and x[1] <= 1), "`and`"),
        (inequality(lambda x: x[0] <= 1 & x[1] <= 1), "[Bb]racket"),
        (inequality(lambda x: x[0] <= 1.5 & x[1] <= 1), "[Bb]racket"),
        (inequality(lambda x: x[0] == 1), "sympy.Eq"),
        (inequality(lambda x: x[0] ** 2 >= 0), "True whatever the state"),
        (inequality(lambda x: x[0] - 1), "must compare"),
        (inequality(lambda x: x[2] <= 1), "indices"),
        (inequality(lambda x: x[0] <= sp.Symbol("k")), "unknown symbol 'k'"),
        (inequality(lambda x: sp.gamma(x[0]) * x[1] <= 1), "gamma"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(op.OvertPolyError, match=message):
        make()
