"""The paper's five systems under Adaptive and verify(), against a Monte Carlo run.

Times include reading the network and building the system. The yardstick is 10,000 runs as one plain NumPy
batch. Volumes and widths are those of the last box, over those of the simulated hull; the hull is a little
smaller than the truth, so the ratios overstate how loose a box is.
"""

import json
import subprocess
from dataclasses import asdict
from functools import partial
from pathlib import Path

import numpy as np

import overtpoly as op
from benchmarks import harness
from benchmarks.arch_comp import EULER_INSTANCES, load_euler
from benchmarks.yardstick import PlainLoop, monte_carlo

TOLERANCE = 0.01
ACCURACY = 1e-9
"""How far a simulated hull may be from the exact runs."""
BUDGETS = (1, 4, 16, 64, 256, 1024, 4096)
"""The settings of ``max_cells`` that are tried in the time that immrax takes."""


def reach(name, networks, budget=None):
    options = {} if budget is None else {"max_cells": budget}
    return load_euler(name, networks).reach(op.Adaptive(tolerance=TOLERANCE, **options), progress=False)


def seconds_again(name, networks, budget):
    """The time of a second analysis of a built system, as immrax's compiled time is taken."""
    system, strategy = load_euler(name, networks), op.Adaptive(tolerance=TOLERANCE, max_cells=budget)
    system.reach(strategy, progress=False)
    return harness.timed(partial(system.reach, strategy, progress=False)).seconds


def verify(name, networks):
    return str(load_euler(name, networks).verify(progress=False).verdict)


def last_widths(lower, upper):
    return upper[:, -1] - lower[:, -1]


def volume(tube):
    return float(last_widths(tube.lower, tube.upper).prod())


def reach_table(options, yardstick, hulls):
    headings = ("system", "seconds", "yardstick", "ratio", "peak MB", "cells", "gap", "volume")
    headings += ("volume / hull", "width / hull", "holds hull")
    total = 0.0
    with harness.Table(f"``Adaptive(tolerance={TOLERANCE})``", headings) as table:
        for name, hull in hulls.items():
            run = harness.measure(reach, name, options.networks, repeats=options.repeats)
            tube, total = run.value, total + run.seconds
            ratios = last_widths(tube.lower, tube.upper) / last_widths(*hull)
            table.row(
                *(name, run.seconds, yardstick[name], run.seconds / yardstick[name], run.megabytes),
                *(tube.statistics.cells, tube.gap, volume(tube), f"{ratios.prod():.4g}"),
                *(f"{ratios.max():.4g}", harness.contains(tube, hull, ACCURACY)),
            )
        table.row("all", total, sum(yardstick.values()), total / sum(yardstick.values()), *[None] * 7)


def verify_table(options, yardstick):
    headings = ("system", "seconds", "yardstick", "ratio", "peak MB", "verdict", "expected")
    total = 0.0
    with harness.Table("``verify()``", headings) as table:
        for name, seconds in yardstick.items():
            run = harness.measure(verify, name, options.networks, repeats=options.repeats)
            expected = EULER_INSTANCES[name].expected if options.networks else "verified"
            table.row(name, run.seconds, seconds, run.seconds / seconds, run.megabytes, run.value, expected)
            total += run.seconds
        table.row("all", total, sum(yardstick.values()), total / sum(yardstick.values()), *[None] * 3)


def run_immrax(python, loop, repeats):
    """immrax's seconds with and without compilation, and its last box."""
    problem = json.dumps({**asdict(loop), "repeats": repeats}, default=np.ndarray.tolist)
    command = [python, "-m", "benchmarks.immrax_peer"]
    done = subprocess.run(
        command, input=problem, capture_output=True, text=True, cwd=Path(__file__).parents[1]
    )
    if done.returncode:
        raise SystemExit(f"immrax failed. Is immrax==0.3.4 installed for {python}?\n{done.stderr[-2000:]}")
    result = json.loads(done.stdout.splitlines()[-1])
    return result["first"], result["compiled"], np.array(result["box"])


def best_within(seconds, name, options):
    """Our tightest result that takes no longer than ``seconds``, or else our quickest, and its budget."""
    tried = []
    for budget in BUDGETS:
        run = harness.measure(reach, name, options.networks, budget, repeats=options.repeats)
        if tried and run.seconds > seconds:
            break
        tried.append((run, budget))
        if not run.value.statistics.limits:
            break
    return min(tried, key=lambda pair: (max(pair[0].seconds, seconds), volume(pair[0].value)))


def immrax_table(options, hulls):
    headings = ("system", "immrax, compiling", "immrax, compiled", "its volume", "holds hull")
    headings += ("our seconds", "called again", "max_cells", "our volume", "tighter, no slower")
    with harness.Table("immrax 0.3.4 on 256 cells, and ``Adaptive`` in the same time", headings) as table:
        for name, (lower, upper) in hulls.items():
            loop = PlainLoop.load(name, options.networks)
            first, compiled, box = run_immrax(options.immrax, loop, options.repeats)
            if np.isfinite(box).all():
                with np.errstate(over="ignore"):
                    theirs = float((box[1] - box[0]).prod())
                holds = bool(
                    np.all((box[0] <= lower[:, -1] + ACCURACY) & (upper[:, -1] - ACCURACY <= box[1]))
                )
            else:
                theirs, holds = np.inf, None
            run, budget = best_within(compiled, name, options)
            ours = volume(run.value)
            wins = ours < theirs and run.seconds <= compiled
            again = harness.isolated(seconds_again, name, options.networks, budget)
            table.row(name, first, compiled, theirs, holds, run.seconds, again, budget, ours, wins)


def main(arguments=None):
    parser = harness.command_line("speed", __doc__, EULER_INSTANCES)
    harness.add_networks(parser)
    parser.add_argument(
        "--reference",
        type=harness.folder,
        metavar="FOLDER",
        help="take the hulls from FOLDER/euler-NAME.json, not from the yardstick's runs; needs --networks",
    )
    parser.add_argument(
        "--immrax",
        type=lambda text: Path(text).absolute(),
        metavar="PYTHON",
        help="also run immrax, with the Python of an environment that has immrax==0.3.4",
    )
    parser.add_argument("--repeats", type=harness.positive, default=1, help="keep the fastest of this many")
    options = parser.parse_args(arguments)
    if options.reference and not options.networks:
        parser.error("--reference holds hulls for the competition's networks, so give --networks too")
    if options.immrax and not options.immrax.is_file():
        parser.error(f"--immrax takes the path of a Python interpreter, and {options.immrax} is not a file")

    print(harness.machine(), flush=True)
    yardstick, hulls = {}, {}
    for name in options.names:
        loop = PlainLoop.load(name, options.networks)
        runs = [harness.isolated(monte_carlo, loop) for _ in range(options.repeats)]
        yardstick[name], hulls[name] = min(runs, key=lambda run: run[0])
        if options.reference:
            hulls[name] = harness.read_reference(options.reference, "euler", name)
    reach_table(options, yardstick, hulls)
    verify_table(options, yardstick)
    if options.immrax:
        immrax_table(options, hulls)


if __name__ == "__main__":
    main()
