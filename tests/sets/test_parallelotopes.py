"""Neither squaring a set off nor halving it loses a point."""

import numpy as np
import pytest

from overtpoly._sets.batches import assembled
from overtpoly._sets.parallelotopes import halved_along, triangular
from overtpoly._sets.zonotopes import Zonotopes
from tests.exact import exact
from tests.sets.examples import holds, holds_nearly, points_of, random_sets

SIZES = pytest.mark.parametrize(("offset", "size"), [(0.0, 1.0), (1e6, 1e-6), (1.0, 1e-14)])


def dustless(sets):
    return assembled(sets.centre, sets.generators, 0 * sets.dust, sets.lower, sets.upper, sets.axes)


@SIZES
@pytest.mark.parametrize("count", [1, 2, 6])
def test_a_parallelotope_holds_every_point_of_its_set(rng, count, offset, size):
    dusty = random_sets(rng, 2, count, 10, offset=offset, size=size)
    for sets in dusty, dustless(dusty):
        around = triangular(sets, np.array([1.0, 3.0]))
        assert all(holds(around, cell, x) for cell in range(10) for x in points_of(rng, sets, cell, 10))


def test_the_state_that_matters_most_moves_along_one_axis(rng):
    sets = random_sets(rng, 5, 9, 4)
    around = triangular(sets, np.array([1, 1, 1e6, 1, 1]))
    assert around.generators.shape == (4, 5, 5) and np.abs(around.generators[:, 2, 1:]).max() < 1e-14
    assert all(holds_nearly(around, cell, x) for cell in range(4) for x in points_of(rng, sets, cell, 5))


@SIZES
def test_the_halves_hold_every_point(rng, offset, size):
    sets = dustless(random_sets(rng, 2, 2, 10, axes=2, offset=offset, size=size))
    halves, parents = halved_along(sets, rng.integers(2, size=10))
    for cell in range(10):
        for x in [*points_of(rng, sets, cell, 10), exact(sets.centre[:, cell])]:
            assert any(holds(halves, half, x) for half in np.flatnonzero(parents == cell))


def test_a_half_that_misses_the_box_is_dropped():
    square = Zonotopes.of_boxes(np.zeros((2, 1)), np.ones((2, 1)), np.arange(2))
    square.upper[0] = 0.4
    halves, parents = halved_along(square, np.array([0]))
    assert parents.tolist() == [0] and halves.centre[:, 0] == pytest.approx([0.25, 0.5])
