"""The kernel's copy of each entry of the table, and the C library under it, against mpmath."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from overtpoly._arrays import EPS
from overtpoly._graph import table
from overtpoly._graph.intervals import bound_outputs
from overtpoly._kernel.loader import KERNEL
from overtpoly._kernel.programs import program
from overtpoly._sets.linear import Domain
from overtpoly._step.linearization import linearize
from tests.graph.reference import ENTRIES, LOWER, UPPER, attained, intervals, mp, true
from tests.kernel.examples import alone, in_numpy

NAMES = KERNEL.native.functions.split() if KERNEL.native else ["relu"]
every_entry = pytest.mark.parametrize("function", [f for f in ENTRIES if f.name in NAMES], ids=repr)


@cache
def extremes(function):
    lower, upper = intervals(function)
    return list(attained(function, 0 * lower, lower, upper))


def test_every_function_of_the_kernel_is_in_the_table(native):
    assert set(NAMES) <= {function.name for function in ENTRIES}
    assert all(program(alone(f), 8) for f in ENTRIES if f.name in NAMES)


@every_entry
def test_values_are_within_half_of_the_allowance(build, rng, function):
    own = function.name in ("tanh", "sigmoid")
    x = np.concatenate([LOWER, rng.normal(0, 3, 1000 if own else 30), 10 ** rng.uniform(-30, 3, 40)])
    x = np.unique([x, -x])
    x = x[function.defined(x, x)]
    for point, value in zip(x.tolist(), alone(function).evaluate(x[None])[0].tolist(), strict=True):
        expected = true(function, point)
        if np.isinf(value):
            assert expected * np.sign(value) > 1.7e308
        else:
            assert abs(value - expected) <= function.ulps / 2 * EPS * abs(expected) + 1e-300, point
    assert np.isnan(alone(function).evaluate(np.array([[np.nan]]))).all()


@every_entry
@pytest.mark.parametrize("sharp", [False, True])
def test_ranges_are_sound_and_as_tight_as_numpys(build, function, sharp):
    graph, (lower, upper) = alone(function, sharp=sharp), intervals(function)
    (low,), (high,) = bound_outputs(graph, lower[None], upper[None])
    for i, (least, most) in enumerate(extremes(function)):
        assert not low[i] > least and not high[i] < most, (lower[i], upper[i])
    boxes = np.append(LOWER, [np.nan, 0.5])[None], np.append(UPPER, [0.5, np.nan])[None]
    ours, theirs = np.array(bound_outputs(graph, *boxes)), np.array(in_numpy(bound_outputs, graph, *boxes))
    far = function.name in ("sin", "cos")  # where a peak is located less finely
    np.testing.assert_allclose(ours, theirs, rtol=4 * function.ulps * EPS, atol=1e-14 if far else 1e-149)
    if sharp:
        assert np.array_equal(ours[0] == ours[1], theirs[0] == theirs[1])


@every_entry
def test_lines_are_sound_and_about_as_tight_as_numpys(native, function):
    lower, upper = (ends[None] for ends in intervals(function))
    centre, reach = 0.5 * lower + 0.5 * upper, np.nextafter((0.5 + EPS) * (upper - lower), np.inf)
    domain = Domain(centre, (reach + EPS * np.abs(centre))[None], 0 * centre, lower, upper, 1)
    graph, checked = alone(function), np.full(lower.shape[1], np.nan)
    theirs = in_numpy(linearize, graph, domain, intervals=True)
    ordinary = np.abs([lower, upper, function.value(lower), function.value(upper)]).max(axis=(0, 1)) < 1e50
    for name in KERNEL.available[:-1]:
        with KERNEL.using(name):
            line = linearize(graph, domain, intervals=True)
        (value,), (error,), slope = line.centre, line.error, line.jacobian[:, 0, 0]
        assert np.all((error <= 1.6 * theirs.error[0] + 1e-12 * (1 + np.abs(value)))[ordinary])
        new = np.flatnonzero(np.isfinite(error) & (slope != checked))
        for i, (least, most) in zip(
            new, attained(function, slope[new], lower[0, new], upper[0, new]), strict=True
        ):
            offset = mp.fsub(value[i], mp.fmul(slope[i], centre[0, i], exact=True), exact=True)
            assert offset - error[i] <= least and most <= offset + error[i], (name, lower[0, i], upper[0, i])
        checked = slope


@every_entry
def test_a_point_gets_the_derivative(build, function):
    x = np.array([-7.3, -1.2, -0.6, -0.05, 0.04, 0.45, 0.9, 2.7, 11.0])
    x = x[function.defined(x, x) & (np.abs(function.value(x)) < 1e100)][None]
    line = linearize(alone(function), Domain(x, np.full((1, *x.shape), 1e-12), 0 * x, x - 1, x + 1, 1))
    sloped = line.lower[0] < line.upper[0]
    np.testing.assert_allclose(line.jacobian[sloped, 0, 0], function.derivative(x[0])[sloped], 1e-5, 1e-12)


def test_what_the_kernel_lacks_goes_through_numpy(native):
    graph, box = alone(table.ATANH), (np.array([[0.1]]), np.array([[0.5]]))
    assert program(graph, 8) is None
    np.testing.assert_allclose(np.ravel(bound_outputs(graph, *box)), np.arctanh([0.1, 0.5]))


@pytest.mark.parametrize("function", [table.SIN, table.COS, table.TANH, table.EXP], ids=repr)
def test_a_line_allows_for_the_stated_error_of_the_values(build, function):
    x, crude = np.array([[-0.7, 0.3, 1.1]]), alone(replace(function, ulps=4096))
    line = linearize(crude, Domain(x, np.full((1, *x.shape), 1e-9), 0 * x, x - 1, x + 1, 1))
    assert program(crude, 8) is not None
    assert np.all(line.error >= 4096 * EPS * np.abs(function.value(x)))
