"""Random closed loops and properties, as the Python source that a user might write.

Most numbers are multiples of a power of a half, so that runs start on the jumps and land on them exactly.
"""

import re
from itertools import pairwise

import numpy as np

# Restricted functions get arguments that stay in their domain, or mostly do.
UNARY = [
    *(f"sp.{name}(A)" for name in ("sin", "cos", "atan", "tanh", "asinh", "Abs", "sech")),
    *("abs(A)", "A**2", "A**3 / 4", "sp.exp(A / 2)", "sp.sinh(A / 2)", "sp.cosh(A / 2)", "2**A / 2"),
    *("sp.tan(sp.sin(A))", "sp.tan(A / 4)", "sp.sec(sp.tanh(A))", "sp.cot(1.5 + sp.cos(A))", "sp.sin(5 * A)"),
    *("sp.asin(0.9 * sp.tanh(A))", "sp.acos(A / 8)", "sp.atanh(sp.sin(A) / 2)", "sp.acosh(1.5 + A**2)"),
    *("sp.acot(3 + sp.sin(A))", "sp.log(1 + A**2)", "sp.log(5 + A)", "sp.sqrt(0.1 + A**2)", "3 / (5 + A)"),
    *("(1 + A**2) ** sp.Rational(-1, 3)", "abs(A) ** 1.5", "sp.sqrt(abs(A))", "A * abs(A)"),
    *("sp.Max(A, 0.25)", "clip(A, -0.25, 0.375)", "clip(A, -0.5, 0.5)"),
]
BINARY = [
    *("A + B", "A - sp.pi * B / 3", "A * B", "A * B", "A / (2 + sp.cos(B))", "A / (1 + B**2)"),
    *("sp.Max(A, B)", "sp.Min(A, B)", "sp.sqrt(A**2 + B**2 + 0.01)", "(2 + sp.sin(A)) ** (B / 2)"),
    "sp.atan2(A, 2 + sp.cos(B))",
]
# G is a guard, C a condition and K a constant.
JUMPS = [
    *("sp.sign(G)", "sp.Heaviside(G)", "A * sp.sign(G)", "sp.floor(4 * G) / 4", "sp.ceiling(2 * G) / 2"),
    *("G % 0.5", "sp.Mod(G, -0.75)", "G // 0.25 / 4", "(G + 1) % 2 - 1", "sp.floor(32 * G) / 32"),
    *("sp.Piecewise((A, C), (B, True))", "sp.Piecewise((K, C), (A, True))"),
    *("sp.Piecewise((K, C), (A, C), (K, True))", "sp.Piecewise((sp.sqrt(G), G >= 0), (A, True))"),
    *("op.select(op.argmax([G, K, -G]), [A, K, B])", "op.select(op.argmin([G, A]), [K, B])"),
    *("op.select(sp.floor(2 * G) % 3, [K, A, K])", "sp.atan2(G, -1 - A**2) / 4"),
]
COMPARISONS = ["G > 0", "G >= 0", "G < 0", "G <= 0", "abs(G) < 0.125", "sp.Eq(G, 0)", "sp.Ne(G, 0)"]
CONNECTIVES = ["(C) & (C)", "(C) | (C)", "~(C) & (C)", "(C) ^ (C)", "sp.ITE(C, C, C)"]
ACTIVATIONS = ["relu", "relu", "relu", "relu", "leaky_relu", "tanh", "tanh", "sigmoid", "elu", "softplus"]
NAMES = ["position", "speed", "angle", "rate"]


def pick(rng, options):
    return options[rng.integers(len(options))]


def dyadic(rng, low, high, parts=8, size=None):
    return (np.rint(rng.uniform(low, high, size) * parts) / parts + 0.0).tolist()


class Program:
    """One system. ``source`` defines it as the class ``Loop``, with no specification."""

    def __init__(self, rng):
        self._rng = rng
        self.endless, self.jumps = rng.random() < 0.25, rng.random() < 0.6
        self.kind = pick(rng, ["euler", "euler", "map", "map", "continuous"])
        self._n = n = pick(rng, [1, 2, 2] if self.endless else [1, 2, 2, 2, 3, 4])
        self._extra = pick(rng, [None] * 5 + ["constant", "clock", "mode", "mode"])
        if self._extra == "mode" and (self.kind != "map" or not self.jumps):
            self._extra = None
        self._relay = (
            self.jumps and self.kind != "continuous" and self._extra != "mode" and rng.random() < 0.15
        )
        self._names = NAMES[:n] + [self._extra] * bool(self._extra)
        self._unpacked = rng.random() < 0.5
        self._states = self._names if self._unpacked else [f"x[{i}]" for i in range(len(self._names))]
        self._centre = np.array(dyadic(rng, -0.75, 0.75, size=n)) * (0.25 if self._relay else 1)
        # Enough steps and neurons for generators to be merged and networks folded.
        self._long = self._relay or rng.random() < (0.03 if self.kind == "continuous" else 0.12)
        self.steps = int(rng.integers(15, 40) if self._long else rng.integers(1, 7))
        observation, seen = self._observation()
        controller, push = self._controller(seen)
        body = [*self._attributes(), *self._noise(seen), *observation, *self._plant(push), *controller]
        self.source = "\n".join(
            [
                "def clip(value, low, high):",
                "    return sp.Min(sp.Max(value, low), high)",
                "class Loop(op.NeuralFeedbackSystem):",
                *(f"    {line}" for line in body),
                "",
            ]
        )

    def _chance(self, share):
        return self._rng.random() < share

    def _attributes(self):
        rng, n, extra = self._rng, self._n, self._extra
        radius = 2.0 ** -rng.integers(1, 7) * rng.choice([0, 0.5, 1, 1, 1, 1], (2, n)) * (rng.random(n) < 0.9)
        sides = {None: [], "constant": [0.5, 0.75], "clock": [0, 0], "mode": [1, 1]}[extra]
        lower, upper = (self._centre - radius[0]).tolist(), (self._centre + radius[1]).tolist()
        lines = [
            f"states, inputs = {tuple(self._names)}, 1",
            f"dt = {pick(rng, [0.25, 0.5, 0.3] if self.endless else [0.125, 0.25, 0.5, 0.1, 0.3])}",
            f"horizon = {'inf' if self.endless else self.steps}",
            f"initial_set = op.Box({lower + sides[:1]}, {upper + sides[1:]}){self._cut(radius.max())}",
            f"damping = {dyadic(rng, 0.5 if self.endless else -0.25, 1.5)}",
        ]
        if self._chance(0.35):
            noise = np.sort(dyadic(rng, -1, 1, 4, (2, n)), axis=0) / 2 ** rng.integers(2, 8)
            noise = np.pad(noise * (rng.random(n) < 0.8), [(0, 0), (0, bool(extra))])
            lines.append("disturbance = op.Box({}, {})".format(*noise.tolist()))
        return lines + ["integration = 'continuous'"] * (self.kind == "continuous")

    def _cut(self, size):
        """What makes the initial set no box. It keeps the centre, and some room beside it."""
        if not size or self._chance(0.8):
            return ""
        rng, centre, spare = self._rng, self._centre.tolist(), [0] * bool(self._extra)
        normal = rng.choice([-1, -0.5, 0.5, 1], self._n)
        height = normal @ centre + size * pick(rng, [0.125, 0.5])
        distance = " + ".join(f"(x[{k}] - {value})**2" for k, value in enumerate(centre))
        disc, slab = f"{distance} <= {size**2 / 2}", f"abs(x[0] - {centre[0] + size / 2}) < {size / 4}"
        half = f"op.Polytope([{normal.tolist() + spare}], [{height}])"
        return " & " + pick(
            rng, [half, f"op.Inequality(lambda x: {disc})", f"~op.Inequality(lambda x: {slab})"]
        )

    def _noise(self, seen):
        if self._chance(0.8):
            return []
        noise = np.sort(dyadic(self._rng, -1, 1, 2, (2, seen)), axis=0) / 2 ** self._rng.integers(3, 8)
        return ["observation_noise = op.Box({}, {})".format(*noise.tolist())]

    def _method(self, signature, lines):
        unpacking = [f"{', '.join(self._names)}, = x"] * self._unpacked
        return [f"def {signature}:", *(f"    {line}" for line in unpacking + lines)]

    def _observation(self):
        own = self._states[: self._n]
        if self._chance(0.7) and self._extra != "clock":
            return [], len(self._names)
        seen = (
            own
            if self._relay or self._chance(0.4)
            else [self.formula(own, 1, self.jumps), f"{own[0]} - 0.125"]
        )
        return self._method("observation(self, x)", [f"return [{', '.join(seen)}]"]), len(seen)

    def _network(self, inputs, outputs):
        rng = self._rng
        sizes = [inputs, *rng.integers(2, 24 if self._long else 6, size=pick(rng, [1, 1, 2, 3])), outputs]
        weights = [rng.normal(size=(b, a)) * 1.3 / np.sqrt(a) for a, b in pairwise(sizes)]
        biases = [0.3 * rng.normal(size=size) for size in sizes[1:]]
        parts = pick(rng, [4, 1000])
        numbers = [[(np.rint(a * parts) / parts).tolist() for a in arrays] for arrays in (weights, biases)]
        limits = ", output_limits=(-0.25, 0.375)" * self._chance(0.2)
        names = [pick(rng, ACTIVATIONS) for _ in sizes[2:]]
        return f"op.Controller.from_weights({numbers[0]}, {numbers[1]}, {names}{limits})"

    def _controller(self, seen):
        """Its method, and the push that the plant makes of its output."""
        rng, y, push = self._rng, [f"y[{i}]" for i in range(seen)], "u[0]"
        styles = ["plain", "argmax", "argmax", "switched", "filtered", "law"] if self.jumps else ["plain"] * 4
        style = "relay" if self._relay else pick(rng, [*styles, "gains"])
        networks, actions = [self._network(seen, 1)], int(rng.integers(2, 5))
        if style == "plain":
            return ["def default_controller(self):", f"    return {networks[0]}"], push
        if style == "argmax":
            networks, law = [self._network(seen, actions)], "op.argmax(networks[0](y))"
            push = pick(rng, [f"op.select(u[0], {dyadic(rng, -1, 1, 4, actions)})", "(u[0] - 1) / 2"])
        elif style == "switched":
            networks.append(self._network(seen, 1))
            law = f"op.select(op.argmax([{self._guard(y)}, 0]), [network(y) for network in networks])[0]"
        elif style == "filtered":
            law = f"sp.Piecewise((-{y[0]}, {self._condition(y)}), (networks[0](y)[0], True))"
        elif style == "relay":
            guard = " + ".join([y[0], *(f"{dyadic(rng, 0, 0.5)} * {other}" for other in y[1 : self._n])])
            guard += " + networks[0](y)[0] / 8" * self._chance(0.5)
            laws = ["-sp.sign(G)", "1 - 2 * op.argmax([0, G])", "sp.Piecewise((-1, G >= 0), (1, True))"]
            law = pick(rng, laws).replace("G", guard)
        else:
            law = (
                self.formula(y, 1, True) if style == "law" else f"np.dot({dyadic(rng, -1, 1, size=seen)}, y)"
            )
        lines = [f"networks = [{', '.join(networks)}]"] * ("networks" in law)
        lines.append(f"return op.Controller.from_function(lambda y: [{law}], {seen})")
        return ["def default_controller(self):", *(f"    {line}" for line in lines)], push

    def _plant(self, push):
        rng, n, x, extra = self._rng, self._n, self._states, self._extra
        free, lines = self.jumps and not self._relay, [f"push = {push}"]
        if free and self.kind == "continuous" and self._chance(0.4):
            lines.append(f"push = {self.formula(['push'], 1, True)}")
        if extra == "mode":
            lines.append(f"push = op.select({x[n]}, [push, -push, {self._constant()}])")
        elif extra == "constant":
            lines.append(f"push = push * {x[n]}")
        terms, jumps = [*x[:n], "push"], free and self.kind != "continuous"
        for i in range(n):
            term = self.formula(terms, pick(rng, [0, 1, 1, 2] + [3] * (n < 3 and not self.endless)), jumps)
            if self._relay and self._chance(0.7):
                term = self.formula(x[:n], 0, False)
            weight = 0.125 if self._relay else pick(rng, [0.25, 0.5] + [0.3, 1] * (not self.endless))
            gain = dyadic(rng, 0.25, 0.75) if i == 0 else dyadic(rng, -0.5, 0.5)
            lines.append(f"f{i} = {weight} * {term} + {gain} * push")
        coupling = np.array(dyadic(rng, -1, 1, 4, (n, n)))
        coupling, own = ((coupling - coupling.T) / 2).tolist(), f"[{', '.join(x[:n])}]"
        turn = [f"np.array({coupling}) @ {own}", f"sp.Matrix({coupling}) @ sp.Matrix({own})"]
        turn.append(f"[sum(a * b for a, b in zip(row, {own})) for row in {coupling}]")
        lines.append(f"turn = {pick(rng, turn)}")
        rates = [f"f{i} + turn[{i}] - self.damping * {x[i]}" for i in range(n)]
        if self.kind != "map":
            rates += {None: [], "constant": ["0"], "clock": ["1"]}[extra]
            return self._method("derivative(self, x, u)", [*lines, f"return [{', '.join(rates)}]"])
        lines.append(f"new = [{', '.join(f'{x[i]} + ({rate}) / 2' for i, rate in enumerate(rates))}]")
        if free and self._chance(0.3):
            wall = self._centre[0] - pick(rng, [0, 0.125, 0.25])
            lines.append(f"new[0] = sp.Max({wall}, new[0])")
            lines.append(f"new[-1] = sp.Piecewise((-new[-1] / 2, new[0] <= {wall}), (new[-1], True))")
        if extra == "mode":
            switches = ["(M + 1) % 3", "sp.Piecewise((0, C), (M, True))", "op.argmax([G, 0, -G])"]
            switches.append("sp.Piecewise((2, sp.Eq(M, 1) & (C)), (1, sp.Eq(M, 2)), (M, True))")
            lines.append(f"new.append({self._filled(pick(rng, switches), x[:n], M=x[n])})")
        elif extra:
            lines.append(f"new.append({x[n]}{' + 1' * (extra == 'clock')})")
        return self._method("update(self, x, u)", [*lines, "return new"])

    def _constant(self):
        return f"({dyadic(self._rng, -1, 1, 4)})"

    def _guard(self, terms):
        """An expression that is zero on or near the initial set."""
        rng, index = self._rng, self._rng.integers(len(terms))
        level = self._centre[index % self._n] * pick(rng, [1, 1, 0.5, 0]) + pick(
            rng, [0, 0, 0, 0.125, -0.0625]
        )
        others = ["", "", "", f" + {pick(rng, terms)} / 2", f" - {pick(rng, terms)}**2 / 4"]
        return f"({terms[index]} - {level}{pick(rng, others)})"

    def _condition(self, terms):
        if self._chance(0.75):
            return self._filled(pick(self._rng, COMPARISONS), terms)
        first, *rest = pick(self._rng, CONNECTIVES).split("C")
        return first + "".join(self._filled(pick(self._rng, COMPARISONS), terms) + text for text in rest)

    def _filled(self, template, terms, **given):
        """With text for each capital that stands alone. ``G`` is the same throughout, and ``C`` is not."""
        given["G"] = self._guard(terms)
        makers = {"C": lambda: self._condition(terms), "K": self._constant}
        return re.sub(r"\b[A-Z]\b", lambda m: given[m[0]] if m[0] in given else makers[m[0]](), template)

    def formula(self, terms, depth, jumps):
        rng = self._rng
        if depth == 0:
            factor = pick(rng, [1, -1, 0.5, -0.75, 1.5, 0.7])
            return f"({factor} * {pick(rng, terms)}{pick(rng, ['', '', ' + 0.25', ' - sp.Rational(1, 2)'])})"
        templates = JUMPS if jumps and self._chance(0.4) else UNARY if self._chance(0.55) else BINARY
        a, b = self.formula(terms, depth - 1, jumps), self.formula(terms, rng.integers(depth), jumps)
        return f"({self._filled(pick(rng, templates), terms, A=a, B=b)})"

    def specification(self, judge, paths, *, mixed):
        """A property whose boundary is close to the runs; if ``mixed``, among them."""
        parts = [self._requirement(judge, paths, mixed)]
        if self._chance(0.25):
            parts.append(self._requirement(judge, paths, False, margins=[0.05, 0.5]))
        return " & ".join(parts)

    def _requirement(self, judge, paths, mixed, margins=(-0.05, -0.002, 0, 0.002, 0.05, 0.05, 0.5)):
        rng, density, steps = self._rng, paths.density, (paths.states.shape[1] - 1) // paths.density
        kind = pick(rng, ["Always", "Always", "Never", "Eventually", "Settles"] + ["Settles"] * self.endless)
        avoided = kind == "Never"
        first = int(rng.integers(self.steps + 1)) * self._chance(0.6)
        last = (
            None if self._chance(0.85 if self.endless else 0.3) else int(rng.integers(first, self.steps + 1))
        )
        when = "" if kind == "Settles" or (first, last) == (0, None) else f", steps=({first}, {last})"
        first, last = (
            (steps * 3 // 4 if self.endless else steps, None) if kind == "Settles" else (first, last)
        )
        window = slice(first * density, None if last is None else last * density + 1)
        x, u = paths.states[:, window], paths.controls[:, window]
        # For all time, the runs are apart only early on.
        point = rng.integers(min(x.shape[1], 12 * density)) if self._chance(0.3 + 0.5 * avoided) else -1
        centre = x[: self._n, point, rng.integers(x.shape[2])]
        if (avoided and not mixed) or self._chance(0.1):
            centre = centre + (np.ptp(x[: self._n], axis=(1, 2)) + 0.1) * rng.normal(size=self._n)
        level, region = self._shape(np.rint(centre * 256) / 256)
        levels = judge.evaluate(f"lambda x, u: {level}")(x, u)
        # A run keeps the requirement if the height is on the right side of this.
        critical = levels.max(axis=0) if kind in ("Always", "Settles") else levels.min(axis=0)
        sign, spread = -1 if avoided else 1, np.ptp(levels) + (0.2 if self.endless else 1e-3)
        height = sign * (np.max(sign * critical) + pick(rng, margins) * spread)
        height = np.quantile(critical, rng.uniform(0.2, 0.8)) if mixed else height
        height = float(np.rint(height * 16) / 16 if self._chance(0.15) else np.float32(height)) or 2**-10
        if kind in ("Always", "Never") and self._chance(0.15):
            return f"op.{'Never' if kind == 'Always' else 'Always'}(~{region(height)}{when})"
        return f"op.{kind}({region(height)}{when})"

    def _shape(self, centre):
        """A formula in ``x`` and ``u``, and the region in which it is at most a given height."""
        rng, n, spare = self._rng, self._n, len(self._names) - self._n
        shapes = ["box", "box", "polytope", "disc", "union"] + ["polygon"] * (n > 1) + ["stairs"] * self.jumps
        shape = pick(rng, shapes + ["control"] * (self.kind != "continuous"))
        away, (i, j) = [f"(x[{k}] - {centre[k]})" for k in range(n)], rng.permutation(max(n, 2))[:2] % n
        normal = dyadic(rng, 0.25, 1, size=n) * rng.choice([-1, 1], n)

        def box(height, centre=centre):
            lower, upper = (str((centre + side * max(height, 0)).tolist())[:-1] for side in (-1, 1))
            return f"op.Box({lower}{', -inf' * spare}], {upper}{', inf' * spare}])"

        def diamond(height):
            corners = centre[[i, j]] + max(height, 2**-10) * np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])
            return f"op.Polygon(shapely.Polygon({corners.tolist()}), states=({i}, {j}))"

        def distance(shift):
            return f"sp.Max(0, {', '.join(f'abs({part} - {shift})' for part in away)})"

        if shape in ("box", "polygon"):
            return (distance(0), box) if shape == "box" else (f"abs{away[i]} + abs{away[j]}", diamond)
        if shape == "union":
            level = f"sp.Min({distance(0)}, {distance(0.125)})"
            return level, lambda height: f"({box(height)} | {box(height, centre + 0.125)})"
        if shape == "polytope":
            level = " + ".join(f"{normal[k]} * x[{k}]" for k in range(n))
            return level, lambda height: f"op.Polytope([{normal.tolist() + [0] * spare}], [{height}])"
        level = f"{away[i]}**2 + 0.5 * {away[j]}**2 + 0.25 * {away[i]} * {away[j]}"
        level += {"disc": "", "stairs": f" + sp.floor(8 * x[{j}]) / 32", "control": " + u[0] / 4"}[shape]
        head, relation = "x, u" if shape == "control" else "x", pick(rng, ["<", "<="])
        limit = abs if shape == "disc" else float  # an empty disc is refused
        return level, lambda height: f"op.Inequality(lambda {head}: {level} {relation} {limit(height)})"
