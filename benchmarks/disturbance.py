"""Adaptive under disturbances that spread the runs further than the initial set does.

Splitting cannot narrow such a set, so these are the cases in which the gap stays open.
"""

import numpy as np

import overtpoly as op
from benchmarks import harness
from benchmarks.arch_comp import load_euler

RADII = {"pendulum": [0.1, 0.5], "tora": [0.02] * 4, "unicycle": [0, 0, 0, 0.01]}


def reach(name, networks, cells):
    radius = np.array(RADII[name])
    system = load_euler(name, networks, disturbance=op.Box(-radius, radius))
    return system.reach(op.Adaptive(max_cells=cells), progress=False)


def main(arguments=None):
    parser = harness.command_line("disturbance", __doc__, RADII)
    harness.add_networks(parser)
    parser.add_argument("--cells", type=harness.positive, help="in place of the default budget")
    options = parser.parse_args(arguments)

    print(harness.machine())
    headings = ("system", "disturbance, ±".ljust(22), "seconds", "peak MB", "cells", "solves", "gap")
    with harness.Table("``Adaptive()``", headings) as table:
        for name in options.names:
            run = harness.measure(reach, name, options.networks, options.cells)
            radii, counts = ", ".join(map(str, RADII[name])), run.value.statistics
            table.row(name, radii, run.seconds, run.megabytes, counts.cells, counts.solves, run.value.gap)


if __name__ == "__main__":
    main()
