"""The ``plot`` method of the results that unfold in time."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any

from overtpoly._checks import choice
from overtpoly._plotting.scene import AnyAxes, Scene
from overtpoly._plotting.views import Kind, States, plot
from overtpoly._results.display import Summarised


class Plottable(Summarised):
    """A result that can be drawn over time, or in a phase plane."""

    @abstractmethod
    def _scene(self, runs: bool) -> Scene: ...

    def plot(
        self,
        *,
        ax: AnyAxes = None,
        states: States = None,
        kind: Kind = None,
        color: Any = None,
        label: str | None = None,
        runs: bool = True,
    ) -> Any:
        """Draw the result. It never calls ``show``.

        A tube is drawn with simulated runs and the regions of the property. A report adds its verdict, its
        invariant, and any counterexample with where it fails. A trajectory shows each state over time.

        Parameters
        ----------
        ax
            Matplotlib axes to draw on; for bands, either one for all states or one for each. By default a new
            figure is made.
        states
            Names or indices. By default, the one or two states that the property is about, or with
            ``kind="bands"`` all of them.
        kind
            ``"bands"`` over time, a ``"phase"`` plane, each requirement's ``"margin"`` over time, or the
            ``"inputs"`` over time, among which ``states`` then picks. By default two states give a phase
            plane, and a limit that involves three or more gives its margin.
        color, label
            The colour of the result and its name in the legend, for comparing several on the same axes.
        runs
            Whether to draw the simulated runs that go with a tube.

        Returns
        -------
        matplotlib.axes.Axes or numpy.ndarray
            The axes, or an array of them if there are several.
        """
        return plot(self._scene(choice(runs, "runs", (True, False))), ax, states, kind, color, label)
