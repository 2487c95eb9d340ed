import pickle
import sys

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, reject, settings
from hypothesis import strategies as st

from overtpoly import BoundingSet, Grid, OvertPolyError
from overtpoly._enclosures import formula
from overtpoly._enclosures.bound import compile_bound
from overtpoly._errors import DomainError
from tests.enclosures.invariant import assert_encloses, gap, x, y, z

FORMULAS = [
    (x * sp.sin(x), -7, 7),
    (x**4 - x**2, -1, 1.5),
    (sp.expand((x - 1) ** 4), 0, 3),  # a double zero of f''
    (sp.sin(x) ** 2 + sp.cos(x) ** 2, 0, 3),  # f'' is zero throughout, but not symbolically
    (sp.log(sp.exp(x) + sp.exp(x + 1)), -1, 2),
    (abs(x**2 - 1), -2, 2.5),
    (x * abs(x), -1, 2),
    (sp.Max(sp.sin(x), sp.cos(x)), 0, 6),
    (sp.sqrt(sp.Max(x, 0)), -1, 1),  # no bound on f' over a whole interval
    (sp.exp(-(x**2)) / (2 + x), -1, 4),
    (1 / (x**2 - 2 * x + sp.Rational(101, 100)), 0, 3),
    (x**x, 0.1, 2),
    (sp.sqrt(1 - x**2), -1, 1),
    (sp.asin(x / 3), -3, 3),
    (sp.sqrt(3 - 3 * x), -2, 1),
    (sp.cos(sp.pi * x + 0.1), -1, 1),
]
SEVERAL = [
    x * y,
    y * sp.cos(x),
    sp.sin(x - y),
    x * y * sp.sin(x),
    (x + 2) ** y,
    sp.exp(sp.sin(x * y) - y) / (2 + sp.cos(x + y)),
    1 / (x**2 - x * y + y**2 + sp.Rational(1, 2)),
    sp.atan2(y, x + 2),
]
CREASED = [sp.sqrt(x**2 + y**2), sp.Max(x, y), sp.Min(x * y, x, 0.25), abs(x - y**2)]


def square(points):
    return Grid({"x": np.linspace(-1, 1, points), "y": np.linspace(-1, 1, points)})


@pytest.mark.parametrize(("expression", "lower", "upper"), FORMULAS, ids=str)
def test_formulas_in_one_variable_are_enclosed_ever_more_tightly(expression, lower, upper):
    plan, grid = compile_bound(expression, [x]), Grid({"x": [lower, upper]})
    coarse, fine = plan.enclose(grid, 2), plan.enclose(grid, 32)
    assert_encloses(coarse, expression)
    assert_encloses(fine, expression)
    assert gap(fine) < gap(coarse) / 3 + 1e-8
    for points in ([upper - 1e-12, upper], [lower]):
        assert_encloses(plan.enclose(Grid({"x": points})), expression, samples=20)


@pytest.mark.parametrize(("expression", "lower", "upper"), FORMULAS[:9], ids=str)
@pytest.mark.parametrize("parts", [1, 3])
def test_bounds_hold_across_brackets_that_were_never_narrowed(expression, lower, upper, parts, monkeypatch):
    monkeypatch.setattr(formula, "_PARTS", parts)
    monkeypatch.setattr(formula, "_ROUNDS", 0)
    assert_encloses(BoundingSet.enclose(expression, Grid({"x": [lower, upper]})), expression)


@pytest.mark.parametrize("start", [0.3, 1.7, 1e6])
@pytest.mark.parametrize("expression", [x * sp.sin(x), x**3 - x**2, x * (x + 1), sp.sin(x / 3 + 1)], ids=str)
def test_bounds_hold_where_only_rounding_separates_them(expression, start):
    for width in (1e-12, 1e-9, 1e-7):
        grid = Grid({"x": np.unique([start, start + width])})
        assert_encloses(BoundingSet.enclose(expression, grid), expression, samples=20)


@pytest.mark.parametrize(
    ("expression", "splits"),
    [(x**4 - x**2, [-(6**-0.5), 6**-0.5]), (abs(x**2 - 1), [-1, 1]), (sp.expand((x - 1) ** 4), [])],
    ids=str,
)
def test_a_formula_is_split_at_its_inflections_and_kinks_only(expression, splits):
    points = BoundingSet.enclose(expression, Grid({"x": [-2, 3]}), 1).grid.axes["x"]
    assert points == pytest.approx([-2, *splits, 3], abs=1e-5)


def test_a_formula_is_bounded_as_tightly_as_the_table_entry_that_it_equals():
    grid = Grid({"x": [-1, 3]})
    direct, spelled = (BoundingSet.enclose(f, grid, 3) for f in (sp.sin(2 * x) / 2, sp.sin(x) * sp.cos(x)))
    assert gap(spelled) == pytest.approx(gap(direct), rel=1e-2)


@pytest.mark.parametrize("expression", SEVERAL + CREASED, ids=str)
@pytest.mark.parametrize("products", ["mccormick", "interval"])
def test_functions_of_several_variables_are_enclosed_and_converge(expression, products):
    plan = compile_bound(expression, [x, y])
    coarse, medium, fine = (plan.enclose(square(points), 2, products) for points in (2, 17, 65))
    for bounds in (coarse, medium, fine):
        assert_encloses(bounds, expression, samples=80)
    second_order = products == "mccormick" and expression in SEVERAL
    assert gap(fine) < gap(medium) / (12 if second_order else 3)


def test_a_maximum_is_exact_from_above_at_the_vertices():
    bounds = BoundingSet.enclose(sp.Max(x, y), square(3))
    assert bounds.upper.ravel() == pytest.approx(bounds.grid.vertices.max(axis=1))


def test_segments_refine_a_function_of_several_variables():
    coarse, fine = (gap(BoundingSet.enclose(sp.sin(x - y), square(2), segments)) for segments in (4, 16))
    assert fine < coarse / 12


def test_affine_terms_are_exact_and_add_no_points():
    bounds = BoundingSet.enclose(2 * x - y / 2 + 3, square(2), 8)
    assert bounds.grid == square(2)
    assert bounds.lower.tolist() == bounds.upper.tolist() == [[1.5, 0.5], [5.5, 4.5]]


@pytest.mark.parametrize("constant", [3, 0.1, sp.Rational(1, 3), sp.pi, np.float32(0.1)])
def test_a_constant_is_enclosed_to_the_last_place(constant):
    bounds = BoundingSet.enclose(constant, square(2))
    assert gap(bounds) <= np.spacing(float(constant))
    assert_encloses(bounds, constant, samples=5)


def test_the_grid_keeps_its_own_axes_and_points():
    grid = Grid({"z": [0, 1], "x": [0, 0.123, 3], "y": [2]})
    bounds = BoundingSet.enclose(y * sp.sin(sp.Symbol("x")), grid)
    assert list(bounds.grid.axes) == ["z", "x", "y"]
    assert 0.123 in bounds.grid.axes["x"]
    assert_encloses(bounds, y * sp.sin(x))


def test_symbols_count_as_real_however_they_were_declared():
    assert_encloses(BoundingSet.enclose(abs(sp.exp(sp.Symbol("x"))), square(2)), sp.exp(x))


def test_a_grid_is_refined_to_show_that_a_divisor_is_not_zero():
    expression = 1 / (x**2 - x * y + y**2 + sp.Rational(1, 20))
    assert_encloses(BoundingSet.enclose(expression, square(2)), expression)


def test_a_plan_survives_pickling_and_never_calls_sympy():
    plan = compile_bound(x * sp.sin(x) * y + sp.sqrt(x**2 + y**2), [x, y, z])
    saved, files = pickle.dumps(plan), set()
    sys.setprofile(lambda frame, event, argument: files.add(frame.f_code.co_filename))
    try:
        bounds = pickle.loads(saved).enclose(square(3))
    finally:
        sys.setprofile(None)
    assert not [name for name in files if "sympy" in name]
    assert (bounds.upper == plan.enclose(square(3)).upper).all()
    with pytest.raises(OvertPolyError, match="no axis 'y'"):
        plan.enclose(Grid({"x": [0, 1]}))


@pytest.mark.parametrize(
    ("expression", "options", "message"),
    [
        (x + z, {}, "unknown symbol 'z'"),
        (sp.gamma(x), {}, "gamma"),
        ("x + 1", {}, "SymPy expression"),
        (y / x, {}, "1/x.*divisor"),
        (1 / (x - y), {}, r"1/\(x - y\).*divisor"),
        (1 / (x**2 - sp.Rational(1, 3)), {}, "divisor.*near -0.577"),
        (sp.log(x * y + 1), {}, "log.*positive"),
        (sp.exp(sp.exp(10 * x)), {}, "overflows"),
        (sp.exp(1000 * x * y), {}, "overflows"),
        (x, {"segments": 0}, "segments"),
        (x, {"segments": 2.5}, "segments"),
        (x, {"segments": 10**9}, "limit"),
        (x, {"products": "best"}, "products must be"),
    ],
    ids=str,
)
def test_errors_name_the_culprit(expression, options, message):
    with pytest.raises(OvertPolyError, match=message):
        BoundingSet.enclose(expression, square(2), **options)


UNARY = [
    *(sp.sin, sp.cos, sp.tan, sp.atan, sp.tanh, sp.sinh, sp.asinh, sp.exp, sp.Abs, sp.cosh),
    *(lambda f: f**2, lambda f: f**3, lambda f: sp.sqrt(abs(f)), lambda f: sp.log(1 + f**2)),
]
BINARY = [sp.Add, sp.Mul, sp.Max, sp.Min, lambda f, g: f - 3 * g / 7, lambda f, g: f / (2 + sp.sin(g))]


def expressions(depth):
    leaves = st.sampled_from([x, y, z, x + sp.Rational(1, 3), 2 - y])
    if not depth:
        return leaves
    inner = expressions(depth - 1)
    return st.one_of(
        st.tuples(st.sampled_from(BINARY), inner, inner), st.tuples(st.sampled_from(UNARY), inner), leaves
    )


def built(tree):
    return tree[0](*map(built, tree[1:])) if isinstance(tree, tuple) else tree


axes = st.builds(
    lambda start, width, count: np.unique(start + width * np.linspace(0, 1, count)),
    st.floats(-2, 2).map(lambda start: round(start, 6)),
    st.sampled_from([3.0, 1.0, 0.1, 1e-6, 1e-12, 0.0]),
    st.integers(2, 4),
)


@settings(max_examples=150)
@given(expressions(3), axes, axes, axes, st.integers(1, 3), st.sampled_from(["mccormick", "interval"]))
def test_random_expressions_are_enclosed(tree, xs, ys, zs, segments, products):
    expression = built(tree)
    try:
        bounds = BoundingSet.enclose(
            expression, Grid({"x": xs, "y": ys, "z": zs}), segments, products=products
        )
    except DomainError:
        reject()
    assert_encloses(bounds, expression, samples=30)
