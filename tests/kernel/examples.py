"""Graphs and sets of awkward sizes, for comparing the two paths."""

from dataclasses import replace

import numpy as np
import sympy as sp

from overtpoly._graph import table
from overtpoly._graph.builder import Builder
from overtpoly._graph.expressions import compile_expressions, real_symbols
from overtpoly._kernel.loader import KERNEL
from overtpoly._sets.linear import Domain
from overtpoly._step.folding import fold, unknown_phases
from tests.exact import network

x, y, z = SYMBOLS = real_symbols("xyz")


def in_numpy(function, *arguments, **options):
    with KERNEL.using("numpy"):
        return function(*arguments, **options)


def formulas(*expressions):
    return compile_expressions(expressions, SYMBOLS, "f")


def alone(function, *, sharp=False):
    builder = Builder(1)
    graph = builder.finish(builder.apply(function, builder.inputs))
    return replace(graph, nodes=(replace(graph.nodes[0], sharp=sharp),))


def _skipping(rng):
    """ReLU layers whose sums are read again after later layers have gained generators."""
    builder = Builder(3)
    seen = [builder.inputs]
    for width in (5, 7, 3, 6):
        sources = np.concatenate(seen)
        seen.append(
            builder.apply(table.RELU, builder.affine(sources, rng.normal(size=(width, len(sources)))))
        )
    return builder.finish(
        np.concatenate([builder.affine(np.concatenate(seen), rng.normal(size=(9, 24))), [1]])
    )


def _graphs():
    rng = np.random.default_rng(1)
    chain = network(rng, (3, 9, 9, 2), table.RELU)
    return {
        "relu": network(rng, (3, 13, 9, 11, 7, 2)),
        "tanh": network(rng, (3, 19, 17, 1, 3), table.TANH),
        "clip": network(rng, (3, 11, 5, 7, 5), table.clip(-0.2, 0.4)),
        "skipping": _skipping(rng),
        "folded": fold(chain, unknown_phases(chain, 1)[0]).graph,
        "formulas": formulas(
            x * y * z - sp.sin(x) / 3, sp.cos(y - z) * x**2, 1 / (3 + y**2), z, sp.Integer(2)
        ),
    }


GRAPHS = _graphs()


def scattered(rng, cells, width, count=2):
    centre, generators = rng.normal(size=(3, cells)), width * rng.normal(size=(count, 3, cells))
    slack = 0.1 * width * rng.random((3, cells))
    reach = (np.abs(generators).sum(axis=0) + slack) * 1.001 + 1e-15 * np.abs(centre)
    return Domain(centre, generators, slack, centre - reach, centre + reach, min(count, 2))


def parts(line):
    """A linearization's arrays, each with the cells first."""
    return line.centre.T, line.jacobian, line.error.T, line.blame, line.lower.T, line.upper.T
