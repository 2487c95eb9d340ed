"""VCAS, from ARCH-COMP: nine networks that advise a pilot to climb or descend. Feet and seconds."""

from math import inf

import sympy as sp

import overtpoly as op
from benchmarks.published.base import Published

GRAVITY = 32.2

ADVISORIES = (
    # The rates of climb that comply with it, and the pilot's least, middle and greatest acceleration in g.
    (lambda rate: sp.false, (-1 / 8, 0, 1 / 8)),  # clear of conflict
    (lambda rate: rate <= 0, (-1 / 3, -7 / 24, -1 / 4)),  # do not climb
    (lambda rate: rate >= 0, (1 / 4, 7 / 24, 1 / 3)),  # do not descend
    (lambda rate: rate <= -25, (-1 / 3, -7 / 24, -1 / 4)),  # descend at 1500 feet a minute
    (lambda rate: rate >= 25, (1 / 4, 7 / 24, 1 / 3)),  # climb at 1500
    (lambda rate: rate <= -25, (-1 / 3,) * 3),  # strengthen the descent to 1500
    (lambda rate: rate >= 25, (1 / 3,) * 3),  # strengthen the climb to 1500
    (lambda rate: rate <= -2500 / 60, (-1 / 3,) * 3),  # strengthen the descent to 2500
    (lambda rate: rate >= 2500 / 60, (1 / 3,) * 3),  # strengthen the climb to 2500
)


class Vcas(Published):
    """The intruder must stay over 100 feet above or below. Advisories count from 1, and pick the network."""

    states = ("height", "rate", "time_left", "advisory")
    inputs = ("new_advisory",)
    horizon = 10
    initial_set = op.Box([-133, -19.5, 25, 1], [-129, -19.5, 25, 1])
    specification = op.Never(op.Box([-100, -inf, -inf, -inf], [100, inf, inf, inf]))
    pilot = "middle"
    """``"middle"`` takes the middle acceleration, and ``"worst"`` the one that closes the gap most."""

    def default_controller(self):
        networks = [self.read(f"vcas_{i}") for i in range(1, 10)]

        def advise(x):
            height, rate, time_left, advisory = x
            seen = [height / 16000, rate / 5000, (time_left - 20) / 40]
            return [1 + op.argmax(op.select(advisory - 1, [network(seen) for network in networks]))]

        return op.Controller.from_function(advise, 4)

    def update(self, x, u):
        height, rate, time_left, advisory = x
        responses = []
        for number, (complies, (least, middle, greatest)) in enumerate(ADVISORIES, 1):
            worst = sp.Piecewise((least, height <= 0), (greatest, True))
            chosen = GRAVITY * {"middle": middle, "worst": worst}[self.pilot]
            responses.append(sp.Piecewise((0, sp.Eq(advisory, number) & complies(rate)), (chosen, True)))
        acceleration = op.select(u[0] - 1, responses)
        return [height - rate - acceleration / 2, rate + acceleration, time_left - 1, u[0]]
