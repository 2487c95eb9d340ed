"""Scalar formulas with exact coefficients, and their arrangement into a graph of few, wide nodes."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import TypeAlias

import numpy as np

from overtpoly._arrays import Indices
from overtpoly._errors import InputError
from overtpoly._graph.builder import Builder
from overtpoly._graph.exact import over_one_denominator
from overtpoly._graph.function import Function
from overtpoly._graph.graph import Graph
from overtpoly._graph.table import power

Number: TypeAlias = int | float | Fraction
_Form: TypeAlias = tuple[tuple[tuple[int, Fraction], ...], Fraction]


@dataclass(frozen=True)
class Contest:
    """The index of the first greatest argument."""


@dataclass(frozen=True)
class Choice:
    """The argument after the first that the first one counts to. See :class:`Select`."""

    conditional: bool = False
    total: bool = False
    """Whether the index is a truth and there are two options, so that it is always valid."""


@dataclass(frozen=True)
class Call:
    """One output of a graph, whose inputs are the arguments."""

    graph: Graph
    output: int


Operator: TypeAlias = Contest | Choice | Call


@dataclass(frozen=True)
class Atom:
    """An input (no arguments), a function of one scalar, an operator, or else a product of two scalars."""

    arguments: tuple[Scalar, ...] = ()
    function: Function | None = None
    label: str = ""
    level: int = 0
    operator: Operator | None = None
    partial: bool = False
    """Whether it may be undefined."""

    @property
    def kind(self) -> Hashable:
        """Atoms of one kind and level can share a node."""
        if isinstance(self.operator, Choice):
            return self.operator, self.arguments[0].form, len(self.arguments)
        if self.operator is None:
            return self.function
        return getattr(self.operator, "graph", None), tuple(argument.form for argument in self.arguments)


class Scalar:
    """A constant plus a combination of atoms, held exactly. It is rounded once, on entering a graph."""

    def __init__(self, pool: Pool, terms: dict[int, Fraction], constant: Fraction = Fraction(0)) -> None:
        self.pool, self.terms, self.constant = pool, terms, constant

    @property
    def form(self) -> _Form:
        return tuple(sorted(self.terms.items())), self.constant

    def __add__(self, other: Scalar | Number) -> Scalar:
        return self.pool.sum([self, other if isinstance(other, Scalar) else self.pool.number(other)])

    def __sub__(self, other: Scalar | Number) -> Scalar:
        return self + -other

    def __rsub__(self, other: Number) -> Scalar:
        return -self + other

    def __neg__(self) -> Scalar:
        return self * -1

    def __mul__(self, other: Scalar | Number) -> Scalar:
        if not isinstance(other, Scalar):
            factor = Fraction(other)
            terms = {atom: factor * value for atom, value in self.terms.items()} if factor else {}
            return Scalar(self.pool, terms, factor * self.constant)
        if not other.terms or not self.terms:
            return other * self.constant if other.terms else self * other.constant
        (a, left), (b, right) = self._normalised(), other._normalised()
        if left.form == right.form:
            return left.apply(power(Fraction(2))) * (a * b)
        return self.pool.atom(tuple(sorted((left, right), key=lambda factor: factor.form))) * (a * b)

    __radd__, __rmul__ = __add__, __mul__

    def __pow__(self, exponent: Number) -> Scalar:
        if exponent in (0, 1):
            return self if exponent else self.pool.number(1)
        return self.apply(power(Fraction(exponent)))

    def apply(self, function: Function, label: str = "") -> Scalar:
        return self.pool.atom((self,), function, label)

    def _normalised(self) -> tuple[Fraction, Scalar]:
        """Take out the leading coefficient, so that multiples of one product share an atom."""
        lead = self.terms[min(self.terms)]
        return lead, self * (1 / lead)


class Pool:
    """The atoms of a set of formulas. Equal subexpressions are one atom, so they share their error term."""

    def __init__(self, ninputs: int) -> None:
        self.atoms = [Atom() for _ in range(ninputs)]
        self.inputs = [Scalar(self, {i: Fraction(1)}) for i in range(ninputs)]
        self._known: dict[tuple[Function | Operator | None, tuple[_Form, ...]], int] = {}
        self._representatives: dict[_Form, Scalar] = {}

    def number(self, value: Number) -> Scalar:
        return Scalar(self, {}, Fraction(value))

    def sum(self, scalars: Iterable[Scalar]) -> Scalar:
        terms: dict[int, Fraction] = defaultdict(Fraction)
        constant = Fraction(0)
        for scalar in scalars:
            constant += scalar.constant
            for atom, value in scalar.terms.items():
                terms[atom] += value
        return Scalar(self, {atom: value for atom, value in terms.items() if value}, constant)

    def atom(
        self,
        arguments: tuple[Scalar, ...],
        function: Function | None = None,
        label: str = "",
        operator: Operator | None = None,
    ) -> Scalar:
        key = function or operator, tuple(a.form for a in arguments)
        index = self._known.setdefault(key, len(self.atoms))
        if index == len(self.atoms):
            level = 1 + max((self.atoms[i].level for a in arguments for i in a.terms), default=0)
            partial = any(map(self.is_partial, arguments)) or self._restricts(function, operator)
            self.atoms.append(Atom(arguments, function, label, level, operator, partial))
        return Scalar(self, {index: Fraction(1)})

    def is_partial(self, scalar: Scalar) -> bool:
        """Whether it may be undefined somewhere."""
        return any(self.atoms[i].partial for i in scalar.terms)

    @staticmethod
    def _restricts(function: Function | None, operator: Operator | None) -> bool:
        if isinstance(operator, Choice):
            return not operator.total
        return (
            operator.graph.partial if isinstance(operator, Call) else bool(function and function.requirement)
        )

    def representative(self, scalar: Scalar) -> tuple[Fraction, Scalar]:
        """A factor, and the scalar that stands for all multiples of this: a bare atom, or the first met."""
        lead, unit = scalar._normalised()
        bare = len(scalar.terms) == 1 and not scalar.constant
        chosen = self._representatives.setdefault(unit.form, unit if bare else scalar)
        return lead / chosen.terms[min(chosen.terms)], chosen

    def compile(self, outputs: Sequence[Scalar]) -> Graph:
        """A graph with, for each level of nesting, one affine node and one node for each kind of atom."""
        used = {i for output in outputs for i in output.terms}
        for index in reversed(range(len(self.atoms))):
            if index in used:
                used.update(i for argument in self.atoms[index].arguments for i in argument.terms)
        levels: dict[int, dict[Hashable, list[int]]] = defaultdict(lambda: defaultdict(list))
        for index in sorted(used):
            levels[self.atoms[index].level][self.atoms[index].kind].append(index)

        layout = _Layout(self.inputs, self._representatives)
        for level in sorted(levels.keys() - {0}):
            layout.place(
                [a for group in levels[level].values() for i in group for a in self.atoms[i].arguments]
            )
            for group in levels[level].values():
                entries = layout.node([self.atoms[i] for i in group])
                layout.entries.update(zip(map(_bare, group), entries.tolist(), strict=True))
        return layout.builder.finish(np.array(layout.place(outputs), dtype=np.intp))


def _bare(atom: int) -> _Form:
    return ((atom, Fraction(1)),), Fraction(0)


def _rounded(value: Fraction) -> float:
    if value and not 1e-140 < abs(value) < 1e300:
        size = math.log10(abs(value.numerator)) - math.log10(value.denominator)
        raise InputError(
            f"A coefficient is about 1e{size:.0f} in size, outside 1e-140 to 1e300; rescale the equations."
        )
    return float(value)


class _Layout:
    """Where each scalar stands on the tape."""

    def __init__(self, inputs: Sequence[Scalar], compared: Mapping[_Form, Scalar]) -> None:
        self.builder, self._compared = Builder(len(inputs)), compared
        self.entries = {scalar.form: i for i, scalar in enumerate(inputs)}

    def node(self, atoms: Sequence[Atom]) -> Indices:
        """The entries of atoms of one kind, whose arguments are on the tape."""
        builder, first = self.builder, atoms[0]
        sources = np.array([self.place(atom.arguments) for atom in atoms]).T
        match first.operator:
            case Contest():
                return builder.argmax(sources[:, 0], first.label)
            case Choice(conditional):
                return builder.select(sources[0, 0], sources[1:], first.label, conditional=conditional)
            case Call(graph):
                outputs = [atom.operator.output for atom in atoms if isinstance(atom.operator, Call)]
                return builder.call(graph, sources[:, 0])[outputs]
        if first.function is None:
            return builder.multiply(sources[0], sources[1])
        if first.function.requirement and self._compared:
            sources[0] = [self._from_guard(atom.arguments[0]) for atom in atoms]
        return builder.apply(first.function, sources[0], [atom.label for atom in atoms])

    def _from_guard(self, scalar: Scalar) -> int:
        """An entry for the scalar, computed from the quantity that a condition compares if it can be.

        A branch on ``a >= b`` can then show that ``sqrt(2 * a - 2 * b)`` is defined.
        """
        for part in (scalar, scalar - scalar.constant) if scalar.terms else ():
            guard = self._compared.get(part._normalised()[1].form)
            if guard is not None and guard.form != scalar.form:
                factor = scalar.terms[min(scalar.terms)] / guard.terms[min(guard.terms)]
                values = [factor, scalar.constant - factor * guard.constant]
                weight, bias = (np.array([_rounded(value)]) for value in values)
                ratios = np.array([over_one_denominator(values)])
                return int(
                    self.builder.exact_affine(np.array(self.place([guard])), weight[None], bias, ratios)[0]
                )
        return self.entries[scalar.form]

    def place(self, scalars: Sequence[Scalar]) -> list[int]:
        """The scalars' entries, adding one affine node for those that are not on the tape yet."""
        forms = [scalar.form for scalar in scalars]
        new = [form for form in dict.fromkeys(forms) if form not in self.entries]
        if new:
            sources = sorted({self.entries[_bare(atom)] for terms, _ in new for atom, _ in terms})
            column = {entry: j for j, entry in enumerate(sources)}
            rounded, ratios = np.zeros((len(new), len(sources) + 1)), np.zeros((len(new), len(sources) + 2))
            for row, (terms, constant) in enumerate(new):
                columns = [*(column[self.entries[_bare(atom)]] for atom, _ in terms), len(sources)]
                values = [*(value for _, value in terms), constant]
                rounded[row, columns] = [_rounded(value) for value in values]
                ratios[row, [*columns, -1]] = over_one_denominator(values)
            entries = self.builder.exact_affine(
                np.array(sources, dtype=np.intp), rounded[:, :-1], rounded[:, -1], ratios
            )
            self.entries.update(zip(new, entries.tolist(), strict=True))
        return [self.entries[form] for form in forms]
