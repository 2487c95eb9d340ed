"""Comparisons and choices of scalars. A truth is a scalar that is 0 or 1."""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction

from overtpoly._graph import table
from overtpoly._graph.scalars import Choice, Contest, Scalar
from overtpoly._graph.staircase import FLOOR, above


def positive(excess: Scalar, *, strict: bool, label: str) -> Scalar:
    """The truth of ``excess > 0``, or of ``excess >= 0`` unless ``strict``.

    Comparisons of one quantity get one source entry, so that a branch on one of them can decide the others.
    """
    pool = excess.pool
    if not excess.terms:
        return pool.number(int(excess.constant > 0 if strict else excess.constant >= 0))
    if excess.terms[min(excess.terms)] < 0:
        return 1 - positive(-excess, strict=not strict, label=label)
    factor, quantity = pool.representative(excess - excess.constant)
    threshold = -excess.constant / factor
    if (unfolded := _through_kink(quantity, threshold, strict, label)) is not None:
        return unfolded
    if abs(threshold) < 1e300 and float(threshold) == threshold:
        return quantity.apply(above(float(threshold), strict), label)
    return pool.representative(excess)[1].apply(above(0.0, strict), label)


def _through_kink(quantity: Scalar, threshold: Fraction, strict: bool, label: str) -> Scalar | None:
    """Compare the argument of a clip or an absolute value instead: a set can be cut along that."""
    pool, atom = quantity.pool, quantity.pool.atoms[min(quantity.terms)]
    if len(quantity.terms) > 1 or atom.function is None or atom.function.name not in ("clip", "relu", "abs"):
        return None
    (low, high), (argument,) = atom.function.image, atom.arguments
    always = threshold < low if strict else threshold <= low
    if always or (threshold >= high if strict else threshold > high):
        return None if pool.is_partial(argument) else pool.number(int(always))
    past = positive(argument - threshold, strict=strict, label=label)
    if atom.function is table.ABS:
        return some([past, positive(-argument - threshold, strict=strict, label=label)], label)
    return past


def zero(excess: Scalar, label: str) -> Scalar:
    """The truth of ``excess == 0``."""
    return every([positive(side, strict=False, label=label) for side in (excess, -excess)], label)


def every(truths: Sequence[Scalar], label: str) -> Scalar:
    """Whether all hold. Each is looked at only where those before it hold."""
    result = truths[-1]
    for truth in reversed(truths[:-1]):
        result = either(truth, result, truth.pool.number(0), label)
    return result


def some(truths: Sequence[Scalar], label: str) -> Scalar:
    """Whether any holds. Each is looked at only where those before it fail."""
    return 1 - every([1 - truth for truth in truths], label)


def either(truth: Scalar, yes: Scalar, no: Scalar, label: str) -> Scalar:
    """``yes`` where ``truth`` holds, and ``no`` elsewhere."""
    if yes.form == no.form and not truth.pool.is_partial(truth):
        return yes
    if truth.terms and truth.constant:
        truth, yes, no = 1 - truth, no, yes
    return _choose(truth, [no, yes], label, Choice(total=True))


def provided(truth: Scalar, value: Scalar, label: str) -> Scalar:
    """``value``, undefined where ``truth`` fails."""
    return _choose(1 - truth, [value], label, Choice(conditional=True))


def chosen(index: Scalar, options: Sequence[Scalar], label: str) -> Scalar:
    """``options[index]``."""
    return _choose(index, options, label, Choice())


def _choose(index: Scalar, options: Sequence[Scalar], label: str, choice: Choice) -> Scalar:
    if not index.terms and index.constant.denominator == 1 and 0 <= index.constant < len(options):
        return options[int(index.constant)]
    return index.pool.atom((index, *options), label=label, operator=choice)


def greatest(values: Sequence[Scalar], label: str) -> Scalar:
    """The index of the first greatest value."""
    pool = values[0].pool
    if not any(value.terms for value in values):
        constants = [value.constant for value in values]
        return pool.number(constants.index(max(constants)))
    if (shared := _chosen_together(values)) is not None:
        # The argmax goes inside, where it can see a softmax.
        index, rows, name = shared
        return chosen(index, [greatest(row, label) for row in rows], name)
    return pool.atom(tuple(values), label=label, operator=Contest())


def _chosen_together(values: Sequence[Scalar]) -> tuple[Scalar, list[list[Scalar]], str] | None:
    """If the values are multiples of selects with one index: that index, each option's values, a label."""
    if any(len(value.terms) != 1 or value.constant for value in values):
        return None
    atoms = [value.pool.atoms[min(value.terms)] for value in values]
    if not all(isinstance(atom.operator, Choice) and not atom.operator.conditional for atom in atoms):
        return None
    if len({(atom.arguments[0].form, len(atom.arguments)) for atom in atoms}) > 1:
        return None
    factors = [min(value.terms.values()) for value in values]
    columns = [[option * f for option in atom.arguments[1:]] for atom, f in zip(atoms, factors, strict=True)]
    return atoms[0].arguments[0], [list(row) for row in zip(*columns, strict=True)], atoms[0].label


def floor(x: Scalar, label: str) -> Scalar:
    """The greatest whole number that is not above ``x``."""
    return x.apply(FLOOR, label) if x.terms else x.pool.number(math.floor(x.constant))


def heaviside(x: Scalar, at_zero: Scalar | Fraction, label: str) -> Scalar:
    """0 before zero, ``at_zero`` there, and 1 after."""
    past, reached = positive(x, strict=True, label=label), positive(x, strict=False, label=label)
    return reached * at_zero + past * (1 - at_zero)
