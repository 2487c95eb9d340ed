"""The builder that every reader writes to."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
from numpy.typing import ArrayLike

from overtpoly._arrays import Array, Indices
from overtpoly._controller import limits
from overtpoly._errors import InputError, OvertPolyError
from overtpoly._graph import table
from overtpoly._graph.builder import Builder
from overtpoly._graph.exact import exact_product
from overtpoly._graph.function import Function
from overtpoly._graph.nodes import Affine, ArgMax, Node
from overtpoly._graph.sharpness import whole_entries

_MOST_EXACT = 128
"""Scalings and sums of at most this many entries keep their exact map, for whole numbers and for ties."""


@contextmanager
def located(place: str) -> Iterator[None]:
    """Put ``place`` before the message of an error raised on purpose."""
    try:
        yield
    except OvertPolyError as error:
        error.args = (f"{place}: {error}",)
        raise


class NetworkBuilder(Builder):
    """A builder that refuses weights that are not finite and networks past the limits."""

    def __init__(self, ninputs: int) -> None:
        limits.require_within(ninputs, limits.NEURONS, "inputs")
        super().__init__(ninputs)
        self._numbers = 0

    def reserve(self, *shape: int) -> None:
        """Count an array against the limits, before it is made."""
        count = math.prod(map(int, shape))
        limits.require_within(count, limits.LAYER_WEIGHTS, "numbers in one layer or tensor")
        self._numbers += max(count, 0)
        limits.require_within(self._numbers, limits.WEIGHTS, "numbers in the network")

    def affine(self, values: Indices, weight: ArrayLike, bias: ArrayLike = 0.0) -> Indices:
        matrix = np.asarray(weight, dtype=float)
        if not (np.isfinite(matrix).all() and np.isfinite(bias).all()):
            raise InputError("A weight comes out NaN or infinite, as from a division by zero.")
        if not matrix.any():
            values, matrix = values[:0], matrix[:, :0]
        if len(np.unique(values)) < len(values):
            self.reserve(len(values), len(values))
        return super().affine(values, matrix, bias)

    def constant(self, values: ArrayLike) -> Indices:
        bias = np.ravel(np.asarray(values, dtype=float))
        return self.literal_affine(self.inputs[:0], np.zeros((len(bias), 0)), bias)

    def rescale(
        self, values: Indices, scale: ArrayLike = 1.0, offset: ArrayLike = 0.0, *, rounded: bool = False
    ) -> Indices:
        """``scale * values + offset``, elementwise. An offset joins the bias-free affine node before it."""
        if np.all(np.equal(scale, 1)) and not np.any(offset):
            return values
        # Exporters interleave branches, so the layer that a bias belongs to need not be the last.
        node = self.producer(values) if np.all(np.equal(scale, 1)) else None
        if isinstance(node, Affine) and not node.bias.any():
            self.reserve(*node.weight.shape)
            bias, ratios = np.broadcast_to(np.asarray(offset, dtype=float), node.size), None
            if node.ratios is not None and not rounded:
                ratios = node.ratios.copy()
                with np.errstate(all="ignore"):
                    ratios[:, -2] = exact_product(bias, ratios[:, -1])
            return self.exact_affine(node.sources, node.weight, bias, ratios)
        unique, weight = self._diagonal(values, scale)
        return (self.affine if rounded or len(values) > _MOST_EXACT else self.literal_affine)(
            unique, weight, offset
        )

    def divide(self, values: Indices, divisors: Array) -> Indices:
        """``values / divisors``, elementwise."""
        if np.all(divisors == 1):
            return values
        unique, signs = self._diagonal(values, np.sign(divisors))
        bias, sizes = np.zeros(len(values)), np.abs(divisors)
        ratios = np.c_[signs, bias, sizes] if len(values) <= _MOST_EXACT else None
        return self.exact_affine(unique, signs / sizes[:, None], bias, ratios)

    def _diagonal(self, values: Indices, factors: ArrayLike) -> tuple[Indices, Array]:
        unique, position = np.unique(values, return_inverse=True)
        self.reserve(len(values), len(unique))
        weight = np.zeros((len(values), len(unique)))
        weight[np.arange(len(values)), position] = factors
        return unique, weight

    def is_whole(self, values: Indices) -> bool:
        """Whether the entries are always whole numbers."""
        return bool(whole_entries(self.so_far(values))[values].all())

    def counts_from_zero(self, values: Indices) -> bool:
        """Whether each entry is the result of an argmax."""
        return set(values.tolist()) <= {node.start for node in self.nodes if isinstance(node, ArgMax)}

    def total(self, terms: Indices, factors: ArrayLike = 1.0, *, divisor: int = 1) -> Indices:
        """The sum of each row of ``factors * terms``, over ``divisor``."""
        unique, position = np.unique(terms, return_inverse=True)
        self.reserve(len(terms), len(unique))
        weight = np.zeros((len(terms), len(unique)))
        # Exact, provided that an entry which a row repeats has whole numbers as its factors.
        np.add.at(weight, (np.arange(len(terms))[:, None], position.reshape(terms.shape)), factors)
        whole = len(terms) <= _MOST_EXACT and not np.any(np.mod(factors, 1))
        bias = np.zeros(len(terms))
        ratios = np.c_[weight, bias, np.full(len(terms), divisor)] if whole else None
        return self.exact_affine(unique, weight / divisor, bias, ratios)

    def clip(self, values: Indices, low: ArrayLike, high: ArrayLike) -> Indices:
        """``min(max(values, low), high)``, elementwise. Limits may be infinite."""
        ends = np.column_stack([np.broadcast_to(end, len(values)) for end in (np.minimum(low, high), high)])
        pairs, group = np.unique(ends + 0.0, axis=0, return_inverse=True)
        limits.require_within(len(pairs), limits.NODES, "different limits")
        result = np.array(values)
        for number, (least, most) in enumerate(pairs.tolist()):
            chosen = group.ravel() == number
            if least == most:
                result[chosen] = self.constant(np.full(chosen.sum(), least))
            elif (least, most) != (-math.inf, math.inf):
                function = table.RELU if (least, most) == (0, math.inf) else table.clip(least, most)
                result[chosen] = self.apply(function, values[chosen])
        return result

    def layers(
        self,
        values: Indices,
        weights: Sequence[Array],
        biases: Sequence[Array],
        activations: Sequence[Function | None],
    ) -> Indices:
        """A chain of dense layers, with one activation (or none) after each but the last."""
        limits.require_within(len(weights), limits.NODES, "layers")
        for weight, bias, activation in zip(weights, biases, [*activations, None], strict=True):
            self.reserve(*weight.shape)
            values = self.affine(values, weight, bias)
            if activation is not None:
                values = self.apply(activation, values)
        return values

    def producer(self, values: Indices) -> Node | None:
        """The node whose block is exactly ``values``."""
        position = bisect_left(self.nodes, values[0], key=lambda node: node.start) if len(values) else None
        if position is None or position == len(self.nodes):
            return None
        node = self.nodes[position]
        return node if np.array_equal(values, np.arange(node.start, node.start + node.size)) else None

    def _append(self, node: Node) -> Indices:
        limits.require_within(self.size + node.size, limits.NEURONS, "neurons")
        return super()._append(node)
