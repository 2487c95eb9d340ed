"""Drawing a scene with Matplotlib."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import shapely
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import is_color_like, to_rgba
from matplotlib.lines import Line2D
from matplotlib.patches import PathPatch
from matplotlib.path import Path

from overtpoly._arrays import Array
from overtpoly._errors import InputError, InputTypeError
from overtpoly._plotting.geometry import Plane, boxes, reachable_sets, shadow
from overtpoly._plotting.scene import AnyAxes, Paths, Scene, states_read
from overtpoly._plotting.window import Span, span_of, state_span
from overtpoly._regions.region import Region
from overtpoly._regions.specifications import Requirement, kind_of

# Okabe and Ito's colours, which colour-blind readers can tell apart. Green and vermilion mark regions.
_PALETTE = ("#0072B2", "#E69F00", "#CC79A7", "#56B4E9", "#555555", "#7B5EA7")
_GREEN, _VERMILION, _RED, _PURPLE = "#009E73", "#D55E00", "#C00018", "#5B2C83"
LITERAL: dict[str, Any] = {
    "parse_math": False,
    "usetex": False,
}  # a dollar sign in a name is not mathematics
_SERIES, _OWN = "overtpoly-series", "overtpoly-panel"
_MOST_RUNS = 200
_SMALL = 0.012  # of the view
_AFTER = 0.2  # how much of the time after a tube is shown, as a share of its own
_NEAR = 2  # the view takes in a region that is within this many of its widths
_NEAR_INVARIANT = 10  # and the invariant, which is part of the result, within this many


def draw(scene: Scene, ax: AnyAxes, rows: list[int], *, phase: bool, color: Any, label: str | None) -> Any:
    """Draw ``rows`` of the state as a phase plane or over time. Returns one axes, or an array of several."""
    if color is not None and not is_color_like(color):
        raise InputError(f"color must be a Matplotlib colour, such as 'C1' or '#0072B2', not {color!r:.60}.")
    count = 1 if phase else len(rows)
    panels = _new_panels(count) if ax is None else _given_panels(ax, count)
    if phase:
        _Panel(panels[0], scene, (rows[0], rows[1]), color).draw(label)
    elif len(panels) == count:
        for panel, row in zip(panels, rows, strict=True):
            _Panel(panel, scene, (None, row), color).draw(label)
    else:
        for row in rows:
            _Panel(panels[0], scene, (None, row), None).draw(scene.labels[row], alone=False)
        panels[0].set_ylabel("")
    _annotate(panels, scene.title)
    if ax is not None:
        return ax
    return panels[0] if count == 1 else np.array(panels, dtype=object)


def _new_panels(count: int) -> list[Axes]:
    columns = math.ceil(math.sqrt(count / 3))
    lines = math.ceil(count / columns)
    size = (6.4, 4.8) if count == 1 else (2.4 + 4 * columns, 1.2 + 1.8 * lines)
    figure = pyplot.figure(figsize=size, layout="constrained")
    return [figure.add_subplot(lines, columns, index + 1, gid=_OWN) for index in range(count)]


def _given_panels(ax: AnyAxes, count: int) -> list[Axes]:
    panels = list(np.ravel(np.array(ax, dtype=object)))
    if not all(isinstance(panel, Axes) for panel in panels):
        raise InputTypeError(f"ax must be a Matplotlib Axes, or one for each state, not {ax!r:.60}.")
    if len(panels) not in (1, count):
        raise InputError(
            f"ax has {len(panels)} axes, and this plot needs {count}. Pick the states with states=."
        )
    return panels


def _annotate(panels: list[Axes], title: str) -> None:
    """One legend with each entry once. On a figure of our own it goes below, where it hides nothing."""
    figure = panels[0].get_figure()
    assert figure is not None
    # The legend and the title of our own figure stay where they are when more is drawn on it.
    own_figure = panels[0].get_gid() == _OWN
    panels = [ax for ax in figure.axes if ax.get_gid() == _OWN] if own_figure else panels
    entries: dict[str, Any] = {}
    for panel in panels:
        for handle, label in zip(*panel.get_legend_handles_labels(), strict=True):
            entries.setdefault(label, handle)
    if title:
        (figure.suptitle if own_figure and len(panels) > 1 else panels[0].set_title)(title, **LITERAL)
    if len(entries) < 2:
        return
    handles, labels = list(entries.values()), list(entries)
    below: dict[str, Any] = {"ncols": 3, "frameon": False, "fontsize": "small"}
    if own_figure and len(panels) > 1:
        figure.legends.clear()
        legend = figure.legend(handles, labels, loc="outside lower center", **below)
    elif own_figure:
        legend = panels[0].legend(handles, labels, loc="upper center", bbox_to_anchor=(0.5, -0.14), **below)
    else:
        legend = panels[0].legend(handles, labels, loc="best", fontsize="small")
    for text in legend.get_texts():
        text.set(**LITERAL)
    for line in legend.get_lines():  # one faint run alone would not show
        line.set(alpha=1, linewidth=max(line.get_linewidth(), 0.8))


class _Panel:
    """One scene on one pair of axes. Artists leave the view alone; it is set from the spans at the end."""

    def __init__(self, ax: Axes, scene: Scene, plane: Plane, color: Any) -> None:
        self.ax, self.scene, self.plane = ax, scene, plane
        self.spans = [span_of(scene.time) if row is None else state_span(scene, row) for row in plane]
        self.view = list(self.spans)
        drawn = sum(artist.get_gid() == _SERIES for artist in ax.get_children())
        self.color = _PALETTE[drawn % len(_PALETTE)] if color is None else color

    def draw(self, label: str | None, *, alone: bool = True) -> None:
        """``alone`` is false when other states share the axes, so that regions would have no meaning."""
        scene, ax = self.scene, self.ax
        if scene.bounds:
            (self._band if self.plane[0] is None else self._sets)(*scene.bounds, label or "reachable set")
            if scene.runs:
                # In a phase plane the runs go under the sets, which they would hide where they bunch.
                style = {"color": "0.15"} if self.plane[0] is None else {"color": "0.45", "zorder": 0.9}
                self._paths(scene.runs, alpha=0.3, linewidth=0.5, label="simulated runs", **style)
        elif scene.runs:
            width = 1.5 if scene.runs.states.shape[1] == 1 else 0.7
            self._paths(scene.runs, color=self.color, linewidth=width, label=label, gid=_SERIES)
        for requirement in scene.requirements if alone else ():
            self._region(requirement)
        if scene.invariant is not None and alone:
            self._invariant(scene.invariant)
        if scene.counterexample:
            self._counterexample(scene.counterexample)
        ax.set_xlabel("time" if self.plane[0] is None else scene.labels[self.plane[0]], **LITERAL)
        ax.set_ylabel(scene.labels[self.plane[1]], **LITERAL)
        ax.update_datalim([[span.low for span in self.view], [span.high for span in self.view]])
        ax.autoscale_view()

    def _band(self, lower: Array, upper: Array, label: str) -> None:
        time, row = self.scene.time, self.plane[1]
        low, high = self.spans[1].clip(lower[row]), self.spans[1].clip(upper[row])
        if self.scene.between and len(time) > 1:
            ends = time[:-1], time[1:]
            corners = [np.stack([t, side[row]]) for t, side in zip(ends, self.scene.between, strict=True)]
            self._between(*corners)
        if self.scene.between or len(time) == 1:
            bars = boxes(np.stack([time, low]), np.stack([time, high]), self.spans)
            self._fill(bars, self.color, 0.4, linewidth=1.6, label=label, gid=_SERIES)
        else:
            outline = np.stack(
                [np.concatenate([time, time[::-1]]), np.concatenate([low, high[::-1]])], axis=1
            )
            self._fill(shapely.Polygon(outline), self.color, 0.35, label=label, gid=_SERIES)

    def _sets(self, lower: Array, upper: Array, label: str) -> None:
        scene, rows = self.scene, np.array(self.plane)
        if scene.between and len(scene.time) > 1:
            self._between(*(side[rows] for side in scene.between))
        shapes = None if scene.shapes is None else scene.shapes[:, :, rows]
        sets = np.array(reachable_sets(lower[rows], upper[rows], shapes, self.spans))
        # A step that is not bounded covers everything, so it is drawn faintly and only once.
        bounded = np.isfinite([*lower[rows], *upper[rows]]).all(axis=0)
        self._fill(shapely.union_all(sets[~bounded]), self.color, 0.08, linewidth=0, label="not bounded")
        self._fill(sets[bounded], self.color, 0.35, label=label, gid=_SERIES)
        # A set too small to make out would vanish under the runs, so a dot marks it.
        corners = shapely.bounds(sets)
        small = (corners[:, 2:] - corners[:, :2] < [_SMALL * span.width for span in self.spans]).all(axis=1)
        if small.any():
            centres = (corners[small, :2] + corners[small, 2:]) / 2
            self.ax.add_artist(
                Line2D(
                    centres[:, 0],
                    centres[:, 1],
                    color=self.color,
                    linestyle="",
                    marker=".",
                    markersize=5,
                    zorder=2.1,
                )
            )
        start = sets[0]
        if scene.initial_region is not None:
            within = start & shadow(scene.initial_region, scene.labels, self.plane, self.spans)
            start = within if within.area else start  # a flat region has no picture but its box
        self._fill(start, "0.1", 0.25, zorder=2.2, label="initial set")

    def _between(self, lower: Array, upper: Array) -> None:
        swept = shapely.union_all(boxes(lower, upper, self.spans))
        self._fill(swept, self.color, 0.16, linewidth=0, label="between samples")

    def _region(self, requirement: Requirement) -> None:
        scene, kind = self.scene, kind_of(requirement)
        read = states_read(requirement, scene.labels)
        shape = shadow(requirement.region, scene.labels, self.plane, self.spans)
        (left, right), (bottom, top) = (span.far for span in self.spans)
        field = shapely.box(left, bottom, right, top)
        if shapely.area(field - shape) <= 1e-9 * field.area:
            return  # it sets no limit on what is shown
        self._take_in(shape)

        first, last = scene.steps(requirement)
        notes = [] if read <= set(self.plane) or kind == "always" else ["projected"]
        shade = 0.1
        if self.plane[0] is None:
            room = 0.008 * self.spans[0].width * (first == last)  # one instant would be too thin to see
            start, end = (min(scene.time_of(step), right) for step in (first, last))
            field = shapely.box(start - room, bottom, end + room, top)
            if kind == "settles" and scene.endless:
                self._look_ahead()
        elif kind == "settles" and scene.endless:
            notes.append("in the end")
        elif first > 0 or last < (math.inf if scene.endless else len(scene.time) - 1):
            closed = f"step {first}" if first == last else f"steps {first} to {last}"
            notes.append(closed if last < math.inf else f"from step {first}")
            shade = 0.03  # the tube may rightly lie there at other steps
        name = {"always": "outside the safe set", "never": "avoid"}.get(kind, "goal")
        label = f"{name} ({', '.join(notes)})" if notes else name
        if kind == "always":
            self._fill(field - shape, _VERMILION, shade, linestyle="--", zorder=0.6, label=label)
        else:
            color = _VERMILION if kind == "never" else _GREEN
            self._fill(field & shape, color, 0.25, zorder=0.7, label=label)

    def _invariant(self, region: Region) -> None:
        """Over time, it goes on from the end of the tube."""
        shape = shadow(region, self.scene.labels, self.plane, self.spans)
        (left, right), (bottom, top) = (span.far for span in self.spans)
        if shapely.area(shapely.box(left, bottom, right, top) - shape) <= 1e-9 * shape.area:
            return  # it sets no limit on what is shown
        self._take_in(shape, _NEAR_INVARIANT)
        if self.plane[0] is None:
            shape &= shapely.box(self.scene.time[-1], bottom, right, top)
            self._look_ahead()
        self._fill(shape, _PURPLE, 0.3, linewidth=1.4, zorder=2.3, label="invariant")

    def _look_ahead(self) -> None:
        time = self.spans[0]
        self.view[0] = Span(float(self.scene.time[0]), time.high + _AFTER * time.width)

    def _take_in(self, shape: Any, within: float = _NEAR) -> None:
        """Widen the view to those edges of a region that are near."""
        corners = shapely.get_coordinates(shape.envelope)
        for axis, row in enumerate(self.plane):
            if row is not None:
                edges = self.spans[axis].including(corners[:, axis], within)
                self.view[axis] = self.view[axis].including(np.array([edges.low, edges.high]), np.inf)

    def _counterexample(self, run: Paths) -> None:
        self._paths(run, color=_RED, linewidth=1.6, zorder=3, label="counterexample")
        if self.scene.failure_time is not None:
            x, y = (np.interp(self.scene.failure_time, run.time, path[0]) for path in self._coordinates(run))
            style: dict[str, Any] = {"markersize": 9, "markeredgecolor": "white", "zorder": 4}
            label = f"{self.scene.failure} at time {self.scene.failure_time:.4g}"
            self.ax.plot(x, y, "X", color=_RED, label=label, **style)

    def _coordinates(self, paths: Paths) -> list[Array]:
        states = paths.states[:, :_MOST_RUNS]
        return [
            span.clip(np.broadcast_to(paths.time, states.shape[1:]) if row is None else states[row])
            for row, span in zip(self.plane, self.spans, strict=True)
        ]

    def _paths(self, paths: Paths, **style: Any) -> None:
        x, y = self._coordinates(paths)
        if len(paths.time) == 1:
            self.ax.plot(x.ravel(), y.ravel(), ".", **style)
        else:
            lines = LineCollection(list(np.stack([x, y], axis=2)), **{"zorder": 2, **style})
            self.ax.add_collection(lines, autolim=False)

    def _fill(self, geometry: Any, color: Any, opacity: float, **style: Any) -> None:
        rings = _rings(geometry)
        if rings:
            path = Path.make_compound_path(*(Path(ring, closed=True) for ring in rings))
            style = {"linewidth": 0.8, "joinstyle": "round", **style}
            self.ax.add_artist(PathPatch(path, facecolor=to_rgba(color, opacity), edgecolor=color, **style))


def _rings(geometry: Any) -> Sequence[Array]:
    """The rings of the polygons. Holes run the other way round from shells, so that they stay unfilled."""
    parts = shapely.get_parts(shapely.get_parts(geometry))
    polygons = [
        shapely.geometry.polygon.orient(p) for p in parts if p.geom_type == "Polygon" and not p.is_empty
    ]
    return [
        np.asarray(ring.coords) for polygon in polygons for ring in (polygon.exterior, *polygon.interiors)
    ]
