"""The tables of the OvertPoly paper, measured here and printed as reStructuredText.

"OvertPoly" is the paper's baseline and "OVERTVerify" its relational abstraction, both solved by SCIP. "best
options" is relaxation=False with the default encoder, and "default" is the strategy with no arguments. A
volume is that of the box at the stated step, and "/ runs" divides it by that of 10,000 simulated runs.
"""

from concurrent.futures import ProcessPoolExecutor, wait
from functools import partial

import numpy as np

from benchmarks import harness
from benchmarks.paper.measuring import HEADINGS, run_row
from benchmarks.paper.tables import TABLES


def main(arguments=None):
    parser = harness.command_line("paper", __doc__, TABLES)
    harness.add_networks(parser)
    parser.add_argument("--quick", action="store_true", help="a few steps of each row, to see that all runs")
    parser.add_argument(
        "--cap", type=float, default=90.0, metavar="SECONDS", help="for each row (default: 90)"
    )
    parser.add_argument("--jobs", type=harness.positive, default=1, help="rows to run at once (default: 1)")
    options = parser.parse_args(arguments)
    if not 0 < options.cap < np.inf:
        parser.error("--cap must be a positive number of seconds")
    tables = {name: list(TABLES[name](options.quick)) for name in options.names}
    run = partial(run_row, networks=options.networks, cap=options.cap)
    source = "The ARCH-COMP networks" if options.networks else "The shipped controllers"
    print(f"{harness.machine()}\n{source}; at most {options.cap:g} s for a row; {options.jobs} at a time.")
    harness.use_one_thread()
    with ProcessPoolExecutor(options.jobs, harness.SPAWN, initializer=harness.load_library) as pool:
        # A row with threads of its own waits until the cores are free.
        futures = {
            id(row): pool.submit(run, row) for rows in tables.values() for row in rows if row.workers == 1
        }
        try:
            for name, rows in tables.items():
                with harness.Table(TABLES[name].__doc__, HEADINGS, [row.label for row in rows]) as table:
                    for row in rows:
                        if row.workers > 1:
                            wait(futures.values())
                        table.row(*(futures.get(id(row)) or pool.submit(run, row)).result())
        finally:
            pool.shutdown(cancel_futures=True)


if __name__ == "__main__":
    main()
