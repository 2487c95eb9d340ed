"""How the cost of Adaptive grows with the horizon and with the network's width, for a fixed number of cells.

The growth of plain simulation is measured beside it: that is what the arithmetic needs. A wider network is
the shipped one with each neuron repeated, so the closed loop stays the same. "memory" multiplies the states,
the horizon and the cells in turn by the largest factor. "large" bounds the temperatures along a heated rod.
"""

from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.linalg import block_diag

import overtpoly as op
from benchmarks import harness
from benchmarks.arch_comp import EULER_INSTANCES
from benchmarks.yardstick import PlainLoop, monte_carlo

STUDIES = ("horizon", "width", "memory", "large")
OUT_OF_REACH = 1e-9
"""A tolerance so small that the budget of cells is what ends the run."""


def refine(system, cells, executor=None):
    """The tube after a fixed amount of work."""
    strategy = op.Adaptive(tolerance=OUT_OF_REACH, max_cells=cells)
    return system.reach(strategy, executor=executor, progress=False)


def lengthened(loop, factor):
    return replace(loop, horizon=factor * loop.horizon)


def widened(loop, factor):
    """The same function with ``factor`` copies of each hidden neuron, which share its outgoing weights."""
    layers = []
    for i, (weight, bias, activation) in enumerate(loop.layers):
        rows, columns = factor if i < len(loop.layers) - 1 else 1, factor if i else 1
        layers.append((np.tile(weight, (rows, columns)) / columns, np.tile(bias, rows), activation))
    return replace(loop, layers=layers)


def build(loop, copies=1):
    """The library's form of a plain loop. Copies stand side by side, as one system with one network."""
    weights = [block_diag(*[weight] * copies) for weight, _, _ in loop.layers]
    biases = [np.tile(bias, copies) for _, bias, _ in loop.layers]
    controller = op.Controller.from_weights(weights, biases, loop.layers[0][2])
    base = EULER_INSTANCES[loop.name].system
    n, m = len(base.states), len(base.inputs)

    class Copies(base):
        states = tuple(f"{label}_{k}" for k in range(copies) for label in base.states)
        inputs = tuple(f"{label}_{k}" for k in range(copies) for label in base.inputs)
        horizon = loop.horizon
        initial_set = op.Box(*np.tile(loop.initial_set, copies))
        disturbance = op.Box(*np.tile(loop.disturbance, copies))
        specification = None

        def derivative(self, x, u):
            parts = (base.derivative(self, x[k * n :][:n], u[k * m :][:m]) for k in range(copies))
            return [entry for part in parts for entry in part]

        def observation(self, x):
            return [entry for k in range(copies) for entry in base.observation(self, x[k * n :][:n])]

    return Copies(controller)


def analyse(loop, cells, copies=1):
    """The cells used, and whether the tube is finite: one that overflows may end early."""
    tube = refine(build(loop, copies), cells)
    return tube.statistics.cells, bool(np.isfinite([tube.lower, tube.upper]).all())


def growth_table(study, loop, options):
    """Print one study, and return our seconds and the simulation's, as (factors, 2)."""
    grow = {"horizon": lengthened, "width": widened}[study]
    headings = (study, "cells", "finite", "seconds", "growth", "simulation", "its growth", "peak MB")
    times = []
    with harness.Table(f"Time against {study} on {loop.name}, beside {options.runs} runs", headings) as table:
        for factor in options.factors:
            grown = grow(loop, factor)
            run = harness.measure(analyse, grown, options.cells, repeats=options.repeats)
            plain = min(harness.isolated(monte_carlo, grown, options.runs)[0] for _ in range(options.repeats))
            times.append((run.seconds, plain))
            size = grown.horizon if study == "horizon" else len(grown.layers[0][1])
            ours, theirs = np.divide(times[-1], times[0])
            table.row(size, *run.value, run.seconds, ours, plain, theirs, run.megabytes)
    return np.array(times)


def memory_table(loop, options):
    factor, cells = max(options.factors), options.cells
    cases = {
        "usual": (loop, cells, 1),
        f"{factor} x states": (loop, cells, factor),
        f"{factor} x horizon": (lengthened(loop, factor), cells, 1),
        f"{factor} x cells": (loop, factor * cells, 1),
    }
    headings = ("case", "states", "horizon", "cells", "finite", "seconds", "peak MB")
    with harness.Table(f"Peak memory on {loop.name}", headings, cases) as table:
        for case, (grown, budget, copies) in cases.items():
            run = harness.measure(analyse, grown, budget, copies)
            states = copies * grown.initial_set.shape[1]
            table.row(case, states, grown.horizon, *run.value, run.seconds, run.megabytes)


class Rod(op.NeuralFeedbackSystem):
    """Heat flows along a rod, of which the controller sees four points and heats one end."""

    inputs, dt = 1, 0.1

    def default_controller(self):
        rng, sizes = np.random.default_rng(0), (4, 16, 16, 1)
        weights = [rng.normal(size=(b, a)) / np.sqrt(a) for a, b in pairwise(sizes)]
        return op.Controller.from_weights(weights, [0.2 * rng.normal(size=b) for b in sizes[1:]])

    def observation(self, x):
        return [x[0], x[1], x[len(x) // 2], x[-1]]

    def derivative(self, x, u):
        padded = [u[0], *x, 0]
        return [padded[i] - 2 * x[i] + padded[i + 2] for i in range(len(x))]


def bound_rod(states, horizon, push=0.0, integration="euler"):
    """The tube's mean width at the last step, over that of the few runs which it was compared with."""
    start, disturbance = op.Box(np.full(states, 0.9), 1.1), op.Box(np.full(states, -push), push)
    rod = Rod(
        states=states, horizon=horizon, initial_set=start, disturbance=disturbance, integration=integration
    )
    tube = rod.reach(progress=False)
    return (tube.upper - tube.lower)[:, -1].sum() / (tube.attained_upper - tube.attained_lower)[:, -1].sum()


def large_table(options):
    n, steps = options.states, options.steps
    cases = {
        "Euler": (n, steps),
        "disturbed": (n, steps, 0.01),
        "continuous": (n, steps // 5, 0.0, "continuous"),
        "twice the states": (2 * n, steps),
    }
    headings = ("case", "states", "horizon", "width over runs'", "seconds", "peak MB")
    with harness.Table("A heated rod, from its construction to its tube", headings, cases) as table:
        for case, arguments in cases.items():
            run = harness.measure(bound_rod, *arguments)
            table.row(case, *arguments[:2], run.value, run.seconds, run.megabytes)


def plot(curves, options):
    figure = Figure(figsize=(4 * len(curves), 3.2), layout="constrained")
    for ax, (study, times) in zip(
        figure.subplots(1, len(curves), squeeze=False)[0], curves.items(), strict=True
    ):
        growth = times / times[0]
        ax.loglog(options.factors, growth[:, 0], "o-", label=f"Adaptive, {options.cells} cells")
        ax.loglog(
            options.factors, growth[:, 1], "s--", color="0.45", label=f"simulation, {options.runs} runs"
        )
        ax.minorticks_off()
        ax.set_xticks(options.factors, [f"{factor}×" for factor in options.factors])
        ticks = [tick for tick in (1, 2, 5, 10, 20, 50, 100, 200) if tick <= 1.2 * growth.max()]
        ax.set_yticks(ticks, [f"{tick}×" for tick in ticks])
        ax.set(xlabel="horizon" if study == "horizon" else "width of each hidden layer", ylabel="time")
        ax.grid(alpha=0.3)
        ax.legend(frameon=False)
    figure.savefig(options.plot, dpi=150)


def main(arguments=None):
    parser = harness.command_line("scaling", __doc__, STUDIES)
    parser.add_argument("--system", choices=EULER_INSTANCES, default="tora", help="(default: tora)")
    parser.add_argument("--factors", type=harness.positive, nargs="+", default=[1, 2, 5, 10], metavar="K")
    parser.add_argument("--cells", type=harness.positive, default=256, help="(default: 256)")
    parser.add_argument("--runs", type=harness.positive, default=2000, help="simulated (default: 2000)")
    parser.add_argument("--repeats", type=harness.positive, default=1, help="keep the fastest of this many")
    parser.add_argument("--states", type=harness.positive, default=1000, help="of the rod (default: 1000)")
    parser.add_argument("--steps", type=harness.positive, default=100, help="of the rod (default: 100)")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw the curves in this image file")
    options = parser.parse_args(arguments)
    options.factors = sorted({1, *options.factors})

    print(harness.machine())
    loop = PlainLoop.load(options.system)
    curves = {study: growth_table(study, loop, options) for study in options.names if study in STUDIES[:2]}
    if options.plot and curves:
        plot(curves, options)
    if "memory" in options.names:
        memory_table(loop, options)
    if "large" in options.names:
        large_table(options)


if __name__ == "__main__":
    main()
