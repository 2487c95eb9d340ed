"""A specification compiled for one system."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from overtpoly._arrays import Array, Indices, Mask
from overtpoly._errors import InputTypeError, UnsupportedError
from overtpoly._graph.graph import Graph
from overtpoly._regions.conditions import Condition, Not, Quantities
from overtpoly._regions.inequality import signals_read
from overtpoly._regions.specifications import Kind, Requirement, Specification, resolved, steps_of


@dataclass(frozen=True, eq=False)
class Clause:
    """One requirement. Its condition at an instant is to be in the region, or for "never" to be out of it."""

    kind: Kind
    first: int
    last: int
    text: str
    condition: Condition
    endless: bool = False  # whether it goes on for all time; ``last`` is then the loop's horizon

    @cached_property
    def rows(self) -> Indices:
        """The quantities that it reads."""
        return np.array(sorted(self.condition.reads()), dtype=np.intp)

    def margin(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """``(low, high)``, each ``(...)``, from bounds ``(quantities, ...)``.

        ``low >= 0`` proves the condition for every point within the bounds, and ``high < 0`` proves that it
        fails for every point. NaN in a quantity that the clause reads proves neither.
        """
        shape = np.shape(lower)[1:]
        lower, upper, unknown = self._flattened(lower, upper)
        with np.errstate(all="ignore"):
            low, high = self.condition.margin(lower, upper)
        return np.where(unknown, -np.inf, low).reshape(shape), np.where(unknown, np.inf, high).reshape(shape)

    def binding(self, lower: Array, upper: Array) -> tuple[Indices, Indices]:
        """The quantity whose bound limits ``low``, and +1 if it is the upper bound or -1 if the lower."""
        shape = np.shape(lower)[1:]
        lower, upper, _ = self._flattened(lower, upper)
        with np.errstate(all="ignore"):
            row, sign = self.condition.binding(lower, upper, 0)
        return row.reshape(shape), sign.reshape(shape)

    def _flattened(self, lower: Array, upper: Array) -> tuple[Array, Array, Mask]:
        lower, upper = (np.reshape(np.asarray(side, float), (len(side), -1)) for side in (lower, upper))
        unknown = np.asarray((np.isnan(lower[self.rows]) | np.isnan(upper[self.rows])).any(axis=0))
        if unknown.any():
            lower, upper = np.fmax(lower, -np.inf), np.fmin(upper, np.inf)
        return lower, upper, unknown


@dataclass(frozen=True, eq=False)
class Monitor:
    """The clauses, and the graph from the state to the quantities that they read. The states come first."""

    graph: Graph
    clauses: tuple[Clause, ...]


def checked_specification(specification: object) -> Specification | None:
    """``specification``, if it is one or is None."""
    if specification is not None and not isinstance(specification, Specification):
        raise InputTypeError(
            "specification must be Always(region), Never(region), Eventually(region) or Settles(region), or "
            f"several joined by &, not {specification!r:.60}."
        )
    return specification


def compile_monitor(
    specification: Specification | None,
    state_labels: Sequence[str],
    horizon: int,
    *,
    endless: bool = False,
    continuous: bool = False,
    noise: Sequence[str] = (),
) -> Monitor:
    """Check a specification against the states and the horizon, and compile it.

    With ``endless``, a requirement that names no last step is about all time. With ``continuous``, a clause
    over several steps is about the time between them too. ``noise`` is as for :class:`Quantities`.
    """
    specification, quantities = checked_specification(specification), Quantities(state_labels, noise)
    parts = () if specification is None else resolved(specification, state_labels)._parts
    clauses: list[Clause] = []
    for part in parts:
        clause = _clause(part, quantities, horizon, endless)
        states, controls = signals_read(part.region)
        between = continuous and (clause.first < clause.last or clause.endless)
        clauses += _at_samples(clause, states) if controls and between else [clause]
    return Monitor(quantities.graph(), tuple(clauses))


def _at_samples(clause: Clause, reads_states: bool) -> list[Clause]:
    """A clause on a held control, as one for each sample.

    The monitor takes the control to be the controller's at the present state, which is true only at a sample.
    But the control does not change between two, so what holds of it alone at each sample holds throughout.
    """
    if reads_states or clause.endless or clause.kind == "eventually":
        advice = (
            "Give the limits on the states a requirement of their own"
            if reads_states
            else "Give it a last step, as with Always(region, steps=(0, 100))"
        )
        raise UnsupportedError(
            f"'{clause.text}' reads the control, which in continuous time is held between samples. There it "
            "may be read at one step, as with steps=(5, 5), or without any state, in an Always or a Never "
            f"that ends. {advice}, or take Euler steps."
        )
    return [replace(clause, first=step, last=step) for step in range(clause.first, clause.last + 1)]


def _clause(part: Requirement, quantities: Quantities, horizon: int, endless: bool) -> Clause:
    kind, (first, last) = part._kind, steps_of(part, horizon)
    endless = endless and (part.steps is None or part.steps[1] is None)
    inside = part.region._compile(quantities)
    if endless:
        first = 0 if kind == "settles" else first
        when = "at some time" if kind == "eventually" else "for all time"
        when += f" from step {first} on" if first else ""
    else:
        when = f"at step {first}" if first == last else f"in steps {first} to {last}"
    text = f"{'settles in' if kind == 'settles' else kind} {part.region._text(quantities.labels)} {when}"
    if kind == "settles" and not endless:
        kind = "always"
    return Clause(kind, first, last, text, Not(inside) if kind == "never" else inside, endless)
