"""The base of the encoders."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from overtpoly._arrays import Array, Indices
from overtpoly._checks import choice, whole_number
from overtpoly._enclosures.bounding_set import BoundingSet
from overtpoly._errors import InputTypeError
from overtpoly._milp.linear import Linear, stack
from overtpoly._milp.model import Model, Rectifiers
from overtpoly._milp.pieces import MAX_WEIGHTS, bits, confine, encode_pieces
from overtpoly._milp.problem import Problem, Solution


class Encoder(ABC):
    """Turns enclosures and networks into the constraints of a MILP, and solves it.

    A subclass writes :meth:`maximize` to bring its own solver, and may override :meth:`encode_relu`,
    :meth:`encode_enclosure` or :meth:`encode_jump` to bring its own encoding.

    Parameters
    ----------
    enclosure
        ``"cc"`` for the convex-combination encoding, with a binary for each simplex, or ``"dcc"`` for the
        disaggregated one, with a logarithmic number of binaries and a Gray code.
    bounds
        How pre-activations are bounded: ``"interval"`` arithmetic, ``"maxsens"`` or ``"crown"``.
    cells
        The most cells into which the box of states is cut for those bounds. MaxSens always cuts it, and CROWN
        does where many units are unstable.
    cuts
        The most ideal-ReLU cuts of Anderson et al. to add to one solve, the most violated first.
    dependencies
        Whether each solve leaves out what its objective cannot depend on. ``False`` gives the flat model.
    products
        ``"mccormick"`` envelopes or ``"interval"`` arithmetic on each cell.
    abstraction
        ``"terms"`` for one enclosure for each nonlinear term, ``"whole"`` for one for each update function,
        or ``"relational"`` for univariate enclosures only, with products through ``exp`` and ``log``.
    max_binaries
        The most binaries for one enclosure. Past it, the enclosure's convex hull is used, which needs none.
    smooth_neurons
        How many smooth activations get an enclosure in each step. Those that are nearest to straight get one
        line with its error.
    warm_start
        Whether to skip or stop a solve once a simulated run shows that its bound is attained.
    """

    tolerance: float = 1e-6
    """The solver's feasibility tolerance. Every bound is widened in proportion to it."""

    features: tuple[str, ...] = ()
    """The kinds of system that it is written for, as for :attr:`Reachability.features`."""

    # The defaults are class attributes too, so that a subclass need not call __init__.
    enclosure, bounds, cuts, dependencies, warm_start = "cc", "crown", 0, True, True
    products, abstraction, cells, max_binaries, smooth_neurons = "mccormick", "terms", 64, 256, 8

    def __init__(
        self,
        *,
        enclosure: str = enclosure,
        bounds: str = bounds,
        cells: int = cells,
        cuts: int = cuts,
        dependencies: bool = dependencies,
        products: str = products,
        abstraction: str = abstraction,
        max_binaries: int = max_binaries,
        smooth_neurons: int = smooth_neurons,
        warm_start: bool = warm_start,
    ) -> None:
        self.enclosure = choice(enclosure, "enclosure", ("cc", "dcc"))
        self.bounds = choice(bounds, "bounds", ("interval", "maxsens", "crown"))
        self.cells = whole_number(cells, "cells", least=1, most=4096)
        self.cuts = whole_number(cuts, "cuts")
        self.dependencies = choice(dependencies, "dependencies", (True, False))
        self.products = choice(products, "products", ("mccormick", "interval"))
        self.abstraction = choice(abstraction, "abstraction", ("terms", "whole", "relational"))
        self.max_binaries = whole_number(max_binaries, "max_binaries")
        self.smooth_neurons = whole_number(smooth_neurons, "smooth_neurons")
        self.warm_start = choice(warm_start, "warm_start", (True, False))

    def __repr__(self) -> str:
        changed = (
            f"{name}={value!r}"
            for name, value in vars(self).items()
            if not name.startswith("_") and value != getattr(type(self), name, ...)
        )
        return f"{type(self).__name__}({', '.join(changed)})"

    @abstractmethod
    def maximize(self, problem: Problem) -> Solution:
        """A proven upper bound on the problem's objective. With an executor, this runs in its workers."""

    def encode_relu(self, model: Model, x: Linear, lower: Array, upper: Array) -> Linear:
        """``max(x, 0)`` for the unstable units of one layer, which have ``lower < 0 < upper``.

        The big-M encoding, with a binary ``z``: ``y >= 0``, ``y >= x``, ``y <= upper * z`` and
        ``y <= x - lower * (1 - z)``. Naming ``y - x`` leaves one long row where there would be two.
        """
        y, excess, z = model.variables(0.0, upper), model.variables(0.0, -lower), model.binaries(len(x))
        model.equal(y - excess, x)
        model.at_most(y, upper * z)
        model.at_most(excess, -lower * (1 - z))
        model._rectifiers.append(Rectifiers(x, y, z))
        return y

    def encode_enclosure(self, model: Model, x: Linear, enclosure: BoundingSet) -> Linear:
        """One value within ``enclosure`` at the point ``x``, which has an entry for each axis of its grid.

        With convex weights ``w`` on the vertices of one simplex: ``x = w @ vertices`` and
        ``w @ lower <= y <= w @ upper``.
        """
        grid = enclosure.grid
        lower, upper = enclosure.lower.ravel(), enclosure.upper.ravel()
        cells = np.prod([max(size - 1, 1) for size in grid.shape], dtype=float)
        count = cells * np.prod(np.arange(1.0, 1 + sum(size > 1 for size in grid.shape)))
        pieces = grid.simplices if count <= MAX_WEIGHTS else None
        return self._encode_pieces(model, x, grid.vertices, lower, upper, pieces)

    def encode_jump(self, model: Model, x: Linear, lower: Array, upper: Array) -> Linear:
        """For each side of a jump, an expression that is 1 if ``x`` is on that side, and 0 otherwise.

        Each side is a box: a row of ``lower`` and of ``upper``, which are ``(sides, len(x))``. The boxes
        overlap, and where they do, every side that holds ``x`` must be allowed. With binaries ``z`` that add
        up to 1: ``z @ lower <= x <= z @ upper``. Two sides need one binary.
        """
        if len(lower) == 2:
            second = model.binaries(1)
            sides = stack([1 - second, second])
        else:
            sides = model.binaries(len(lower))
            model.equal(sides.sum(), 1.0)
        confine(model, x, sides, lower, upper)
        return sides

    def _encode_pieces(
        self, model: Model, x: Linear, vertices: Array, lower: Array, upper: Array, pieces: Indices | None
    ) -> Linear:
        """The union of the pieces, or its convex hull if they are too many."""
        logarithmic = self.enclosure == "dcc"
        if len(vertices) > MAX_WEIGHTS:
            model._tally.limits.add(
                f"an enclosure with over {MAX_WEIGHTS} vertices was replaced by its range"
            )
            return model.variables(lower.min(), upper.max())
        if (
            pieces is None
            or (logarithmic and pieces.size > MAX_WEIGHTS)
            or (len(pieces) > 1 and (bits(len(pieces)) if logarithmic else len(pieces)) > self.max_binaries)
        ):
            model._tally.limits.add("an enclosure with too many simplices was replaced by its convex hull")
            pieces = np.arange(len(vertices))[None]
        return encode_pieces(model, x, vertices, lower, upper, pieces, logarithmic=logarithmic)

    def _interrupt(self) -> None:  # noqa: B027
        """Stop the solves that are running in other threads, if the solver can."""


def checked(encoder: Encoder, result: Linear, count: int, method: str) -> Linear:
    """What one of an encoder's methods returned, which must be ``count`` expressions."""
    if not isinstance(result, Linear) or len(result) != count:
        raise InputTypeError(
            f"{type(encoder).__name__}.{method} returned {result!r:.80}; it must return a vector of "
            f"{count} expressions, such as model.variables(lower, upper) gives."
        )
    return result
