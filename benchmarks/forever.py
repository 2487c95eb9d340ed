"""verify() with horizon=math.inf.

"steps" is the length of the tube, or for an unknown verdict the steps that were proved. "holds runs" checks
the tube against simulation, and the invariant against 1,000 steps more. An empty "expected" is an open case.
"""

from math import inf

import numpy as np

import overtpoly as op
from benchmarks import arch_comp, classical, harness, rows
from benchmarks.rows import Row, competition, task, textbook

TORA_REST = [-0.0258, 0, -0.2610, 0]
"""Where tora-tanh ends, by simulation."""


def near(point, radius):
    return op.Box(np.array(point) - radius, np.array(point) + radius)


def claiming(name, specification):
    """Makes an ARCH-COMP instance for all time, with the property ``specification()``."""
    return lambda folder, **more: competition(name, horizon=inf, specification=specification())(
        folder, **more
    )


def from_step(name, first):
    """Makes an instance that must stay in the competition's region from a step on."""
    region = arch_comp.INSTANCES[name].system.specification.region
    return claiming(name, lambda: op.Always(region, steps=(first, None)))


def pendulum_stays_and_settles():
    return op.Always(op.Box([-0.01, -inf], [1, inf]), steps=(10, None)) & op.Settles(near([0, 0], 1e-3))


ROWS = {
    "pendulum": Row(claiming("pendulum", pendulum_stays_and_settles)),
    "tora-remain": Row(competition("tora-remain", horizon=inf)),
    "tora-tanh": Row(claiming("tora-tanh", lambda: op.Settles(near(TORA_REST, 0.01)))),
    "attitude": Row(competition("attitude", horizon=inf)),
    "cartpole": Row(from_step("cartpole", 400)),
    "unicycle": Row(from_step("unicycle", 50), "falsified"),
    "pendulum-elsewhere": Row(claiming("pendulum", lambda: op.Settles(near([0.5, 0], 0.1))), "falsified"),
    "damped-pendulum": Row(textbook(classical.DampedPendulum)),
    "van-der-pol": Row(textbook(classical.VanDerPol, horizon=inf)),
    "unknown-gravity": Row(textbook(classical.UnknownGravity)),
    "drift": Row(textbook(classical.Drift), "not verified"),
    "growth": Row(textbook(classical.Growth), "not verified"),
    "creep": Row(textbook(classical.Creep), "not verified"),
    "docking": Row(competition("docking", horizon=inf), None),
    "cartpole-ppo": Row(task("cartpole", horizon=inf), None),
}


def verify(name, folder, time_limit):
    return rows.verify(ROWS[name], folder, time_limit)


def main(arguments=None):
    options = rows.command_line("forever", __doc__, ROWS).parse_intermixed_args(arguments)
    print(harness.machine())
    rows.print_verdicts(
        "``verify()`` for all time",
        ROWS,
        options.names,
        lambda name: harness.isolated(verify, name, options.folder, options.time_limit),
    )


if __name__ == "__main__":
    main()
