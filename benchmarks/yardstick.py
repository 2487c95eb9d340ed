"""The yardstick: a Monte Carlo run as one plain NumPy batch in float64.

The plants are written by hand and the networks are read here, so nothing is computed by the library.
"""

from dataclasses import dataclass
from importlib.resources import files
from itertools import product
from pathlib import Path

import numpy as np
import onnx

from benchmarks.arch_comp import EULER_INSTANCES
from benchmarks.harness import timed
from models import plants

RUNS = 10_000
ACTIVATIONS = {
    "linear": lambda z: z,
    "relu": lambda z: np.maximum(z, 0),
    "sigmoid": lambda z: 1 / (1 + np.exp(-z)),
}


@dataclass(frozen=True)
class PlainLoop:
    """One of the paper's five as plain arrays. Each layer is ``(weight, bias, activation)``."""

    name: str
    layers: list
    offset: float
    """Added to the network's output."""
    dt: float
    horizon: int
    initial_set: np.ndarray
    disturbance: np.ndarray
    """Like ``initial_set``, the lower corner above the upper one."""

    @classmethod
    def load(cls, name, folder=None):
        """With the competition's network from ``folder``, or else the shipped one."""
        instance = EULER_INSTANCES[name]
        if folder is None:
            path, offset = files("overtpoly.systems") / "controllers" / f"{name}.onnx", 0.0
        else:
            path, offset = Path(folder) / instance.network, instance.offset
        system = instance.system
        start, noise = np.array([system.initial_set.lower, system.initial_set.upper]), system.disturbance
        noise = np.zeros_like(start) if noise is None else np.array([noise.lower, noise.upper])
        return cls(name, read_layers(path), offset, system.dt, system.horizon, start, noise)

    def control(self, x):
        """The control in each of the states ``x``, which is (states, runs)."""
        z = plants.observe(self.name, x).T
        for weight, bias, activation in self.layers:
            z = ACTIVATIONS[activation](z @ weight.T + bias)
        return z.T + self.offset

    def simulate(self, starts, disturbances=None):
        """Euler steps from ``starts``, as (steps + 1, states, runs). Disturbances are laid out alike."""
        plant, states = plants.PLANTS[self.name], [starts]
        for step in range(self.horizon):
            x = states[-1]
            w = 0.0 if disturbances is None else disturbances[step]
            states.append(x + self.dt * (plant(x, self.control(x)) + w))
        return np.array(states)

    def sample(self, runs, rng):
        """Starts, half of them at corners, and disturbances that jump once from one extreme to the other."""
        starts = rng.uniform(*self.initial_set, (runs, self.initial_set.shape[1]))
        corners = np.array(list(product(*self.initial_set.T)))
        starts[: runs // 2] = np.resize(corners, starts[: runs // 2].shape)
        if not self.disturbance.any():
            return starts.T, None
        jumped = np.arange(self.horizon)[:, None, None] >= rng.integers(self.horizon, size=starts.T.shape)
        low = jumped ^ (rng.random(starts.T.shape) < 0.5)
        return starts.T, np.where(low, *self.disturbance[:, :, None])


def monte_carlo(loop, runs=RUNS):
    """The seconds that the runs take, and their hull as two arrays (states, steps + 1)."""
    run = timed(loop.simulate, *loop.sample(runs, np.random.default_rng(0)))
    return run.seconds, (run.value.min(axis=2).T, run.value.max(axis=2).T)


def read_layers(path):
    """The layers of an ONNX file that is a chain of dense layers, as those of the paper's five are."""
    graph = onnx.load(str(path)).graph
    tensors = {item.name: onnx.numpy_helper.to_array(item).astype(float) for item in graph.initializer}
    layers, shift = [], 0.0
    for node in graph.node:
        kind, given = node.op_type, [tensors[name] for name in node.input if name in tensors]
        if kind == "Sub" and not layers:
            shift = given[0].ravel()
        elif kind in ("Gemm", "Conv", "MatMul"):
            outputs_first = kind == "Conv" or any(item.name == "transB" and item.i for item in node.attribute)
            weight = given[0].reshape(len(given[0]), -1) if outputs_first else given[0].T
            layers.append([weight, sum(given[1:]) - (weight * shift).sum(axis=1), "linear"])
            shift = 0.0
        elif kind == "Add":
            layers[-1][1] = layers[-1][1] + given[0].ravel()
        elif kind.lower() in ACTIVATIONS:
            layers[-1][2] = kind.lower()
        elif kind not in ("Flatten", "Identity", "Cast"):
            raise ValueError(
                f"{path} has a {kind} node, and the yardstick reads only chains of dense layers."
            )
    return [tuple(layer) for layer in layers]
