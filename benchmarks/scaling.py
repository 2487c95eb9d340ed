"""How the cost of Adaptive grows with the horizon and with the network's width, for a fixed number of cells.

The growth of plain simulation is measured beside it: that is what the arithmetic needs. A wider network is
the shipped one with each neuron repeated, so the closed loop stays the same. "memory" multiplies the states,
the horizon and the cells in turn by the largest factor.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.linalg import block_diag

import overtpoly as op
from benchmarks import harness
from benchmarks.arch_comp import EULER_INSTANCES
from benchmarks.yardstick import PlainLoop, monte_carlo

STUDIES = ("horizon", "width", "memory")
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
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw the curves in this image file")
    options = parser.parse_args(arguments)
    options.factors = sorted({1, *options.factors})

    print(harness.machine())
    loop = PlainLoop.load(options.system)
    curves = {study: growth_table(study, loop, options) for study in options.names if study != "memory"}
    if options.plot and curves:
        plot(curves, options)
    if "memory" in options.names:
        memory_table(loop, options)


if __name__ == "__main__":
    main()
