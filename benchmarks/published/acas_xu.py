"""ACAS Xu in one plane, as in Bak and Tran (arXiv:2201.06626). Feet, seconds and radians."""

import math

import sympy as sp

import overtpoly as op
from benchmarks.published.base import Published

TURNS = [math.radians(degrees) for degrees in (0, 1.5, -1.5, 3, -3)]
"""In one second: clear of conflict, weak left, weak right, strong left, strong right."""


def _encounter(x, y, heading, own_speed, intruder_speed, steps):
    lower, upper = ([*side, own_speed, intruder_speed, 1] for side in zip(x, y, heading, strict=True))
    return {"initial_set": op.Box(lower, upper), "horizon": steps}


class AcasXu(Published):
    """An intruder that flies straight must stay 500 feet away. It is seen from the ownship, with x ahead.

    Advisories count from 1, and pick the network. Give one of ``ENCOUNTERS`` as the attributes.
    """

    states = ("x", "y", "heading", "own_speed", "intruder_speed", "advisory")
    inputs = ("new_advisory",)
    specification = op.Always(op.Inequality(lambda x: x[0] ** 2 + x[1] ** 2 >= 500**2))

    ENCOUNTERS = {
        "crossing": _encounter((4750, 5250), (4250, 4750), (-1.2, -1.2), 600, 600, 14),
        "either-side": _encounter((9750, 10250), (7750, 8250), (-1.62, -1.58), 700, 600, 20),
        "collision": _encounter((27700, 27900), (55300, 55500), (-1.9313853,) * 2, 140.41545, 1113.19526, 60),
    }

    def default_controller(self):
        networks = [self.read(f"acasxu_{i}") for i in range(1, 6)]

        def advise(state):
            x, y, heading, own_speed, intruder_speed, advisory = state
            distance = sp.sqrt(x**2 + y**2)
            wrapped = (heading + math.pi) % (2 * math.pi) - math.pi
            seen = [
                *((distance - 19791.091) / 60261, sp.atan2(y, x) / 6.28318530718, wrapped / 6.28318530718),
                *((own_speed - 650) / 1100, (intruder_speed - 600) / 1200),
            ]
            best = 1 + op.argmin(op.select(advisory - 1, [network(seen) for network in networks]))
            return [sp.Piecewise((1, distance > 60760), (best, True))]

        return op.Controller.from_function(advise, 6)

    def update(self, state, u):
        x, y, heading, own_speed, intruder_speed, _ = state
        options = []
        for turn in TURNS:
            sin, cos = math.sin(turn), math.cos(turn)
            ahead, aside = (sin / turn, (1 - cos) / turn) if turn else (1, 0)
            p = x + intruder_speed * sp.cos(heading) - own_speed * ahead
            q = y + intruder_speed * sp.sin(heading) - own_speed * aside
            options.append([p * cos + q * sin, q * cos - p * sin, heading - turn])
        return [*op.select(u[0] - 1, options), own_speed, intruder_speed, u[0]]
