"""The largest controllers that are read. Real ones have a few thousand neurons at most."""

from __future__ import annotations

from overtpoly._errors import InputError

ONNX_BYTES = 256 * 2**20
NNET_BYTES = 32 * 2**20
NODES = 10_000
"""Operators in an ONNX file, or layers of a plain network."""
LAYER_WEIGHTS = 25_000_000
"""Numbers in one tensor, or in one layer written as a dense matrix."""
WEIGHTS = 100_000_000
"""Numbers held at once while a network is read."""
NEURONS = 1_000_000


def require_within(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise InputError(f"There are {count:,} {what}, past the limit of {limit:,}. Use a smaller network.")
