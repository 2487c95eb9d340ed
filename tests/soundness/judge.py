"""Runs a user's program on arrays of numbers. It imports neither the library nor SymPy.

The program's ``sp`` and ``op`` are the stand-ins below, written from the manual. Each state is an array with
an entry for each run.
"""

from dataclasses import dataclass
from functools import partial, reduce
from types import SimpleNamespace

import numpy as np
import shapely

ROUGH, FINE = 16, 128  # Runge-Kutta steps in each period
OPTIONAL = "disturbance", "observation_noise"
INVERTIBLE = "sin", "cos", "tan", "sinh", "cosh", "tanh"
ACTIVATIONS = {
    "relu": lambda z: np.maximum(z, 0),
    "leaky_relu": lambda z: np.where(z > 0, z, 0.01 * z),
    "tanh": np.tanh,
    "sigmoid": lambda z: 0.5 + 0.5 * np.tanh(z / 2),
    "elu": lambda z: np.where(z > 0, z, np.expm1(np.minimum(z, 0))),
    "softplus": lambda z: np.logaddexp(z, 0),
}


def stacked(values, like=0.0):
    return np.array(np.broadcast_arrays(*values, like)[:-1])


def piecewise(*pieces):
    return reduce(lambda rest, piece: np.where(piece[1], piece[0], rest), reversed(pieces), np.nan)


def select(index, options):
    if isinstance(options[0], list):
        return [select(index, column) for column in zip(*options, strict=True)]
    return piecewise(*((option, index == k) for k, option in enumerate(options)))


def network(weights, biases, activations, output_limits=(-np.inf, np.inf)):
    layers = list(zip(map(np.array, weights), map(np.array, biases), [*activations, None], strict=True))

    def call(inputs):
        z = stacked(inputs)
        for weight, bias, name in layers:
            z = weight @ z + bias[:, None]
            z = ACTIVATIONS[name](z) if name else z
        return list(np.clip(z, *output_limits))

    return call


class Region:
    def __init__(self, contains, **attributes):
        self.contains = contains
        vars(self).update(attributes)

    def __and__(self, other):
        return Region(**vars(self) | {"contains": lambda x, u: self.contains(x, u) & other.contains(x, u)})

    def __or__(self, other):
        return Region(lambda x, u: self.contains(x, u) | other.contains(x, u))

    def __invert__(self):
        return Region(lambda x, u: ~self.contains(x, u))


def box(lower, upper):
    low, high = np.array([lower, upper], dtype=float)[:, :, None]
    return Region(lambda x, u: ((low <= x) & (x <= high)).all(axis=0), lower=low, upper=high)


def polygon(geometry, states):
    return Region(lambda x, u: shapely.intersects_xy(geometry, *x[list(states)].astype(float)))


def inequality(condition):
    return Region(lambda x, u: condition(*[list(x), list(u)][: condition.__code__.co_argcount]))


class Requirements(tuple):
    @classmethod
    def one(cls, kind, region, steps=(0, None)):
        return cls([(kind, region, *steps)])

    def __and__(self, other):
        return Requirements(self + other)


SP = SimpleNamespace(
    **{name: getattr(np, name) for name in (*INVERTIBLE, "exp", "log", "sqrt", "sign", "floor")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in INVERTIBLE},
    atan2=lambda y, x: np.arctan2(y + 0.0, x),  # the real numbers have no -0.0
    sec=lambda z: 1 / np.cos(z),
    sech=lambda z: 1 / np.cosh(z),
    cot=lambda z: 1 / np.tan(z),
    acot=lambda z: np.arctan(1 / z),
    pi=np.pi,
    Abs=np.abs,
    Max=lambda *parts: reduce(np.maximum, parts),
    Min=lambda *parts: reduce(np.minimum, parts),
    Rational=lambda p, q: p / q,
    Matrix=np.array,
    Piecewise=piecewise,
    Heaviside=lambda z: 0.5 + 0.5 * np.sign(z),
    ceiling=np.ceil,
    Mod=np.mod,
    Eq=np.equal,
    Ne=np.not_equal,
    ITE=np.where,
)
OP = SimpleNamespace(
    NeuralFeedbackSystem=type(
        "System", (), {"integration": "euler", "observation": lambda self, x: x} | dict.fromkeys(OPTIONAL)
    ),
    Controller=SimpleNamespace(from_weights=network, from_function=lambda function, ninputs: function),
    argmax=lambda values: stacked(values).argmax(axis=0) + 0.0,
    argmin=lambda values: stacked(values).argmin(axis=0) + 0.0,
    select=select,
    Box=box,
    Polytope=lambda A, b: Region(lambda x, u: (np.array(A) @ x <= np.array(b)[:, None]).all(axis=0)),
    Polygon=polygon,
    Inequality=inequality,
    **{kind: partial(Requirements.one, kind) for kind in ("Always", "Never", "Eventually", "Settles")},
)


@dataclass
class Runs:
    """What decides some runs: starts, pushes and the errors of the observation.

    A push may switch within a period. After the last step that has any, pushes and errors repeat.
    """

    start: np.ndarray  # (n, runs)
    pushes: np.ndarray  # (steps, switches, n, runs)
    errors: np.ndarray  # (steps + 1, entries, runs)

    def __getitem__(self, which):
        return Runs(*(part[..., which] for part in vars(self).values()))


@dataclass
class Paths:
    """States and controls ``(signals, points, runs)``, and the points ``(points, runs)`` to be trusted."""

    states: np.ndarray
    controls: np.ndarray
    trusted: np.ndarray
    density: int

    def inside(self, region):
        x, u = (part.reshape(len(part), -1) for part in (self.states, self.controls))
        with np.errstate(all="ignore"):
            return np.broadcast_to(region.contains(x, u), x.shape[1:]).reshape(self.trusted.shape)

    def verdicts(self, requirements, endless):
        """For each run, 1 if it keeps them all, -1 if it breaks one, and 0 if its points cannot tell."""
        found, steps = [], (len(self.trusted) - 1) // self.density
        settled = steps * 3 // 4 if endless else steps
        for kind, region, first, last in requirements:
            first, last = settled if kind == "Settles" else first, steps if last is None else last
            window = slice(first * self.density, last * self.density + 1)
            good = (self.inside(region) != (kind == "Never"))[window]
            values = np.where(self.trusted[window], np.where(good, 1, -1), 0)
            found.append(values.max(axis=0) if kind == "Eventually" else values.min(axis=0))
        return np.min(found, axis=0)


class Judge:
    def __init__(self, source):
        self.names = {"np": np, "sp": SP, "op": OP, "shapely": shapely, "inf": np.inf}
        exec(source, self.names)
        self.system = system = self.names["Loop"]()
        self.continuous = system.integration == "continuous"
        self.accuracy = 2e-6 if self.continuous else 1e-11  # Runge-Kutta loses its order at a kink
        self._controller = system.default_controller()
        self.disturbed = any(getattr(system, name) for name in OPTIONAL)

    def evaluate(self, text):
        return eval(text, self.names)

    def draw(self, rng, count, steps):
        """Runs from corners, from the multiples of a sixteenth, where the jumps are, and from anywhere."""

        def points(box, shape):
            if box is None:
                return np.zeros((*shape, 1, count))
            unit = rng.random((*shape, len(box.lower), count))
            unit = np.where(rng.random(count) < (0.8 if shape else 0.3), np.rint(unit), unit)
            if shape:  # some runs hold their push
                unit = np.where(rng.random(count) < 0.4, unit[(slice(1),) * len(shape)], unit)
            values = box.lower + unit * (box.upper - box.lower)
            values = np.where(rng.random(count) < 0.4, np.rint(16 * values) / 16, values)
            return np.clip(values, box.lower, box.upper)

        system, switches = self.system, 4 if self.continuous else 1
        start = np.hstack([points(system.initial_set, ()) for _ in range(20)])
        start = start[:, np.resize(np.flatnonzero(self.are_starts(start)), count)]
        pushes = points(system.disturbance, (steps, switches))
        return Runs(start, pushes, points(system.observation_noise, (steps + 1,)))

    def are_starts(self, points):
        return self.system.initial_set.contains(points.astype(np.longdouble), [])

    @np.errstate(all="ignore")
    def simulate(self, runs, steps, density=ROUGH, precision=np.float64):
        system, x, density = self.system, runs.start.astype(precision), density if self.continuous else 1
        states, controls = [x], []
        for step in range(steps + 1):
            seen = stacked(system.observation(list(x)), x[0]) + runs.errors[step % len(runs.errors)]
            u = list(stacked(self._controller(list(seen)), x[0]))
            controls += [u] * (density if step < steps else 1)
            pushes = runs.pushes[step % len(runs.pushes)]
            for point in range(density * (step < steps)):
                x = self._advanced(x, u, pushes[point * len(pushes) // density], system.dt / density)
                states.append(x)
        states = np.stack(states, axis=1)
        tame = np.logical_and.accumulate((np.abs(states) < 1e6).all(axis=0))
        return Paths(states, np.stack(controls, axis=1), tame, density)

    def carefully(self, runs, steps, density=FINE):
        """In extended precision, and trusted only while a rougher simulation agrees.

        That rules out chaos, and a run that rounding has put on the wrong side of a jump.
        """
        fine, rough = (
            self.simulate(runs, steps, density, np.longdouble),
            self.simulate(runs, steps, density // 2),
        )
        stride = fine.density // rough.density
        with np.errstate(all="ignore"):
            apart = np.abs(fine.states[:, ::stride] - rough.states) / (1 + np.abs(rough.states))
            apart = np.concatenate([apart, np.abs(fine.controls[:, ::stride] - rough.controls) / 10])
        agreed = np.logical_and.accumulate((apart <= 0.1 * self.accuracy).all(axis=0))
        fine.trusted &= np.repeat(agreed, stride, axis=0)[stride - 1 :]
        return fine

    def _advanced(self, x, u, push, h):
        if hasattr(self.system, "update"):
            return stacked(self.system.update(list(x), u), x[0]) + push

        def rate(x):
            return stacked(self.system.derivative(list(x), u), x[0]) + push

        a = rate(x)
        if not self.continuous:
            return x + h * a
        b = rate(x + h / 2 * a)
        c = rate(x + h / 2 * b)
        return x + h / 6 * (a + 2 * b + 2 * c + rate(x + h * c))
