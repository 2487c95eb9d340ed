"""From SymPy to graphs: the grammar, the edges of domains, exact algebra, and the messages."""

import itertools
import math
import pickle
from fractions import Fraction

import mpmath
import numpy as np
import pytest
import sympy as sp

from overtpoly._errors import InputError, InputTypeError, UnsupportedError
from overtpoly._graph import expressions, table
from overtpoly._graph.expressions import compile_expressions, real_symbols, translate
from overtpoly._graph.intervals import bound_outputs, bound_tape, domain_fault
from overtpoly._graph.scalars import Pool
from overtpoly._graph.series import Series
from overtpoly._graph.tracing import call_symbolically

x, y = real_symbols(["x", "y"])
plain = sp.Symbol("x")
THIRD = sp.Rational(1, 3)
UNARY = sorted((kind for kind in expressions._KNOWN if getattr(kind, "nargs", ()) in ({1}, {1, 2})), key=str)
GRAMMAR = [
    *(kind(x / 3 + y) for kind in UNARY),
    *(x**p for p in (2, 3, -1, -2, 2.0, 0.5, THIRD, -1.5, sp.pi)),
    *(sp.Max(x, c) - sp.Min(y, c) for c in (0, 0.1, THIRD, sp.pi / 4)),
    *(x**y, 2**x, 0.3**x, sp.pi**y, x * y, x / y, (x + y) * (2 * x - y) * x, sp.atan2(y, x), sp.log(x, 10)),
    *(
        sp.Max(x, y, 1),
        sp.Min(x, 2 * y, x * y),
        sp.sqrt(2) * x + sp.E * sp.sin(1),
        sp.S(7) / 3,
        1e10 * x + 1e-10,
    ),
    *((1 + sp.sqrt(x)) * (2 + 2 * sp.sqrt(x)), (1 - sp.sqrt(x)) * (1 + sp.sqrt(x)), x * sp.acos(sp.tanh(68))),
]


def graph_of(expression):
    return compile_expressions([expression], [x, y], "f")


def bounds(expression, lower, upper):
    low, high = bound_outputs(
        graph_of(expression), np.full((2, 1), lower * 1.0), np.full((2, 1), upper * 1.0)
    )
    return low.item(), high.item()


def test_every_known_function_is_in_the_grammar():
    assert expressions._KNOWN - set(UNARY) == {sp.Add, sp.Mul, sp.Pow, sp.Min, sp.Max, sp.atan2}


@pytest.mark.parametrize("expression", GRAMMAR, ids=str)
def test_the_graph_is_the_expression(expression):
    points = np.array(list(itertools.product([-2.2, -0.4, 0.65, 1.7], [-1.9, -0.3, 0.2, 2.3]))).T
    graph = pickle.loads(pickle.dumps(graph_of(expression)))
    exact = expression.xreplace({number: sp.Rational(number) for number in expression.atoms(sp.Float)})
    function = sp.lambdify([x, y], exact, "mpmath")
    results = np.concatenate([graph.evaluate(points), *bound_outputs(graph, points, points)])
    assert np.isfinite(results[0]).any()
    with mpmath.workdps(150):
        for point, (value, low, high) in zip(points.T, results.T, strict=True):
            expected = mpmath.mpmathify(function(*map(mpmath.mpf, point)))
            if isinstance(expected, mpmath.mpc):
                assert np.isnan([value, low, high]).all()
            else:
                assert low <= expected <= high and low <= value <= high
                assert high - low < 1e-10 * (1 + abs(value))


@pytest.mark.parametrize(
    ("expression", "lower", "upper"),
    [
        (sp.sqrt(1 - x), 0, 1),
        (sp.sqrt(x - 1), 1, 2),
        (sp.sqrt(0.3 - x), 0, 0.3),
        (sp.sqrt(1 - x**2), -1, 1),
        (sp.sqrt(1 - x**2 / 9), -3, 3),
        (sp.sqrt(8 - x**3), 0, 2),
        (sp.sqrt(1 - x**6), -1, 1),
        (sp.sqrt(50 - x**2 - y**2), -5, 5),
        (sp.sqrt(9 - x * y), -3, 3),
        (sp.sqrt(3 - sp.sqrt(x)), 0, 9),
        (sp.sqrt(2 - abs(x)), -2, 2),
        (sp.sqrt(sp.log(x)), 1, 2),
        (sp.sqrt(sp.exp(x) - 1), 0, 1),
        (sp.sqrt(sp.sin(x)), 0, 1),
        (sp.sqrt(x * (1 - x)), 0, 1),
        (sp.asin(x / 2), 0, 2),
        (sp.acos(x / 3), -3, 3),
        (sp.asin(2 / x), 2, 5),
        (sp.acosh(x + 1), 0, 1),
        ((1 - x) ** 1.5, 0, 1),
    ],
    ids=str,
)
def test_a_box_may_touch_the_edge_of_a_domain_but_not_cross_it(expression, lower, upper):
    low, high = bounds(expression, lower, upper)
    for t in np.linspace(lower, upper, 5):
        assert low <= expression.xreplace({x: sp.Rational(t), y: sp.Rational(t)}).evalf(40) <= high
    assert np.isnan(bounds(expression, math.nextafter(lower, -9), math.nextafter(upper, 99))).all()


@pytest.mark.parametrize(
    "expression",
    [
        sp.asin(sp.Min(sp.Max(x, -1), 1)),
        sp.acos(sp.Max(sp.Min(x * y, 1), -1)),
        sp.acos(sp.cos(x) * sp.cos(y)),
        sp.sqrt(sp.Max(x - y, 0)),
        sp.sqrt(sp.Max(x, THIRD) - THIRD),
        sp.sqrt(x**2 + y**2),
        sp.sqrt(1 - sp.cos(x)),
        sp.acosh(1 + x**2),
    ],
    ids=str,
)
def test_a_guarded_argument_is_known_to_be_in_its_domain(expression):
    assert np.isfinite(bounds(expression, -7.3, 9.1)).all()


@pytest.mark.parametrize("edge", [1 - sp.Rational(1, 10**30), sp.tanh(100), sp.cos(sp.Rational(1, 10**40))])
def test_a_constant_that_rounds_to_the_edge_is_not_taken_for_it(edge):
    assert np.isnan(bounds(sp.sqrt(edge - x), 0, 1)).all()


def test_a_limit_that_is_not_a_float_is_not_rounded():
    low, high = bounds(sp.Max(x, THIRD), 0, 0)
    assert Fraction(low) <= Fraction(1, 3) <= Fraction(high)
    assert bounds(sp.Max(x, sp.Rational(1, 10)), 0, 0)[0] <= Fraction(1, 10)


def test_a_domain_fault_names_the_function_and_the_range():
    graph = graph_of(y + sp.log(x - 1))
    low, high = bound_tape(graph, np.array([[0.5, 2], [0, 0]]), np.full((2, 2), 3.0))
    message = "log(x - 1) in f needs a positive argument, but it may be anywhere in [-0.5, 2]"
    assert domain_fault(graph, low[:, 0], high[:, 0]) == message
    assert domain_fault(graph, low[:, 1], high[:, 1]) is None


@pytest.mark.parametrize(("base", "expected"), [(2, 3), (0.125, -1), (sp.E, math.log(8)), (y, 1)], ids=str)
def test_an_unevaluated_logarithm_keeps_its_base(base, expected):
    assert bounds(sp.log(x, base, evaluate=False), 8, 8) == pytest.approx((expected, expected))


def test_the_angle_of_a_point_on_the_axis_is_zero_only_on_its_positive_half():
    assert bounds(sp.atan2(0, x), 1, 2) == pytest.approx((0, 0))
    assert np.isnan([bounds(sp.atan2(0, x), -2, -1), bounds(sp.atan2(0, x), 0, 1)]).all()
    assert np.isnan(graph_of(sp.atan2(0, x)).evaluate(-np.ones((2, 1)))).all()


def test_a_limit_of_constants_is_exact():
    assert bounds(sp.Min(x, sp.Max(-1.0, 0, evaluate=False), evaluate=False), -1, 2) == pytest.approx((-1, 0))


def test_a_lambda_is_not_an_expression():
    with pytest.raises(InputTypeError, match="scalar SymPy expression"):
        graph_of(sp.Lambda(x, x))


def test_what_sympy_simplifies_is_analysed_in_its_simple_form():
    assert bounds(x / x, -1, 1) == pytest.approx((1, 1))
    assert bounds(sp.sqrt(x) ** 2, -1, 1) == bounds(sp.exp(sp.log(x)), -1, 1) == (-1, 1)
    assert bounds(sp.sqrt(x**2), -2, 1) == pytest.approx((0, 2))
    assert np.isnan(bounds(sp.Mul(x, 1 / x, evaluate=False), -1, 1)).all()


@pytest.mark.parametrize("inner", [plain, plain**2, plain * sp.Symbol("y"), sp.sin(plain)], ids=str)
def test_a_symbol_need_not_be_declared_real(inner):
    expected = math.exp(inner.subs({plain: 0.7, sp.Symbol("y"): 0.7}))
    assert bounds(abs(sp.exp(inner)), 0.7, 0.7) == pytest.approx((expected, expected))


def test_an_argument_that_cancels_to_a_constant_is_one():
    zero = (2 * x + 2) * y - 2 * y * (x + 1)
    assert bounds(sp.cos(zero + 1), -5, 5) == pytest.approx((math.cos(1), math.cos(1)))
    assert bounds((zero + 2) ** x, 1, 3) == pytest.approx((2, 8))
    assert bounds(sp.pi * (x + y) - sp.pi * (y - 1), 0, 0) == pytest.approx((math.pi, math.pi))
    with pytest.raises(InputError, match="not a finite real number"):
        graph_of(1 / zero)


def test_equal_products_are_one_atom_and_cancel_exactly():
    pool = Pool(2)
    a, b = pool.inputs
    assert ((a + 1) * b * 6 - (3 * b) * (2 * a + 2)).form == ((), 0)
    assert ((a - b) * (2 * b - 2 * a)).form == (-2 * (a - b) ** 2).form
    assert (a * 1e20 + a - a * 1e20).form == (a**1).form == a.form
    assert (1 - a**0).form == (a * pool.number(0)).form == ((), 0)


@pytest.mark.parametrize("kind", [*UNARY, sp.sqrt, lambda t: t**-3, lambda t: t**y], ids=lambda k: str(k(x)))
def test_series_are_the_time_derivatives(kind):
    rates, pool = [x * y + 1, x], Pool(2)
    expression = kind(x)
    scalar, *flow = translate(pool, [expression, *rates], [x, y], "f")
    series = Series(pool, flow)
    graph = pool.compile([series.coefficient(scalar, k) for k in range(4)])
    point = next(p for p in (0.6, 1.6) if expression.subs({x: p, y: 0.3}).is_real)
    # The path's own polynomial, from SymPy's derivatives along the flow.
    derivatives = [sp.Matrix([x, y])]
    for _ in range(3):
        derivatives.append(derivatives[-1].jacobian([x, y]) * sp.Matrix(rates))
    path = [
        [float(d[i].xreplace({x: point, y: 0.3})) / math.factorial(k) for k, d in enumerate(derivatives)]
        for i in (0, 1)
    ]
    function = sp.lambdify([x, y], expression, "mpmath")
    expected = mpmath.taylor(lambda t: function(*(mpmath.polyval(p[::-1], t) for p in path)), 0, 3)
    assert graph.evaluate(np.array([[point], [0.3]])).ravel() == pytest.approx([float(c) for c in expected])


@pytest.mark.parametrize(
    "function", [table.RELU, table.ABS, table.clip(0.0, 5.0), table.leaky_relu(0.1)], ids=repr
)
def test_a_second_derivative_is_undefined_just_across_a_kink(function):
    pool = Pool(2)  # the second input has no rate, so it is held
    series, scalar = Series(pool, [pool.inputs[1]]), function(pool.inputs[0])
    graph = pool.compile([series.coefficient(scalar, k) for k in (1, 2)])
    low, high = bound_outputs(graph, np.array([[-1.0, 1], [3, 3]]), np.array([[1.0, 2], [3, 3]]))
    assert np.isnan(low[:, 0]).all()
    assert np.allclose([low[:, 1], high[:, 1]], [3, 0])


def nested(depth):
    expression = x
    for _ in range(depth):
        expression = sp.sin(expression, evaluate=False)
    return expression


def test_the_deepest_expression_compiles():
    assert len(graph_of(nested(expressions.MAX_DEPTH)).nodes) == expressions.MAX_DEPTH


REFUSED = {
    "impulse": (sp.DiracDelta(x), UnsupportedError, r"f uses DiracDelta, in DiracDelta\(x\).*Min, Max"),
    "undefined": (sp.Function("g")(x), UnsupportedError, "uses g"),
    "imaginary part": (sp.im(sp.asin(plain)), UnsupportedError, "uses im"),
    "symbol": (sp.Symbol("mass") * x, InputError, "unknown symbol 'mass'.*x, y"),
    "zoo": (x / 0, InputError, "contains zoo"),
    "nan": (math.nan, InputError, "contains nan"),
    "infinity": (x + sp.oo, InputError, "contains oo"),
    "complex": (1j * x, InputError, "contains I"),
    "complex root": (x * (-8) ** THIRD, InputError, "not a finite real number"),
    "negative base": ((-2) ** x, InputError, "positive base"),
    "overflow": (x * sp.exp(1000), InputError, "not a finite real number"),
    "underflow": (x * sp.exp(-(10**9)), InputError, "too near zero"),
    "coefficient": (1e-200 * x, InputError, "about 1e-200.*rescale"),
    "cancellation": (sp.exp(200) * (x * sp.tanh(100) - x), InputError, "cancel"),
    "constants": (x * (sp.tanh(100) - sp.tanh(101)), InputError, "cancel"),
    "conditioning": (x * sp.acos(sp.tanh(130)), InputError, "accurately"),
    "exponent": (x ** (10**6 + 1), InputError, r"x\*\*1000001 in f .* limit of 1,000,000"),
    "tiny exponent": (x ** sp.Rational(1, 10**200), InputError, "within 1e-100"),
    "depth": (nested(101), InputError, "more than 100 deep"),
    "text": ("x + 1", InputTypeError, "must be a number or a scalar SymPy"),
    "relation": (x > 0, InputTypeError, "must be a number"),
    "matrix": (sp.ImmutableMatrix([x]), InputTypeError, "scalar"),
    "nothing": (None, InputTypeError, "is None"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_cannot_be_analysed_is_refused_with_the_reason(name):
    expression, kind, words = REFUSED[name]
    with pytest.raises(kind, match=words):
        graph_of(expression)


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        (lambda s: math.sin(s[0]), "write sympy.sin"),
        (lambda s: np.sin(s[0]), "write sympy.sin"),
        (lambda s: np.tanh(s), "write sympy.sin"),
        (lambda s: 1 if s[0] > 0 else 0, "sympy.Min, Max"),
        (lambda s: max(s[0], 0), "sympy.Min, Max"),
        (lambda s: np.clip(s[0], -1, 1), "sympy.Min, Max"),
        (lambda s: s[2], "given 2 values"),
        (lambda s: {}["gain"], "KeyError.*SymPy symbols"),
    ],
)
def test_a_formula_that_wants_numbers_is_told_what_to_write(formula, advice):
    with pytest.raises((InputError, InputTypeError), match=f"Cart.derivative .*{advice}"):
        call_symbolically(formula, "Cart.derivative", [x, y])
