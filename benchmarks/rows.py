"""Named systems with what is expected of them, and the table of ``verify()`` that several commands print.

``folder`` holds other people's networks, in the folders ``arch-comp``, ``published`` and ``gym``.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice, product
from pathlib import Path

import numpy as np

import overtpoly as op
from benchmarks import arch_comp, gym, harness

RUNS = 200
"""How many random runs a result is checked against, beside as many corners at most."""
LATER_STEPS = 1000
"""How far past its tube a proof for all time is checked."""
ACCURACY = 1e-6
"""How far a simulated state may be from the exact one."""


@dataclass(frozen=True)
class Row:
    """``row(folder)`` makes the system. ``expected`` is the verdict, and ``seconds`` the time aimed at."""

    make: Callable[..., op.NeuralFeedbackSystem]
    expected: str | float | None = "verified"
    seconds: float = 60

    def __call__(self, folder, **attributes):
        return self.make(Path(folder), **attributes)


def competition(name, **fixed):
    """Makes an ARCH-COMP instance, with these attributes replaced."""
    return lambda folder, **more: arch_comp.load(name, folder / "arch-comp", **fixed | more)


def paper(system, **fixed):
    """Makes a system of :mod:`benchmarks.published`."""
    return lambda folder, **more: system(folder / "published", **fixed | more)


def task(name, **fixed):
    """Makes a task of :mod:`benchmarks.gym`."""
    return lambda folder, **more: gym.load(name, folder / "gym", **fixed | more)


def textbook(system, **fixed):
    """Makes a system of :mod:`benchmarks.classical`."""
    return lambda folder, **more: system(**fixed | more)


def simulate(system, starts, steps, rng):
    """The states (nstates, runs, steps + 1) under extreme disturbances; NaN once a run has overflowed."""
    pushes = None
    if (box := system.disturbance) is not None:
        held = rng.integers(2, size=(system.nstates, len(starts), 1 + steps // 10)).repeat(10, axis=2)
        pushes = np.where(held[..., :steps], box.lower[:, None, None], box.upper[:, None, None])
    options = {"steps": steps} if math.isinf(system.horizon) else {}
    try:
        return system.simulate(starts, pushes, **options).states
    except ArithmeticError as error:
        return error.partial.states


def holds_runs(system, tube, invariant=None):
    """Whether simulated runs lie in the tube, and from its end on in the invariant, if there is one."""
    rng, box, last = np.random.default_rng(1), system.initial_set, tube.lower.shape[1] - 1
    corners = list(islice(product(*map(set, zip(box.lower, box.upper, strict=True))), RUNS))
    starts = np.vstack([corners, rng.uniform(box.lower, box.upper, (RUNS, system.nstates))])
    steps = system.horizon if math.isfinite(system.horizon) else last + LATER_STEPS * (invariant is not None)
    states = simulate(system, starts, steps, rng)
    early = states[:, :, : last + 1]
    if not harness.contains(tube, (np.fmin.reduce(early, axis=1), np.fmax.reduce(early, axis=1)), ACCURACY):
        return False
    return invariant is None or bool(invariant.contains(states[:, :, last:].reshape(len(states), -1).T).all())


def command_line(name, description, rows):
    """The parser of a command that takes the folder of networks, some rows and a time limit."""
    parser = harness.command_line(name, description)
    parser.add_argument("folder", type=harness.folder, help="holds arch-comp/, published/ and gym/")
    harness.add_rows(parser, rows)
    parser.add_argument("--time-limit", type=float, metavar="S", help="seconds for each row")
    return parser


def verify(row, folder, time_limit):
    """The measured ``verify()``, from reading the networks on, and whether its sets hold simulated runs."""
    run = harness.timed(lambda: row(folder).verify(time_limit=time_limit, progress=False))
    return run, holds_runs(row(folder), run.value.reach, run.value.invariant)


def print_rows(title, headings, names, cells):
    """Print ``cells(name)`` for each name. A row that fails says "error", and its reason ends the command."""
    errors = []
    with harness.Table(title, ("case", *headings), names) as table:
        for name in names:
            try:
                table.row(name, *cells(name))
            except op.OvertPolyError as error:
                errors.append(f"{name}: {error}")
                table.row(name, "error", *[None] * (len(headings) - 1))
    if errors:
        raise SystemExit("\n".join(errors))


def print_verdicts(title, rows, names, measure):
    """The table of verdicts. ``measure(name)`` is :func:`verify` on that row, in a process of its own."""

    def cells(name):
        run, holds = measure(name)
        report, row = run.value, rows[name]
        steps = len(report.reach) - 1 if report.proved_steps is None else report.proved_steps
        figures = run.seconds, row.seconds, run.megabytes, report.reach.statistics.cells
        return str(report.verdict), row.expected, *figures, steps, holds

    headings = ("verdict", "expected".ljust(12), "seconds", "aim", "peak MB", "cells", "steps", "holds runs")
    print_rows(title, headings, names, cells)
