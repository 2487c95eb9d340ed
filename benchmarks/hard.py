"""Smooth loops that are hard to follow: long horizons, obstacles, disturbances and runs that spread.

The first table is of verify() with its defaults. The second is of reach() under a time limit, where the aim
is a gap. "holds runs" checks each tube against simulation.
"""

import numpy as np

import overtpoly as op
from benchmarks import classical, harness, published, rows
from benchmarks.arch_comp import load_euler
from benchmarks.rows import Row, competition, paper, task, textbook


def disturbed(name, radius):
    box = op.Box(-np.array(radius), radius)
    return lambda folder, **more: load_euler(name, folder / "arch-comp", disturbance=box, **more)


VERDICTS = {
    "cartpole": Row(competition("cartpole"), seconds=30),
    "robot-offset": Row(
        paper(published.GroundRobot, initial_set=published.GroundRobot.offset_start), seconds=2
    ),
    "robot-head-on": Row(paper(published.GroundRobot), seconds=2),
    "obstacle-4": Row(paper(published.ObstacleQuadrotor, horizon=4)),
    "obstacle-6": Row(paper(published.ObstacleQuadrotor)),
    "overt-top": Row(paper(published.OvertQuadrotor)),
    "overt-bottom": Row(paper(published.OvertQuadrotor, initial_set=published.OvertQuadrotor.bottom_start)),
    "swing-up": Row(task("swing-up"), "falsified", 30),
}
TUBES = {
    "tora-disturbed": Row(disturbed("tora", [0.02] * 4), 0.04, 30),
    "unicycle-disturbed": Row(disturbed("unicycle", [0, 0, 0, 0.01]), 0.5, 30),
    "van-der-pol": Row(textbook(classical.VanDerPol), 0.1, 15),
    "van-der-pol-centre": Row(
        textbook(classical.VanDerPol, initial_set=classical.VanDerPol.round_the_centre), 1.0, 15
    ),
    "heavy-pole": Row(textbook(classical.HeavyPole), 1.0, 60),
}
"""Here ``expected`` is the gap aimed at, and ``seconds`` the time limit."""
ROWS = VERDICTS | TUBES


def verify(name, folder, time_limit):
    return rows.verify(ROWS[name], folder, time_limit)


def reach(name, folder, time_limit):
    system, strategy = ROWS[name](folder), op.Adaptive(time_limit=time_limit or ROWS[name].seconds)
    run = harness.timed(system.reach, strategy, progress=False)
    return run, rows.holds_runs(system, run.value)


def main(arguments=None):
    options = rows.command_line("hard", __doc__, ROWS).parse_intermixed_args(arguments)

    def measure(name):
        function = reach if name in TUBES else verify
        return harness.isolated(function, name, options.folder, options.time_limit)

    def cells(name):
        run, holds = measure(name)
        tube = run.value
        finite = (np.isfinite(tube.lower) & np.isfinite(tube.upper)).all(axis=0)[1:]
        figures = run.seconds, run.megabytes, tube.statistics.cells
        return tube.gap, ROWS[name].expected, *figures, f"{finite.sum()}/{len(finite)}", holds

    print(harness.machine())
    if names := [name for name in options.names if name in VERDICTS]:
        rows.print_verdicts("``verify()``", ROWS, names, measure)
    if names := [name for name in options.names if name in TUBES]:
        headings = ("gap", "aim", "seconds", "peak MB", "cells", "bounded", "holds runs")
        rows.print_rows("``reach(Adaptive(time_limit=...))``", headings, names, cells)


if __name__ == "__main__":
    main()
