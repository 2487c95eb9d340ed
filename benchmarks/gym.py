"""Gymnasium's classic control tasks, under ordinary Stable-Baselines3 policies with two layers of 64.

The policies are not included. ``folder`` holds them under the file names in :data:`POLICIES`.
"""

from pathlib import Path

import overtpoly as op

POLICIES = {
    "cartpole": (op.systems.CartPole, "cartpole_ppo.onnx"),
    "mountain-car": (op.systems.MountainCar, "mountaincar.onnx"),
    "mountain-car-continuous": (op.systems.MountainCarContinuous, "mountaincar_continuous.onnx"),
    "swing-up": (op.systems.SwingUp, "pendulum_swingup.onnx"),
}


def load(name, folder, **attributes):
    """A task with its policy from ``folder``. Keywords replace its attributes."""
    system, file = POLICIES[name]
    return system(op.Controller.from_onnx(Path(folder) / file, output=0), **attributes)
