"""Activations that an exporter has spelled out, as ``x * gate(x)`` or as a choice by the sign of ``x``.

As one function, an activation gets one line. As a product it would get far looser bounds, and as a choice a
jump for each neuron. Only what is exactly such a function is replaced, with the constants that the file has.
"""

from __future__ import annotations

import math
from itertools import product
from typing import NamedTuple

import numpy as np

from overtpoly._arrays import Indices
from overtpoly._controller.network import NetworkBuilder
from overtpoly._graph import table
from overtpoly._graph.function import Function
from overtpoly._graph.gated import Gated
from overtpoly._graph.nodes import Affine, Elementwise, Product
from overtpoly._graph.staircase import above

_NEAR = 1e-3
"""How far a constant of a GELU may be from the usual one, so that the function keeps its shape."""


class _Scaled(NamedTuple):
    """``scale * entries + offset``."""

    entries: Indices
    scale: float
    offset: float


def gated(builder: NetworkBuilder, left: Indices, right: Indices) -> Indices | None:
    """``left * right`` as a GELU, a Mish or a softsign, if it is one."""
    for signal, gate in ((left, right), (right, left)):
        for divisor in _scalings(builder, _argument(builder, gate, table.power(-1)))[1:2]:
            if divisor[1:] == (1, 1) and np.array_equal(
                _argument(builder, divisor.entries, table.ABS), signal
            ):
                return builder.apply(table.SOFTSIGN, signal)
        opening = _scalings(builder, gate)[-1]
        node = builder.producer(opening.entries)
        if isinstance(node, Elementwise) and node.function in (table.ERF, table.TANH):
            for x, inner in product(_scalings(builder, signal), _scalings(builder, node.sources)):
                found = _activation(builder, opening, node.function, inner, x.entries)
                if found and not (x.offset or inner.offset):
                    return builder.rescale(
                        builder.apply(found[0], x.entries), found[1] * x.scale, rounded=True
                    )
    return None


def halved(builder: NetworkBuilder, entries: Indices) -> Indices | None:
    """Half of the entries, if they are twice a GELU: most exporters apply its factor of 1/2 last."""
    for found in _scalings(builder, entries)[1:2]:
        node = builder.producer(found.entries)
        if found[1:] == (2, 0) and isinstance(node, Elementwise) and isinstance(node.function, Gated):
            return found.entries
    return None


def rectified(builder: NetworkBuilder, truth: Indices, options: Indices) -> Indices | None:
    """``options[truth]`` as a leaky ReLU, if it is ``x`` where that is positive and a multiple elsewhere."""
    for side in _scalings(builder, truth)[:2]:
        node = builder.producer(side.entries)
        if not (isinstance(node, Elementwise) and node.function in (above(0, True), above(0, False))):
            continue
        negative, positive = options if side[1:] == (1, 0) else options[::-1]
        if side[1:] in ((1, 0), (-1, 1)) and np.array_equal(positive, node.sources):
            for found in _scalings(builder, negative)[1:2]:
                if np.array_equal(found.entries, positive) and not found.offset:
                    return builder.apply(table.leaky_relu(found.scale), positive)
            constant = builder.producer(negative)
            if isinstance(constant, Affine) and not (len(constant.sources) or constant.bias.any()):
                return builder.apply(table.RELU, positive)
    return None


def _activation(
    builder: NetworkBuilder, opening: _Scaled, squash: Function, inner: _Scaled, x: Indices
) -> tuple[Function, float] | None:
    """A function and a factor whose product is ``x * opening(squash(inner))``."""
    if squash is table.TANH and not opening.offset:
        fits = inner.scale == 1 and np.array_equal(_argument(builder, inner.entries, table.SOFTPLUS), x)
        return (table.MISH, opening.scale) if fits else None
    if opening.offset != opening.scale:
        return None
    if squash is table.ERF:
        fits = np.array_equal(inner.entries, x) and math.isclose(inner.scale, table.GELU_WIDTH, rel_tol=_NEAR)
        return (table.gelu(inner.scale), 2 * opening.scale) if fits else None
    constants = inner.scale, _cubic_term(builder, inner.entries, x)
    fits = np.allclose(constants, table.GELU_TANH_CONSTANTS, rtol=_NEAR, atol=0)
    return (table.gelu_tanh(*constants), 2 * opening.scale) if fits else None


def _cubic_term(builder: NetworkBuilder, entries: Indices, x: Indices) -> float:
    """``c`` if the entries are ``x + c * x**3``, and otherwise NaN."""
    node, count = builder.producer(entries), len(x)
    if not (isinstance(node, Affine) and node.weight.shape == (count, 2 * count) and not node.bias.any()):
        return math.nan
    if not (
        np.array_equal(node.sources[:count], x) and np.array_equal(node.weight, np.tile(np.eye(count), 2))
    ):
        return math.nan
    term = _scalings(builder, node.sources[count:])[-1]
    cubed = np.array_equal(_argument(builder, term.entries, table.power(3)), x)
    if isinstance(pair := builder.producer(term.entries), Product):
        cubed = any(
            np.array_equal(first, x) and np.array_equal(_argument(builder, second, table.power(2)), x)
            for first, second in ((pair.left, pair.right), (pair.right, pair.left))
        )
    return term.scale if cubed and not term.offset else math.nan


def _argument(builder: NetworkBuilder, entries: Indices, function: Function) -> Indices:
    """What ``function`` was applied to, to give these entries; nothing if it was not."""
    node = builder.producer(entries)
    same = isinstance(node, Elementwise) and repr(node.function) == repr(function)
    return node.sources if node and same else entries[:0]


def _scalings(builder: NetworkBuilder, entries: Indices) -> list[_Scaled]:
    """The entries, and what they are uniform scalings of, as far back as joining those rounds nothing."""
    chain = [_Scaled(entries, 1.0, 0.0)]
    while isinstance(node := builder.producer(chain[-1].entries), Affine) and len(node.sources) == node.size:
        outer, scale, offset = chain[-1], float(node.weight[0, 0]), float(node.bias[0])
        uniform = np.array_equal(node.weight, scale * np.eye(node.size)) and (node.bias == offset).all()
        if not uniform or outer.offset or abs(math.frexp(outer.scale)[0]) != 0.5:
            break
        chain.append(_Scaled(node.sources, outer.scale * scale, outer.scale * offset))
    return chain
