import operator
import pickle
from fractions import Fraction

import mpmath
import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot

from overtpoly import BoundingSet, Grid, OvertPolyError
from overtpoly._errors import DomainError
from tests.enclosures.invariant import assert_encloses, exact, gap, x, y, z

ARITHMETIC = [operator.add, operator.sub, operator.mul, operator.truediv, operator.pow]


def enclosed(expression, segments=2, **axes):
    return BoundingSet.enclose(expression, Grid(axes), segments)


LEAVES = [
    (x, enclosed(x, x=[-1, 0.3, 2])),
    (y, enclosed(y, y=[0.5, 1.5])),
    (z, enclosed(z, z=[0.7, 0.7 + 1e-12])),
    (sp.sin(x), enclosed(sp.sin(x), 3, x=[-1, 2])),
    (sp.exp(y), enclosed(sp.exp(y), y=[0.5, 1.5])),
    (y * sp.cos(x), enclosed(y * sp.cos(x), y=[0.5, 1, 1.5], x=[-1, 2])),
]
LINKS = st.tuples(
    st.sampled_from([*ARITHMETIC, "interval", "interpolate", "negate"]),
    st.one_of(st.sampled_from(LEAVES), st.sampled_from([2, 3, -1, -2, 0.5, 0.1, Fraction(1, 3)])),
    st.booleans(),
)


@settings(max_examples=200)
@given(st.sampled_from(LEAVES), st.lists(LINKS, min_size=1, max_size=5))
def test_chains_of_operators_keep_the_invariant(start, links):
    expression, bounds = start
    for operation, operand, swapped in links:
        formula, other = operand if isinstance(operand, tuple) else (sp.Rational(operand), operand)
        order = -1 if swapped else 1
        if operation == "negate":
            expression, bounds = -expression, -bounds
        elif operation == "interpolate":
            bounds = bounds.interpolate({name: 0.5 * (p[0] + p[1]) for name, p in bounds.grid.axes.items()})
        elif operation == "interval":
            expression, bounds = expression * formula, bounds.multiply(other, rule="interval")
        else:
            try:
                bounds = operation(*(bounds, other)[::order])
            except DomainError:
                continue
            expression = operation(*(expression, formula)[::order])
    assert_encloses(bounds, expression, samples=30)


@pytest.mark.parametrize("rule", ["mccormick", "interval"])
@pytest.mark.parametrize("points", [2, 4])
def test_a_product_holds_for_every_pair_of_functions_in_its_factors(rule, points):
    rng = np.random.default_rng(points)
    grid = Grid({"x": np.arange(points), "y": np.arange(points)})
    for _ in range(20):
        planes = rng.integers(-5, 5, (2, 3))
        functions = [a * x + b * y + c for a, b, c in planes.tolist()]
        factors = []
        for plane in planes:
            values = (grid.vertices @ plane[:2] + plane[2]).reshape(grid.shape)
            below, above = rng.integers(0, 2, (2, 1, 1)) * rng.uniform(0, 2, (2, *grid.shape))
            factors.append(BoundingSet(grid, values - below, values + above))
        assert_encloses(factors[0].multiply(factors[1], rule=rule), functions[0] * functions[1], samples=40)


def test_the_default_product_is_second_order_and_the_interval_rule_first():
    def gaps(points):
        f, g = enclosed(x, x=np.linspace(1, 2, points)), enclosed(y, y=np.linspace(1, 2, points))
        return np.array([gap(f * g), gap(f.multiply(g, rule="interval"))])

    assert gaps(9) / gaps(33) == pytest.approx([16, 4], rel=0.15)
    assert gaps(9)[0] == pytest.approx(2 * (1 / 8) ** 2 / 4)


@pytest.mark.parametrize("operation", ARITHMETIC)
@pytest.mark.parametrize(
    "number", [3, 0.1, np.float64(1.5), np.float32(0.1), np.int64(2), np.array(2.5), Fraction(1, 3), sp.pi]
)
def test_numbers_work_on_either_side(operation, number):
    bounds = enclosed(y, y=[0.3, 1.1, 2.7])
    value = number if number is sp.pi else sp.Rational(np.asarray(number).item())
    assert_encloses(operation(bounds, number), operation(y, value), samples=20)
    assert_encloses(operation(number, bounds), operation(value, y), samples=20)


@pytest.mark.parametrize("exponent", [0, 1, 2, 3, 4.0, -1, -2, -3])
def test_whole_powers_take_a_negative_base(exponent):
    bounds = enclosed(x, x=np.linspace(-2, -1, 33)) ** exponent
    assert_encloses(bounds, x ** int(exponent))
    assert gap(bounds) < 0.02


def test_a_root_is_defined_where_the_function_is_though_its_tangents_go_negative():
    squares = enclosed(x**2, x=[-1, 1]) + enclosed(y, y=[-1, 1]) ** 2
    assert squares.lower.min() < 0
    assert_encloses(squares**0.5, sp.sqrt(x**2 + y**2))


def test_a_divisor_must_keep_its_sign_between_the_vertices():
    crossing = BoundingSet(Grid({"x": [0, 1]}), [-2, 1], [-1, 2])
    for divide in (lambda: 1 / crossing, lambda: crossing / crossing, lambda: crossing**-2):
        with pytest.raises(DomainError, match="divisor"):
            divide()


def test_operands_align_by_name_not_by_position():
    f, g = enclosed(x - 2 * y, x=[0, 1], y=[0, 1, 3]), enclosed(y * x, y=[0, 2, 3], x=[0, 0.5, 1])
    assert (f + g).grid == Grid({"x": [0, 0.5, 1], "y": [0, 1, 2, 3]})
    assert_encloses(f + g, x - 2 * y + x * y)


def test_lifting_can_reorder_refine_restrict_and_add_axes():
    expression, bounds = LEAVES[-1]
    lifted = bounds.lift(Grid({"z": [0, 1], "x": [0.25, 1.9], "y": [0.5, 0.6, 1.5]}))
    assert list(lifted.grid.axes) == ["z", "x", "y"]
    assert lifted.grid.axes["y"].tolist() == [0.5, 0.6, 1, 1.5]
    assert lifted.grid.axes["x"][[0, -1]].tolist() == [0.25, 1.9]
    assert_encloses(lifted, expression)
    assert list(bounds.lift(Grid({"z": [0, 1]})).grid.axes) == ["y", "x", "z"]


def test_evaluation_contains_the_function_and_agrees_with_interpolation():
    expression, bounds = LEAVES[-1]
    function = exact(expression, bounds.grid)
    for b, a in np.random.default_rng(0).uniform([0.5, -1], [1.5, 2], (30, 2)):
        low, high = bounds.evaluate({x: a, "y": b, "unused": 0})
        assert low <= function(mpmath.mpf(b), mpmath.mpf(a)) <= high
        assert bounds.interpolate({"x": a, "y": b}).evaluate({"x": a, "y": b}) == (low, high)


def test_a_set_cannot_be_changed_even_after_pickling():
    values = np.array([0.0, 1.0])
    original = BoundingSet(Grid({"x": [0, 1]}), values, 2)
    values[0] = 5
    for bounds in (original, pickle.loads(pickle.dumps(original)), original + 0):
        assert (bounds.lower.tolist(), bounds.upper.tolist()) == ([0, 1], [2, 2])
        with pytest.raises(ValueError, match="read-only"):
            bounds.lower[0] = 1
        with pytest.raises(AttributeError):
            bounds.upper = values
    assert repr(original) == "<BoundingSet: [0, 2] on 2 x in [0, 1]>"


UNIT = Grid({"x": [0, 1]})
LINE = BoundingSet(UNIT, [-1, 1], [-1, 1])


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: BoundingSet({"x": [0, 1]}, 0, 1), "must be a Grid"),
        (lambda: BoundingSet(UNIT, [0, 0, 0], 1), "lower has shape"),
        (lambda: BoundingSet(UNIT, [0, 2], [1, 1]), r"lower\[1\] = 2.0 is above"),
        (lambda: BoundingSet(UNIT, 0, [1, np.nan]), r"upper\[1\] is nan"),
        (lambda: LINE + enclosed(x, x=[0, 2]), "Axis x covers"),
        (lambda: LINE.lift(Grid({"x": [0, 2]})), "hold only on"),
        (lambda: LINE.interpolate({"x": 1.5}), "outside the grid"),
        (lambda: LINE.interpolate({"y": 0.5}), "no axis 'y'"),
        (lambda: LINE.evaluate({"x": -0.1}), "outside the grid"),
        (lambda: LINE.evaluate({"x": np.nan}), "finite"),
        (lambda: LINE.evaluate({"y": 0.5}), "no value for 'x'"),
        (lambda: LINE.evaluate([0.5]), "mapping"),
        (lambda: LINE.multiply(LINE, rule="best"), "rule must be"),
        (lambda: LINE / 0, "divided by zero"),
        (lambda: LINE**0.5, "not negative"),
        (lambda: LINE**10**30, "limit"),
        (lambda: (-2) ** LINE, "positive"),
        (lambda: LINE * np.inf, "finite"),
        (lambda: LINE * 1e300 * 1e300, "overflows"),
        (lambda: LINE + 10**400, "overflows"),
        (lambda: LINE + x, "BoundingSet.enclose"),
        (lambda: np.ones(2) * LINE, "real number"),
        (lambda: enclosed(x, x=[0, 1], y=[0, 1], z=[0, 1]).plot(), "1 or 2 axes"),
        (lambda: LINE.plot(ax="left"), "Matplotlib Axes"),
    ],
)
def test_mistakes_are_explained(mistake, message):
    with pytest.raises(OvertPolyError, match=message):
        mistake()


def test_plots_show_the_bounds_on_the_axes_given():
    figure = pyplot.figure()
    flat, solid = figure.add_subplot(121), figure.add_subplot(122, projection="3d")
    wave, product = LEAVES[3][1], LEAVES[-1][1]
    assert wave.plot(ax=flat) is flat
    assert [line.get_ydata().tolist() for line in flat.lines] == [wave.lower.tolist(), wave.upper.tolist()]
    assert product.plot(ax=solid) is solid
    assert (solid.get_xlabel(), solid.get_ylabel(), len(solid.collections)) == ("y", "x", 2)
    figure.canvas.draw()
    with pytest.raises(OvertPolyError, match="projection='3d'"):
        product.plot(ax=flat)
    assert product.plot().name == "3d"
    assert product.lift(Grid({"y": [1.0]})).plot().get_xlabel() == "x"
    pyplot.close("all")
