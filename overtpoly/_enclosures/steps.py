"""Taking an expression apart for the paper's Bound algorithm: univariate leaves, and what joins them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import reduce
from typing import Any, TypeAlias

from overtpoly._enclosures.curves import Entry
from overtpoly._enclosures.formula import Formula
from overtpoly._graph.function import Function
from overtpoly._graph.scalars import Pool, Scalar


@dataclass(frozen=True)
class Variable:
    name: str


@dataclass(frozen=True)
class Univariate:
    """A function of one variable, which OVERT bounds directly."""

    name: str
    function: Entry | Formula


@dataclass(frozen=True)
class Sum:
    terms: tuple[tuple[int, Fraction], ...]
    constant: Fraction


@dataclass(frozen=True)
class Product:
    left: int
    right: int


@dataclass(frozen=True)
class Composition:
    """A table entry applied to an earlier step, which depends on the variables ``names``."""

    function: Function
    argument: int
    label: str
    names: frozenset[str]


Step: TypeAlias = Variable | Univariate | Sum | Product | Composition
"""Steps refer to earlier steps by position, so a shared subexpression is bounded once."""


def decompose(pool: Pool, scalar: Scalar, names: Sequence[str], *, formulas: bool) -> tuple[Step, ...]:
    """Steps whose last is ``scalar``. Without ``formulas``, every leaf is a variable or a table entry."""
    decomposer = _Decomposer(pool, names, formulas)
    return tuple(decomposer.steps[: decomposer.scalar(scalar) + 1])


class _Decomposer:
    def __init__(self, pool: Pool, names: Sequence[str], formulas: bool) -> None:
        self.steps: list[Step] = []
        self._pool, self._names, self._formulas = pool, names, formulas
        self._supports = [frozenset([name]) for name in names]
        self._done: dict[Any, int] = {}

    def scalar(self, scalar: Scalar) -> int:
        """The position of the step that bounds ``scalar``."""
        if scalar.form not in self._done:
            step = self._step(scalar)
            self._done[scalar.form] = self._append(step)
        return self._done[scalar.form]

    def _step(self, scalar: Scalar) -> Step:
        if list(scalar.terms.values()) == [1] and not scalar.constant:
            return self._atom(next(iter(scalar.terms)))
        # Affine terms stay exact. Nonlinear terms in the same single variable are bounded together.
        groups: dict[int | frozenset[str], dict[int, Fraction]] = defaultdict(dict)
        for index, coefficient in scalar.terms.items():
            support = self._support([index])
            together = self._formulas and len(support) == 1 and index >= len(self._names)
            groups[support if together else index][index] = coefficient
        terms = []
        for group in groups.values():
            if len(group) > 1:
                terms.append((self._append(self._formula(Scalar(self._pool, group))), Fraction(1)))
            else:
                terms += [(self.scalar(self._bare(index)), value) for index, value in group.items()]
        return Sum(tuple(terms), scalar.constant)

    def _atom(self, index: int) -> Step:
        atom, support = self._pool.atoms[index], self._support([index])
        if not atom.arguments:
            return Variable(self._names[index])
        label = atom.label or f"{atom.function!r} of {', '.join(sorted(support))}"
        if atom.function and len(support) == 1 and max(atom.arguments[0].terms) < len(self._names):
            (scale,), shift = atom.arguments[0].terms.values(), atom.arguments[0].constant
            return Univariate(min(support), Entry(atom.function, label, scale, shift))
        if self._formulas and len(support) == 1:
            return self._formula(self._bare(index))
        if atom.function:
            return Composition(atom.function, self.scalar(atom.arguments[0]), label, support)
        # Regrouping x * y * sin(x) as (x * sin(x)) * y leaves one product fewer to relax.
        groups: dict[frozenset[str], list[Scalar]] = defaultdict(list)
        for factor in self._factors(self._bare(index)):
            groups[self._support(factor.terms)].append(factor)
        factors = []
        for names, group in groups.items():
            factors += [reduce(Scalar.__mul__, group)] if self._formulas and len(names) == 1 else group
        *others, last = [self.scalar(factor) for factor in factors]
        return Product(reduce(lambda left, right: self._append(Product(left, right)), others), last)

    def _factors(self, scalar: Scalar) -> list[Scalar]:
        if list(scalar.terms.values()) == [1] and not scalar.constant:
            atom = self._pool.atoms[next(iter(scalar.terms))]
            if len(atom.arguments) == 2:
                return [factor for argument in atom.arguments for factor in self._factors(argument)]
        return [scalar]

    def _formula(self, scalar: Scalar) -> Univariate:
        (name,) = self._support(scalar.terms)
        return Univariate(name, Formula.of(self._pool, scalar, f"A function of {name}"))

    def _support(self, atoms: Iterable[int]) -> frozenset[str]:
        """The variables that these atoms depend on."""
        for atom in self._pool.atoms[len(self._supports) :]:
            self._supports.append(
                frozenset().union(*(self._supports[i] for x in atom.arguments for i in x.terms))
            )
        return frozenset().union(*(self._supports[index] for index in atoms))

    def _bare(self, index: int) -> Scalar:
        return Scalar(self._pool, {index: Fraction(1)})

    def _append(self, step: Step) -> int:
        self.steps.append(step)
        return len(self.steps) - 1
