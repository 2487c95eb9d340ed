"""Bounding sets and their operators."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from fractions import Fraction
from numbers import Rational, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from overtpoly._arrays import Array, frozen
from overtpoly._checks import choice, real_array, real_number
from overtpoly._enclosures.alignment import common_grid, lifted_grid, moved
from overtpoly._enclosures.band import Band
from overtpoly._enclosures.composition import apply, overflow
from overtpoly._enclosures.drawing import draw
from overtpoly._enclosures.grid import Grid, as_grid, point_by_name
from overtpoly._enclosures.products import RULES, multiply
from overtpoly._enclosures.program import Program
from overtpoly._errors import DomainError, InputError, InputTypeError, LabelError
from overtpoly._graph import table
from overtpoly._graph.expressions import real_symbols
from overtpoly._graph.function import Function


class BoundingSet:
    """Lower and upper bounds at the vertices of a grid, which enclose a function between them. Immutable.

    A set *encloses* ``f`` if, in each cell and for any convex weights ``w`` over the cell's vertices,
    ``w · lower <= f(w · vertices) <= w · upper``. It then does so under every Delaunay triangulation.

    The operators ``+ - * / **`` take sets or numbers on either side, and enclose the pointwise result of any
    functions that their operands enclose. They lift and interpolate their operands to one grid, matching axes
    by name; a shared axis must cover the same interval in both. All arithmetic is rounded outward.

    Parameters
    ----------
    grid
        Where the bounds are given.
    lower, upper
        Finite arrays of ``grid.shape``, or numbers, with ``lower <= upper``.

    Examples
    --------
    >>> import sympy as sp
    >>> from overtpoly import BoundingSet, Grid
    >>> x, y = sp.symbols("x y")
    >>> wave = BoundingSet.enclose(sp.cos(x), Grid({"x": [0, 1]}))
    >>> line = BoundingSet.enclose(y, Grid({"y": [1, 2]}))
    >>> low, high = (line * wave).evaluate({"x": 0.0, "y": 1.5})
    >>> low <= 1.5 <= high
    True
    """

    __slots__ = ("_band", "_grid")
    __array_ufunc__ = None  # NumPy then leaves `number * set` to the reflected operators

    def __init__(self, grid: Grid, lower: ArrayLike, upper: ArrayLike) -> None:
        self._grid = as_grid(grid)
        low, high = _values(lower, "lower", grid), _values(upper, "upper", grid)
        for index in np.argwhere(low > high)[:1].tolist():
            raise InputError(
                f"lower{index} = {low[*index]} is above upper{index} = {high[*index]}; swap or mend them."
            )
        self._band = Band.between(low, high)

    @classmethod
    def enclose(
        cls, expression: Any, grid: Grid, segments: int = 2, *, products: str = "mccormick"
    ) -> BoundingSet:
        """Enclose a SymPy expression, by the paper's Bound algorithm.

        Parameters
        ----------
        expression
            A formula whose symbols are named after axes of the grid.
        grid
            The domain. The result's grid has these points, and the breakpoints that the bounds need.
        segments
            The number of secants, and of tangents, on each convex or concave piece of a function of one
            variable; from 1 to 1000. A function of several variables cuts each of them into this many parts.
        products
            The rule for products, as in :meth:`multiply`.

        Raises
        ------
        OvertPolyError
            If the expression is not supported, or may be undefined somewhere on the grid.
        """
        program = Program.of(expression, real_symbols(list(as_grid(grid).axes)), "the expression")
        return cls._of(*program.run(grid, segments, products))

    def __repr__(self) -> str:
        return f"<BoundingSet: [{self.lower.min():.6g}, {self.upper.max():.6g}] on {self._grid._summary}>"

    @property
    def grid(self) -> Grid:
        """Where the bounds are given."""
        return self._grid

    @property
    def lower(self) -> Array:
        """The lower bound at each vertex: a read-only array of ``grid.shape``."""
        return np.broadcast_to(self._band.lower, self._grid.shape)

    @property
    def upper(self) -> Array:
        """The upper bound at each vertex: a read-only array of ``grid.shape``."""
        return np.broadcast_to(self._band.upper, self._grid.shape)

    def lift(self, grid: Grid) -> BoundingSet:
        """Enclose the same function on ``grid``, as one that ignores the new axes.

        On a shared axis ``grid`` may add points or cover a smaller interval, but not a larger one. The set's
        own points within that interval are kept, and so are axes that ``grid`` leaves out.
        """
        return self._on(lifted_grid(self._grid, as_grid(grid)))

    def interpolate(self, point: Mapping[Any, float]) -> BoundingSet:
        """Enclose the same function on the grid expanded by ``point``, which may leave axes out."""
        return self._on(self._grid.expand(point))

    def evaluate(self, point: Mapping[Any, float]) -> tuple[float, float]:
        """Bounds ``(low, high)`` on the function at ``point``. Names that are not axes are ignored."""
        named = point_by_name(point)
        for name in self._grid.axes:
            if name not in named:
                raise LabelError(f"The point has no value for '{name}'; give {', '.join(self._grid.axes)}.")
        band = self._on(Grid({name: [self._grid._coordinate(name, named[name])] for name in self._grid.axes}))
        return band.lower.item(), band.upper.item()

    def multiply(self, other: BoundingSet | float, *, rule: str = "mccormick") -> BoundingSet:
        """Enclose the product.

        Parameters
        ----------
        other
            The other factor.
        rule
            ``"interval"`` bounds both factors by constants on each cell; its gap shrinks in proportion to the
            cells. ``"mccormick"``, which ``*`` uses, gives each cell the best of that, McCormick's planes and
            a covariance bound; its gap shrinks with their square.
        """
        choice(rule, "rule", RULES)
        if isinstance(other, BoundingSet):
            return self._combine(other, lambda f, g: multiply(f, g, rule))
        return self._map(lambda f: f.scaled(_number(other)))

    def plot(self, ax: Any = None) -> Any:
        """Draw the bounds, and return the Matplotlib axes.

        A set over one axis is a band. A set over two is a pair of surfaces, for which ``ax`` must be 3-D.
        """
        return draw(self._grid, self.lower, self.upper, ax)

    def __pos__(self) -> BoundingSet:
        return self

    def __neg__(self) -> BoundingSet:
        return self._map(Band.__neg__)

    def __add__(self, other: BoundingSet | float) -> BoundingSet:
        return self._combine(self._operand(other), Band.__add__)

    def __sub__(self, other: BoundingSet | float) -> BoundingSet:
        return self + -self._operand(other)

    def __rsub__(self, other: float) -> BoundingSet:
        return -self + other

    def __mul__(self, other: BoundingSet | float) -> BoundingSet:
        return self.multiply(other)

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, other: BoundingSet | float) -> BoundingSet:
        if isinstance(other, BoundingSet):
            return self * (1 / other.lift(common_grid(self._grid, other._grid)))
        if not _number(other):
            raise DomainError("A bounding set cannot be divided by zero.")
        return self._map(lambda f: f.scaled(1 / _number(other)))

    def __rtruediv__(self, other: float) -> BoundingSet:
        return self._apply(table.power(Fraction(-1)), "Division by a bounding set") * other

    def __pow__(self, exponent: BoundingSet | float) -> BoundingSet:
        if isinstance(exponent, BoundingSet):
            logarithm = self._apply(table.LOG, "The base of a power whose exponent is a bounding set")
            return (
                (exponent * logarithm)
                .lift(common_grid(self._grid, exponent._grid))
                ._apply(table.EXP, "A power")
            )
        power = _number(exponent)
        if abs(power) > table.MAX_EXPONENT:
            raise InputError(f"The exponent {exponent} is past the limit of {table.MAX_EXPONENT:,} in size.")
        if power in (0, 1):
            return self if power else self._operand(1)
        return self._apply(table.power(power), f"A bounding set to the power {exponent}")

    def __rpow__(self, base: float) -> BoundingSet:
        return self._operand(base) ** self

    @classmethod
    def _of(cls, grid: Grid, band: Band) -> BoundingSet:
        if not band.finite:
            raise overflow("A bounding set")
        result = object.__new__(cls)
        result._grid, result._band = grid, band
        return result

    def _on(self, grid: Grid) -> BoundingSet:
        return self._map(lambda f: moved(f, self._grid, grid), grid)

    def _map(self, operation: Callable[[Band], Band], grid: Grid | None = None) -> BoundingSet:
        with np.errstate(all="ignore"):
            return self._of(grid or self._grid, operation(self._band))

    def _apply(self, function: Function, label: str) -> BoundingSet:
        return self._map(lambda f: apply(function, f, label))

    def _combine(self, other: BoundingSet, operation: Callable[[Band, Band], Band]) -> BoundingSet:
        grid = common_grid(self._grid, other._grid)
        return self._on(grid)._map(lambda f: operation(f, other._on(grid)._band))

    def _operand(self, other: Any) -> BoundingSet:
        if isinstance(other, BoundingSet):
            return other
        return self._of(self._grid, Band.constant(_number(other)).along(0, len(self._grid.axes)))


def _values(values: ArrayLike, name: str, grid: Grid) -> Array:
    array = real_array(values, name)
    if array.shape not in ((), grid.shape):
        raise InputError(f"{name} has shape {array.shape}, but the grid has shape {grid.shape}.")
    return frozen(np.broadcast_to(array, grid.shape))


def _number(value: Any) -> Fraction:
    """An operand that is not a bounding set, with no rounding that could matter to a float."""
    if isinstance(value, np.ndarray) and not value.ndim:
        value = value[()]
    if isinstance(value, Rational):
        return Fraction(int(value.numerator), int(value.denominator))
    if not (isinstance(value, Real) or getattr(value, "is_comparable", False)):
        raise InputTypeError(
            f"A bounding set combines with another or with a real number, not with {value!r:.80}. "
            "Turn an expression into a set with BoundingSet.enclose."
        )
    real_number(value, "A number combined with a bounding set")
    return Fraction(str(value.evalf(60))) if hasattr(value, "evalf") else Fraction(*value.as_integer_ratio())
