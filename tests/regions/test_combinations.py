from functools import reduce
from operator import or_

import numpy as np
import pytest
import shapely
import sympy as sp

import overtpoly as op
from overtpoly._regions.specifications import requirements_of
from tests.small import system

SQUARE, HALF = op.Box([0, 0], [2, 2]), op.Polytope([1, 1], 2)
DISC = op.Inequality(lambda x: x[0] ** 2 + x[1] ** 2 <= 1)
POINTS = np.random.default_rng(0).integers(-4, 12, (200, 2)) / 4


def drifting(specification):
    """Runs go from [0, 0.1] x {0} along the first axis, by 1 at each of 5 steps."""
    return system(
        lambda x, u: [x[0] + 1, x[1]], [0, 0], [0.1, 0], equation="update", specification=specification
    )


def strip(low, high):
    return op.Box([low, -1], [high, 1])


def test_membership_follows_that_of_the_parts_on_boundaries_too():
    a, b, c = (region.contains(POINTS) for region in (SQUARE, HALF, DISC))
    for region, expected in [
        (SQUARE & HALF & DISC, a & b & c),
        (SQUARE | DISC, a | c),
        (~SQUARE, ~a),
        (~(SQUARE & ~HALF) | ~(DISC | SQUARE), ~(a & ~b) | ~(c | a)),
        (~(HALF | DISC), ~(b | c)),
    ]:
        assert isinstance(region, op.Region)
        assert np.array_equal(region.contains(POINTS), expected)


def test_a_point_where_a_formula_is_undefined_is_in_neither_it_nor_its_complement():
    region = op.Inequality(lambda x: sp.log(x[0]) <= 0)
    assert [-1] not in region and [-1] not in ~region and [2] in ~region


@pytest.mark.parametrize(
    ("specification", "verdict"),
    [
        (op.Always(strip(-1, 2.5) | strip(2.9, 6)), "verified"),
        (op.Always(strip(-1, 2.5) | strip(3.05, 6)), "falsified"),
        (op.Never(strip(2.05, 9) & strip(-9, 2.5)), "falsified"),
        (op.Never(strip(2.2, 9) & strip(-9, 2.5)), "verified"),
        (op.Eventually(~strip(-1, 4.5)), "verified"),
        (op.Never(~strip(-1, 5.05)), "falsified"),
        (op.Settles(strip(4.9, 5.2)), "verified"),
        (op.Settles(strip(-1, 5.05)), "falsified"),
    ],
)
def test_verdicts(specification, verdict):
    assert drifting(specification).verify().verdict == verdict


def test_a_union_of_very_many_regions_is_not_nested():
    obstacles = reduce(or_, (strip(k + 0.4, k + 0.6) for k in range(1100)))
    assert [7.5, 0] in obstacles and [7, 0] not in obstacles


def test_combinations_and_settles_are_saved_loaded_and_drawn(tmp_path):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    region = (strip(3, 6) & ~DISC) | op.Polygon(shapely.box(7, 0, 8, 1))
    report = drifting(op.Settles(region)).verify()
    assert report and "settles in ((3 <= x[0] <= 6" in report.specification
    report.save(tmp_path / "report.npz")
    loaded = op.load(tmp_path / "report.npz")
    (part,) = requirements_of(loaded.reach._specification)
    assert isinstance(part, op.Settles)
    assert np.array_equal(part.region.contains(3 * POINTS), region.contains(3 * POINTS))
    assert "goal (step 5)" in loaded.plot().get_legend_handles_labels()[1]
    pyplot.close("all")


def test_what_cannot_be_joined_is_refused():
    with pytest.raises(op.OvertPolyError, match="joins a region with a region"):
        SQUARE & op.Always(HALF)
    with pytest.raises(op.OvertPolyError, match="by index"):
        (SQUARE & op.Polygon(shapely.box(0, 0, 1, 2), states=("b", "a"))).contains([0, 0])


@pytest.mark.parametrize("join", [lambda a, b: a or b, lambda a, b: a and b, lambda a, b: not a])
def test_the_truth_of_a_region_warns_at_the_users_line(join):
    with pytest.warns(UserWarning, match="Join regions with") as said:
        join(DISC, SQUARE)
    assert said[0].filename == __file__
