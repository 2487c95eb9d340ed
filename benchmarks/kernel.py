"""What one cell costs for one step, in the compiled kernel and in NumPy.

A step is all that a sweep does for a period, with nothing known of the neurons. The cells are small boxes
in the initial set. The controller's line is also timed alone, and its multiplications are counted as a dense
pass would make them, against the rate of a large matrix product in BLAS. A ReLU that is off is skipped, so a
ReLU network's share can pass 1. Times are the processor's, on one thread; what more threads gain is by the
clock.
"""

import time
from functools import partial

import numpy as np

from benchmarks import harness
from benchmarks.arch_comp import EULER_INSTANCES, load, load_euler
from overtpoly._kernel.loader import KERNEL, NUMPY
from overtpoly._search.sweep import sweep
from overtpoly._sets.zonotopes import Zonotopes
from overtpoly._step.linearization import linearize

CONTINUOUS = ("cartpole", "quadrotor", "docking")
"""Instances in continuous time, which need the competition's networks."""
STEPS = 20
SHARE = 1 / 64
"""Of each side of the initial set, in a cell."""


def fastest(function, repeats, clock=time.process_time):
    """The least time, after one call that fills the caches."""
    times = []
    for _ in range(repeats + 1):
        start = clock()
        function()
        times.append(clock() - start)
    return min(times[1:])


def peak_flops(repeats):
    size = 1024
    matrix = np.ones((size, size))
    return 2 * size**3 / fastest(partial(np.matmul, matrix, matrix.copy()), repeats)


def cells_of(loop, count):
    box = loop.initial_set
    width = (box.upper - box.lower)[:, None]
    lower = box.lower[:, None] + (1 - SHARE) * width * np.random.default_rng(0).random((len(width), count))
    return lower, lower + SHARE * width


def measure(name, options):
    """Microseconds for each cell: of a step, alone and in a batch; and of the controller's line."""
    loop = (load if name in CONTINUOUS else load_euler)(
        name, options.networks, horizon=STEPS, specification=None
    ).loop
    one, many = cells_of(loop, 1), cells_of(loop, options.cells)
    domain = Zonotopes.of_boxes(*many, np.flatnonzero(many[1][:, 0] > many[0][:, 0])).domain(deep=True)
    jobs = {
        "alone": (partial(sweep, loop, *one), STEPS),
        "batch": (partial(sweep, loop, *many), STEPS * options.cells),
        "line": (partial(linearize, loop.controller, domain), options.cells),
    }
    found = {}
    for job, (function, count) in jobs.items():
        costs, clocked = [], []
        for path in (NUMPY, KERNEL.name):
            with KERNEL.using(path, threads=1), np.errstate(all="ignore"):
                costs.append(1e6 * fastest(function, options.repeats) / count)
        for threads in (1, options.threads):
            with KERNEL.using(threads=threads):
                clocked.append(fastest(function, options.repeats, time.perf_counter))
        found[job] = *costs, clocked[0] / clocked[1]
    # The centre, the generators, the slack and the size go forward, and each output goes back.
    flops = 2 * loop.controller.weights * (3 + len(domain.generators) + loop.ninputs)
    return found, flops / peak_flops(options.repeats)


def main(arguments=None):
    parser = harness.command_line("kernel", __doc__, (*EULER_INSTANCES, *CONTINUOUS))
    harness.add_networks(parser)
    parser.add_argument("--cells", type=harness.positive, default=512, help="in a batch (default: 512)")
    parser.add_argument("--threads", type=harness.positive, default=2, help="(default: 2)")
    parser.add_argument("--repeats", type=harness.positive, default=3, help="keep the fastest of this many")
    options = parser.parse_args(arguments)
    if not KERNEL.native:
        parser.error("the kernel is not in use: unset OVERTPOLY_KERNEL, and install with a C compiler")
    names = [name for name in options.names if options.networks or name not in CONTINUOUS]

    print(harness.machine(), f"The kernel uses {KERNEL.name}.", flush=True)
    results = {name: harness.isolated(measure, name, options) for name in names}
    threads = f"{options.threads} threads"
    titles = {
        "alone": "Microseconds for one step of a cell alone",
        "batch": f"Microseconds for one step of each of {options.cells} cells",
        "line": "Microseconds for the controller's line on each of them",
    }
    for job, title in titles.items():
        headings = ["system", "NumPy", "kernel", "speed-up"]
        headings += {"alone": [], "batch": [threads], "line": [threads, "share of peak"]}[job]
        with harness.Table(title, headings) as table:
            for name, (found, least) in results.items():
                slow, fast, gain = found[job]
                table.row(*(name, slow, fast, slow / fast, gain, 1e6 * least / fast)[: len(headings)])


if __name__ == "__main__":
    main()
