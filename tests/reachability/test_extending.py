"""A user's own enclosures, encoding and strategy, written from the manual."""

from dataclasses import replace

import numpy as np
import pytest
import sympy as sp

import overtpoly as op
from tests.milp.examples import HighsEncoder, assert_contains, network, paper, swing, system

a, push = sp.symbols("a push")


def wavy(enclose):
    def plant(x, u):
        return [sp.sin(3 * x[0]) - 2 * x[0] + u[0], x[0]]

    names = {"states": ("a", "b"), "inputs": ("push",)}
    return system(plant, network(2, 4, 1), [-1, 0], [1, 1], dt=0.5, horizon=2, enclose=enclose, **names)


def rate(grid, segments=8):
    axes = op.Grid({name: grid.axes[name] for name in ("a", "push")})
    return op.BoundingSet.enclose(sp.sin(3 * a) - 2 * a + push, axes, segments)


@pytest.mark.parametrize("enclose", [lambda grid: [rate(grid), None], lambda grid: {"a": rate(grid)}])
def test_a_users_enclosure_replaces_the_default_one(enclose):
    tube = wavy(enclose).reach(paper(segments=1))
    assert_contains(tube, wavy(None))
    assert tube.volume[-1] < wavy(None).reach(paper(segments=1)).volume[-1]


@pytest.mark.parametrize("strategy", [paper(), op.Concrete()], ids=["paper", "relaxed"])
@pytest.mark.parametrize(
    ("enclose", "message"),
    [
        (lambda grid: [rate(grid) + 0.5, None], "for a misses the function"),
        (lambda grid: [op.BoundingSet(op.Grid({"a": [0, 1]}), [-9, -9], [9, 9]), None], "covers a in"),
        (lambda grid: [op.BoundingSet(op.Grid({"c": [0, 1]}), [-9, -9], [9, 9]), None], "axis 'c'"),
        (lambda grid: [None], "each of the 2 states"),
        (lambda grid: [None, 3], "for b is 3"),
        (lambda grid: {"c": None}, "'c'"),
    ],
)
def test_a_wrong_enclosure_is_explained(strategy, enclose, message):
    with pytest.raises(op.OvertPolyError, match=message):
        wavy(enclose).reach(strategy)


class Triangle(op.ScipEncoder):
    def encode_relu(self, model, x, lower, upper):
        y = model.variables(0, upper)
        model.at_most(x, y)
        model.at_most(y, upper / (upper - lower) * (x - lower))
        return y


def test_an_encoding_of_ones_own_is_used():
    loose, exact = (swing().reach(op.Concrete(encoder=e, relaxation=False)) for e in (Triangle(cuts=5), None))
    assert_contains(loose, swing())
    assert loose.statistics.binaries < exact.statistics.binaries
    assert loose.volume[-1] > exact.volume[-1]


def test_a_solver_of_ones_own_verifies():
    example = swing(2, specification=op.Always(op.Box([-3, -3], [3, 3])))
    assert (
        example.verify(op.HybridSymbolic(2, encoder=HighsEncoder(), relaxation=False)).verdict == "verified"
    )


@pytest.mark.parametrize("method", ["maximize", "encode_relu", "encode_enclosure"])
def test_a_method_that_returns_the_wrong_thing_is_named(method):
    encoder = type("Mine", (op.ScipEncoder,), {method: lambda *arguments: 1.0})()
    with pytest.raises(op.OvertPolyError, match=f"Mine.{method} returned 1.0"):
        swing().reach(op.Concrete(encoder=encoder, relaxation=False))


def test_a_strategy_of_ones_own_verifies():
    class Both(op.Reachability):
        def reach(self, loop, job):
            first, second = (
                op.HybridSymbolic(w, relaxation=False).reach(loop, job) for w in ([2, 1], [1, 2])
            )
            return op.Tube(
                loop.time, np.maximum(first.lower, second.lower), np.minimum(first.upper, second.upper)
            )

    example = swing(3, specification=op.Always(op.Box([-3, -3], [3, 3])))
    report = example.verify(Both())
    assert report.verdict == "verified"
    assert_contains(report.reach, example)


def reach_with(function):
    return op.systems.Pendulum(horizon=2, specification=None).reach(
        type("Mine", (op.Reachability,), {"reach": function})()
    )


def wide(time, **attributes):
    return op.Tube(time, np.full((2, 3), -9), np.full((2, 3), 9), **attributes)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda self, loop: wide(loop.time), r"must take \(self, loop, job\)"),
        (lambda self, loop, job: wide(loop.time, statistics={}), "overtpoly.Statistics"),
        (lambda self, loop, job: replace(loop, initial_set=op.Box([0], [1])), "each of angle, rate"),
        (lambda self, loop, job: replace(loop, initial_set=op.Polytope([[1, 1]], [1])), "must be a Box"),
    ],
)
def test_a_slip_in_a_strategy_is_explained(function, message):
    with pytest.raises(op.OvertPolyError, match=message):
        reach_with(function)


def test_a_result_keeps_the_loops_time_and_a_lone_limit_whole():
    tube = reach_with(lambda self, loop, job: wide([0, 1, 2], statistics=op.Statistics(limits="ran out")))
    assert tube.time.tolist() == [0, 0.05, 0.1] and tube.statistics.limits == ("ran out",)
