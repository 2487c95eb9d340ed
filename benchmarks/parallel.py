"""One long job on one core, on the kernel's threads, on a process pool and on a local Dask cluster.

The job is to refine the tube of a widened initial set until a budget of cells is spent. Workers are started
before the clock is. With several repeats the rows take turns, and each gives its median.

In "copies" each worker does the whole job alone, and the time is divided by their number. That is the most
that the machine gives.
"""

from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from importlib.util import find_spec

import numpy as np

import overtpoly as op
from benchmarks import harness
from benchmarks.arch_comp import EULER_INSTANCES, load_euler
from benchmarks.scaling import refine
from overtpoly._kernel.loader import KERNEL


def start_worker(everyone):
    harness.load_library()
    everyone.wait()


@contextmanager
def process_pool(workers):
    everyone = harness.SPAWN.Barrier(workers)
    with ProcessPoolExecutor(workers, harness.SPAWN, start_worker, (everyone,)) as pool:
        list(pool.map(abs, range(workers)))  # a pool starts a worker only when it has a task for it
        yield pool


@contextmanager
def dask_cluster(workers):
    import dask  # an optional extra
    from distributed import Client

    # By default Dask has glibc hand back all freed memory at once, so every large array pages in anew.
    allocator = {"MALLOC_TRIM_THRESHOLD_": 2**28, "MALLOC_MMAP_THRESHOLD_": 2**25}
    with (
        dask.config.set({f"distributed.nanny.pre-spawn-environ.{k}": v for k, v in allocator.items()}),
        Client(n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as client,
    ):
        client.run(harness.load_library)
        yield client.get_executor(pure=False)


def kernel_threads(workers):
    return KERNEL.using(threads=workers)


EXECUTORS = {"threads": kernel_threads, "pool": process_pool, "dask": dask_cluster}


def run_job(kind, options):
    with EXECUTORS[kind](options.workers) if kind in EXECUTORS else kernel_threads(1) as executor:
        system = load_euler(options.system, options.networks)
        box = system.initial_set
        room = 0.5 * (options.widen - 1) * (box.upper - box.lower)
        system.initial_set = op.Box(box.lower - room, box.upper + room)
        return harness.timed(refine, system, options.cells, executor)


def run_copies(options):
    with ProcessPoolExecutor(options.workers, harness.SPAWN, harness.load_library) as pool:
        runs = list(pool.map(run_job, ["serial"] * options.workers, [options] * options.workers))
    return replace(runs[0], seconds=np.mean([run.seconds for run in runs]) / options.workers)


def measure(kind, options):
    return run_copies(options) if kind == "copies" else harness.isolated(run_job, kind, options)


def main(arguments=None):
    parser = harness.command_line("parallel", __doc__, [*EXECUTORS, "copies"])
    harness.add_networks(parser)
    parser.add_argument("--system", choices=EULER_INSTANCES, default="attitude", help="(default: attitude)")
    parser.add_argument("--widen", type=harness.positive, default=30, help="its initial set (default: 30)")
    parser.add_argument("--cells", type=harness.positive, default=50_000, help="the size of the job")
    parser.add_argument("--workers", type=harness.positive, default=2, help="(default: 2)")
    parser.add_argument("--repeats", type=harness.positive, default=1, help="keep the median of this many")
    options = parser.parse_args(arguments)
    if "dask" in options.names and not find_spec("distributed"):
        parser.error("Dask is not installed: install overtpoly[dask], or ask for 'pool' alone")

    print(harness.machine())
    headings = ("executor", "workers", "cells", "seconds", "speed-up", "same bounds")
    kinds = ("serial", *options.names)
    turns = [[measure(kind, options) for kind in kinds] for _ in range(options.repeats)]
    seconds = np.median([[run.seconds for run in turn] for turn in turns], axis=0)
    with harness.Table(f"``Adaptive`` on {options.system}", headings) as table:
        serial = turns[0][0].value
        table.row("serial", 1, serial.statistics.cells, seconds[0], None, None)
        for kind, run, median in zip(kinds[1:], turns[0][1:], seconds[1:], strict=True):
            same = np.array_equal([run.value.lower, run.value.upper], [serial.lower, serial.upper])
            table.row(kind, options.workers, run.value.statistics.cells, median, seconds[0] / median, same)


if __name__ == "__main__":
    main()
