"""The paper's five plants written out by hand, with no use of the library.

Arrays are signal first. ``xp`` is NumPy, or a module with the same functions.
"""

import numpy as np


def pendulum(x, u, xp=np):
    return xp.stack([x[1], 2 * xp.sin(x[0]) + 8 * u[0]])


def acc(x, u, xp=np):
    lead = -2 * x[2] - 4 - 1e-4 * x[1] ** 2
    return xp.stack([x[1], x[2], lead, x[4], x[5], -2 * x[5] + 2 * u[0] - 1e-4 * x[4] ** 2])


def tora(x, u, xp=np):
    return xp.stack([x[1], -x[0] + 0.1 * xp.sin(x[2]), x[3], u[0]])


def unicycle(x, u, xp=np):
    return xp.stack([x[3] * xp.cos(x[2]), x[3] * xp.sin(x[2]), u[1], u[0]])


def attitude(x, u, xp=np):
    s = x[3] ** 2 + x[4] ** 2 + x[5] ** 2
    return xp.stack(
        [
            (u[0] + x[1] * x[2]) / 4,
            (u[1] - 3 * x[0] * x[2]) / 2,
            u[2] + 2 * x[0] * x[1],
            (x[0] * (s + 1) + x[1] * (s - x[5]) + x[2] * (s + x[4])) / 2,
            (x[0] * (s + x[5]) + x[1] * (s + 1) + x[2] * (s - x[3])) / 2,
            (x[0] * (s - x[4]) + x[1] * (s + x[3]) + x[2] * (s + 1)) / 2,
        ]
    )


PLANTS = {"pendulum": pendulum, "acc": acc, "tora": tora, "unicycle": unicycle, "attitude": attitude}


def observe(name, x):
    """What the controller of a plant sees. It is affine in the state."""
    if name != "acc":
        return x
    one = np.ones_like(x[0])
    return np.stack([30 * one, 1.4 * one, x[4], x[0] - x[3], x[1] - x[4]])
