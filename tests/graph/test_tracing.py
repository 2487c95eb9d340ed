import collections
import functools
import operator
import threading
import types
from fractions import Fraction

import numpy as np
import pytest
import sympy as sp

import overtpoly as op
from overtpoly._graph.expressions import real_symbols
from overtpoly._graph.tracing import call_symbolically, structure

X = real_symbols(["a", "b"])
GEARS = {0: 1.0, 1: 2.0}
CAR = types.SimpleNamespace(gears=GEARS, modes={1, 2}, table=lambda: GEARS)
COUNTS = collections.defaultdict(int, GEARS)
ELSEWHERE = types.ModuleType("helpers")
exec("def friction(v):\n    return 0 if v == 0 else 1", vars(ELSEWHERE))


def traced(function):
    return call_symbolically(function, "Car.update", X)


def swallowed(ask, caught=BaseException):
    def function(x):
        try:
            return ask(x)
        except caught:
            return 0

    return function


def caught_key_error(x):
    try:
        return {1: 5}[x[0]]
    except KeyError:
        return 0


def matched(x):
    match x[0]:
        case 1:
            return 5
    return 0


def on_several_lines(x):
    return (
        GEARS
        .get(x[0], 0)
    )  # fmt: skip


def generated(x):
    yield 1 if x[0] == 0 else 2


def aliased(x, get=GEARS.get):
    return get(x[0], 0)


BRANCHES = [
    lambda x: x[0] == 1,
    lambda x: x[0] != 0.5,
    lambda x: x[0] - 1 == 0,
    lambda x: sp.sin(x[0]) != 0,
    lambda x: operator.eq(1, x[0]),
    lambda x: operator.eq(sp.Integer(1), x[0]),
    lambda x: operator.ne(sp.Float(1.5), x[0]),
    lambda x: operator.eq(sp.Rational(1, 2), x[0]),
    lambda x: operator.eq(sp.pi, x[0]),
    lambda x: operator.ne(sp.Integer(1), x[0]),
    lambda x: operator.ne(sp.pi, x[0]),
    lambda x: np.array(x) != 0,
    lambda x: operator.eq(np.float64(1), x[0]),
    lambda x: operator.eq(Fraction(1, 2), x[0]),
    lambda x: operator.eq(x[0] > 1, True),
    lambda x: operator.eq(sp.true, x[0] > 1),
    lambda x: x[0] == sp.pi / 2,
    lambda x: x[0] == x[1],
    lambda x: x[0] != -x[1],
    lambda x: x == [0, 0],
    lambda x: np.array(x) == 0,
    lambda x: sp.Matrix(x) == sp.zeros(2, 1),
    lambda x: sp.ImmutableMatrix(x) != sp.zeros(2, 1),
    lambda x: x[0].equals(0),
    lambda x: sp.Piecewise((1, x[0] == 1), (2, True)),
    lambda x: x[0] in (1, 2),
    lambda x: x[0] in (x[1], 2 * x[1]),
    lambda x: x[0] in range(3),
    lambda x: x[0] in np.arange(3),
    lambda x: 0 in x,
    lambda x: x.count(0),
    lambda x: x[0] in {1, 2},
    lambda x: x[0] + 1 not in GEARS,
    lambda x: x[0] in CAR.modes,
    lambda x: x[0] in set(range(3)),
    lambda x: (x[0], x[1]) in {(0, 0), (1, 1)},
    lambda x: GEARS[x[0]],
    lambda x: COUNTS[x[0]],
    lambda x: GEARS.get(x[0], 0),
    lambda x: CAR.gears.get(sp.floor(x[0]), 0),
    lambda x: CAR.table().get(x[0], 0),
    lambda x: {1: 5}.get(x[0], 0),
    lambda x: [GEARS.get(v, 0) for v in x],
    lambda x: {True: 1, False: 2}.get(x[0] > 0, 0),
    lambda x: collections.ChainMap(GEARS).get(x[0], 0),
    lambda x: [5, 6][x[0]],
    lambda x: np.arange(3)[x[0]],
    lambda x: 1 if x[0] else 2,
    lambda x: not x[0] - 1,
    lambda x: sp.sin(x[0]) or 1,
    lambda x: bool((x[0] > 0) & (x[1] > 0)),
    lambda x: ((x[0] > 0) | (x[1] > 0)) and x[0] < 5,
    lambda x: bool(sp.Xor(x[0] > 0, x[1] > 0)),
    lambda x: bool(sp.Eq(x[0], 1)),
    lambda x: any(x),
    lambda x: all(v * 2 for v in x),
    lambda x: list(filter(None, x)),
    lambda x: max(x),
    lambda x: np.where(x[0], 1, 2),
    lambda x: np.where((x[0] > 0) & (x[1] > 0), 1, 2),
    lambda x: np.sign(x[0]),
    lambda x: np.clip(x, 0, 1),
    lambda x: np.any(x),
    lambda x: np.count_nonzero(x),
    lambda x: np.array_equal(x, [0, 0]),
    lambda x: np.isin(x[0], [1, 2]),
    lambda x: x[0].is_positive,
    lambda x: (x[0] - 1).is_zero,
    lambda x: (x[0] * x[1]).is_nonnegative,
    lambda x: sp.sin(x[0]).is_negative,
    lambda x: sp.Abs(x[0]).is_positive,
    lambda x: x[0].is_integer,
    lambda x: sp.Matrix(x).applyfunc(lambda v: 0 if v == 0 else 1),
    lambda x: ELSEWHERE.friction(x[1]),
    swallowed(lambda x: 1 if x[0] > 0 else -1),
    swallowed(lambda x: x[0] == 0),
    caught_key_error,
    matched,
    on_several_lines,
    generated,
    aliased,
    np.any,
]


@pytest.mark.parametrize("function", BRANCHES, ids=lambda f: str(getattr(f, "__code__", "any"))[-9:-1])
def test_a_branch_on_a_symbol_is_refused_with_what_to_write(function):
    with pytest.raises(op.OvertPolyError, match=r"Car\.update .*sympy\.Piecewise"):
        traced(function)


def test_the_refusal_gives_the_users_line():
    with pytest.raises(op.OvertPolyError, match=r"compares b with 0 .*<string>, line 2"):
        traced(lambda x: ELSEWHERE.friction(x[1]))


def test_a_cache_does_not_keep_the_branch_that_an_except_took():
    helper = functools.cache(swallowed(lambda v: 1 if v > 0 else -1, Exception))
    for _ in range(2):
        with pytest.raises(op.OvertPolyError, match="asks whether a > 0"):
            traced(lambda x: helper(x[0]))


@functools.cache
def drag(speed, gain=1):
    return gain * speed * sp.Abs(speed)


MEMO = {}


def memoized(value):
    if value not in MEMO:
        MEMO[value] = value**2
    return MEMO[value]


def keyed_by_states(x):
    gains = dict(zip(x, [2, 3], strict=True))
    return [gains[x[0]], gains.get(x[1]), gains.get(x[0] + 1, 0), x[0] in gains]


CORRECT = [
    lambda x: sp.diff(sp.cos(x[0]) * x[1] ** 2, x[0]),
    lambda x: (x[0] * x[1]).subs({x[0]: 1, x[1]: x[0]}, simultaneous=True),
    lambda x: (x[0] * x[1]).xreplace(dict(zip(x, [1, 2], strict=True))),
    lambda x: sp.Matrix([[2, sp.cos(x[0])], [sp.cos(x[0]), 1]]).inv(),
    lambda x: sp.Matrix([[2, x[0]], [x[0], 1]]).LUsolve(sp.Matrix(x)),
    lambda x: sp.Matrix([x[0] * x[1], sp.sin(x[0])]).jacobian(x),
    lambda x: sp.simplify(sp.sin(x[0]) ** 2 + sp.cos(x[0]) ** 2 + x[1]),
    lambda x: sp.solve([sp.Symbol("q") * x[0] - x[1]], [sp.Symbol("q")])[sp.Symbol("q")],
    lambda x: sp.lambdify(x, x[0] * sp.sin(x[1]), "sympy")(*x),
    lambda x: sp.Piecewise((1, sp.Eq(x[0], 1) | (x[1] > 0)), (sp.Max(x[0], 0), True)),
    lambda x: [drag(x[0] - 1), drag(x[0] - 2), drag(x[0] - 1), drag(x[1], GEARS.get(1))],
    lambda x: [memoized(x[0]), memoized(2.0), memoized(x[1])],
    lambda x: [x.index(x[1]), x[1] in x, x[0] == x[0], x[0] is None, x[0] == "a", len({*x})],
    lambda x: [x[0] in (2 * x[1]).free_symbols, [s for s in (x[0] + x[1]).free_symbols if s != x[0]]],
    lambda x: [bool(sp.Symbol("k")), sp.Symbol("k") == 0, sp.Integer(2) == 2, bool(sp.pi), bool(sp.S.Zero)],
    lambda x: [sp.exp(x[0]).is_positive, x[0].is_real, bool(x[0] ** 2 >= 0), bool(sp.ImmutableMatrix(x))],
    lambda x: [bool(sp.ImmutableMatrix([])), bool(sp.Tuple()), bool(x)],
    lambda x: [
        *(np.eye(2) @ x),
        np.sum(np.abs(x)),
        np.polyval([1, 0, 2], x[0]),
        *np.cross([*x, 1], [1, 2, 3]),
    ],
    keyed_by_states,
]


@pytest.mark.parametrize("function", CORRECT, ids=lambda f: f"line {f.__code__.co_firstlineno}")
def test_a_correct_program_gives_what_it_gives_outside_a_trace(function):
    assert sp.srepr(traced(function)) == sp.srepr(function(X))


def test_sympy_is_as_usual_in_another_thread_and_afterwards():
    before, answers = [dict(vars(cls)) for cls in (sp.Basic, sp.Expr, sp.Integer)], []

    def ask():
        answers.append((X[0] == 1, bool(X[0]), X[0] in {1}, X[0].is_positive))
        traced(lambda x: x)

    def function(x):
        thread = threading.Thread(target=ask)
        thread.start(), thread.join()
        traced(lambda x: x)
        return x[0] == 1  # the traces that ended meanwhile have not ended this one

    with pytest.raises(op.OvertPolyError):
        traced(function)
    ask()
    assert answers == [(False, True, False, None)] * 2
    assert before == [dict(vars(cls)) for cls in (sp.Basic, sp.Expr, sp.Integer)]


def test_the_structure_of_a_much_shared_expression_is_compared_quickly_and_exactly():
    def nested(constant):
        sp.core.cache.clear_cache()
        value = X[0] + constant
        for _ in range(60):
            value = sp.Tuple(value, value)
        return structure([value])

    assert nested(0.1) == nested(0.1) != nested(np.nextafter(0.1, 1))
    assert nested(-1) != nested(-2)  # these two have one hash
    assert structure(X) != structure(X[::-1])
