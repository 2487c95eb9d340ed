import math
import pickle
from fractions import Fraction

import numpy as np
import pytest
import shapely
import sympy as sp

import overtpoly as op
from overtpoly._regions.monitor import compile_monitor

INF = np.inf
RING = shapely.Point(0, 0).buffer(1.5, quad_segs=5) - shapely.box(-0.3, -0.2, 0.1, 0.3)
NOTCHED = shapely.Polygon([(-1, -1), (1.5, -0.7), (1, 1.2), (0.1, -0.2), (-0.9, 1.4)])
ISLANDS = shapely.box(-2, -2, -0.5, 0) | shapely.Polygon([(0, 0), (2, 0.6), (0.5, 2)])
# Each region, with a test of membership that shares no code with it.
REGIONS = {
    "box": (op.Box([-1, -INF], [0.5, 1]), lambda a, b: (a >= -1) & (a <= 0.5) & (b <= 1)),
    "polytope": (op.Polytope([[1, 2], [-3, 0]], [1, 2]), lambda a, b: (a + 2 * b <= 1) & (-3 * a <= 2)),
    "inequality": (
        op.Inequality(lambda x: (x[0] ** 2 + x[1] ** 2 < 1) | ((sp.sin(x[0]) >= x[1]) & (x[0] > 0))),
        lambda a, b: (a**2 + b**2 < 1) | ((np.sin(a) >= b) & (a > 0)),
    ),
    "ring": (op.Polygon(RING), lambda a, b: shapely.intersects_xy(RING, a, b)),
    "notched": (op.Polygon(NOTCHED, states=("b", "a")), lambda a, b: shapely.intersects_xy(NOTCHED, b, a)),
    "islands": (op.Polygon(ISLANDS), lambda a, b: shapely.intersects_xy(ISLANDS, a, b)),
    "combined": (
        (op.Box([-1, -1], [1, 1]) & ~op.Polygon(NOTCHED)) | op.Inequality(lambda x: x[0] * x[1] > 1),
        lambda a, b: ((abs(a) <= 1) & (abs(b) <= 1) & ~shapely.intersects_xy(NOTCHED, a, b)) | (a * b > 1),
    ),
}
every_clause = pytest.mark.parametrize(
    ("name", "kind"), [(name, kind) for name in REGIONS for kind in (op.Always, op.Never)]
)


def compiled(specification):
    monitor = pickle.loads(pickle.dumps(compile_monitor(specification, ("a", "b"), 3)))
    return monitor.graph, monitor.clauses[0]


def hull_margin(specification, points):
    """The margin of the bounds that the points ``(2, ..., count)`` span."""
    graph, clause = compiled(specification)
    points = np.array(points, dtype=float)
    values = graph.evaluate(points.reshape(2, -1)).reshape(-1, *points.shape[1:])
    return clause.margin(values.min(axis=-1), values.max(axis=-1))


def clouds(count=600):
    rng = np.random.default_rng(0)
    shapes = rng.normal(size=(count, 2, 2)) * 10 ** rng.uniform(-2, 0, (count, 1, 1))
    return (rng.uniform(-2, 2, (count, 2, 1)) + shapes @ rng.uniform(-1, 1, (count, 2, 60))).swapaxes(0, 1)


@every_clause
def test_a_margin_decides_only_what_holds_for_every_point(name, kind):
    region, inside = REGIONS[name]
    points = clouds()
    holds = inside(*points) == (kind is op.Always)
    low, high = hull_margin(kind(region), points)
    assert holds[low >= 0].all()
    assert not holds[high < 0].any()
    assert (low <= high).all()
    assert np.mean((low >= 0) | (high < 0)) > 0.9 * np.mean(holds.all(axis=1) | ~holds.any(axis=1))


@every_clause
def test_a_margin_decides_a_point(name, kind):
    region, inside = REGIONS[name]
    points = clouds()[:, :, :1]
    low, high = hull_margin(kind(region), points)
    assert np.array_equal(low >= 0, inside(*points[:, :, 0]) == (kind is op.Always))
    np.testing.assert_allclose(low, high, atol=1e-11)


@every_clause
def test_a_margin_is_continuous(name, kind):
    slide = np.linspace(-2.5, 2.5, 1000)[:, None]
    points = [slide + np.array([0, 0.2, 0.1]), 0.4 * slide + np.array([0, 0.05, 0.2])]
    for margin in hull_margin(kind(REGIONS[name][0]), points):
        assert np.abs(np.diff(margin)).max() < 0.05


@every_clause
def test_nan_and_infinite_bounds_decide_nothing(name, kind):
    graph, clause = compiled(kind(REGIONS[name][0]))
    point = graph.evaluate(np.array([[0.3], [0.1]]))[:, 0]
    for row in clause.rows:
        broken = np.where(np.arange(len(point)) == row, np.nan, point)
        assert clause.margin(broken, point) == clause.margin(point, broken) == (-INF, INF)
        assert clause.binding(broken, broken)[0] in clause.rows
    for size in (INF, 1e308, 1e150):
        low, high = clause.margin(point - size, point + size)
        assert low < 0 <= high


@every_clause
def test_tightening_the_binding_bound_helps(name, kind):
    graph, clause = compiled(kind(REGIONS[name][0]))
    values = graph.evaluate(clouds()[:, :, 0])
    lower, upper = values - 0.01, values + 0.01
    before, (rows, signs) = clause.margin(lower, upper)[0], clause.binding(lower, upper)
    upper[rows, np.arange(len(rows))] -= 0.015 * (signs > 0)
    lower[rows, np.arange(len(rows))] += 0.015 * (signs < 0)
    assert np.mean((clause.margin(lower, upper)[0] > before)[before > 0]) > 0.9


def test_touching_keeps_an_always_and_breaks_a_never():
    box, beyond = op.Box([0, -INF], [0.1, INF]), math.nextafter(0.1, 1)
    assert hull_margin(op.Always(box), [[0, 0.1], [0, 0]])[0] >= 0
    assert hull_margin(op.Always(box), [[0, beyond], [0, 0]])[0] < 0
    assert hull_margin(op.Never(box), [[0.1], [0]])[1] < 0
    assert hull_margin(op.Never(box), [[beyond], [0]])[0] >= 0
    assert hull_margin(op.Never(box), [[-5e-324], [0]])[0] >= 0


@pytest.mark.parametrize("divisor", [3, 7, 10, -3, -10])
def test_a_limit_that_is_not_a_float_is_kept_exactly(divisor):
    for value in (math.nextafter(1 / divisor, -1), 1 / divisor, math.nextafter(1 / divisor, 1)):
        low, high = hull_margin(op.Always(op.Polytope([divisor, 0], 1)), [[value], [0]])
        assert (low >= 0) == (high >= 0) == (Fraction(value) * divisor <= 1)


@pytest.mark.parametrize("shift", [0, 1e6])
def test_rounding_never_puts_a_point_on_the_wrong_side_of_a_polygon(shift):
    start, end = np.array([0.1, 0.2]) + shift, np.array([2.3, 1.7]) + shift
    triangle = op.Polygon(shapely.Polygon([start, end, (shift, shift + 5)]))
    points = start + np.linspace(0.1, 0.9, 300)[:, None] * (end - start)
    (ax, ay), (bx, by) = map(Fraction, start), map(Fraction, end)
    side = np.array([(bx - ax) * (Fraction(y) - ay) - (by - ay) * (Fraction(x) - ax) for x, y in points])
    # The segment from each point to one well inside, and to one well outside.
    for other, kind, holds in (((0.5, 2), op.Always, side >= 0), ((2, 0), op.Never, side < 0)):
        ends = np.stack([points.T, np.broadcast_to(np.add(other, shift)[:, None], points.T.shape)], axis=2)
        assert not holds.all()
        for sets in (ends, ends[:, :, :1]):
            assert holds[hull_margin(kind(triangle), sets)[0] >= 0].all()


def test_a_set_around_a_hole_or_an_island_is_undecided():
    corners = [[-0.6, 0.6, 0.6, -0.6], [-0.6, -0.6, 0.6, 0.6]]
    for geometry in (RING, shapely.box(0, 0, 0.01, 0.01)):
        low, high = hull_margin(op.Always(op.Polygon(geometry)), corners)
        assert low < 0 <= high


def test_a_thin_set_beside_a_slanted_wall_is_clear_though_its_box_is_not():
    wall = op.Polygon(shapely.LineString([(0, 0), (10, 3)]).buffer(0.1, cap_style="flat"))
    assert hull_margin(op.Never(wall), [[0, 10], [0.2, 3.2]])[0] > 0.09


def test_a_half_infinite_set_can_be_clear_of_a_polygon():
    graph, clause = compiled(op.Never(op.Polygon(NOTCHED)))
    lower, upper = np.full(graph.noutputs, -INF), np.full(graph.noutputs, INF)
    lower[0] = 2
    assert clause.margin(lower, upper)[0] == pytest.approx(0.5)
    lower[0] = 1.4
    assert clause.margin(lower, upper)[0] < 0


def test_only_distinct_functions_become_quantities():
    assert not compiled(op.Always(op.Box(0, [1, 1])) & op.Never(op.Polytope([0, -3], 1)))[0].nodes
    slab = op.Always(op.Polytope([[1, 2], [-2, -4]], [1, 1])) & op.Never(op.Polytope([1, 2], 0))
    assert compiled(slab)[0].outputs.tolist() == [0, 1, 2]


def test_a_zero_row_holds_or_fails_everywhere():
    assert hull_margin(op.Always(op.Polytope([0, 0], 0)), [[1], [1]])[0] >= 0
    assert hull_margin(op.Always(op.Polytope([0, 0], -1)), [[1], [1]])[1] < 0
