"""From which starts a property holds."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from overtpoly._arrays import TINY, Array, frozen
from overtpoly._checks import real_array
from overtpoly._errors import InputError, InputTypeError
from overtpoly._files import PathLike
from overtpoly._plotting.slices import Tiling, plot_slice
from overtpoly._plotting.views import States
from overtpoly._regions.box import Box
from overtpoly._regions.records import region_record
from overtpoly._regions.region import Region
from overtpoly._regions.shape import Shape
from overtpoly._results import provenance as described
from overtpoly._results.archive import write_archive
from overtpoly._results.display import Summarised, Summary, counted, interval_text, percent_text
from overtpoly._results.export import Column, csv_text, json_text
from overtpoly._results.locating import highest_rank
from overtpoly._results.probability import (
    along_edge,
    checked_distributions,
    least_masses,
    least_share,
    least_sum,
)
from overtpoly._results.report import Verdict, as_verdict
from overtpoly._results.signals import named
from overtpoly._results.statistics import Statistics, statistics_record

_CODES = {Verdict.VERIFIED: 1, Verdict.FALSIFIED: -1, Verdict.UNKNOWN: 0}
_NAMES = np.array(["unknown", "verified", "falsified"])
"""Indexed by a code, or by the code modulo 3. That is also the order of precedence on a shared face."""
_TILING_ERROR = 1e-6
"""How far from 1 the boxes' shares may add up; far more than rounding."""


@dataclass(frozen=True, eq=False, repr=False)
class Partition(Summarised):
    """The initial set, cut into boxes by whether the property holds from them.

    From every start in a verified box, every run keeps the property. From every start in a falsified box,
    some run breaks it. Of an unknown box nothing is claimed.
    """

    initial_set: Box
    """The box that was cut up. See :attr:`initial_region`."""
    lower: Array
    """The lower corner of each box, ``(nstates, boxes)``. Boxes are closed, and share only their faces."""
    upper: Array
    """The upper corners."""
    verdicts: NDArray[np.int8]
    """For each box, 1 if it is verified, -1 if it is falsified, and 0 if it is unknown."""
    _: KW_ONLY
    state_labels: tuple[str, ...] = ()
    """The names of the states."""
    specification: str = ""
    """The property, in words."""
    statistics: Statistics = field(default_factory=Statistics)
    """The work done, and the limits that were hit."""
    provenance: dict[str, Any] = field(default_factory=dict)
    """The system, the controller's hash, the settings and the version of overtpoly that gave the result."""
    initial_region: Region | None = None
    """The initial set, if it is no box. Boxes outside it are then left out, and those across its edge count
    only with their part inside, which :attr:`shares` estimates."""

    def __post_init__(self) -> None:
        whole = self.initial_set
        if not isinstance(whole, Box) or not np.isfinite([whole.lower, whole.upper]).all():
            raise InputTypeError(f"A Partition's initial_set must be a finite Box, not {whole!r:.60}.")
        lower, upper = (real_array(getattr(self, side), f"Partition {side}") for side in ("lower", "upper"))
        n, verdicts = len(whole.lower), np.asarray(self.verdicts)
        labels = tuple(map(str, self.state_labels)) or tuple(f"x[{i}]" for i in range(n))
        if verdicts.ndim != 1 or not lower.shape == upper.shape == (n, len(verdicts)) or len(labels) != n:
            raise InputError(
                f"A Partition of {n} states needs {n} labels, corners ({n}, boxes) and verdicts (boxes,), "
                f"not {len(labels)}, {lower.shape}, {upper.shape} and {verdicts.shape}."
            )
        if verdicts.dtype.kind not in "if" or not np.isin(verdicts, list(_CODES.values())).all():
            raise InputError("A Partition's verdicts must be 1 (verified), -1 (falsified) or 0 (unknown).")
        if not np.all((whole.lower[:, None] <= lower) & (lower <= upper) & (upper <= whole.upper[:, None])):
            raise InputError("A Partition's boxes must lie in its initial set, each with lower <= upper.")
        checked = {"verdicts": frozen(verdicts, np.int8), "state_labels": labels}
        checked |= {"lower": named(frozen(lower), labels), "upper": named(frozen(upper), labels)}
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if not isinstance(self.initial_region, Region | None):
            raise InputTypeError(f"initial_region must be a Region or None, not {self.initial_region!r:.60}.")
        least = TINY if self._shape else 1 - _TILING_ERROR
        if not least <= (total := self._volumes.sum()) <= 1 + _TILING_ERROR:
            raise InputError(
                f"A Partition's boxes must tile its initial set; they have {total:.7g} of its volume."
            )

    @property
    def shares(self) -> dict[str, float]:
        """For each verdict, its share of the initial set's volume, over the sides that have width."""
        volumes = {
            verdict.value: self._volumes[self.verdicts == code].sum() for verdict, code in _CODES.items()
        }
        return {verdict: float(volume / sum(volumes.values())) for verdict, volume in volumes.items()}

    def classify(self, points: ArrayLike) -> Any:
        """The verdict of each start ``(samples, nstates)``, as an array of strings, or of one ``(nstates,)``.

        A start outside the initial set is unknown. On a face between boxes, a decided verdict wins.
        """
        starts, n = real_array(points, "points", finite=False), len(self.state_labels)
        if starts.ndim not in (1, 2) or starts.shape[-1] != n:
            raise InputError(f"points has shape {starts.shape}; it must be ({n},) or (samples, {n}).")
        corners = np.asarray(self.lower), np.asarray(self.upper)
        ranks = self.verdicts.astype(np.intp) % len(_NAMES)
        columns = np.ascontiguousarray(np.atleast_2d(starts).T)
        found = highest_rank(*corners, ranks, columns)
        names = _NAMES[found * (self._shape.margin(columns) >= 0) if self._shape else found]
        return names if starts.ndim == 2 else Verdict(names[0])

    def boxes(self, verdict: str) -> list[Box]:
        """The boxes that are ``"verified"``, ``"falsified"`` or ``"unknown"``."""
        chosen = self.verdicts == _CODES[as_verdict(verdict)]
        return list(map(Box, self.lower[:, chosen].T, self.upper[:, chosen].T))

    def failure_probability(self, distributions: Sequence[Any] | None = None) -> tuple[float, float]:
        """Bounds ``(low, high)``, rounded outward, on the probability of a start from which some run fails.

        Parameters
        ----------
        distributions
            One frozen ``scipy.stats`` distribution for each state, all independent. ``None``, for all or for
            one, is uniform over the initial set. That of a side with no width is ignored. Mass outside the
            initial set counts as unknown, and each ``cdf`` is trusted to its last place.
        """
        given = checked_distributions(distributions, self.state_labels)
        if all(entry is None for entry in given) and abs(self.verdicts.sum(dtype=int)) == len(self.verdicts):
            return (0.0, 0.0) if self.verdicts[0] > 0 else (1.0, 1.0)
        lower, upper, verdicts, inside = self.lower, self.upper, self.verdicts, np.array(True)
        if self._shape:
            lower, upper, parents, inside = along_edge(
                self._shape, self.initial_set, *np.array([lower, upper])
            )
            verdicts = verdicts[parents]
        masses = least_masses(self.initial_set, lower, upper, given, self.state_labels)
        counted_in = [inside & (verdicts == code) for code in (-1, 1)]
        if self._shape and all(entry is None for entry in given):
            failing, keeping = (least_share(masses[own], masses[~own]) for own in counted_in)
        else:
            failing, keeping = (least_sum(masses[own]) for own in counted_in)
        # P(falsified) <= P(failure) <= 1 - P(verified).
        return failing, min(1.0, math.nextafter(1 - keeping, math.inf))

    def plot(self, *, ax: Any = None, states: States = None, through: ArrayLike | None = None) -> Any:
        """Draw the verdicts over one or two states, and return the axes. It never calls ``show``.

        Parameters
        ----------
        ax
            Matplotlib axes to draw on. By default a new figure is made.
        states
            Names or indices. By default, the first two in which the initial set has width.
        through
            A start ``(nstates,)`` that fixes the states that are not shown, so that the picture is a slice.
            By default, the centre of the initial set.
        """
        tiling = Tiling(
            self.state_labels,
            self.initial_set,
            np.asarray(self.lower),
            np.asarray(self.upper),
            {verdict.value: self.verdicts == code for verdict, code in _CODES.items()},
            self._share_texts(),
            str(self.provenance.get("system", "")),
            self._shape,
        )
        return plot_slice(tiling, ax, states, through)

    def save(self, path: PathLike) -> None:
        """Write an ``.npz`` file for :func:`load`. A failure leaves any earlier file as it was."""
        write_archive(path, self._record() | {"verdicts": self.verdicts})

    def to_csv(self, path: PathLike | None = None) -> str:
        """A row for each box, as CSV. Returns the text, and writes it to ``path`` if given."""
        columns: list[Column] = [("verdict", _NAMES[self.verdicts])]
        for label, low, high in zip(self.state_labels, self.lower, self.upper, strict=True):
            columns += [(f"{label}_lower", low), (f"{label}_upper", high)]
        return csv_text(columns, path)

    def to_json(self, path: PathLike | None = None) -> str:
        """The attributes as strict JSON, with each verdict as a word.

        Returns the text, and writes it to ``path`` if given.
        """
        return json_text({"shares": self.shares, **self._record(), "verdicts": _NAMES[self.verdicts]}, path)

    def __repr__(self) -> str:
        shares = ", ".join(f"{share} {verdict}" for verdict, share in self._share_texts().items())
        return f"<Partition: {described.subject(self.provenance)}, {shares}>"

    @cached_property
    def _shape(self) -> Shape | None:
        return None if self.initial_region is None else Shape(self.initial_region, self.state_labels)

    @cached_property
    def _volumes(self) -> Array:
        """Of the starts in each box, as a share of the whole box's."""
        labels, lower, upper = self.state_labels, np.asarray(self.lower), np.asarray(self.upper)
        shares = least_masses(self.initial_set, lower, upper, [None] * len(labels), labels)
        return shares * self._shape.filled(lower, upper, shares) if self._shape else shares

    def _share_texts(self) -> dict[str, str]:
        """Rounded so as never to overstate what is decided."""
        return {name: percent_text(share, up=name == "unknown") for name, share in self.shares.items()}

    def _record(self) -> dict[str, Any]:
        record = {
            n: getattr(self, n) for n in ("state_labels", "specification", "provenance", "lower", "upper")
        }
        record["initial_set"] = {"lower": self.initial_set.lower, "upper": self.initial_set.upper}
        record["initial_region"] = region_record(self.initial_region, self.state_labels)
        return record | {"statistics": statistics_record(self.statistics)}

    def _summary(self) -> Summary:
        definition, shares = described.definition(self.provenance), self._share_texts()
        horizon = "for all time" if described.is_endless(self.provenance) else ""
        if isinstance(steps := definition.get("horizon"), int):
            horizon = counted(steps, "step")
        facts = [
            ("property", self.specification),
            ("model", described.model_text(self.provenance, definition.get("dt"))),
            ("horizon", horizon),
            (
                "failure",
                f"has a probability in {interval_text(*self.failure_probability())} from a uniform start",
            ),
            *described.effort(self.provenance, self.statistics),
        ]
        table = [["verdict", "share", "boxes"]]
        table += [[name, shares[name], f"{np.sum(self.verdicts == code):,}"] for name, code in _CODES.items()]
        subject = described.subject(self.provenance)
        headline = f"Partition: {subject} provably keeps the property from {shares['verified']} of its starts"
        return Summary(headline, facts, table)
