"""What bounds on one entry say of another that is a multiple of it, plus a constant."""

from __future__ import annotations

import math
from fractions import Fraction

import numpy as np

from overtpoly._graph.graph import Graph
from overtpoly._graph.nodes import Affine

_LARGEST = 1e300  # a limit past this is dropped, since it may have no float


def implied(graph: Graph, known: int, low: float, high: float, entry: int) -> tuple[float, float] | None:
    """Bounds on ``entry`` wherever ``known`` is from ``low`` to ``high``, if the two are so related."""
    (terms, bias), (others, shift) = _form(graph, known), _form(graph, entry)
    if not terms or terms.keys() != others.keys():
        return None
    scale, *rest = {others[source] / terms[source] for source in terms}
    if rest:
        return None
    # entry = scale * (known - bias) + shift, exactly.
    ends = [scale * (Fraction(end) - bias) + shift if math.isfinite(end) else None for end in (low, high)]
    least, most = ends if scale > 0 else ends[::-1]
    return -_rounded_up(None if least is None else -least), _rounded_up(most)


def _form(graph: Graph, entry: int) -> tuple[dict[int, Fraction], Fraction]:
    """The exact weights and bias of an affine entry. Any other is its own only term."""
    for node in graph.nodes:
        if isinstance(node, Affine) and node.ratios is not None and node.start <= entry < node.block.stop:
            row = node.ratios[entry - node.start]
            if np.isfinite(row).all():
                *weights, bias, divisor = map(Fraction, row.tolist())
                terms = {s: w / divisor for s, w in zip(node.sources.tolist(), weights, strict=True) if w}
                return terms, bias / divisor
    return {entry: Fraction(1)}, Fraction(0)


def _rounded_up(value: Fraction | None) -> float:
    if value is None or abs(value) > _LARGEST:
        return math.inf
    nearest = float(value)
    return nearest if nearest >= value else math.nextafter(nearest, math.inf)
