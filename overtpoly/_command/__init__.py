"""The ``overtpoly`` command. It reads its arguments before loading NumPy, so that help comes at once."""

from __future__ import annotations

import os
import sys
from collections.abc import Sequence

from overtpoly._command.arguments import parse
from overtpoly._command.failures import BAD_INPUT, INTERRUPTED, explain

_THREAD_SETTINGS = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    options = parse(arguments)
    # The matrices are small, so more BLAS threads only get in the way. Worker processes inherit the setting.
    for setting in _THREAD_SETTINGS:
        os.environ.setdefault(setting, "1")
    try:
        from overtpoly._command.analysis import run

        return run(options)
    except KeyboardInterrupt:
        print("overtpoly: interrupted", file=sys.stderr)
        return INTERRUPTED
    except (Exception, SystemExit) as error:  # Python's own status for a crash, 1, would read as "falsified"
        if options.debug:
            sys.excepthook(type(error), error, error.__traceback__)
        print(f"overtpoly: error: {explain(error, options.system)}", file=sys.stderr)
        return BAD_INPUT
