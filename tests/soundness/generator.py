"""Random closed loops, each with a simulator that shares no code with the library."""

from dataclasses import dataclass
from functools import cached_property, partial, reduce
from itertools import product

import numpy as np
import shapely
import sympy as sp

import overtpoly as op

ACTIVATIONS = {
    "relu": lambda z: np.maximum(z, 0),
    "leaky_relu": lambda z: np.where(z > 0, z, 0.01 * z),
    "tanh": np.tanh,
    "sigmoid": lambda z: 0.5 + 0.5 * np.tanh(z / 2),
    "elu": lambda z: np.where(z > 0, z, np.expm1(np.minimum(z, 0))),
    "softplus": lambda z: np.logaddexp(z, 0),
}
# Restricted functions get arguments that stay in their domain, or mostly do.
UNARY = [
    *(sp.sin, sp.cos, sp.atan, sp.tanh, sp.asinh, sp.Abs, sp.sech),
    lambda a: a**2,
    lambda a: a**3 / 3,
    lambda a: sp.exp(a / 2),
    lambda a: sp.sinh(a / 2),
    lambda a: sp.cosh(a / 2),
    lambda a: 2**a / 2,
    lambda a: sp.tan(sp.sin(a)),
    lambda a: sp.tan(a / 4),
    lambda a: sp.sec(sp.tanh(a)),
    lambda a: sp.cot(1.5 + sp.cos(a)),
    lambda a: sp.asin(0.9 * sp.tanh(a)),
    lambda a: sp.acos(a / 8),
    lambda a: sp.atanh(sp.sin(a) / 2),
    lambda a: sp.acosh(1.5 + a**2),
    lambda a: sp.acot(3 + sp.sin(a)),
    lambda a: sp.log(1 + a**2),
    lambda a: sp.log(5 + a),
    lambda a: sp.sqrt(0.1 + a**2),
    lambda a: (1 + a**2) ** sp.Rational(-1, 3),
    lambda a: sp.Abs(a) ** 1.5,
    lambda a: 3 / (5 + a),
    lambda a: sp.Max(a, 0.25),
    lambda a: sp.Min(sp.Max(a, -0.3), 0.4),
    lambda a: sp.sin(5 * a),
]
BINARY = [
    lambda a, b: a + b,
    lambda a, b: a - sp.pi * b / 3,
    lambda a, b: a * b,
    lambda a, b: a * b,
    lambda a, b: a / (2 + sp.cos(b)),
    lambda a, b: a / (1 + b**2),
    lambda a, b: sp.Max(a, b, evaluate=False),
    lambda a, b: sp.Min(a, b, evaluate=False),
    lambda a, b: sp.sqrt(a**2 + b**2 + 0.01),
    lambda a, b: (2 + sp.sin(a)) ** (b / 2),
    lambda a, b: sp.atan2(a, 2 + sp.cos(b)),
]
SUBSTEPS = 48  # of Runge-Kutta in each period; the disturbance may change at every twelfth
SWITCHES = 4


@dataclass
class Case:
    seed: int
    kind: str
    symbols: list
    plant: list
    observation: list
    layers: list
    limits: tuple | None
    dt: float
    horizon: int
    start: np.ndarray  # the lower corner above the upper one
    noise: np.ndarray

    @property
    def n(self):
        return len(self.plant)

    @property
    def density(self):
        return SUBSTEPS if self.kind == "continuous" else 1

    def system(self, specification=None):
        def formulas(expressions):
            return lambda self, x, u=(): [
                e.xreplace(dict(zip(symbols, [*x, *u], strict=False))) for e in expressions
            ]

        symbols = self.symbols
        weights, biases, names = zip(*self.layers, strict=True)
        controller = op.Controller.from_weights(weights, biases, list(names[:-1]), output_limits=self.limits)
        members = {
            "update" if self.kind == "map" else "derivative": formulas(self.plant),
            "observation": formulas(self.observation),
        }
        return type(f"Random{self.seed}", (op.NeuralFeedbackSystem,), members)(
            controller,
            states=[s.name for s in symbols[: self.n]],
            inputs=[s.name for s in symbols[self.n :]],
            dt=self.dt,
            horizon=self.horizon,
            initial_set=op.Box(*self.start),
            disturbance=op.Box(*self.noise),
            integration="continuous" if self.kind == "continuous" else "euler",
            specification=specification,
        )

    @cached_property
    def _functions(self):
        return numeric(self.plant, self.symbols), numeric(self.observation, self.symbols[: self.n])

    def control(self, x):
        z = self._functions[1](x)
        for weight, bias, name in self.layers:
            z = weight @ z + bias[:, None]
            z = ACTIVATIONS[name](z) if name else z
        return z if self.limits is None else np.clip(z, *self.limits)

    def simulate(self, x, w):
        """``(n, points, runs)``, from starts ``(n, runs)`` and pushes ``(horizon, switches, n, runs)``."""
        path, h = [x], self.dt / SUBSTEPS
        with np.errstate(all="ignore"):
            for pushes in w:
                u = self.control(x)

                def f(x, u=u):
                    return self._functions[0](np.vstack([x, u]))

                for i in range(self.density):
                    push = pushes[i * len(pushes) // self.density]
                    if self.kind == "map":
                        x = f(x) + push
                    elif self.kind == "euler":
                        x = x + self.dt * (f(x) + push)
                    else:
                        a = f(x) + push
                        b = f(x + h / 2 * a) + push
                        c = f(x + h / 2 * b) + push
                        x = x + h / 6 * (a + 2 * b + 2 * c + f(x + h * c) + push)
                    path.append(x)
        return np.stack(path, axis=1)

    def runs(self, rng):
        """Corner runs, random ones, and those that hill climbing finds for each side of the last box."""
        n, switches = self.n, SWITCHES if self.kind == "continuous" else 1
        rows = n * (1 + self.horizon * switches)

        def run(unit):
            x = self.start[0][:, None] + unit[:n] * (self.start[1] - self.start[0])[:, None]
            w = unit[n:].reshape(self.horizon, switches, n, -1)
            w = self.noise[0][:, None] + w * (self.noise[1] - self.noise[0])[:, None]
            return self.simulate(np.clip(x, *self.start[:, :, None]), w)

        corners = np.tile(np.array(list(product([0.0, 1.0], repeat=n))).T, (rows // n, 1))
        unit = np.hstack([corners, rng.random((rows, 100)), rng.integers(2, size=(rows, 100))])
        paths = run(unit)
        for spread in (0.6, 0.15, 0.03):
            last = np.nan_to_num(paths[:, -1])
            best = unit[:, np.concatenate([last.argmin(axis=1), last.argmax(axis=1)])].repeat(25, axis=1)
            moves = spread * rng.normal(size=best.shape) * (rng.random(best.shape) < 0.5)
            tried = np.clip(best + moves, 0, 1)
            unit, paths = np.hstack([unit, tried]), np.concatenate([paths, run(tried)], axis=2)
        return paths


def numeric(expressions, symbols):
    extras = {"sech": lambda z: 1 / np.cosh(z), "sec": lambda z: 1 / np.cos(z)}
    extras |= {"cot": lambda z: 1 / np.tan(z), "acot": lambda z: np.arctan(1 / z)}
    for kind, name in ((sp.Max, "maximum"), (sp.Min, "minimum")):  # not every SymPy prints these for arrays
        pairwise = partial(reduce, sp.Function(name))
        expressions = [
            e.replace(kind, lambda *parts, pairwise=pairwise: pairwise(parts)) for e in expressions
        ]
    function = sp.lambdify(symbols, expressions, [extras, "numpy"])
    return lambda values: np.array(np.broadcast_arrays(*function(*values), values[0])[:-1], dtype=float)


def pick(rng, options):
    return options[rng.integers(len(options))]


def formula(rng, symbols, depth):
    if depth == 0:
        return round(rng.uniform(-1.5, 1.5), 2) * pick(rng, symbols) + pick(
            rng, [0, 0, 0.3, sp.Rational(-1, 3)]
        )
    if rng.random() < 0.55:
        return pick(rng, UNARY)(formula(rng, symbols, depth - 1))
    return pick(rng, BINARY)(formula(rng, symbols, depth - 1), formula(rng, symbols, rng.integers(depth)))


def generate(seed):
    rng = np.random.default_rng(seed)
    kind = pick(rng, ["euler", "euler", "map", "continuous"])
    n, m = pick(rng, [1, 2, 2, 2, 3, 4]), pick(rng, [1, 1, 2])
    symbols = [
        sp.Symbol(name, real=True) for name in (*(f"x{i}" for i in range(n)), *(f"u{i}" for i in range(m)))
    ]
    plant = [
        0.5 * formula(rng, symbols, pick(rng, [0, 1, 1, 2, 3] if n < 3 else [0, 1, 2]))
        + 0.5 * pick(rng, symbols[n:])
        - round(rng.uniform(-0.3, 0.8), 1) * pick(rng, symbols[:n])
        for _ in range(n)
    ]
    observation = symbols[:n] if rng.random() < 0.75 else [formula(rng, symbols[:n], 1), symbols[0] - 0.1]
    long = rng.random() < 0.1  # enough steps and neurons for generators to be merged and networks folded
    sizes = [len(observation), *rng.integers(2, 30 if long else 7, size=pick(rng, [1, 1, 2, 3])), m]
    names = [pick(rng, ["relu", "relu", "relu", *ACTIVATIONS]) for _ in sizes[2:]]
    layers = [
        (rng.normal(size=(b, a)) * 1.3 / np.sqrt(a), 0.3 * rng.normal(size=b), name)
        for a, b, name in zip(sizes, sizes[1:], [*names, None], strict=False)
    ]
    centre = rng.uniform(-1, 1, n)
    radius = 10 ** rng.uniform(-2.5, -0.2) * rng.uniform(0.2, 1, n) * (rng.random(n) < 0.9)
    noise = np.sort(rng.uniform(-1, 1, (2, n)), axis=0) * 10 ** rng.uniform(-3, -0.7)
    noise *= (rng.random(n) < 0.7) * (rng.random() < 0.4)
    return Case(
        seed,
        kind,
        symbols,
        plant,
        observation,
        layers,
        (-0.3, 0.4) if rng.random() < 0.25 else None,
        pick(rng, [0.05, 0.1, 0.3]),
        int(rng.integers(20, 50) if long else rng.integers(1, 5)),
        np.array([centre - radius, centre + radius]),
        noise,
    )


def requirement(rng, case, paths):
    """A property whose boundary is close to the runs, and for each run by how much it keeps it."""
    n, kind = case.n, pick(rng, ["always", "always", "never", "eventually"])
    first = int(rng.integers(case.horizon + 1))
    last = int(rng.integers(first, case.horizon + 1))
    shape = pick(rng, ["box", "polytope", "inequality", "polygon"][: 3 + (n > 1)])
    i, j = rng.permutation(n)[:2] if n > 1 else (0, 0)
    normal, centre = rng.normal(size=n), paths[:, last * case.density, rng.integers(paths.shape[2])]
    centre = centre + np.ptp(paths, axis=(1, 2)) * rng.normal(size=n) * (kind == "never")

    def level(x):  # the region is where this is at most some height
        away = [x[k] - centre[k] for k in range(n)]
        if shape == "polytope":
            return sum(float(c) * part for c, part in zip(normal, x, strict=True))
        if shape == "inequality":
            return away[i] ** 2 + 0.5 * away[j] ** 2 + 0.3 * away[i] * away[j]
        return np.abs(away).max(axis=0) if shape == "box" else np.abs(away[i]) + np.abs(away[j])

    def depth(height, states):  # positive where the property is kept; states are (n, points, runs)
        inside = height - level(states[:, first * case.density : last * case.density + 1])
        return {"always": inside.min(0), "never": -inside.max(0), "eventually": inside.max(0)}[kind]

    sign = -1 if kind == "never" else 1
    width = np.ptp(level(paths[:, last * case.density])) + 1e-4
    height = sign * (-depth(0.0, paths).min() + pick(rng, [-0.05, -0.002, 0.002, 0.05, 0.5]) * width)
    height = float(height if shape == "polytope" else max(height, 1e-3))
    if shape == "box":
        region = op.Box(centre - height, centre + height)
    elif shape == "polytope":
        region = op.Polytope([normal], [height])
    elif shape == "inequality":
        region = op.Inequality(lambda x: level(x) <= height)
    else:
        diamond = centre[[i, j]] + height * np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])
        region = op.Polygon(shapely.Polygon(diamond), states=(int(i), int(j)))
    specification = getattr(op, kind.capitalize())(region, steps=(first, last))
    return specification, lambda states: depth(height, states)


def strategies(rng, horizon):
    """Each MILP strategy, with or without the relaxation, under encoder options drawn at random."""

    def options(relaxation):
        encoder = op.ScipEncoder(
            enclosure=pick(rng, ["cc", "dcc"]),
            bounds=pick(rng, ["interval", "maxsens", "crown"]),
            cuts=pick(rng, [0, 0, 5]),
            dependencies=pick(rng, [True, True, False]),
            products=pick(rng, ["mccormick", "interval"]),
            abstraction=pick(rng, ["terms", "terms", "whole", "relational"]),
            warm_start=pick(rng, [True, False]),
            max_binaries=pick(rng, [8, 32]),
            max_nodes=pick(rng, [1, 20, 100]),
        )
        return {"encoder": encoder, "segments": pick(rng, [1, 2]), "relaxation": relaxation}

    if horizon > 10:  # without the relaxation, these would take minutes
        return [op.Concrete(**options(True))]
    relaxed = rng.integers(3)
    return [
        op.Concrete(**options(bool(relaxed == 0))),
        op.Symbolic(**options(bool(relaxed == 1))),
        op.HybridSymbolic(2, **options(bool(relaxed == 2))),
    ]
