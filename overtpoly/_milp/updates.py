"""Enclosures of whole update functions: the paper's, and those that a user hands in."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from overtpoly._arrays import Array, Indices
from overtpoly._enclosures.bound import compile_bound
from overtpoly._enclosures.bounding_set import BoundingSet
from overtpoly._enclosures.grid import Grid
from overtpoly._errors import InputError, InputTypeError, UnsupportedError
from overtpoly._loop.closed_loop import CompiledLoop

SAMPLES = 64
"""The number of points at which a user's enclosure is compared with the function."""


@dataclass(frozen=True, eq=False)
class Update:
    """A component of the plant: ``weights @ (x, u)`` plus a value in ``enclosure`` at ``(x, u)[axes]``."""

    enclosure: BoundingSet
    axes: Indices
    weights: Array


class Updates:
    """Finds the components of a plant that get one enclosure each. SymPy is used only at construction."""

    def __init__(self, loop: CompiledLoop, *, whole: bool) -> None:
        self._loop = loop
        self._labels = (*loop.state_labels, *loop.input_labels)
        self._compiled: dict[int, tuple[Any, Indices, Array]] = {}
        for component, expression in enumerate(loop.expressions if whole else ()):
            with suppress(UnsupportedError):  # it jumps, and an enclosure is continuous
                self._compile(component, sp.sympify(expression))

    def enclose(
        self,
        lower: Array,
        upper: Array,
        segments: int,
        products: str,
        limits: set[str],
        check_time: Callable[[], None],
    ) -> dict[int, Update]:
        """By component, over a box of ``(x, u)``. The other components are encoded term by term."""
        updates = self.from_user(lower, upper)
        for component, (bound, axes, weights) in self._compiled.items():
            if component in updates:
                continue
            check_time()
            names = [self._loop.symbols[axis].name for axis in axes]
            try:
                enclosure = bound.enclose(_grid(names, lower[axes], upper[axes]), segments, products, limits)
            except InputError:  # too large a grid, or a domain that only the terms' tighter bounds respect
                label = self._loop.state_labels[component]
                limits.add(f"the update of {label} had no enclosure as a whole, so its terms were enclosed")
                continue
            order = axes[[names.index(name) for name in enclosure.grid.axes]]
            updates[component] = Update(enclosure, order, weights)
        return updates

    def from_user(self, lower: Array, upper: Array) -> dict[int, Update]:
        """What the system's ``enclose`` gives, once it has passed some checks."""
        loop = self._loop
        if loop.enclose is None:
            return {}
        states, declared = loop.state_labels[: loop.ndeclared], np.r_[~loop.noise, [True] * loop.ninputs]
        given = loop.enclose(_grid((*states, *loop.input_labels), lower[declared], upper[declared]))
        if given is None:
            return {}
        if isinstance(given, Mapping):
            for name in given:
                if name not in states:
                    raise InputError(f"enclose gave {name!r}, which is not one of the states {states}.")
            given = [given.get(name) for name in states]
        if not isinstance(given, Sequence) or len(given) != len(states):
            raise InputTypeError(
                f"enclose must return a BoundingSet or None for each of the {len(states)} states, "
                f"as a sequence or as a mapping from their names, not {given!r:.80}."
            )
        return {i: self._checked(i, item, lower, upper) for i, item in enumerate(given) if item is not None}

    def _compile(self, component: int, expression: sp.Expr) -> None:
        symbols, n = self._loop.symbols, self._loop.nstates
        names = [symbol.name for symbol in symbols]
        weights, rest, curved = np.zeros(len(symbols)), [], False
        for term in sp.Add.make_args(expression):
            factor, core = term.as_coeff_Mul()
            if core.is_Symbol and names.index(core.name) >= n and not weights[names.index(core.name)]:
                weights[names.index(core.name)] = float(
                    factor
                )  # as in the paper, the control stays off the grid
            else:
                rest.append(term)
                curved |= bool(core.free_symbols) and not core.is_Symbol
        if curved:
            function = sp.Add(*rest, evaluate=False)
            axes = np.array(sorted(names.index(symbol.name) for symbol in function.free_symbols))
            self._compiled[component] = compile_bound(function, [symbols[i] for i in axes]), axes, weights

    def _checked(self, component: int, enclosure: Any, lower: Array, upper: Array) -> Update:
        subject = f"The enclosure that enclose gave for {self._loop.state_labels[component]}"
        if not isinstance(enclosure, BoundingSet):
            raise InputTypeError(f"{subject} is {enclosure!r:.80}; give a BoundingSet or None.")
        for name, points in enclosure.grid.axes.items():
            if name not in self._labels:
                raise InputError(f"{subject} has the axis {name!r}; its axes must be among {self._labels}.")
            low, high = lower[self._labels.index(name)], upper[self._labels.index(name)]
            if points[0] > low or points[-1] < high:
                raise InputError(
                    f"{subject} covers {name} in [{points[0]:.6g}, {points[-1]:.6g}], but {name} may "
                    f"be anywhere in [{low:.6g}, {high:.6g}]. Build it over the grid that enclose is given."
                )
        shares = np.random.default_rng(0).random((len(lower), SAMPLES))
        shares[:, : SAMPLES // 4] = shares[:, : SAMPLES // 4].round()
        points = np.clip(lower[:, None] + shares * (upper - lower)[:, None], lower[:, None], upper[:, None])
        values = self._loop.plant.evaluate(points)[component]
        noise = 1e-12 * (np.abs(values).max() + np.abs(points).max())
        axes = np.array([self._labels.index(name) for name in enclosure.grid.axes], dtype=np.intp)
        for point, value in zip(points.T, values, strict=True):
            low, high = enclosure.evaluate({self._labels[axis]: point[axis] for axis in axes})
            if value < low - noise or value > high + noise:
                place = ", ".join(f"{name}={x:.6g}" for name, x in zip(self._labels, point, strict=True))
                raise InputError(
                    f"{subject} misses the function: at {place} it gives [{low:.6g}, {high:.6g}], but "
                    f"the value is {value:.6g}. It must enclose the whole component, with any term in u."
                )
        return Update(enclosure, axes, np.zeros(len(lower)))


def _grid(names: Sequence[str], lower: Array, upper: Array) -> Grid:
    return Grid({name: np.unique([low, high]) for name, low, high in zip(names, lower, upper, strict=True)})
