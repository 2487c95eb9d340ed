"""Train the policies for Gymnasium's tasks by cloning simple rules: ``python -m models.rules [TASK ...]``."""

import argparse
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import overtpoly as op
from models import cloning
from models.networks import PACKAGE

SEED = 0
SAMPLES = 20_000


@dataclass(frozen=True)
class Rule:
    """A tanh network learns ``score``, a function of the observation, at the points that ``draw`` gives."""

    score: Callable
    draw: Callable
    hidden: tuple
    actions: int | None = None
    """For discrete actions, their number: the last is taken for a positive score, and else the first."""


def _uniform(lower, upper):
    return lambda rng: rng.uniform(lower, upper, (SAMPLES, len(lower)))


def _balance(position, velocity, angle, rate):
    """Push towards where the pole is falling. The gains minimise the worst drift under the chatter."""
    return 0.16 * position + 0.6 * velocity + 3.5 * angle + rate


def _rock(position, velocity):
    """Push along the velocity. The offsets make every start reach the flag on the same swing."""
    return np.tanh((velocity + 0.004 - 0.03 * (position + 0.5)) / 0.05)


def _rock_smoothly(position, velocity):
    """Push along the velocity, and to the left from rest."""
    return np.tanh(velocity / 0.01 - 0.8)


def _swing(cos, sin, rate):
    """Pump in the energy that is missing, and hand over to a linear law near the top."""
    missing = 1 - rate**2 / 2 - 15 * (cos - 1)
    near = 1 / (1 + np.exp((0.8 - cos) / 0.05))
    return 2 * np.tanh(near * (-6 * sin - 1.5 * rate) + (1 - near) * 0.1 * rate * missing)


def _swinging(rng):
    """Half of the states are anywhere, and half are near the top."""
    anywhere = rng.uniform([-np.pi, -8], [np.pi, 8], (SAMPLES // 2, 2))
    angle, rate = np.vstack([anywhere, rng.normal(0, [0.4, 1.5], anywhere.shape)]).T
    return np.column_stack([np.cos(angle), np.sin(angle), rate])


_HILLS = _uniform([-1.2, -0.07], [0.6, 0.07])
RULES = {
    "cartpole": Rule(_balance, _uniform([-1.5, -1.2, -0.21, -1.2], [1.5, 1.2, 0.21, 1.2]), (8,), actions=2),
    "mountain_car": Rule(_rock, _HILLS, (8,), actions=3),
    "mountain_car_continuous": Rule(_rock_smoothly, _HILLS, (8,)),
    "swing_up": Rule(_swing, _swinging, (16, 16)),
}


def clone(rule, updates=30_000):
    """The controller that imitates a rule."""
    rng = np.random.default_rng(SEED)
    seen = rule.draw(rng)
    weights, biases = cloning.fit(
        seen, rule.score(*seen.T)[:, None], rule.hidden, "tanh", updates=updates, rng=rng
    )
    if rule.actions is None:
        return op.Controller.from_weights(weights, biases, "tanh")
    # The logits are -score, then -1 for any action between, then score.
    signs = np.array([-1, *[0] * (rule.actions - 2), 1])
    weights[-1], biases[-1] = signs[:, None] * weights[-1], np.where(signs, signs * biases[-1], -1)
    logits = op.Controller.from_weights(weights, biases, "tanh")
    return op.Controller.from_function(lambda x: [op.argmax(logits(x))], logits.ninputs)


def main():
    parser = argparse.ArgumentParser(prog="python -m models.rules", description=__doc__)
    parser.add_argument("tasks", nargs="*", metavar="TASK", help=f"some of {', '.join(RULES)} (default: all)")
    names = parser.parse_args().tasks or RULES
    if unknown := set(names) - set(RULES):
        parser.error(f"no task is called {', '.join(sorted(unknown))}")
    for name in names:
        clone(RULES[name]).to_onnx(path := PACKAGE / f"{name}.onnx")
        print(f"wrote {path}", flush=True)


if __name__ == "__main__":
    main()
