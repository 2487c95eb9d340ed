"""verify() on loops with discrete actions, walls and networks that switch.

A name that ends in a number of steps has that horizon. "holds runs" checks each tube against simulation.
"""

import overtpoly as op
from benchmarks import harness, published, rows
from benchmarks.rows import Row, paper, task

VCAS_VERDICTS = {
    "middle": {19.5: "verified", 22.5: "verified", 25.5: "falsified", 28.5: "falsified"},
    "worst": {19.5: "verified", 22.5: "falsified", 25.5: "falsified", 28.5: "falsified"},
}
"""By the pilot, and by the first rate of descent."""


def vcas(pilot, heights, rates, horizon):
    start = op.Box([heights[0], rates[0], 25, 1], [heights[1], rates[1], 25, 1])
    return paper(published.Vcas, pilot=pilot, initial_set=start, horizon=horizon)


def acas_xu(encounter):
    return paper(published.AcasXu, **published.AcasXu.ENCOUNTERS[encounter])


ROWS = {
    "mountain-car": Row(task("mountain-car"), seconds=10),
    "mountain-car-130": Row(task("mountain-car", horizon=130), "falsified", 10),
    "mountain-car-continuous": Row(task("mountain-car-continuous"), seconds=10),
    "mountain-car-continuous-90": Row(task("mountain-car-continuous", horizon=90), "falsified", 10),
    **{
        f"vcas-{pilot}-{descent}": Row(vcas(pilot, (-133, -129), (-descent, -descent), 10), verdict, 2)
        for pilot, verdicts in VCAS_VERDICTS.items()
        for descent, verdict in verdicts.items()
    },
    **{
        f"vcas-{pilot}-wide": Row(vcas(pilot, (150, 250), (-5, 5), 25), seconds=10) for pilot in VCAS_VERDICTS
    },
    "acas-crossing": Row(acas_xu("crossing")),
    "acas-either-side": Row(acas_xu("either-side")),
    "acas-collision": Row(acas_xu("collision"), "falsified"),
    "verisig-quadrotor": Row(paper(published.VerisigQuadrotor)),
    "verisig-quadrotor-continuous": Row(paper(published.ContinuousVerisigQuadrotor)),
    "verisig-mountain-car": Row(paper(published.VerisigMountainCar)),
    "cartpole-100": Row(task("cartpole", horizon=100)),
    "cartpole-500": Row(task("cartpole")),
}


def verify(name, folder, time_limit):
    return rows.verify(ROWS[name], folder, time_limit)


def main(arguments=None):
    options = rows.command_line("jumps", __doc__, ROWS).parse_intermixed_args(arguments)
    print(harness.machine())
    rows.print_verdicts(
        "``verify()`` with jumps",
        ROWS,
        options.names,
        lambda name: harness.isolated(verify, name, options.folder, options.time_limit),
    )


if __name__ == "__main__":
    main()
