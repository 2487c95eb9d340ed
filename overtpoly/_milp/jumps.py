"""Staircases, argmax and select as constraints. Each is a point that lies in one of a few boxes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from overtpoly._arrays import EPS, Array
from overtpoly._graph.intervals import contenders
from overtpoly._graph.staircase import Staircase
from overtpoly._milp.encoder import checked
from overtpoly._milp.linear import Linear, as_linear, stack
from overtpoly._milp.pieces import confine
from overtpoly._milp.terms import Terms
from overtpoly._milp.values import Values

_OVERLAP = 4
"""The sides of a jump overlap by this many of the solver's tolerances. Without that, its rounding could cut
off a side that only a tie takes, which no widening of a bound would make up for."""

_MOST_WHOLE = 2.0**50  # below this, whole numbers and their differences are exact


@dataclass(frozen=True, eq=False)
class Choice:
    """The whole numbers that a jump may give, and for each an expression that is 1 if it does, or else 0."""

    values: Array
    indicators: Linear

    @property
    def value(self) -> Linear:
        return (self.values - self.values[0]) @ self.indicators + self.values[0]


class Jumps:
    """Encodes the jumps of one model."""

    def __init__(self, terms: Terms) -> None:
        self._terms, self._model = terms, terms.model
        self._made: dict[bytes, Choice] = {}  # by value, so that a select shares the binaries of its index

    def staircase(self, function: Staircase, x: Values, whole: bool) -> Choice | None:
        """For one argument, which may be known to be ``whole``. None if it has too many values."""
        first, last = (float(end[0]) for end in function.range(x.lower, x.upper))
        if last > first and (
            last - first > max(self._terms.encoder.max_binaries, 1) or abs(first) > _MOST_WHOLE
        ):
            return None
        values = first + np.arange(last - first + 1)
        low, high, has_low, has_high = np.array([function.cell(value) for value in values], dtype=float).T
        if whole:  # so a discrete state is on one side only, even at a tie
            low, high = (
                np.where(has_low, np.ceil(low), np.floor(low) + 1),
                np.where(has_high, np.floor(high), np.ceil(high) - 1),
            )
        return self._choice(
            values, x.expressions, np.maximum(low, x.lower)[:, None], np.minimum(high, x.upper)[:, None]
        )

    def argmax(self, scores: Values) -> Choice:
        """No score is above the top, and the winner's is not below it."""
        possible = np.flatnonzero(contenders(scores.lower[:, None], scores.upper[:, None]))
        if len(possible) == 1:
            return Choice(possible.astype(float), as_linear(1.0))
        scores = scores[possible]
        self._model._begin_layer()
        lags = self._model.variables(scores.lower.max(), scores.upper.max()) - scores.expressions
        most = (scores.upper.max() - scores.lower) * (1 + EPS) * (1 - np.eye(len(possible)))
        return self._choice(possible.astype(float), lags, np.zeros_like(most), most, layered=True)

    def index(self, x: Values) -> Choice:
        """For an argument that is a whole number, as are its bounds."""
        values = np.arange(x.lower[0], x.upper[0] + 1)
        made = self._made.get(_key(x.expressions)) if x.expressions._error[0] < 0.25 else None
        if made is not None and np.isin(made.values, values).all():
            return made
        return self._choice(values, x.expressions, values[:, None], values[:, None])

    def select(self, choice: Choice, options: list[Values]) -> Values:
        """The option that goes with the chosen value."""
        if len(options) == 1:
            return options[0]
        lower, upper = np.array([o.lower for o in options]), np.array([o.upper for o in options])
        self._model._begin_layer()
        y = self._model.variables(lower.min(axis=0), upper.max(axis=0))
        confine(self._model, y, choice.indicators, lower, upper)
        every, places = stack([o.expressions for o in options]), np.arange(lower.size) % len(y)
        for number, option in enumerate(options):
            # y - option is the chosen option less this one, in which what they share cancels.
            low, high = (end.reshape(lower.shape) for end in (every - option.expressions[places]).bounds())
            low, high = np.maximum(low, lower - option.upper), np.minimum(high, upper - option.lower)
            low[number] = high[number] = 0.0
            # These are rounded once, and a model allows each number in a row a few ulps.
            confine(self._model, y - option.expressions, choice.indicators, low, high)
        return Values(y, lower.min(axis=0), upper.max(axis=0))

    def _choice(
        self, values: Array, x: Linear, lower: Array, upper: Array, *, layered: bool = False
    ) -> Choice:
        """``x`` is in the box that goes with the value. It has begun its own layer if ``layered``."""
        if len(values) == 1:
            return Choice(values, as_linear(1.0))
        if not layered:
            self._model._begin_layer()
        encoder, (low, high) = self._terms.encoder, x.bounds()
        overlap = _OVERLAP * encoder.tolerance * (high - low)
        indicators = encoder.encode_jump(self._model, x, lower - overlap, upper + overlap)
        choice = Choice(values, checked(encoder, indicators, len(values), "encode_jump"))
        if choice.value._error[0] < 0.25:
            self._made[_key(choice.value)] = choice
        return choice


def _key(x: Linear) -> bytes:
    """Whole numbers with the same key are equal, if each is within a quarter of its expression."""
    x = x[0]  # drops unused columns
    return x._columns.tobytes() + x._coefficients.tobytes() + x._constant.tobytes()
