"""Arrays whose rows can be picked by name, as python-control's can."""

from __future__ import annotations

from typing import Any

import numpy as np

from overtpoly._arrays import Array
from overtpoly._errors import LabelError
from overtpoly._labels import position


class Signals(np.ndarray):
    """An array with a name for each row. Indexing and arithmetic give plain arrays.

    Whatever else is made from it has no names either, since its rows may have moved.
    """

    _labels: tuple[str, ...] = ()

    def __getitem__(self, key: Any) -> Any:
        first, *rest = key if isinstance(key, tuple) and key else (key,)
        if isinstance(first, str):
            key = (self._row(first), *rest)
        elif isinstance(first, list) and any(isinstance(entry, str) for entry in first):
            key = ([self._row(entry) for entry in first], *rest)
        return np.asarray(self)[key]

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()] if return_scalar else np.asarray(array)

    def __reduce__(self) -> tuple[Any, ...]:
        return named, (np.asarray(self), self._labels)

    def __deepcopy__(self, memo: Any) -> Any:
        return named(np.array(self), self._labels)

    def __repr__(self) -> str:
        return repr(np.asarray(self))

    def _row(self, key: object) -> int:
        if not self._labels:
            raise LabelError(f"A copied or rearranged array has no names. Pick {key!r} from the original.")
        return position(key, self._labels, "signal")


def named(values: Array, labels: tuple[str, ...]) -> Array:
    """A view of ``values`` that takes ``labels`` as indices of its first axis."""
    signals = values.view(Signals)
    signals._labels = labels
    return signals
