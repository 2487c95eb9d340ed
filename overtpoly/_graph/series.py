"""Taylor coefficients in time of the formulas in a pool, by the usual recurrences."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction

from overtpoly._graph.scalars import Pool, Scalar


class Series:
    """Coefficients along solutions of ``input[i]' = rates[i]``. Inputs beyond the rates are held constant.

    Coefficient ``k`` is the ``k``-th time derivative over ``k!``, as a formula in the inputs.
    """

    def __init__(self, pool: Pool, rates: Sequence[Scalar]) -> None:
        self._pool, self._rates = pool, rates
        self._known: dict[tuple[int, int], Scalar] = {}

    def coefficient(self, scalar: Scalar, k: int) -> Scalar:
        if k == 0:
            return scalar
        return self._pool.sum(self._of_atom(atom, k) * value for atom, value in scalar.terms.items())

    def _of_atom(self, index: int, k: int) -> Scalar:
        if (index, k) not in self._known:
            self._known[index, k] = self._derive(index, k)
        return self._known[index, k]

    def _derive(self, index: int, k: int) -> Scalar:
        pool, atom = self._pool, self._pool.atoms[index]
        if not atom.arguments:
            if index >= len(self._rates):
                return pool.number(0)
            return self.coefficient(self._rates[index], k - 1) * Fraction(1, k)
        if atom.function is None:
            a, b = atom.arguments
            return pool.sum(self.coefficient(a, j) * self.coefficient(b, k - j) for j in range(k + 1))
        # From y' = f'(x) x'.
        (x,) = atom.arguments
        slope = atom.function.rate(x, Scalar(pool, {index: Fraction(1)}))
        return pool.sum(
            self.coefficient(x, j) * self.coefficient(slope, k - j) * Fraction(j, k) for j in range(1, k + 1)
        )
