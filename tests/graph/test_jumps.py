"""Graphs with jumps: numbers, intervals and branches, against each other and against exact arithmetic."""

import itertools
import math
import pickle
from fractions import Fraction

import numpy as np
import pytest

from overtpoly._graph import table
from overtpoly._graph.builder import Builder
from overtpoly._graph.intervals import bound_outputs, bound_tape, contenders, domain_fault
from overtpoly._graph.nodes import Affine
from overtpoly._graph.sharpness import sharpened, whole_entries
from overtpoly._graph.specialization import next_jump
from overtpoly._graph.staircase import FLOOR, above

STAIRCASES = [FLOOR, above(0, True), above(0, False), above(1.5, True), above(-2, False)]
ROOT = table.power(Fraction(1, 2))
POINTS = np.array([-3.25, -2, -1, -1e-300, 0, 1e-300, 0.5, 1, 1.5, 2, 7.75, 2.0**52 - 0.5, 2.0**52, 2.0**53])


def column(*values):
    return np.array(values, dtype=float)[:, None]


def follow(graph, x):
    """The graph without jumps that holds at one point."""
    while jump := next_jump(graph):
        assert not jump.guard.jumps
        guard = np.mean(bound_outputs(jump.guard, x, x), axis=0)[:, 0]  # exact, where a float can be
        if not np.isfinite(guard).all() or (jump.kind == "select" and guard[0] not in range(jump.count)):
            return None
        value = jump.function.value(guard[0]) if jump.function else guard[0]
        graph = jump.branch(guard.argmax() if jump.kind == "argmax" else value)
    assert not graph.jumps
    return graph


def random_graph(rng):
    """Small dyadic numbers, so that floats are exact and ties are common."""
    builder = Builder(3)
    for _ in range(9):
        a, b, c, d = rng.integers(builder.size, size=(4, 2))
        kind = rng.integers(7)
        if kind == 0:
            builder.literal_affine(np.r_[a, b], rng.integers(-1, 2, (2, 4)), rng.integers(-2, 3, 2) / 2)
        elif kind == 1:
            builder.multiply(a, b)
        elif kind == 2:
            builder.apply(STAIRCASES[rng.integers(5)], a)
        elif kind == 3:
            builder.select(builder.argmax(np.r_[a, b[:1]])[0], [b, c, d])
        elif kind == 4:
            builder.select(builder.apply(above(0, False), a[:1])[0], [b, builder.apply(ROOT, a)])
        elif kind == 5:
            builder.select(a[0], [b, c, d][: rng.integers(1, 4)] * 2)
        else:
            builder.apply(table.ABS, a)
    return sharpened(builder.finish(np.arange(builder.size - 4, builder.size)))


@pytest.mark.parametrize("function", STAIRCASES, ids=repr)
def test_a_staircase_lies_within_its_bounds(function):
    assert pickle.loads(pickle.dumps(function)) is function
    lower, upper = np.array(list(itertools.combinations_with_replacement(POINTS, 2))).T
    low, high = function.range(lower, upper)
    slope, offset, error = function.line(lower, upper)
    tilt = np.random.default_rng(0).normal(size=len(lower))
    least, most = function.deviation(tilt, lower, upper)
    near = Fraction(1, 10**400)
    probes = [Fraction(p) + d for p in [*POINTS, -3, 3, 7, 2.0**53 - 1] for d in (-near, 0, near)]
    for i in range(len(lower)):
        inside = [x for x in probes if Fraction(lower[i]) <= x <= Fraction(upper[i])]
        values = [function.at(x) for x in inside]
        assert (low[i], high[i]) == (min(values), max(values))
        rests = [y - Fraction(tilt[i]) * x for x, y in zip(inside, values, strict=True)]
        assert Fraction(least[i]) <= min(rests) and max(rests) <= Fraction(most[i])
        assert upper[i] > 10 or most[i] - least[i] < max(rests) - min(rests) + 1e-9
        for x, y in zip(inside, values, strict=True):
            assert abs(y - Fraction(slope[i]) * x - Fraction(offset[i])) <= Fraction(error[i])
    assert np.isnan(function.range(np.array([np.nan, 0]), np.array([1, np.nan]))).all()


def test_a_cell_decides_another_staircase_exactly_when_all_its_points_agree():
    probes = [Fraction(k, 4) for k in range(-20, 21)]
    for first, second, value in itertools.product(STAIRCASES, STAIRCASES, (0, 1)):
        seen = {second.at(x) for x in probes if first.at(x) == value}
        assert second.on(first.cell(value)) == (seen.pop() if len(seen) == 1 else None)


def test_the_first_greatest_wins_a_tie():
    assert contenders(column(1, 1, 0), column(1, 1, 1))[:, 0].tolist() == [True, False, False]
    assert contenders(column(0, 1, 0), column(1, 1, 1))[:, 0].tolist() == [True, True, False]
    assert contenders(column(0, 1, 0), column(0.5, 1, 2))[:, 0].tolist() == [False, True, True]


@pytest.mark.parametrize("seed", range(40))
def test_intervals_and_branches_agree_with_evaluation(seed):
    rng = np.random.default_rng(seed)
    graph = pickle.loads(pickle.dumps(random_graph(rng)))
    x = rng.choice([-1, 0, 0, 0.25, 1, 1, 4], size=(3, 60))
    y = graph.evaluate(x)
    low, high = bound_outputs(graph, x - rng.choice([0, 0, 0.5], x.shape), x + rng.choice([0, 0, 1], x.shape))
    assert (((low <= y) & (y <= high)) | np.isnan(low)).all()
    for i in range(5):
        leaf = follow(graph, x[:, [i]])
        found = np.nan if leaf is None else leaf.evaluate(x[:, [i]])[:, 0]
        if np.isfinite(y[:, i]).all():
            assert found == pytest.approx(y[:, i])
        else:
            assert np.isnan(found).any()


def guarded_root():
    """``sqrt(x)`` from 0 on and ``-x`` before it, beside ``x + 1``; one matrix reads the root and ``x``."""
    builder = Builder(1)
    x = builder.inputs
    both = np.r_[builder.apply(ROOT, x, ["sqrt(x)"]), x]
    root, negated, shifted = builder.literal_affine(both, [[1, 0], [0, -1], [0, 1]], [0, 0, 1])
    chosen = builder.select(builder.apply(above(0, False), x)[0], [[negated], [root]])
    return builder.finish(np.r_[chosen, shifted])


def test_a_piece_that_is_not_chosen_need_not_be_defined():
    graph = guarded_root()
    assert graph.evaluate(np.array([[-4.0, 4.0]])).tolist() == [[4, 2], [-3, 5]]
    assert np.ravel(bound_outputs(graph, column(-2), column(-1))) == pytest.approx([1, -1, 2, 0], abs=1e-12)
    for upper, fault in ((-1, "None"), (1, "sqrt(x) needs")):
        low, high = bound_tape(graph, column(-2), column(upper))
        assert str(domain_fault(graph, low[:, 0], high[:, 0])).startswith(fault)


def test_a_branch_is_defined_on_a_set_that_overhangs_its_guard():
    jump = next_jump(guarded_root())
    assert not jump.branch(0).restricted
    low, high = bound_outputs(jump.branch(1), column(-0.5), column(4))
    assert np.ravel([low, high]) == pytest.approx([0, 0.5, 2, 5], abs=1e-12)


def test_zero_times_an_undefined_value_stays_undefined():
    builder = Builder(1)
    step, root = builder.apply(above(0, True), builder.inputs), builder.apply(ROOT, builder.inputs)
    graph = builder.finish(builder.multiply(step, root))
    assert np.isnan(next_jump(graph).branch(0).evaluate(column(-1)))


@pytest.mark.parametrize(("lower", "upper"), [(0.5, 0.5), (0, 1), (2, 2), (-1, -1)])
def test_an_index_must_be_whole_and_in_range(lower, upper):
    builder = Builder(1)
    graph = builder.finish(builder.select(0, builder.constant([3, 4])[:, None], "pick"))
    assert np.isnan(bound_outputs(graph, column(lower), column(upper))).all()
    low, high = bound_tape(graph, column(lower), column(upper))
    assert domain_fault(graph, low[:, 0], high[:, 0]).startswith("pick needs an index")
    known = bound_outputs(sharpened(graph, np.array([True])), column(lower), column(upper))
    assert np.ravel(known) == pytest.approx([3, 4] if lower == 0 else [math.nan] * 2, nan_ok=True)


def test_whole_numbers_come_out_exactly():
    builder = Builder(3)
    counted = builder.literal_affine(builder.argmax(builder.inputs), [[3], [0.5]], 1)
    graph = sharpened(builder.finish(counted))
    assert whole_entries(graph)[graph.outputs].tolist() == [True, False]
    assert np.ravel(bound_outputs(graph, column(0, 2, 1), column(1, 3, 2))).tolist() == [4, 1.5] * 2
    leaf = next_jump(graph).branch(2)
    assert all(isinstance(node, Affine) and not len(node.sources) for node in leaf.nodes)
    assert np.ravel(bound_outputs(leaf, column(0, 0, 0), column(1, 1, 1))).tolist() == [7, 2] * 2
