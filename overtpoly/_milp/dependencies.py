"""Which parts of a closed loop depend on which, across steps."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from overtpoly._checks import whole_number
from overtpoly._errors import InputTypeError, LabelError
from overtpoly._loop.closed_loop import CompiledLoop

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Vertex = tuple[str, int]

MAX_STEPS = 1000


class DependencyGraph:
    """The states and inputs of a system at each step, with an edge from each to those computed from it.

    A solve for one vertex includes the constraints of its :meth:`ancestors` at most. It often includes fewer,
    since a neuron that is switched off passes nothing on.

    Parameters
    ----------
    system
        A :class:`NeuralFeedbackSystem` in discrete time, or its :class:`CompiledLoop`.
    steps
        How many steps to unroll, at most 1,000.
    """

    vertices: tuple[Vertex, ...]
    """``(label, step)`` for the states at steps 0 to ``steps``, and for the inputs between them."""
    edges: tuple[tuple[Vertex, Vertex], ...]
    """``(source, target)``, where the target is computed from the source."""

    def __init__(self, system: Any, steps: int = 1) -> None:
        loop = getattr(system, "loop", system)
        if not isinstance(loop, CompiledLoop) or loop.integration == "continuous":
            raise InputTypeError(
                f"system must be a NeuralFeedbackSystem in discrete time, not {system!r:.80}."
            )
        self._steps = steps = whole_number(steps, "steps", least=1, most=MAX_STEPS)
        self._states, self._inputs = loop.state_labels, loop.input_labels
        labels = (*self._states, *self._inputs)
        links = [
            (labels[source], target, delay)
            for graph, targets, delay in ((loop.controller, self._inputs, 0), (loop.step, self._states, 1))
            for target, output in zip(targets, graph.outputs, strict=True)
            for source in np.flatnonzero(graph.needs(np.array([output]))[: graph.ninputs])
        ]
        self.vertices = tuple(
            (label, step) for step in range(steps + 1) for label in (labels if step < steps else self._states)
        )
        self.edges = tuple(
            ((source, step), (target, step + delay))
            for step in range(steps)
            for source, target, delay in links
        )

    def __repr__(self) -> str:
        return f"<DependencyGraph: {len(self.vertices)} vertices, {len(self.edges)} edges>"

    def ancestors(self, label: str, step: int | None = None) -> tuple[Vertex, ...]:
        """All that ``label`` depends on at ``step``, which is the last by default."""
        vertex = (label, self._steps - (label in self._inputs) if step is None else step)
        if vertex not in self.vertices:
            raise LabelError(
                f"There is no {label!r} at step {vertex[1]}. The graph has {', '.join(self._states)} "
                f"at steps 0 to {self._steps}, and {', '.join(self._inputs)} at all but the last."
            )
        found = {vertex}
        for source, target in reversed(self.edges):
            if target in found:
                found.add(source)
        return tuple(other for other in self.vertices if other in found and other != vertex)

    def plot(self, label: str | None = None, *, ax: Axes | None = None) -> Axes:
        """Draw the graph, with steps from left to right. ``label`` picks out a vertex and its ancestors."""
        picked = set(self.vertices if label is None else self.ancestors(label))
        if label is not None:
            picked.add((label, self._steps - (label in self._inputs)))
        labels = (*self._states, *self._inputs)
        if ax is None:
            from matplotlib import pyplot  # slow to import, and most programs draw nothing

            size = (min(2 + 2.4 * self._steps, 16), min(1.2 + 0.6 * len(labels), 12))
            ax = pyplot.subplots(figsize=size, layout="constrained")[1]
        place = {
            (name, step): (step + 0.5 * (name in self._inputs), -labels.index(name))
            for name, step in self.vertices
        }
        boxes = {}
        for vertex, (x, y) in place.items():
            colour = (
                "white" if vertex not in picked else "#fdd9b5" if vertex[0] in self._inputs else "#cfe2f3"
            )
            box = {
                "boxstyle": "round,pad=0.35",
                "facecolor": colour,
                "edgecolor": "0.3" if vertex in picked else "0.8",
            }
            text = ax.text(x, y, vertex[0], ha="center", va="center", bbox=box, parse_math=False, zorder=4)
            boxes[vertex] = text.get_bbox_patch()
        for source, target in self.edges:
            strong = target in picked
            arrow: dict[str, Any] = {
                "arrowstyle": "-|>",
                "color": "0.25" if strong else "0.85",
                "shrinkA": 1,
                "shrinkB": 1,
            }
            arrow |= {"patchA": boxes[source], "patchB": boxes[target]}
            ax.annotate("", place[target], place[source], arrowprops=arrow, zorder=5 + strong)
        ax.set(xlim=(-0.3, self._steps + 0.3), ylim=(0.5 - len(labels), 0.5), yticks=[], xlabel="step")
        ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
        for side in ("left", "right", "top"):
            ax.spines[side].set_visible(False)
        return ax
