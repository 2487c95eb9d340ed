"""Whether an integration step is short enough to see all that the plant does along it.

A step's error estimate knows only the rates at its stages, and a narrow bump can lie between them. But a
bump is made by some function whose argument sweeps across a kink, or across the place where the function
bends. So the arguments are watched. The first to do this is itself smooth along the step, and four of its
values give its range.
"""

from __future__ import annotations

from weakref import WeakKeyDictionary

import numpy as np

from overtpoly._arrays import Array, Mask
from overtpoly._graph.function import Function
from overtpoly._graph.graph import Graph
from overtpoly._graph.nodes import Affine, Elementwise

# In one step an argument may sweep _BEND, the scale on which tanh, exp, sin and their like bend, plus _TAIL
# times its distance from zero, where they do. A power or a logarithm has no scale, and a wave has no tail.
_BEND, _TAIL = 2.0, 3.0
_STEEP_POWER = 8  # a higher one is watched as exp(p log|x|), since cos(x)**1000 is a narrow bump
_UNDERFLOW = -40.0  # the logarithm of what is negligible beside 1
_SLIVER = 1e-7  # a kink may be this share of a step from its end, which costs the square of that in accuracy
_NOISE = 1e-10  # of the terms of an argument
_RETREAT = 0.25  # the share of a step to try next, if nothing says where the trouble is
_WATCHES: WeakKeyDictionary[Graph, Watch] = WeakKeyDictionary()


class Watch:
    """The arguments of a plant's functions: first those that may bend, then one for each kink."""

    def __init__(self, plant: Graph) -> None:
        nodes = [node for node in plant.nodes if isinstance(node, Elementwise)]
        bends = [(entry, *rule) for node in nodes for rule in _rules(node.function) for entry in node.sources]
        # A power of cosh bends only where cosh does.
        of_cosh = {i for n in nodes if n.function.name == "cosh" for i in range(n.start, n.block.stop)}
        bends = [row for row in bends if row[0] not in of_cosh or row[1]]
        kinks = [(entry, kink) for node in nodes for kink in node.function.kinks for entry in node.sources]
        self.entries = np.array([row[0] for row in (*bends, *kinks)], dtype=np.intp)
        _, self._bend, self._tail, self._exponent = np.reshape(bends, (-1, 4)).T[:, :, None]
        self._states = plant.noutputs
        self._kinks = np.reshape(kinks, (-1, 2))[:, 1:]
        self._nodes = plant.nodes

    def share(self, values: Array, instants: Array, tape: Array, faint: Array) -> tuple[Array, Mask]:
        """For each run, the share of its step to keep, and whether that ends at a kink.

        ``values``, ``(4, entries, runs)``, are taken at ``instants``: about every third of the step. ``tape``
        is the plant's at its start, and ``faint`` is the size of a state that is too small to follow.
        """
        count, share = len(self._bend), np.ones(values.shape[2])
        rises = np.diff(values, axis=0) / (3 * np.diff(instants))[:, None, None]
        # Where an argument may turn, a parabola or a corner passes its values by less than this.
        turn = np.abs(np.diff(rises, axis=0)).max(axis=0)
        turn[(rises.min(axis=0) > turn) | (rises.max(axis=0) < -turn)] = 0.0
        low, high = values.min(axis=0) - turn, values.max(axis=0) + turn
        excess = np.concatenate(
            [self._past_bends(low[:count], high[:count]), self._past_kinks(low[count:], high[count:])]
        )
        excess[np.isinf(excess)] = 0.0  # an argument that overflows is far from any bend
        if not (excess > 0).any():
            return share, share < 1
        over = excess > self._noise(tape, faint)[self.entries]
        share[over[:count].any(axis=0)] = _RETREAT
        # The secant between two values on either side of a kink says where it is.
        beyond = values[:, count:] - self._kinks
        secant = instants[:-1, None, None] - beyond[:-1] / (3 * rises[:, count:])
        crossing = np.where(beyond[:-1] * beyond[1:] < 0, secant, np.inf).min(axis=0)
        share[(over[count:] & np.isinf(crossing)).any(axis=0)] = _RETREAT
        first = crossing.min(axis=0, where=over[count:], initial=np.inf)
        return np.minimum(share, first), first < share

    def _noise(self, tape: Array, faint: Array) -> Array:
        """How far the errors of the integration may move each entry, which cancellation does not lessen."""
        noise = _NOISE * np.abs(np.nan_to_num(tape, posinf=0, neginf=0))
        noise[: self._states] += faint
        for node in self._nodes:
            if isinstance(node, Affine):
                noise[node.block] += node.magnitude @ noise[node.reads]
            elif isinstance(node, Elementwise) and node.function.slopes:
                noise[node.block] += noise[node.reads]
        return noise

    def _past_bends(self, low: Array, high: Array) -> Array:
        if self._exponent.any():
            least, most = np.maximum(np.maximum(low, -high), 0.0), np.maximum(high, -low)
            ends = np.maximum(self._exponent * np.log([least, most]), _UNDERFLOW)
            steep = self._exponent != 0
            low, high = np.where(steep, ends.min(axis=0), low), np.where(steep, ends.max(axis=0), high)
        return high - low - self._bend - self._tail * np.maximum(np.maximum(low, -high), 0.0)

    def _past_kinks(self, low: Array, high: Array) -> Array:
        return np.minimum(high - self._kinks, self._kinks - low) - _SLIVER * (high - low)


def watch(plant: Graph) -> Watch:
    """The plant's watch, which is made once."""
    if plant not in _WATCHES:
        _WATCHES[plant] = Watch(plant)
    return _WATCHES[plant]


def _rules(function: Function) -> list[tuple[float, float, float]]:
    """A function's scale, its tail, and the exponent of a steep power; nothing if it cannot hide a bump."""
    if function.name == "power":
        exponent = float(function.parameters[0])
        if abs(exponent) > _STEEP_POWER:
            return [(_BEND, _TAIL, exponent)]
        return [(0.0, _TAIL, 0.0)] if function.requirement else []
    if function.name == "log":
        return [(0.0, _TAIL, 0.0)]
    if function.name in ("sin", "cos", "tan"):
        return [(_BEND, 0.0, 0.0)]
    return [] if function.slopes else [(_BEND, _TAIL, 0.0)]
