"""A tighter line for a graph over a whole zonotope, from its lines over small tiles of it.

Splitting the initial set does not narrow what a disturbance spreads. On a wide set many neurons change sign,
and their errors add up to far more than the network strays from a plane. So the set is covered with tiles,
and each is linearized alone. Their mean slope becomes the set's, and the error is the furthest that any
tile's line strays from it. The set stays one zonotope, so the work does not grow from step to step.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from overtpoly._arrays import EPS, TINY, Array, Mask, middle, outward
from overtpoly._graph.graph import Graph
from overtpoly._loop.closed_loop import CompiledLoop
from overtpoly._sets.batches import assembled
from overtpoly._sets.linear import Domain, Linearization
from overtpoly._sets.zonotopes import Zonotopes, framed
from overtpoly._step.linearization import linearize

_NEGLIGIBLE = 2e-3  # an error of this share of an output's spread is left alone
_CLOSE = 0.05  # a tile is fine enough within this share of the deviations seen at all the tiles' centres
_ROUNDS = 8
_MOST_VALUES = 1_000_000  # in one array
_TILE_COST, _ROUND_COST = 20, 8_000  # in tape entries, besides the graph's own


def tiles_at(loop: CompiledLoop, level: int) -> int:
    """The tiles for one cell at one step. Without a disturbance, splitting the initial set does more."""
    return 4 * 8**level if level > 0 and np.any(loop.disturbance.upper > loop.disturbance.lower) else 0


def paved(graph: Graph, sets: Zonotopes, line: Linearization, tiles: int) -> tuple[Linearization, int]:
    """Improve ``line``, which holds on ``sets``, with about ``tiles`` for each cell. Also gives the work."""
    floor = _NEGLIGIBLE * sets.support(line.jacobian) + 1e-9 * np.abs(line.centre) + TINY
    wanted = np.flatnonzero((line.error > floor).any(axis=0) & np.isfinite(line.error).all(axis=0))
    if not len(wanted):
        return line, 0
    values = graph.ninputs * graph.noutputs
    tiles = min(tiles, max(8, _MOST_VALUES // values))
    chunk = max(1, _MOST_VALUES // (tiles * max(values, sets.generators.shape[2] // 8)))
    centre, jacobian, error, work = line.centre.copy(), line.jacobian.copy(), line.error.copy(), 0
    for cells in np.array_split(wanted, -(-len(wanted) // chunk)):
        paving = _Paving(graph, sets.select(cells), floor[:, cells].T)
        slopes, low, high = paving.refined(tiles)
        value, gap = middle(low, high)
        cell, output = np.nonzero(gap < error[:, cells].T)  # never where a tile has no bounds
        centre[output, cells[cell]], error[output, cells[cell]] = value[cell, output], gap[cell, output]
        jacobian[cells[cell], output] = slopes[cell, output]
        work += paving.work
    blame = line.blame * (error / (line.error + TINY)).T[:, :, None]
    return replace(line, centre=centre, jacobian=jacobian, error=error, blame=blame), work


@dataclass(frozen=True)
class _Tiles:
    """Boxes ``middle ± half`` in a frame's coordinates, each with a line. Arrays are ``(cells, ..., tiles)``.

    On a tile that is ``live``, ``|f(x) - value - slopes @ (x - centre - offset)| <= error``.
    """

    live: Mask
    middle: Array
    half: Array
    offset: Array
    value: Array
    slopes: Array
    error: Array
    blame: Array

    def joined(self, other: _Tiles) -> _Tiles:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return _Tiles(*(np.concatenate(pair, axis=-1) for pair in pairs))

    def mean_slopes(self) -> Array:
        volume = self.half.prod(axis=1) * self.live
        return (self.slopes @ (volume / volume.sum(axis=1, keepdims=True))[:, None, :, None])[..., 0]

    def span(self, low: Array, high: Array) -> tuple[Array, Array]:
        """The least of ``low`` and the greatest of ``high`` over the live tiles."""
        live = self.live[:, None]
        return np.where(live, low, np.inf).min(axis=2), np.where(live, high, -np.inf).max(axis=2)


class _Paving:
    """Each state of a cell is ``centre + frame @ z ± slack``, for a ``z`` in one of the cell's live tiles."""

    def __init__(self, graph: Graph, sets: Zonotopes, floor: Array) -> None:
        self._graph, self._sets, self._floor, self.work = graph, sets, floor[..., None], 0
        scale = sets.radius.T[:, :, None] + TINY
        self._frame, weights, residual = framed(sets.generators, scale, _axes(sets.generators / scale))
        zero = np.zeros_like(sets.centre)
        self._framed = assembled(zero, weights, zero, zero - 1, zero + 1, sets.axes)  # every z
        self._rounding = (2 * graph.ninputs + 8) * EPS
        extent = np.abs(self._frame).sum(axis=2)
        # Half of this covers the rounding of a tile's centre, and half that of products with the frame.
        misplaced = self._rounding * (np.abs(sets.centre.T) + extent)
        self._slack = (residual + sets.dust.T) * (1 + 2 * EPS) + misplaced
        self._extent = extent + self._slack
        # A line that is fitted to a corner of a tile strays on the rest, so only a domain is worth the box.
        room = 0.0 if graph.restricted else np.inf
        self._lower, self._upper = sets.lower - room, sets.upper + room

    def refined(self, budget: int) -> tuple[Array, Array, Array]:
        """Slopes, and bounds ``(cells, outputs)`` on ``f(x) - slopes @ (x - centre)``."""
        shape = (len(self._frame), self._graph.ninputs, 1)
        whole = self._tiles(np.ones(shape[::2], dtype=bool), np.zeros(shape), np.ones(shape))
        merit = (whole.blame / (whole.error + self._floor)[:, :, None]).sum(axis=1)
        bisections = max(budget.bit_length() - 4, 3)
        tiles = self._tiles(*_bisected(whole.live, whole.middle, whole.half, merit, bisections))
        rounds = min(_ROUNDS, budget // 8)
        for _ in range(rounds):
            if (finer := self._finer(tiles, budget // (4 * rounds))) is None:
                break
            tiles = finer
        slopes = tiles.mean_slopes()
        return slopes, *tiles.span(*outward(*self._deviations(tiles, slopes)[:2]))

    def _finer(self, tiles: _Tiles, most: int) -> _Tiles | None:
        """Quarter the tiles that set the error, at ``most`` so many of a cell. None if none needs it."""
        centre, radius, tilt = self._deviations(tiles, tiles.mean_slopes())
        low, high = (side[..., None] for side in tiles.span(centre, centre))
        allowed = _CLOSE * (high - low) + self._floor
        excess = (np.maximum(centre - high, low - centre) + radius) / allowed * tiles.live[:, None]
        worst = excess.max(axis=1)
        count = min(int((worst > 1).sum(axis=1).max()), most)
        if not count:
            return None
        places = np.arange(len(worst))[:, None], ..., np.argpartition(-worst, count - 1, axis=1)[:, :count]

        def chosen(array: Array) -> Array:
            return np.moveaxis(array[places], 1, -1)

        going, live = worst[places] > 1, tiles.live.copy()
        live[places] &= ~going
        share = (chosen(excess) > 0.5 * worst[places][:, None]) / allowed
        merit = ((chosen(tilt) + chosen(tiles.blame)) * share[:, :, None]).sum(axis=1)
        quarters = self._tiles(*_bisected(going, chosen(tiles.middle), chosen(tiles.half), merit, 2))
        return replace(tiles, live=live).joined(quarters)

    def _tiles(self, live: Mask, middle: Array, half: Array) -> _Tiles:
        graph, sets, n = self._graph, self._sets, self._graph.ninputs
        # On a tile nearest @ z >= nearest @ nearest, and on the zonotope nearest @ z <= support.
        nearest = np.sign(middle) * np.maximum(np.abs(middle) - half, 0)
        support = self._framed.support(nearest.mT.copy()).T + 1e-9 * np.abs(nearest).sum(axis=1)
        live = live & ~((nearest * nearest).sum(axis=1) > support)
        own = sets.centre.T[:, :, None]
        centre = own + self._frame @ middle
        value, error = np.zeros((2, len(live), graph.noutputs, live.shape[1]))
        slopes, blame = np.zeros((2, len(live), graph.noutputs, n, live.shape[1]))
        places, chunk = np.argwhere(live), max(16, _MOST_VALUES // (graph.size * (2 * n + 6)))
        for start in range(0, len(places), chunk):
            cell, tile = places[start : start + chunk].T
            these = cell, ..., tile
            generators = (self._frame[cell] * half[these][:, None]).T
            bounds = self._lower[:, cell], self._upper[:, cell]
            line = linearize(graph, Domain(centre[these].T, generators, self._slack[cell].T, *bounds, n))
            value[these], error[these] = line.centre.T, line.error.T
            slopes[these], blame[these] = line.jacobian, line.blame
        self.work += graph.cost * len(places) + _TILE_COST * live.size + _ROUND_COST
        return _Tiles(live, middle, half, centre - own, value, slopes, error, blame)

    def _deviations(self, tiles: _Tiles, slopes: Array) -> tuple[Array, Array, Array]:
        """``f(x) - slopes @ (x - centre)`` on each tile, as a centre and a radius; and each side's share.

        It is ``value - slopes @ offset + turn @ (x - centre - offset) ± error``, where ``turn`` is the tile's
        slope less the common one.
        """
        turn = tiles.slopes - slopes[..., None]
        tilt = self._frame.mT[:, None] @ turn
        np.abs(tilt, out=tilt)
        tilt *= tiles.half[:, None]
        loose = self._slack[:, None, None] @ np.abs(turn, out=turn)
        radius = (tilt.sum(axis=2) + loose[:, :, 0] + tiles.error) * (1 + self._rounding)
        size = np.abs(tiles.value) + np.abs(slopes) @ self._extent[..., None]
        return tiles.value - slopes @ tiles.offset, radius + self._rounding * size + TINY, tilt


def _axes(generators: Array) -> Array:
    """Principal directions of zonotopes that fill the unit cube, or the cube's if they give a smaller box."""
    lengths = np.linalg.norm(generators, axis=1, keepdims=True) + TINY
    directions = np.linalg.eigh((generators / lengths) @ generators.mT)[1]
    volume = np.abs(directions.mT @ generators).sum(axis=2).prod(axis=1)
    return np.where(volume[:, None, None] < 1, directions, np.eye(generators.shape[1]))


def _bisected(live: Mask, middle: Array, half: Array, merit: Array, times: int) -> tuple[Mask, Array, Array]:
    """Halve each tile so many times, along its sides of most merit. Halving is exact."""
    for _ in range(times):
        side = np.arange(merit.shape[1])[:, None] == merit.argmax(axis=1)[:, None]
        half, merit = np.where(side, half / 2, half), np.where(side, merit / 2, merit)
        middle = np.concatenate([middle - side * half, middle + side * half], axis=2)
        live, half, merit = np.tile(live, 2), np.tile(half, 2), np.tile(merit, 2)
    return live, middle, half
