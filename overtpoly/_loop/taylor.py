"""Graphs of the Taylor expansion in time of a continuous plant whose inputs are held."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from fractions import Fraction
from functools import lru_cache
from typing import Any

from overtpoly._arrays import LARGE
from overtpoly._graph.expressions import translate
from overtpoly._graph.graph import Graph
from overtpoly._graph.scalars import Pool, Scalar
from overtpoly._graph.series import Series

_HIGHEST_ORDER = 5
_MOST_ATOMS = 1500  # each order about doubles them


class Expansion:
    """The solution of ``x' = f(x, u) + drift`` as ``x(h) = sum(h**k * coefficient[k](x(0), u))``.

    Every graph takes ``(x, u)``, or ``(x, u, drift)`` if ``drift`` is None. Graphs are built on first use.
    """

    def __init__(
        self, expressions: tuple[Any, ...], symbols: tuple[Any, ...], drift: tuple[float, ...] | None
    ) -> None:
        self._pool = pool = Pool(len(symbols) + (len(expressions) if drift is None else 0))
        rates = translate(pool, expressions, symbols, "derivative", smooth=True)
        biases = pool.inputs[len(symbols) :] if drift is None else [pool.number(value) for value in drift]
        series = Series(pool, [rate + bias for rate, bias in zip(rates, biases, strict=True)])
        self._coefficients: list[list[Scalar]] = []
        sizes: list[int] = []
        # All atoms are made here, in one order, so that every process builds the same graphs.
        axes = range(len(rates) if len(rates) <= LARGE else 0)  # a large plant may have no disturbance
        along = [Series(pool, [pool.number(int(i == j)) for i in axes]) for j in axes]
        self._partials = [axis.coefficient(rate, 1) for rate in rates for axis in along]
        # Four coefficients, which give the second order and its remainder, are made whatever they cost.
        while len(sizes) < 4 or (len(sizes) < _HIGHEST_ORDER + 2 and sizes[-1] < _MOST_ATOMS / 2):
            self._coefficients.append([series.coefficient(x, len(sizes)) for x in pool.inputs[: len(rates)]])
            sizes.append(len(pool.atoms))
        self.highest_order = len(sizes) - 2
        self._graphs: dict[Hashable, Graph] = {}

    def rate(self) -> Graph:
        """``f + drift``."""
        return self._graph("rate", lambda: self._coefficients[1])

    def jacobian(self) -> Graph:
        """The derivative of ``f`` in ``x``, row by row."""
        return self._graph("jacobian", lambda: self._partials)

    def polynomial(self, order: int, step: float) -> Graph:
        """The sum up to ``order``, for ``h = step``."""

        def sums() -> list[Scalar]:
            columns = zip(*self._coefficients[: order + 1], strict=True)
            return [self._pool.sum(c * Fraction(step) ** k for k, c in enumerate(terms)) for terms in columns]

        return self._graph((order, step), sums)

    def remainders(self, order: int) -> Graph:
        """The coefficients 2 to ``order + 1``, one after the other."""
        return self._graph(order, lambda: [c for row in self._coefficients[2 : order + 2] for c in row])

    def _graph(self, key: Hashable, outputs: Callable[[], list[Scalar]]) -> Graph:
        if key not in self._graphs:
            self._graphs[key] = self._pool.compile(outputs())
        return self._graphs[key]


expansion = lru_cache(maxsize=8)(Expansion)
"""Shared by all the batches that a process runs for one plant."""
