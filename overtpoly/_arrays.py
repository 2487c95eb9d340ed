"""Array types, and the constants that every rounding argument uses."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]

EPS = 2.0**-52
"""Twice the unit roundoff: ``k`` operations in any order are off by at most ``k * EPS`` times their terms."""

TINY = 1e-150
"""Covers underflow. Its square is still a normal number, so it never slows arithmetic down."""


def frozen(values: Any, dtype: Any = np.float64) -> NDArray[Any]:
    """A read-only copy."""
    array = np.array(values, dtype=dtype, order="C")
    array.setflags(write=False)
    return array


LARGE = 200
"""With more states than this, work that grows with their square or cube is avoided wherever it can be."""


def as_sparse(matrix: Array) -> Any:
    """The matrix in SciPy's sparse form, if it is so large and so empty that its products are faster so."""
    if min(matrix.shape) <= LARGE or np.count_nonzero(matrix) > 0.03 * matrix.size:
        return None
    from scipy.sparse import csr_array  # slow to import

    return csr_array(matrix)


def middle(lower: Array, upper: Array) -> tuple[Array, Array]:
    """A centre and a radius whose interval contains ``[lower, upper]``. A point gets radius zero."""
    centre = np.where(lower == upper, lower, 0.5 * lower + 0.5 * upper)
    return centre, np.maximum(upper - centre, centre - lower) * (1 + 2 * EPS)


def outward(centre: Array, radius: Array) -> tuple[Array, Array]:
    """Bounds that contain ``centre ± radius`` in spite of the rounding of the sum."""
    radius = radius + 2 * EPS * (np.abs(centre) + radius)
    return centre - radius, centre + radius
