"""Which network drives which system, and the verdict to expect."""

from dataclasses import dataclass, replace
from pathlib import Path

import overtpoly as op
from benchmarks.arch_comp import aircraft, navigation, pendulums, variants
from overtpoly import systems


@dataclass(frozen=True)
class Instance:
    """A system and the competition's network for it. The control is ``scale * network + offset``."""

    system: type
    network: str
    scale: float = 1.0
    offset: float = 0.0
    expected: str = "verified"

    def controller(self, folder):
        """The network, read from a folder of the competition's files."""
        path = Path(folder) / self.network
        return op.Controller.from_onnx(path, output_scale=self.scale, output_offset=self.offset)


INSTANCES = {
    "pendulum": Instance(variants.Pendulum, "controller_single_pendulum.onnx"),
    "acc": Instance(variants.AdaptiveCruise, "controller_5_20.onnx"),
    "tora-remain": Instance(variants.ToraRemain, "controllerTora.onnx", offset=-10),
    "tora-sigmoid": Instance(variants.ToraReach, "nn_tora_sigmoid.onnx", scale=22, offset=-11),
    "tora-tanh": Instance(variants.ToraReach, "nn_tora_relu_tanh.onnx", scale=11),
    "unicycle": Instance(variants.Unicycle, "controllerB.onnx", offset=-20),
    "attitude": Instance(variants.Attitude, "attitude_control_3_64_torch.onnx"),
    "double-pendulum-less": Instance(
        pendulums.DoublePendulumLessRobust, "controller_double_pendulum_less_robust.onnx"
    ),
    "double-pendulum-more": Instance(
        pendulums.DoublePendulumMoreRobust,
        "controller_double_pendulum_more_robust.onnx",
        expected="falsified",
    ),
    "airplane": Instance(aircraft.Airplane, "controller_airplane.onnx", expected="falsified"),
    "nav-standard": Instance(navigation.Navigation, "nn-nav-point.onnx"),
    "nav-robust": Instance(navigation.Navigation, "nn-nav-set.onnx"),
    "quadrotor": Instance(aircraft.Quadrotor, "quad_controller_3_64_torch.onnx"),
    "cartpole": Instance(pendulums.CartPole, "CartPole/model.onnx"),
    "docking": Instance(navigation.Docking, "Docking/model.onnx"),
}
"""The competition's instances, in continuous time."""

EULER_INSTANCES = {
    "pendulum": replace(INSTANCES["pendulum"], system=systems.Pendulum, expected="falsified"),
    "acc": replace(INSTANCES["acc"], system=systems.AdaptiveCruise),
    "tora": replace(INSTANCES["tora-remain"], system=systems.Tora),
    "unicycle": replace(INSTANCES["unicycle"], system=systems.Unicycle),
    "attitude": replace(INSTANCES["attitude"], system=systems.Attitude),
}
"""The paper's five, in Euler steps. ``expected`` is the verdict with the competition's network."""


def load(name, folder, **attributes):
    """A continuous-time instance with its network from ``folder``. Keywords replace its attributes."""
    instance = INSTANCES[name]
    return instance.system(instance.controller(folder), **attributes)


def load_euler(name, folder=None, **attributes):
    """One of the paper's five, with the competition's network from ``folder`` or else the shipped one."""
    instance = EULER_INSTANCES[name]
    if folder is None:
        return instance.system(**attributes)
    return instance.system(instance.controller(folder), **attributes)
