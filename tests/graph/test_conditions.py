"""Formulas that jump mean what they mean to SymPy, on the jumps too."""

import itertools
import pickle
import sys

import numpy as np
import pytest
import sympy as sp

import overtpoly as op
from overtpoly._errors import DomainError, InputError, InputTypeError, UnsupportedError
from overtpoly._graph.expressions import compile_expressions, real_symbols
from overtpoly._graph.hoisting import hoisted
from overtpoly._graph.intervals import bound_outputs, domain_fault
from overtpoly._graph.sharpness import sharpened
from overtpoly._graph.specialization import next_jump
from overtpoly._graph.tracing import call_symbolically
from tests.graph.test_jumps import follow

x, y = SYMBOLS = real_symbols("xy")
HALF, THIRD = sp.Rational(1, 2), sp.Rational(1, 3)
GRID = list(itertools.product([-3, -1, -HALF, 0, HALF, 1, 2], [-2, -1, 0, 1, 3 * HALF]))
POINTS = np.array(GRID, dtype=float).T


def indicator(condition):
    return sp.Piecewise((x + 5, condition), (y - 5, True))


def conditions(x, y):
    a, b, c = x > 0, y <= 1, x + y >= 1
    return [
        *(
            a,
            b,
            c,
            x < y,
            3 * x > 1,
            2 * x - 2 * y >= -1,
            x * y < 0,
            x <= sp.pi / 4,
            sp.Eq(x, y),
            sp.Ne(2 * x, 1),
        ),
        *(a & b, a | c, ~(a & c), a ^ b ^ c, sp.ITE(a, b, c), sp.Implies(a, c), sp.Equivalent(a, b, c)),
        *(sp.Max(-1, x + y) <= -1, sp.Max(-1, sp.Min(1, x)) >= 1, sp.Min(1, y) < 1, sp.Max(THIRD, x) > THIRD),
        *(
            sp.Abs(x) <= 1,
            sp.Abs(x - y) > HALF,
            sp.Eq(sp.Abs(y), 0),
            sp.Max(x, y) < 1,
            sp.Eq(sp.Max(0, x), 0),
        ),
        sp.Piecewise((x, y > 0), (-x, True)) >= HALF,
    ]


def formulas(x, y):
    return [
        *(sp.Piecewise((x + 5, condition), (y - 5, True)) for condition in conditions(x, y)),
        *(sp.sign(x), sp.sign(x - y) * y, sp.Heaviside(-x), sp.Heaviside(x, 0), sp.Heaviside(x + y, 1)),
        *(sp.Heaviside(x, y), sp.floor(x), sp.ceiling(x / 2 + y), sp.frac(x), sp.floor(x / 3)),
        *(x % 2, sp.Mod(x + y, -3), (2 * (x % 3)) % 5, sp.Mod(x, y), sp.floor(x) % 2),
        sp.Piecewise((sp.sqrt(x), x >= 0), (sp.log(-x), x < -1), (1 / x, True)),
        sp.Piecewise((1, (x > 0) & (sp.log(sp.Abs(x)) < 0)), (0, True)),
        sp.Piecewise((x, x > 0), (y, y > 0)),
        sp.Piecewise((x, x > 0), (sp.nan, y > 0), (y, True)),
        *(op.argmax([x, y, 1]), op.argmin([y, x, 0]), op.argmax([2 * x + y, 2 * y + y])),
        op.select(op.argmax([x, y]), [y * y, sp.sin(x)]),
        op.select(x > y, [x, y]),
        op.select(x, [y, 7, 8]),
        op.argmin(op.select(y, [[x, 0], [1, x]])),
        sp.atan2(y, x),
    ]


TRACED = call_symbolically(lambda v: formulas(*v), "f", SYMBOLS)


def sympys_value(formula, point):
    try:
        value = formula.subs(dict(zip(SYMBOLS, point, strict=True)))
        return float(value)
    except (TypeError, ZeroDivisionError):
        return np.nan


@pytest.mark.parametrize(("plain", "traced"), list(zip(formulas(x, y), TRACED, strict=True)), ids=str)
def test_values_bounds_and_branches_agree_with_sympy(plain, traced):
    expected = np.array([sympys_value(plain, point) for point in GRID])
    if "log(Abs" in str(plain):  # SymPy compares the logarithm at 0 though the other condition fails
        expected[POINTS[0] == 0] = 0
    if plain == sp.Mod(x, y):  # SymPy puts 0 for x before it sees that y is 0
        expected[POINTS[1] == 0] = np.nan
    for formula in (plain, pickle.loads(pickle.dumps(traced))):
        graph = compile_expressions([formula], SYMBOLS, "f", branch_cut=True)
        np.testing.assert_allclose(graph.evaluate(POINTS)[0], expected, atol=1e-14)
    for radius in (0, 0.3):
        (low,), (high,) = bound_outputs(graph, POINTS - radius, POINTS + radius)
        assert not ((low > expected) | (high < expected) | (np.isnan(expected) & ~np.isnan(low))).any()
        assert radius or plain == sp.Mod(x, y) or np.array_equal(high - low < 1e-12, ~np.isnan(expected))
    for k in np.flatnonzero(~np.isnan(expected))[::6]:
        assert follow(graph, POINTS[:, [k]]).evaluate(POINTS[:, [k]])[0, 0] == pytest.approx(expected[k])


def first_jump(formula):
    return next_jump(compile_expressions([formula], SYMBOLS, "f"))


@pytest.mark.parametrize(
    "condition",
    [
        sp.Max(-1.2, x + y) <= -1.2,
        sp.Max(-1.2, sp.Min(0.6, x + y)) <= -1.2,
        sp.Abs(x + y) > 2,
        sp.Max(THIRD, x) > 1,
    ],
    ids=str,
)
def test_a_clipped_value_is_compared_by_its_argument(condition):
    assert not first_jump(indicator(condition)).guard.kinked


def test_a_limit_is_looked_at_before_a_sign_and_the_sign_only_past_it():
    jump = first_jump(indicator((x < 0) & (y <= -1.5)))
    assert jump.guard.outputs.tolist() == [1]
    assert not jump.branch(1).jumps and jump.branch(0).jumps


def test_one_branch_decides_every_comparison_of_its_quantity():
    total = indicator(x + 3 * y > 1) + indicator(-2 * x - 6 * y < 5) + sp.sign(x / 3 + y)
    jump = first_jump(total)
    while jump.function.parameters != (1, True) and jump.function.parameters[0] <= 0:
        jump = next_jump(jump.branch(1))
    assert not jump.branch(1).jumps


@pytest.mark.parametrize("level", [0, 1.5, THIRD])
def test_each_side_of_a_guard_has_the_root_that_it_protects_defined(level):
    gap = x - y - level
    jump = first_jump(sp.Piecewise((sp.sqrt(4 * gap), x >= y + level), (-sp.sqrt(-2 * gap), True)))
    for side, expected in enumerate([-((2 * (2 + level)) ** 0.5), (4 * (2 - level)) ** 0.5]):
        bounds = bound_outputs(jump.branch(side), -np.ones((2, 1)), np.ones((2, 1)))
        assert sorted(np.ravel(bounds)) == pytest.approx(sorted([0, float(expected)]))


def test_a_whole_number_divides_exactly():
    graph = sharpened(compile_expressions([x % 49], SYMBOLS, "f"))
    counts = np.array([np.arange(200.0), np.zeros(200)])
    assert np.array_equal(graph.evaluate(counts)[0], counts[0] % 49)
    assert np.array_equal(bound_outputs(graph, counts, counts), [[counts[0] % 49]] * 2)


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        (sp.Piecewise((x, x > 0)), "one of its conditions to hold"),
        (op.select(x, [y, 1]), "from 0 to 1, but it is -1"),
    ],
)
def test_an_undefined_choice_is_named(formula, words):
    graph = compile_expressions([formula], SYMBOLS, "f")
    tape = graph.trace(np.array([[-1.0], [0.0]]))[:, 0]
    assert words in domain_fault(graph, tape, tape)


def test_nested_conditions_take_no_exponential_work():
    def bounces(state, count):
        height, speed = state
        for _ in range(count):
            hit = (height + speed <= 0) & (speed < 0)
            height, speed = (height + speed) % 8, sp.Piecewise((-speed / 2, hit), (speed - 1, True))
        return [height]

    def calls(count):
        earlier = call_symbolically(lambda state: bounces(state, count), "f", real_symbols(["x[0]", "x[1]"]))
        sp.core.cache.clear_cache()  # so that equal expressions are built anew beside the earlier ones
        events = itertools.count()
        sys.setprofile(lambda *_: next(events))
        try:
            controller = op.Controller.from_function(lambda state: bounces(state, count), 2)
        finally:
            sys.setprofile(None)
        assert controller([0.5, 0.5])[0] == float(bounces([HALF, HALF], count)[0])
        del earlier
        return next(events)

    assert calls(12) < 8 * calls(6)


def test_choices_on_numbers():
    assert (op.argmax(np.array([1.0, 3, 3])), op.argmin((2, 1, 1)), op.argmax([3, sp.pi])) == (1, 1, 1)
    assert type(op.argmax([1, 2])) is int
    assert op.select(np.float64(1), np.array([[1, 2], [3, 4]])) == [3, 4]
    assert op.select(True, [1, x]) == x


@pytest.mark.parametrize(
    ("call", "kind", "words"),
    [
        (lambda: op.select(0.5, [1, 2]), DomainError, "whole number from 0 to 1"),
        (lambda: op.select(-1, [1, 2]), DomainError, "not -1"),
        (lambda: op.select(x, [[1, 2], [3]]), InputError, "one length"),
        (lambda: op.select(x, [[1], 3]), InputError, "one length"),
        (lambda: op.select(x, {0: 1}), InputTypeError, "must be a list"),
        (lambda: op.argmax([]), InputError, "empty"),
        (lambda: op.argmax([1, np.nan]), DomainError, "Value 1"),
        (lambda: op.argmin(x), InputTypeError, "must be a list"),
        (lambda: first_jump(indicator(sp.Symbol("x"))), InputError, "used as a condition"),
        (lambda: hoisted([sp.sign(x) * y], [x], "f"), UnsupportedError, r"sign\(x\), which jumps.*euler"),
        (lambda: hoisted([indicator(x > y)], [x], "f"), UnsupportedError, "Piecewise"),
    ],
)
def test_bad_choices_are_refused(call, kind, words):
    with pytest.raises(kind, match=words):
        call()


@pytest.mark.parametrize(
    "formula",
    [
        x * sp.sign(y) + sp.floor(y) ** 2,
        sp.Piecewise((x / y, y > 0), (sp.sin(x), y < -1), (sp.Heaviside(y + 1) * x, True)),
        op.select(
            sp.floor(y) + 2, [x, sp.log(x + 4), -x, sp.Piecewise((x * sp.floor(1 / y), y > 1), (0, True))]
        ),
        sp.Piecewise((sp.sqrt(x - 5), y > 9), (x, True)),
    ],
    ids=str,
)
def test_hoisting_keeps_the_value_and_leaves_no_jump(formula):
    smooth, held = hoisted([formula], [x], "f")
    graph = compile_expressions(smooth, [x, y, *held], "f")
    inputs = np.concatenate([POINTS, compile_expressions(list(held.values()), [y], "f").evaluate(POINTS[1:])])
    assert not graph.jumps
    assert graph.evaluate(inputs)[0] == pytest.approx([sympys_value(formula, point) for point in GRID])
