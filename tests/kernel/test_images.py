"""Images of zonotopes in the kernel, against NumPy. tests/sets checks both paths against exact fractions."""

import numpy as np
import pytest

from overtpoly._sets.linear import Linearization
from overtpoly._sets.zonotopes import Zonotopes
from overtpoly._step.influence import Influence
from tests.exact import exact
from tests.kernel.examples import in_numpy
from tests.sets.examples import holds


def line_of(rng, outputs, inputs, cells):
    centre, error = rng.normal(size=(outputs, cells)), 0.1 * rng.random((outputs, cells))
    error[0] = 1e-12  # dust
    jacobian = rng.normal(size=(inputs, outputs, cells)).T / np.sqrt(inputs)
    return Linearization(
        centre, jacobian, error, rng.random((cells, outputs, inputs)), centre - 1, centre + 100
    )


def grown(rng, n, cells, steps):
    sets = Zonotopes.of_boxes(-np.ones((n, cells)), np.ones((n, cells)), np.arange(n))
    for _ in range(steps):
        sets = in_numpy(sets.mapped, line_of(rng, n, n, cells), 0, n, order=10**6)
    return sets


@pytest.mark.parametrize(
    ("n", "cells", "steps"), [(1, 1, 0), (2, 9, 3), (3, 17, 7), (5, 3, 4), (9, 2, 9), (4, 0, 2)]
)
@pytest.mark.parametrize(("start", "outputs", "grow"), [(0, 0, 0), (1, 1, 1), (0, -1, 0), (0, -1, -1)])
def test_images_agree_with_numpys(build, rng, n, cells, steps, start, outputs, grow):
    sets, outputs = grown(rng, n, cells, steps), 1 if outputs > 0 else max(1, n + outputs)
    line = line_of(rng, outputs, n, cells)
    arguments = line, start * n, max(1, n + grow)
    for extra in (None, rng.normal(size=(cells, outputs, 2))):
        ours = sets.mapped(*arguments, order=999, extra=extra)
        theirs = in_numpy(sets.mapped, *arguments, order=999, extra=extra)
        np.testing.assert_allclose(ours.generators, theirs.generators, 1e-11, 1e-14)
        np.testing.assert_allclose(ours.vectors, theirs.vectors, 1e-11, 1e-14)
    influence = Influence(rng.normal(size=(cells, n, n)), rng.random((cells, n, n + 1)))
    ours, theirs = influence.mapped(*arguments), in_numpy(influence.mapped, *arguments)
    np.testing.assert_allclose(ours.transition, theirs.transition, 1e-11, 1e-14)
    np.testing.assert_allclose(ours.blame, theirs.blame, 1e-11)
    leading = line.jacobian[:, :, : max(1, n - 1)]
    np.testing.assert_allclose(sets.support(leading), in_numpy(sets.support, leading), 1e-12)


@pytest.mark.parametrize(("n", "order"), [(2, 2), (2, 9), (3, 14), (5, 31), (17, 40)])
def test_a_reduction_holds_the_set_and_is_as_tight_as_numpys(build, rng, n, order):
    sets, line = grown(rng, n, 5, 12), line_of(rng, n, n, 5)
    sets.generators[0, :, n:] = sets.generators[0, :, -1:]  # every generator ties
    directions = rng.normal(size=(5, 50, n))
    whole, ours = (sets.mapped(line, 0, n, order=most) for most in (10**6, order))
    theirs = in_numpy(sets.mapped, line, 0, n, order=order)
    assert ours.generators.shape == theirs.generators.shape != whole.generators.shape
    np.testing.assert_array_equal(ours.generators[:, :, :n], whole.generators[:, :, :n])
    assert np.all(ours.support(directions) >= whole.support(directions) * (1 - 1e-12))
    assert ours.support(directions).sum() <= 1.01 * theirs.support(directions).sum()


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("order", [6, 999])
@pytest.mark.parametrize("part", ["jacobian", "error", "centre"])
def test_what_is_not_finite_spoils_its_own_cell_alone(build, rng, bad, order, part):
    sets, line = grown(rng, 3, 3, 6), line_of(rng, 3, 3, 3)
    getattr(line, part)[1, 1] = bad
    image = sets.mapped(line, 0, 3, order=order)
    assert np.isfinite(image.radius + image.centre).all(axis=0).tolist() == [True, False, True]


def test_a_reduction_keeps_the_tip_of_a_needle(build, rng):
    needles = rng.integers(1, 999, (40, 2, 1)) * np.ones(12)
    zero, slopes = np.zeros((2, 40)), np.zeros((40, 2, 2))
    line = Linearization(zero, slopes, zero, slopes[:, :, :0])
    sets = Zonotopes.of_boxes(zero, zero, np.arange(0)).mapped(line, 0, 2, order=2, extra=needles)
    assert all(holds(sets, cell, exact(needles[cell].sum(axis=1))) for cell in range(40))
