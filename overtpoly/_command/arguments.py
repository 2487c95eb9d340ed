"""The command's arguments."""

from __future__ import annotations

import argparse
import math
import re
import sys
from collections.abc import Sequence

from overtpoly._version import __version__

SYSTEMS = {
    "pendulum": "Pendulum",
    "acc": "AdaptiveCruise",
    "adaptive-cruise": "AdaptiveCruise",
    "tora": "Tora",
    "unicycle": "Unicycle",
    "attitude": "Attitude",
    "cartpole": "CartPole",
    "mountain-car": "MountainCar",
    "mountain-car-continuous": "MountainCarContinuous",
    "swing-up": "SwingUp",
}
STANDARD_OUTPUT = "-"
PARTITION_TOLERANCE = 0.01

_PURPOSES = {
    "verify": "prove or refute a system's property",
    "reach": "bound every run",
    "partition": "find the starts from which the property holds",
}
_STRATEGIES_OF = {
    "--tolerance": ("adaptive",),
    "--max-cells": ("adaptive",),
    "--window": ("hybrid",),
    "--no-relaxation": ("hybrid", "concrete", "symbolic"),
}
_EPILOG = """\
examples:
  overtpoly verify unicycle --plot unicycle.png
  overtpoly verify tora --controller tora.onnx --output-offset -10
  overtpoly reach my_system.py:Cart --strategy hybrid --window 5 --csv tube.csv
  overtpoly verify my_system.py --horizon inf
  overtpoly partition my_system.py --tolerance 0.001 --plot where.pdf

exit status:
  0  verified (reach: every bound is finite; partition: the tolerance is met)
  1  falsified
  2  bad input
  3  unknown (reach: some bound is infinite, or interrupted; partition: too much is undecided)
"""


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    """The options, checked against each other."""
    parser = argparse.ArgumentParser(
        prog="overtpoly",
        description="Prove that a neural-network controller keeps a plant safe, or find a run that fails.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"overtpoly {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, purpose in _PURPOSES.items():
        command = commands.add_parser(name, help=purpose, description=purpose, epilog=_EPILOG)
        command.formatter_class = parser.formatter_class
        _add_options(command, partition=name == "partition")
    options = parser.parse_args(_with_standard_output(sys.argv[1:] if arguments is None else arguments))

    if options.window is not None and options.strategy is None:
        options.strategy = "hybrid"
    refuse = commands.choices[options.command].error
    for flag, strategies in _STRATEGIES_OF.items():
        given = getattr(options, flag[2:].replace("-", "_")) is not None
        if given and (options.strategy or "adaptive") not in strategies:
            refuse(f"{flag} needs --strategy {' or '.join(strategies)}")
    if options.controller is None and (options.output_scale or options.output_offset or options.output):
        refuse("--output-scale, --output-offset and --output need --controller")
    if options.plot_states is not None and options.plot is None:
        refuse("--plot-states needs --plot FILE")
    if options.command == "partition" and (
        options.plot_states == "all" or (options.plot_states or "").count(",") > 1
    ):
        refuse("a partition is drawn over one or two states; give --plot-states A or A,B")
    if options.json == options.csv == STANDARD_OUTPUT:
        refuse("only one of --json and --csv can go to standard output; give the other a file")
    return options


def _with_standard_output(arguments: Sequence[str]) -> list[str]:
    """The arguments, with ``-`` put in where the system would be taken for a file, as in ``--json tora``."""
    words = list(arguments)
    systems = [i for i, word in enumerate(words) if word.lower() in SYSTEMS or re.search(r"\.py(:|$)", word)]
    if len(systems) == 1 and words[: systems[0]][-1:] in (["--json"], ["--csv"]):
        words.insert(systems[0], STANDARD_OUTPUT)
    return words


def _add_options(parser: argparse.ArgumentParser, *, partition: bool) -> None:
    # Left to itself, argparse takes a value such as -1e-3 or -20,-20 for an option.
    parser._negative_number_matcher = re.compile(r"-\.?\d")
    parser.add_argument("system", metavar="SYSTEM", help=f"{', '.join(SYSTEMS)}, or FILE.py[:NAME]")

    add = parser.add_argument_group("model").add_argument
    add("--controller", metavar="FILE", help=".onnx, .nnet, or a Stable-Baselines3 .zip that you trust")
    add("--output-scale", type=_numbers, metavar="S", help="the control is S * network + B; S or S1,S2,...")
    add("--output-offset", type=_numbers, metavar="B", help="see --output-scale")
    add("--output", metavar="NAME", help="which output of an ONNX file is the control, by name or index")
    add("--horizon", type=_horizon, metavar="STEPS", help="the number of control periods, or inf")
    add("--integration", choices=("euler", "continuous"), help="analyse Euler steps, or the plant itself")

    add = parser.add_argument_group("analysis").add_argument
    add("--time-limit", type=float, metavar="SECONDS", help="stop after this long, with what is proved")
    if partition:
        parser.set_defaults(strategy=None, window=None, no_relaxation=None, tolerance=PARTITION_TOLERANCE)
        add("--tolerance", type=float, metavar="SHARE", help="the share to leave undecided (default 0.01)")
        add("--max-cells", type=_count, metavar="N", help="stop after this many cells")
    else:
        strategies = ("adaptive", "concrete", "symbolic", "hybrid")
        add("--strategy", type=_strategy, choices=strategies, help="default: adaptive")
        add("--tolerance", type=float, metavar="SHARE", help="adaptive: the gap to aim for (default 0.01)")
        add("--max-cells", type=_count, metavar="N", help="adaptive: stop refining after this many cells")
        add("--window", type=_lengths, metavar="STEPS", help="hybrid: window length, or lengths as 5,10,5")
        add("--no-relaxation", action="store_true", default=None, help="MILP strategies: the solver alone")
    add = parser.add_argument_group("parallel work").add_mutually_exclusive_group().add_argument
    add("--jobs", type=_count, metavar="N", help="use N worker processes")
    add("--scheduler", metavar="ADDRESS", help="use the Dask cluster at this address")

    add = parser.add_argument_group("results").add_argument
    add("--plot", metavar="FILE", help="draw the result; the suffix gives the format")
    shown = (
        "the one or two states to draw" if partition else "the states or the inputs to draw, or 'all' states"
    )
    add("--plot-states", metavar="A,B", help=shown)
    add("--json", nargs="?", const=STANDARD_OUTPUT, metavar="FILE", help="write JSON; with no FILE, print it")
    add("--csv", nargs="?", const=STANDARD_OUTPUT, metavar="FILE", help="write CSV; with no FILE, print it")
    add("--save", metavar="FILE", help="write an .npz file for overtpoly.load")
    add("--progress", action=argparse.BooleanOptionalAction, help="show a bar (default: on a terminal)")
    add("--debug", action="store_true", help="show the traceback of an error")


def _strategy(text: str) -> str:
    """The option's name for a strategy, which may be given by the name of its class."""
    return re.sub(r"^hybrid[-_]?symbolic$", "hybrid", text.lower())


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"give a number, or several with commas, not {text!r}") from None


def _count(text: str) -> int:
    if not text.strip().isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"give a whole number of at least 1, not {text!r}")
    return int(text)


def _horizon(text: str) -> float:
    if text.strip().lower() in ("inf", "infinity"):
        return math.inf
    try:
        return int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"give a whole number of steps, or inf, not {text!r}") from None


def _lengths(text: str) -> int | list[int]:
    return [_count(part) for part in text.split(",")] if "," in text else _count(text)
