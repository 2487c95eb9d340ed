"""What each table runs. Horizons shorter than the paper's keep the slowest settings within the cap."""

from dataclasses import dataclass
from pathlib import Path

import overtpoly as op
from benchmarks.arch_comp import EULER_INSTANCES, load_euler
from models.networks import NETWORKS

BASELINE = {"abstraction": "whole", "bounds": "maxsens", "warm_start": False}
CROWN = BASELINE | {"bounds": "crown", "cells": 1}
METHODS = {
    "OvertPoly": BASELINE,
    "OVERTVerify": BASELINE | {"abstraction": "relational", "dependencies": False},
    "best options": {},
    "default": None,
}
"""The encoder's options under ``relaxation=False``, or None for the strategy with no arguments."""


@dataclass(frozen=True)
class Row:
    """One analysis. ``window`` is 1 for concrete reachability."""

    system: str
    method: str
    options: dict | None
    steps: int
    window: int = 1
    network: Path | None = None
    """A controller from ``models/``, in place of the system's own."""
    label: str = ""
    verify: bool = False
    reported: int | None = None
    """The step whose volume is shown, if it is not the last."""
    workers: int = 1

    def build(self, networks):
        changes = {"horizon": self.steps} if self.verify else {"horizon": self.steps, "specification": None}
        if self.network is None:
            return load_euler(self.system, networks, **changes)
        return EULER_INSTANCES[self.system].system(op.Controller.from_onnx(self.network), **changes)

    def strategy(self, cap):
        encoder = op.ScipEncoder(**self.options or {})
        return op.HybridSymbolic(
            self.window, encoder=encoder, relaxation=self.options is None, time_limit=cap
        )


def main_rows(quick):
    """The main table."""
    for name, window in (("pendulum", 1), ("acc", 1), ("tora", 1), ("unicycle", 10)):
        steps = 3 if quick else EULER_INSTANCES[name].system.horizon
        reported = 9 if name == "pendulum" and not quick else None
        for method, options in METHODS.items():
            yield Row(name, method, options, steps, window, verify=not quick, reported=reported)


def size_rows(quick):
    """Sensitivity to the size of the controller."""
    for network in sorted(NETWORKS, key=lambda network: (network.task, network.hidden)):
        if network.task in ("tora", "unicycle"):
            label = f"{network.task} {len(network.hidden)} x {network.hidden[0]}"
            window, short, full = (1, 10, 20) if network.task == "tora" else (10, 4, 50)
            for method, steps in (
                ("OvertPoly", short),
                ("OVERTVerify", short),
                ("default", short),
                ("default", full),
            ):
                if not (quick and steps == full):
                    yield Row(
                        network.task,
                        method,
                        METHODS[method],
                        1 if quick else steps,
                        window,
                        network.path,
                        label,
                    )


def depth_rows(quick):
    """Sensitivity to the symbolic depth."""
    path = next(network.path for network in NETWORKS if network.path.name == "attitude_3x128.onnx")
    for method in ("OvertPoly", "OVERTVerify", "best options"):
        yield Row("attitude", method, METHODS[method], 1 if quick else 2, 2, path)
    for depth in range(1, 3 if quick else 21):
        yield Row("attitude", "default", None, depth, depth, path)


def graph_rows(quick):
    """The dependency graph against the flat model."""
    for name, steps in (("pendulum", 20), ("acc", 50)):
        for method, on in (("flat", False), ("graph", True)):
            yield Row(name, method, BASELINE | {"dependencies": on}, 3 if quick else steps)


def product_rows(quick):
    """McCormick envelopes against interval arithmetic."""
    for rule in ("mccormick", "interval"):
        yield Row("unicycle", rule, BASELINE | {"products": rule}, 2 if quick else 5, 5)


def _on_both(quick, methods):
    for name, steps, window in (("tora", 14, 1), ("unicycle", 10, 10)):
        for method, options in methods.items():
            yield Row(name, method, options, 2 if quick else steps, window)


def bound_rows(quick):
    """Ways to bound pre-activations."""
    return _on_both(quick, {"maxsens": BASELINE, "crown": CROWN})


def cut_rows(quick):
    """Ideal-ReLU cuts, with CROWN."""
    return _on_both(quick, {"no cuts": CROWN, "100 cuts": CROWN | {"cuts": 100}})


def encoding_rows(quick):
    """The aggregated encoding against the logarithmic one, with CROWN."""
    return _on_both(quick, {"cc": CROWN, "dcc": CROWN | {"enclosure": "dcc"}})


def profile_rows(quick):
    """The best options, and the cost of giving up each."""
    steps = 2 if quick else 18
    methods = {
        "best options": {},
        "SCIP's defaults": {"tuned": False},
        "CROWN on one cell": {"cells": 1},
        "no warm start": {"warm_start": False},
        "whole updates": {"abstraction": "whole"},
    }
    for method, options in methods.items():
        yield Row("tora", method, options, steps)
    yield Row("tora", "two threads", {}, steps, workers=2)
    for method in ("OvertPoly", "best options"):
        yield Row("tora", method, METHODS[method], 2 if quick else 14)


TABLES = {
    "main": main_rows,
    "size": size_rows,
    "depth": depth_rows,
    "graph": graph_rows,
    "products": product_rows,
    "bounds": bound_rows,
    "cuts": cut_rows,
    "encoding": encoding_rows,
    "profile": profile_rows,
}
