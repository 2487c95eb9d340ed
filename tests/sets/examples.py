"""Random zonotopes, points of them in fractions, and an exact test of membership."""

from fractions import Fraction

import numpy as np

from overtpoly._sets.batches import assembled
from tests.exact import exact


def random_sets(rng, n, count, cells, *, axes=0, offset=0.0, size=1.0):
    centre = offset + size * rng.normal(size=(n, cells))
    generators = size * rng.normal(size=(cells, n, count)) * rng.random((cells, 1, count)) ** 3
    free = np.full((n, cells), np.inf)
    return assembled(centre, generators, 1e-3 * size * rng.random((n, cells)), -free, free, axes)


def points_of(rng, sets, cell, count):
    """Mostly on the faces and at the corners, which are where a loss would show."""
    n, generators = sets.generators.shape[1:]
    for _ in range(count):
        e, d = (np.clip(3 * rng.uniform(-1, 1, size), -1, 1) for size in (generators, n))
        yield (
            exact(sets.centre[:, cell])
            + exact(sets.generators[cell]) @ exact(e)
            + exact(sets.dust[:, cell]) * exact(d)
        )


def holds(sets, cell, point):
    """For sets in the plane: a point is inside if it is within the set along the normal of every edge."""
    if not all(exact(sets.lower[:, cell]) <= point) or not all(point <= exact(sets.upper[:, cell])):
        return False
    edges = np.hstack([exact(sets.generators[cell]), np.diag(exact(sets.dust[:, cell]))])
    offset = point - exact(sets.centre[:, cell])
    normals = [np.array([-y, x]) for x, y in edges.T] + list(exact(np.eye(2)))
    return all(abs(normal @ offset) <= sum(abs(normal @ edges), Fraction(0)) for normal in normals)


def holds_nearly(sets, cell, point):
    """In any dimension, by a linear program in floats."""
    from scipy.optimize import linprog

    point = np.array(point, dtype=float)
    edges = np.hstack([sets.generators[cell], np.diag(sets.dust[:, cell] + 1e-9)])
    boxed = np.all((sets.lower[:, cell] - 1e-9 <= point) & (point <= sets.upper[:, cell] + 1e-9))
    found = linprog(np.zeros(edges.shape[1]), A_eq=edges, b_eq=point - sets.centre[:, cell], bounds=(-1, 1))
    return boxed and found.success
