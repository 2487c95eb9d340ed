"""Real-number references: graphs evaluated in fractions, and small closed loops."""

from fractions import Fraction
from itertools import pairwise

import mpmath
import numpy as np

import overtpoly as op
from overtpoly._graph import table
from overtpoly._graph.builder import Builder
from overtpoly._graph.nodes import Affine, Elementwise

_RATIONAL = {
    "relu": lambda x: max(x, Fraction(0)),
    "abs": abs,
    "leaky_relu": lambda x, alpha: x if x > 0 else Fraction(alpha) * x,
    "clip": lambda x, low, high: Fraction(min(max(x, low), high)),
    "straight": lambda x, slope, offset: Fraction(slope) * x + Fraction(offset),
    "power": lambda x, exponent: x**exponent,
}


def exact(values):
    """Floats as an array of fractions."""
    return np.vectorize(Fraction, otypes=[object])(np.asarray(values, dtype=float))


def precisely(function, *arguments):
    """``function`` of mpmath numbers, to 80 digits, as a fraction."""
    with mpmath.workdps(80):
        fractions = map(Fraction, arguments)
        value = function(*(mpmath.mpf(x.numerator) / x.denominator for x in fractions))
        return Fraction(int(mpmath.floor(value * 2**250)), 2**250)


def trace(graph, x):
    """The whole tape at one input, which is a vector of fractions."""
    tape = np.empty(graph.size, dtype=object)
    tape[: graph.ninputs] = x
    for node in graph.nodes:
        values = tape[node.sources]
        if isinstance(node, Affine):
            tape[node.block] = exact(node.weight) @ values + exact(node.bias)
        elif not isinstance(node, Elementwise):
            tape[node.block] = values[: node.size] * values[node.size :]
        elif node.function.name in _RATIONAL:
            tape[node.block] = [_RATIONAL[node.function.name](v, *node.function.parameters) for v in values]
        else:
            tape[node.block] = [precisely(getattr(mpmath, node.function.name), v) for v in values]
    return tape


def within(lower, values, upper):
    """Python compares fractions with floats exactly, and nothing with NaN."""
    lower, upper = np.asarray(lower).astype(object), np.asarray(upper).astype(object)
    return bool(np.all(lower <= values) and np.all(values <= upper))


def network(rng, widths, function=table.RELU, bias=0.3):
    builder = Builder(widths[0])
    values = builder.inputs
    for layer, (before, after) in enumerate(pairwise(widths)):
        if layer:
            values = builder.apply(function, values)
        weight = rng.normal(size=(after, before)) / np.sqrt(before)
        values = builder.affine(values, weight, bias * rng.normal(size=after))
    return builder.finish(values)


def make_loop(plant, lower, upper, *, controller=None, kind="continuous", noise=None, **attributes):
    """A compiled loop with one input, which is zero unless there is a controller."""
    n = len(lower)
    members = {
        "states": n,
        "inputs": 1,
        "dt": 1.0,
        "horizon": 1,
        "initial_set": op.Box(lower, upper),
        "disturbance": op.Box(*noise) if noise else None,
        "integration": "euler" if kind == "map" else kind,
        "update" if kind == "map" else "derivative": lambda self, x, u: plant(x, u),
    }
    system = type("Example", (op.NeuralFeedbackSystem,), members | attributes)
    return system(controller or op.Controller.from_weights([np.zeros((1, n))], [np.zeros(1)])).loop


def whole(loop):
    """The initial set, as a batch of one cell."""
    return loop.initial_set.lower[:, None], loop.initial_set.upper[:, None]
