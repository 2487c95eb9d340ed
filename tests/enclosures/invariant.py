"""The enclosure invariant, checked in arithmetic precise enough to see a single wrong rounding."""

import mpmath
import numpy as np
import sympy as sp

x, y, z = sp.symbols("x y z", real=True)
DIGITS = 80


def exact(expression, grid):
    """The expression as an mpmath function of the grid's axes, with floats at their binary values."""
    expression = sp.sympify(expression)
    expression = expression.xreplace({number: sp.Rational(number) for number in expression.atoms(sp.Float)})
    return sp.lambdify([sp.Symbol(name, real=True) for name in grid.axes], expression, "mpmath")


def weights(corners, rng):
    """Convex weights that sum to one exactly: a vertex, the middle of a diagonal, or any."""
    kind, first = rng.integers(4), rng.integers(corners)
    counts = np.zeros(corners, dtype=int)
    if kind == 0:
        counts[first] = 2**20
    elif kind == 1:
        np.add.at(counts, [first, corners - 1 - first], 2**19)
    else:
        counts = rng.multinomial(2**20, rng.dirichlet(np.full(corners, 0.3 if kind == 2 else 2.0)))
    return [mpmath.mpf(int(count)) / 2**20 for count in counts]


def assert_encloses(bounds, function, samples=120):
    """``w · lower <= f(w · vertices) <= w · upper`` with no tolerance, for random cells and weights."""
    grid, rng = bounds.grid, np.random.default_rng(0)
    function = (
        function if callable(function) and not isinstance(function, sp.Basic) else exact(function, grid)
    )
    lower, upper = bounds.lower.ravel(), bounds.upper.ravel()
    with mpmath.workdps(DIGITS):
        for cell in grid.cells[rng.integers(len(grid.cells), size=samples)]:
            w = weights(len(cell), rng)
            point = [mpmath.fdot(w, column) for column in grid.vertices[cell].T.tolist()]
            low, high = mpmath.fdot(w, lower[cell].tolist()), mpmath.fdot(w, upper[cell].tolist())
            value = function(*point)
            slack = abs(value) * mpmath.mpf(10) ** (10 - DIGITS)  # the reference's own rounding
            assert low - slack <= value <= high + slack, f"{value} is outside [{low}, {high}] at {point}"


def gap(bounds):
    """The largest distance between the bounds."""
    return (bounds.upper - bounds.lower).max()


def area(bounds, values):
    """The integral of vertex values over a grid of one axis."""
    (points,) = bounds.grid.axes.values()
    return np.sum(np.diff(points) * (values[1:] + values[:-1]) / 2)
