"""Where a guard changes sign on one zonotope, and how far linear functions reach on each side of it.

Only the guard's zero set matters, and that is often far flatter than the guard itself. So a plane is fitted
to the zero set, and the zonotope is covered with tiles, each with its own line for the guard. A tile counts
for a side only as far as its line allows, and the tiles that reach furthest across the plane are refined.

Arrays with a first axis of two are for the sides ``guard <= 0`` and ``guard >= 0``. Both hold the zero set.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np

from overtpoly._arrays import EPS, TINY, Array, Indices, Mask
from overtpoly._graph.graph import Graph
from overtpoly._sets.linear import Domain
from overtpoly._sets.zonotopes import Zonotopes
from overtpoly._step.linearization import linearize

SIGNS = np.array([-1.0, 1.0])
"""The guard's sign on each side."""

_CLOSE = 2e-3  # of the set's extent across the plane: a bound this near to an attained value is left alone
_RAYS = 24  # for each coordinate: directions whose furthest points sample the zero set
_BISECTIONS = 10  # before a last secant step, which leaves about a millionth of the segment
_REWEIGHTINGS = 8  # take a least-squares plane most of the way to the one of least worst error
_ROUNDS = 12
_THIN = 1e-9  # of a state's size: so little width says nothing of the plane's tilt
_FLAT = 1e-12  # added to the scaled spread of a set, so that a flat one has a frame too


@dataclass(frozen=True)
class _Tiles:
    """Boxes ``middle ± half`` in the frame's coordinates, ``(tiles, n)``, each with a line for the guard.

    At the point ``middle + half * e``, ``|guard - value - slopes @ e| <= error``.
    """

    middle: Array
    half: Array
    value: Array
    slopes: Array
    error: Array
    blame: Array

    def select(self, tiles: Mask | Indices) -> _Tiles:
        return _Tiles(*(part[tiles] for part in vars(self).values()))

    def joined(self, other: _Tiles) -> _Tiles:
        return _Tiles(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))


class Sides:
    """The two sides of ``guard`` within ``cell``, a batch of one. Offsets are from the cell's centre."""

    def __init__(self, guard: Graph, cell: Zonotopes) -> None:
        self._guard, self._cell, self.work = guard, cell, guard.cost
        self._generators = np.hstack([cell.generators[0], np.diag(cell.dust[:, 0])])
        self._radius = cell.radius[:, 0]
        self._rounding = (sum(self._generators.shape) + len(self._radius) + 8) * EPS
        line = linearize(guard, cell.domain(deep=True))
        self.defined = bool(np.isfinite(line.centre + line.error).all())
        """Whether the guard has a value all over the cell. If not, nothing else here means anything."""
        self.normal: Array = line.jacobian[0, 0]
        """Of the plane, towards the positive side."""
        self.crossing: Array = SIGNS * line.centre[0] + line.error[0]
        """On each side, ``-sign * normal @ offset <= crossing``."""
        self.crossing += 2 * EPS * np.abs(self.crossing)
        self._tiles: _Tiles | None = None
        self._curved = not line.error[0, 0] <= _CLOSE * self.extent(self.normal)

    @property
    def paved(self) -> bool:
        return self._tiles is not None

    def extent(self, directions: Array) -> Array:
        """About the greatest ``|directions @ offset|`` on the whole cell."""
        return np.abs(directions @ self._generators).sum(axis=-1)

    def samples(self) -> Array:
        """Offsets ``(n, points)`` to corners of the cell, and to points inside it."""
        rays = _rays(len(self._radius)) @ self._whitening()
        corners = self._generators @ np.sign(rays @ self._generators).T
        return np.hstack([corners, -corners, corners / 2, -corners / 2])

    def pave(self, jacobians: Array, budget: int) -> None:
        """Fit the plane, and spend about ``budget`` tiles on how far each side and its image cross it.

        ``jacobians`` has roughly the slopes of each side's map.
        """
        if not self._curved or not budget:
            return
        zeros = self._zeros()
        self._fit(zeros)
        self._frame()
        aims = -SIGNS[:, None, None] * np.stack([[self.normal] * 2, self.normal @ jacobians], axis=1)
        attained = (aims @ zeros).max(axis=2, initial=-np.inf) + _CLOSE * self.extent(self.normal)
        n = len(self._radius)
        tiles = self._lined(np.zeros((1, n)), np.ones((1, n)))
        tiles = self._lined(
            *_bisected(tiles.middle, tiles.half, tiles.blame, max(budget.bit_length() - 5, 1))
        )
        for _ in range(_ROUNDS):
            excess = (self._on_tiles(tiles, aims) - attained[..., None]).reshape(4, -1)
            worst = np.argsort(-excess.max(axis=0), kind="stable")[: max(budget // (4 * _ROUNDS), 1)]
            worst = worst[excess.max(axis=0)[worst] > 0]
            if not len(worst):
                break
            going = tiles.select(worst)
            merit = _merit(going, aims.reshape(4, n)[excess[:, worst].argmax(axis=0)] @ self._basis)
            quarters = self._lined(*_bisected(going.middle, going.half, merit, 2))
            tiles = tiles.select(np.setdiff1d(np.arange(len(tiles.value)), worst)).joined(quarters)
        self._tiles = tiles
        self.crossing = self._on_tiles(tiles, aims[:, :1]).max(axis=2, initial=-np.inf)[:, 0]

    def greatest(self, directions: Array) -> Array:
        """Bounds on ``directions @ offset`` on each side, for ``(2, count, n)``; ``-inf`` on an empty one."""
        # Products with the generators are off by at most rounding * |factor| @ radius.
        room = self.crossing + self._rounding * (np.abs(self.normal) @ self._radius)
        across = SIGNS[:, None, None] * (self.normal @ self._generators)
        bound = _constrained(directions @ self._generators, across, room[:, None])
        bound += self._rounding * (np.abs(directions) @ self._radius)
        if self._tiles is None:
            return bound
        return np.minimum(bound, self._on_tiles(self._tiles, directions).max(axis=2, initial=-np.inf))

    def _whitening(self) -> Array:
        """A matrix that makes the cell about round. It moves little when the cell does."""
        scale = self._radius + TINY
        scaled = self._generators / scale[:, None]
        lengths = np.linalg.norm(scaled, axis=0) + TINY
        spreads, axes = np.linalg.eigh((scaled / lengths) @ scaled.T)
        return (axes / np.sqrt(np.abs(spreads) + _FLAT)) @ axes.T / scale

    def _across(self) -> Array:
        """The direction in which the cell spans the plane, as long as half its width."""
        heights = self.normal @ self._generators
        return self._generators @ heights * (np.abs(heights).sum() / (heights @ heights + TINY))

    def _zeros(self) -> Array:
        """Offsets to points of the zero set, found across the plane from the samples."""
        across, points = self._across()[:, None], self.samples()
        points = points - across * (self.normal @ points) / (self.normal @ across + TINY)

        def value(position: Array) -> Array:
            self.work += self._guard.cost * len(position) // 8  # a number costs far less than a line
            return self._guard.evaluate(self._cell.centre + points + across * position)[0]

        low, high = np.outer(SIGNS, np.ones(points.shape[1]))
        for _ in range(_BISECTIONS):
            centre = (low + high) / 2
            positive = value(centre) > 0
            low, high = np.where(positive, low, centre), np.where(positive, centre, high)
        below, above = value(low), value(high)
        zeros = points + across * (low + (high - low) * below / (below - above))
        return zeros[:, (below <= 0) & (above > 0) & np.isfinite(zeros).all(axis=0)]

    def _fit(self, zeros: Array) -> None:
        """Tilt the plane towards the one that strays least from ``zeros``, by Lawson's iteration."""
        n, count = zeros.shape
        if count <= 2 * n:
            return
        heights, across, whitening = self.normal @ zeros, self._across(), self._whitening()
        along = whitening @ (np.eye(n) - np.outer(across, self.normal) / (self.normal @ across))
        design, weights = np.vstack([along @ zeros, np.ones(count)]).T, np.ones(count)
        for _ in range(_REWEIGHTINGS):
            tilt = np.linalg.lstsq(design * weights[:, None], heights * weights, rcond=1e-6)[0]
            weights = weights * np.sqrt(np.abs(heights - design @ tilt)) + TINY
            weights /= weights.max()
        wide = self._radius > _THIN * np.abs(self._cell.centre[:, 0]) + TINY / EPS
        self.normal = self.normal - tilt[:n] @ along * wide

    def _frame(self) -> None:
        """Write the offsets as ``basis @ (weights @ e) ± slack``, with ``|weights @ e| <= 1``.

        All but the first of the basis lie in the plane. The slack is measured, so any basis is sound.
        """
        whitening = self._whitening()
        inverse = np.linalg.inv(whitening * (self._radius + TINY)) * (self._radius + TINY)[:, None]
        turn = np.linalg.svd((self.normal @ inverse)[None])[2]
        weights = turn @ whitening @ self._generators
        reach = np.abs(weights).sum(axis=1) * (1 + self._rounding) + TINY
        self._basis, self._weights = inverse @ turn.T * reach, weights / reach[:, None]
        residual = np.abs(self._generators - self._basis @ self._weights).sum(axis=1)
        # The second term also covers the rounding of a tile's centre, and of products with the basis.
        size = np.abs(self._cell.centre[:, 0]) + np.abs(self._basis).sum(axis=1)
        self._slack = residual * (1 + self._rounding) + 2 * self._rounding * size + TINY

    def _lined(self, middle: Array, half: Array) -> _Tiles:
        """The tiles that may meet the cell, with their lines."""
        inside = ~_apart(self._weights, middle, half)
        middle, half, cell = middle[inside], half[inside], self._cell
        count, n = middle.shape
        if not count:
            return _Tiles(middle, half, np.zeros(0), middle, np.zeros(0), middle)
        slack, lower, upper = (np.repeat(v, count, 1) for v in (self._slack[:, None], cell.lower, cell.upper))
        generators = self._basis.T[:, :, None] * half.T[:, None]
        domain = Domain(cell.centre + self._basis @ middle.T, generators, slack, lower, upper, n)
        line = linearize(self._guard, domain)
        self.work += self._guard.cost * count
        jacobian = line.jacobian[:, 0]
        error = (line.error[0] + np.abs(jacobian) @ (2 * self._slack)) * (1 + self._rounding)
        known = np.isfinite(error + line.centre[0])  # any other tile counts for both sides, whole
        value, error = np.where(known, line.centre[0], 0.0), np.where(known, error, np.inf)
        slopes = np.where(known[:, None], jacobian @ self._basis * half, 0.0)
        return _Tiles(middle, half, value, slopes, error, np.where(known[:, None], line.blame[:, 0], half))

    def _on_tiles(self, tiles: _Tiles, directions: Array) -> Array:
        """:meth:`greatest` on each tile: ``(2, count, tiles)``."""
        framed, signs = directions @ self._basis, SIGNS[:, None, None]
        room = signs * tiles.value + tiles.error
        within = _constrained(framed[:, :, None] * tiles.half, signs[..., None] * tiles.slopes, room)
        return within + framed @ tiles.middle.T + (np.abs(directions) @ (2 * self._slack))[..., None]


def _constrained(objective: Array, normal: Array, room: Array) -> Array:
    """A bound on ``objective @ e`` where ``|e| <= 1`` and ``normal @ e + room >= 0``, along the last axis.

    For any ``price >= 0`` it is at most ``|objective + price * normal|.sum() + price * room``. That is convex
    in the price, and least at one of its kinks. ``room`` may be off by a rounding.
    """
    rounding = (objective.shape[-1] + 6) * EPS
    normal = np.broadcast_to(normal, objective.shape)
    opposed, sizes = objective * normal < 0, np.abs(normal)
    span = sizes.sum(axis=-1)
    empty = span * (1 + rounding) + room < 0
    room = np.clip(
        room, -span, span
    )  # more excludes nothing; the pad on the price covers the span's rounding
    kinks = np.where(opposed, -objective / normal, 0.0)
    ranking = np.argsort(kinks, axis=-1)
    rising = 2 * np.take_along_axis(sizes, ranking, -1).cumsum(axis=-1) >= (span - room)[..., None]
    price = np.take_along_axis(kinks, np.take_along_axis(ranking, rising.argmax(axis=-1)[..., None], -1), -1)
    free = np.abs(objective).sum(axis=-1)
    bound = np.abs(objective + price * normal).sum(axis=-1) + price[..., 0] * room
    bound = np.fmin(bound + 2 * rounding * price[..., 0] * span, free) + rounding * free + TINY
    return np.where(empty, -np.inf, bound)


def _apart(generators: Array, middle: Array, half: Array) -> Mask:
    """Which boxes a plane separates from the zonotope, whose rows sum to at most 1 in size.

    The planes tried tend to the face that looks at the box's nearest point, by reweighted least squares.
    """
    n = len(generators)
    nearest = np.sign(middle) * np.maximum(np.abs(middle) - half, 0)
    squares = (generators[:, None] * generators).reshape(n * n, -1).T
    floor = 0.02 * np.linalg.norm(generators, axis=0) + TINY  # keeps the weights of a face's own edges finite
    apart, normal = np.zeros(len(middle), dtype=bool), nearest
    for _ in range(3):
        normal = normal / (np.linalg.norm(normal, axis=1, keepdims=True) + TINY)
        heights = np.abs(normal @ generators)
        apart |= (normal * middle - np.abs(normal) * half).sum(axis=1) > heights.sum(axis=1) + 1e-9
        spread = ((1 / (heights + floor)) @ squares).reshape(-1, n, n) + 1e-6 * np.eye(n)
        normal = np.linalg.solve(spread, nearest[..., None])[..., 0]
    return apart


def _merit(tiles: _Tiles, aims: Array) -> Array:
    """How much each side of a tile adds to an aim's bound: along the zero set, and by the guard's error."""
    objective, slopes = aims * tiles.half, tiles.slopes
    gradient = slopes / tiles.half
    price = ((aims * gradient).sum(axis=1) / ((gradient * gradient).sum(axis=1) + TINY))[:, None]
    return np.abs(objective - price * slopes) + (np.abs(price) + TINY) * tiles.blame


def _bisected(middle: Array, half: Array, merit: Array, times: int) -> tuple[Array, Array]:
    """Halve each tile so many times, along its sides of most merit. Halving is exact."""
    for _ in range(times):
        side = np.arange(merit.shape[1]) == merit.argmax(axis=1)[:, None]
        half, merit = np.where(side, half / 2, half), np.where(side, merit / 2, merit)
        middle = np.vstack([middle - side * half, middle + side * half])
        half, merit = np.vstack([half, half]), np.vstack([merit, merit])
    return middle, half


@cache
def _rays(n: int) -> Array:
    return np.random.default_rng(0).normal(size=(_RAYS * n, n))
