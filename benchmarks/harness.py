"""What the benchmark commands share: options, measuring a row in a process of its own, and tables."""

import argparse
import json
import multiprocessing
import os
import platform
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import sympy as sp

import overtpoly as op

SPAWN = multiprocessing.get_context("spawn")
THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


def command_line(name, description, rows=None):
    """The parser of ``python -m benchmarks.NAME``. With ``rows``, it takes some of those names, or none."""
    parser = argparse.ArgumentParser(
        prog=f"python -m benchmarks.{name}",
        description=description,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    if rows is not None:
        add_rows(parser, rows)
    return parser


def add_rows(parser, rows):
    """Let the user pick rows by name. The choice is ``names``, and is all of them by default."""

    def row(name):
        if name not in rows:
            raise argparse.ArgumentTypeError(f"'{name}' is not one of {', '.join(rows)}")
        return name

    text = f"some of {', '.join(rows)} (default: all)"
    parser.add_argument("names", nargs="*", type=row, default=list(rows), metavar="NAME", help=text)


def add_networks(parser):
    """Let the user replace the shipped controllers by the competition's."""
    text = "a folder of the ARCH-COMP networks (default: the shipped controllers)"
    parser.add_argument("--networks", type=folder, metavar="FOLDER", help=text)


def folder(text):
    """An option that names a folder."""
    if not Path(text).is_dir():
        raise argparse.ArgumentTypeError(f"'{text}' is not a folder")
    return Path(text)


def positive(text):
    """An option that is a count."""
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text} is not 1 or more")
    return int(text)


@dataclass(frozen=True)
class Measurement:
    """What a function returned, its wall time, and the peak memory of its process, imports included."""

    value: Any
    seconds: float
    megabytes: float


def timed(function, *arguments, **options):
    """Call a function in this process, and measure it."""
    start = time.perf_counter()
    value = function(*arguments, **options)
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return Measurement(value, seconds, peak / (2**20 if sys.platform == "darwin" else 2**10))


def load_library():
    """Import everything that loads on first use, so that no timing includes an import."""
    for name in op.__all__:
        getattr(op, name)
    sp.sin(sp.Symbol("warm") + 1)  # SymPy imports more of itself at its first sum and its first function


def use_one_thread():
    """Give every process that starts from here on one BLAS thread."""
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))


def isolated(function, *arguments, **options):
    """Call a module-level function in a fresh process with one BLAS thread and the library loaded."""
    use_one_thread()
    with ProcessPoolExecutor(1, SPAWN, initializer=load_library) as pool:
        return pool.submit(function, *arguments, **options).result()


def measure(function, *arguments, repeats=1):
    """The fastest of ``repeats`` calls, each in a fresh process."""
    return min((isolated(timed, function, *arguments) for _ in range(repeats)), key=lambda run: run.seconds)


def read_reference(directory, integration, name):
    """The simulated hull in ``INTEGRATION-NAME.json``, as two arrays (states, steps + 1)."""
    hull = json.loads((Path(directory) / f"{integration}-{name}.json").read_text())
    return np.array(hull["lower"]), np.array(hull["upper"])


def contains(tube, hull, tolerance):
    """Whether a tube holds a simulated hull, which is accurate to ``tolerance``, at every step."""
    return bool(np.all(tube.lower <= hull[0] + tolerance) and np.all(hull[1] - tolerance <= tube.upper))


def machine():
    """One sentence on where the figures were measured."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    models = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    return (
        f"overtpoly {op.__version__}, Python {platform.python_version()}, NumPy {np.__version__}; "
        f"{models[0] if models else platform.machine()}, {os.cpu_count()} cores, one BLAS thread."
    )


class Table:
    """Prints a reStructuredText simple table, each row as soon as it is known. Use it in a ``with`` block.

    Columns are sized before the rows exist: the first has room for any of ``names``.
    """

    WIDTH = 9

    def __init__(self, title, headings, names=()):
        self.title, self.headings = title, headings
        self.widths = [max(len(heading), self.WIDTH) for heading in headings]
        self.widths[0] = max([self.widths[0], *map(len, names)])

    def __enter__(self):
        print(f"\n{self.title}\n")
        self._rule()
        self.row(*self.headings)
        self._rule()
        return self

    def __exit__(self, *_):
        self._rule()

    def row(self, *cells):
        """Print a row. A float gets three significant digits or so, and None leaves its cell empty."""
        texts = (_text(cell).ljust(width) for cell, width in zip(cells, self.widths, strict=True))
        print("  ".join(texts).rstrip(), flush=True)

    def _rule(self):
        self.row(*("=" * width for width in self.widths))


def _text(cell):
    if cell is None:
        return ""
    if isinstance(cell, bool):
        return "yes" if cell else "NO"
    if isinstance(cell, float):
        return f"{cell:.0f}" if 100 <= abs(cell) < 1e6 else f"{cell:#.3g}"
    return str(cell)
