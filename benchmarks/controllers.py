"""Measure the stored networks for the model card: ``python -m benchmarks.controllers``."""

from itertools import product

import numpy as np

import overtpoly as op
from benchmarks.arch_comp import EULER_INSTANCES
from benchmarks.harness import Table
from models.networks import NETWORKS
from models.tasks import TASKS, spare_gap
from models.train import SEED, closed_loop, label

RUNS = 500
GOAL = np.array([0.6, 0.2, 0.06, 0.3])
AVOID = np.array([[-0.2, -0.5, 0, -0.7, 0.7, -0.4], [0, -0.4, 0.2, -0.6, 0.8, -0.2]])

# Each takes runs as (state, run, step). A margin is positive if every run keeps the system's property.
MARGINS = {
    "pendulum": lambda x: np.minimum(x[0, :, 10:], 1 - x[0, :, 10:]).min(),
    "acc": lambda x: spare_gap(x).min(),
    "tora": lambda x: 2 - np.abs(x).max(),
    "unicycle": lambda x: (GOAL - np.abs(x.T)).min(axis=2).max(axis=0).min(),
    "attitude": lambda x: np.maximum(AVOID[0] - x.T, x.T - AVOID[1]).max(axis=2).min(),
}
SETTLING = {"pendulum": 80, "acc": 30, "tora": 1000, "unicycle": 70, "attitude": 150}
"""The steps that each controller is given to settle."""


def runs(name, controller, steps, stretch):
    """Runs from the corners and the inside of the initial set, stretched about its centre."""
    box = EULER_INSTANCES[name].system.initial_set
    n = len(box.lower)
    inside = np.random.default_rng(SEED).uniform(-1, 1, (RUNS, n))
    unit = np.vstack([list(product((-1, 1), repeat=n)), inside])
    starts = (box.lower + box.upper + stretch * unit * (box.upper - box.lower)) / 2
    return closed_loop(TASKS[name], controller, starts.T, steps)


def margin(name, controller, stretch=1):
    """The least distance by which a run keeps the property."""
    return float(MARGINS[name](runs(name, controller, EULER_INSTANCES[name].system.horizon, stretch)))


def settled_error(name, controller):
    """How far a run is from the origin, or the car from its set speed, when it should have settled."""
    last = runs(name, controller, SETTLING[name], stretch=1)[..., -1]
    return float(np.abs(last[4] - 30 if name == "acc" else last).max())


def fit_error(name, controller):
    """The RMS distance from the expert's control, over that control's spread, in states not trained on."""
    task, rng = TASKS[name], np.random.default_rng(SEED + 1)
    inputs, targets = label(
        task, closed_loop(task, controller, task.starts(RUNS, rng), task.steps), RUNS, rng
    )
    return float(np.sqrt(((controller(inputs) - targets) ** 2).mean(axis=0) / targets.var(axis=0)).max())


def main():
    headings = ("file", "fit error", "margin", "margin, 3 x", "settled", "verdict")
    with Table("Measured behaviour", headings, [network.path.name for network in NETWORKS]) as table:
        for network in NETWORKS:
            name, controller = network.task, op.Controller.from_onnx(network.path)
            table.row(
                *(network.path.name, f"{fit_error(name, controller):.1%}"),
                *(margin(name, controller), margin(name, controller, 3), settled_error(name, controller)),
                EULER_INSTANCES[name].system(controller).verify(progress=False).verdict,
            )


if __name__ == "__main__":
    main()
