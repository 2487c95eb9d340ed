"""verify() on the ARCH-COMP instances, in continuous time and from their full initial sets.

Times include reading the network and building the system. "bounded" counts the steps at which the tube is
finite, since an infinite tube holds any reference.
"""

import numpy as np

import overtpoly as op
from benchmarks import harness
from benchmarks.arch_comp.instances import INSTANCES, load

ACCURACY = 1e-6
"""How far a simulated hull may be from the exact solutions."""


def verify(name, folder, time_limit):
    report = load(name, folder).verify(time_limit=time_limit, progress=False)
    return str(report.verdict), report.reach


def holds_reference(tube, directory, name):
    """Whether the tube contains the instance's simulated hull, or None where there is no such file."""
    if directory is None or not (directory / f"continuous-{name}.json").exists():
        return None
    return harness.contains(tube, harness.read_reference(directory, "continuous", name), ACCURACY)


def main(arguments=None):
    parser = harness.command_line("arch_comp", __doc__)
    parser.add_argument("folder", type=harness.folder, help="a folder of the competition's networks")
    harness.add_rows(parser, INSTANCES)
    parser.add_argument("--time-limit", type=float, metavar="S", help="seconds for each instance")
    parser.add_argument(
        "--reference",
        type=harness.folder,
        metavar="FOLDER",
        help="check that each tube contains the hull in FOLDER/continuous-NAME.json",
    )
    options = parser.parse_intermixed_args(arguments)

    print(harness.machine())
    headings = (
        "instance",
        "verdict",
        "expected",
        "seconds",
        "peak MB",
        "cells",
        "bounded",
        "holds reference",
    )
    total, right, errors = 0.0, 0, []
    with harness.Table("``verify()`` in continuous time", headings, options.names) as table:
        for name in options.names:
            expected = INSTANCES[name].expected
            try:
                run = harness.measure(verify, name, options.folder, options.time_limit)
            except op.OvertPolyError as error:
                errors.append(f"{name}: {error}")
                table.row(name, "error", expected, *[None] * 5)
                continue
            verdict, tube = run.value
            finite = (np.isfinite(tube.lower) & np.isfinite(tube.upper)).all(axis=0)[1:]
            table.row(
                *(name, verdict, expected, run.seconds, run.megabytes, tube.statistics.cells),
                *(f"{finite.sum()}/{len(finite)}", holds_reference(tube, options.reference, name)),
            )
            total, right = total + run.seconds, right + (verdict == expected)
        table.row("all", f"{right} of {len(options.names)}", None, total, *[None] * 4)
    if errors:
        raise SystemExit("\n".join(errors))
