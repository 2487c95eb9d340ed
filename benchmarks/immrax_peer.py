"""Reachable boxes by immrax 0.3.4, run by the Python of an environment that has it.

It reads a closed loop as JSON on standard input, and writes its timings and its last box as JSON.

immrax's own discrete-time embedding looks only at the faces of a box, and can miss true states. So each step
here bounds the whole box, with immrax's ``crown`` for the network and its ``mjacM`` for the plant.
"""

import json
import os
import sys
import time

if hasattr(os, "sched_setaffinity"):  # before JAX sizes its thread pools
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

import immrax
import jax
import jax.numpy as jnp
import numpy as np

from models import plants

jax.config.update("jax_enable_x64", True)

BISECTIONS = 8
ACTIVATIONS = {"linear": lambda z: z, "relu": jax.nn.relu, "sigmoid": jax.nn.sigmoid}


def equal_cells(box):
    """Halve each side of a box once, then always the longest. The result is (cells, 2, states)."""
    cells, uncut = box[None], list(np.flatnonzero(box[0] < box[1]))
    for _ in range(BISECTIONS):
        axis = uncut.pop() if uncut else np.argmax(cells[0, 1] - cells[0, 0])
        left, right = cells.copy(), cells.copy()
        left[:, 1, axis] = right[:, 0, axis] = cells[:, :, axis].mean(axis=1)
        cells = np.concatenate([left, right])
    return cells


def state_feedback(loop):
    """The network as a function of the state: the observation is affine, and joins the first layer."""
    layers = [(np.array(weight), np.array(bias), activation) for weight, bias, activation in loop["layers"]]
    n = len(loop["initial_set"][0])
    origin = plants.observe(loop["name"], np.zeros((n, 1)))
    slope = plants.observe(loop["name"], np.eye(n)) - origin
    weight, bias, activation = layers[0]
    layers[0] = weight @ slope, bias + weight @ origin[:, 0], activation

    def network(x):
        for weight, bias, activation in layers:
            x = ACTIVATIONS[activation](jnp.asarray(weight) @ x + bias)
        return x

    return immrax.crown(network, len(layers[-1][1]))


def last_box(loop):
    """A function from a cell of initial states to its box at the last step."""
    dt, noise, crown = loop["dt"], np.array(loop["disturbance"]), state_feedback(loop)

    def euler(x, u):
        return x + dt * plants.PLANTS[loop["name"]](x, u + loop["offset"], jnp)

    def step(box, _):
        x = immrax.interval(*box)
        lines = crown(x)
        u = lines(x)

        def least(corner, value, a, b):
            """The least of ``value + a (x - xc) + b (u - uc)`` in the box, with u between CROWN's lines."""
            up, down = jnp.maximum(b, 0), jnp.minimum(b, 0)
            slope = a + up @ lines.lC + down @ lines.uC
            constant = value - a @ corner[0] - b @ corner[1] + up @ lines.ld + down @ lines.ud
            return constant + jnp.maximum(slope, 0) @ box[0] + jnp.minimum(slope, 0) @ box[1]

        # From the bottom corner every difference is positive, and from the top one negative. So one end of
        # each mixed Jacobian gives a lower bound, and the other end an upper bound.
        bottom, top = (x.lower, u.lower), (x.upper, u.upper)
        jacobians = immrax.mjacM(euler)(x, u, centers=[bottom, top])
        a, b, c, d = (immrax.interval(block) for pair in jacobians for block in pair)  # some are constant
        low, high = euler(*bottom), euler(*top)
        lower = jnp.maximum(least(bottom, low, a.lower, b.lower), least(top, high, c.upper, d.upper))
        upper = -jnp.maximum(least(bottom, -low, -a.upper, -b.upper), least(top, -high, -c.lower, -d.lower))
        return jnp.stack([lower, upper]) + dt * noise, None

    return lambda cell: jax.lax.scan(step, cell, length=loop["horizon"])[0]


def main():
    loop = json.load(sys.stdin)
    cells = equal_cells(np.array(loop["initial_set"]))
    seconds, start = [], time.perf_counter()
    reach = jax.jit(jax.vmap(last_box(loop)))
    for _ in range(1 + loop["repeats"]):
        boxes = np.asarray(reach(cells))
        seconds.append(time.perf_counter() - start)
        start = time.perf_counter()
    box = [boxes[:, 0].min(axis=0).tolist(), boxes[:, 1].max(axis=0).tolist()]
    print(json.dumps({"first": seconds[0], "compiled": min(seconds[1:]), "box": box}))


if __name__ == "__main__":
    main()
