"""The table's functions in high precision, and the intervals on which to check them."""

import itertools
import math
from fractions import Fraction
from functools import cache

import mpmath
import numpy as np

from overtpoly._graph import table

mp = mpmath.mp.clone()
mp.prec = 250

EXPONENTS = "2 3 4 7 40 -1 -2 -3 1/2 1/3 3/2 2/3 -1/2 -7/3 1/100 1001/1000 1000000"
PARAMETERS = {
    "power": [(Fraction(text),) for text in EXPONENTS.split()],
    "leaky_relu": [(0.01,), (0.0,), (-0.3,), (2.5,)],
    "elu": [(1.0,), (0.3,), (-0.7,), (4.0,)],
    "gelu": [(table.GELU_WIDTH,), (0.7075,)],
    "gelu_tanh": [table.GELU_TANH_CONSTANTS],
    "clip": [(-1.0, 1.0), (0.1, math.inf), (-math.inf, -0.3), (0.0, 6.0)],
}
ENTRIES = [
    *table.FUNCTIONS.values(),
    *(family(*values) for name, family in table.FAMILIES.items() for values in PARAMETERS[name]),
]

_FORMULAS = {
    "abs": abs,
    "sigmoid": lambda x: 1 / (1 + mp.exp(-x)),
    "softplus": lambda x: max(x, 0) + mp.log1p(mp.exp(-abs(x))),
    "softsign": lambda x: x / (1 + abs(x)),
    "hardswish": lambda x: x * min(max((x + 3) / 6, 0), 1),
    "mish": lambda x: x * mp.tanh(_FORMULAS["softplus"](x)),
    "gelu": lambda x, width: x * mp.erfc(-width * max(min(x, 1e4), -1e4)) / 2,
    "gelu_tanh": lambda x, width, cubic: x / (1 + mp.exp(-2 * width * max(min(x + cubic * x**3, 1e9), -1e9))),
    "relu": lambda x: max(x, 0),
    "step": lambda x: (mp.sign(x) + 1) / 2,
    "impulse": lambda x: 0 if x else mp.inf,
    "power": lambda x, p: mp.inf if x == 0 and p < 0 else x ** (mp.mpf(p.numerator) / p.denominator),
    "leaky_relu": lambda x, alpha: x if x > 0 else alpha * x,
    "elu": lambda x, alpha: x if x > 0 else alpha * mp.expm1(x),
    "clip": lambda x, low, high: min(max(x, low), high),
}


@cache
def true(function, x):
    """The value at ``x``: complex or infinite outside the domain."""
    formula = _FORMULAS.get(function.name) or getattr(mp, function.name)
    return mp.mpmathify(formula(mp.mpf(x), *function.parameters))


def really_defined(function, lower, upper):
    points = [x for x in (lower, upper, -1.0, 0.0, 1.0) if lower <= x <= upper]
    if function.name == "tan":
        return mp.floor(lower / mp.pi + 0.5) == mp.floor(upper / mp.pi + 0.5)
    return all(isinstance(y, mp.mpf) and mp.isfinite(y) for y in (true(function, x) for x in points))


def _intervals():
    rng = np.random.default_rng(0)
    centres = [0, 1e-320, 1e-200, 1e-9, 0.3, 0.66, 1, math.pi / 2, 3, 19, 40, 709, 745, 1e6, 9e6, 1e12, 1e300]
    pairs = [(c, c + w) for c in centres for w in (0, 1e-12, 0.19)]
    pairs += [(0, 1), (0, 5e-324), (1e-300, 1), (0.5, 1), (1 - 1e-12, 1), (1, 2), (0.2, 1 - 1e-16), (1, 1e6)]
    pairs += [(-1, 1), (-1e-12, 3e-12), (-0.1, 0.1), (-0.5, 0.5), (-0.9, 0.8), (-1.5, 1.57), (-40, 30)]
    pairs += [(0, 1000), (2, 7.9), (2, 8.1), (1e6, 1e6 + 50), (1e15, 1e15 + 5), (3e16, 3e16 + 40), (2, 4.5)]
    pairs += [(1e-160, 3e-160), (1.07, 2.07), (-1e308, 1.7e308), (45.553093477052, 45.5530934771)]
    pairs += [(c, c + w) for c, w in zip(rng.normal(0, 2, 24), 10 ** rng.uniform(-4, 1, 24), strict=True)]
    lower, upper = np.array(pairs, dtype=float).T
    return np.concatenate([lower, -upper]), np.concatenate([upper, -lower])


LOWER, UPPER = _intervals()


def intervals(function):
    """Those on which the table says that the function is defined."""
    keep = function.defined(LOWER, UPPER)
    return LOWER[keep], UPPER[keep]


def _search(function, slope, lower, upper, sign):
    """Where ``sign * (f(x) - slope * x)`` is largest, by sampling ever closer to the best sample."""
    shares, rows = np.linspace(0, 1, 33), np.arange(len(lower))
    for _ in range(8):
        x = np.clip(np.outer(lower, 1 - shares) + np.outer(upper, shares), lower[:, None], upper[:, None])
        best = np.nan_to_num(sign * (function.value(x) - slope[:, None] * x), nan=-np.inf).argmax(axis=1)
        lower, upper = x[rows, np.maximum(best - 1, 0)], x[rows, np.minimum(best + 1, 32)]
    return x[rows, best]


def attained(function, slope, lower, upper):
    """The least and the greatest ``f(x) - slope * x`` found in each interval, with no use of tangencies."""
    windows = [(lower, upper)]
    if function.name in ("sin", "cos"):
        windows = [(lower, np.minimum(lower + 7, upper)), (np.maximum(upper - 7, lower), upper)]
    if function.name in ("hardswish", "mish", "gelu", "gelu_tanh"):  # their dip is lost in a wide window
        cuts = itertools.pairwise([-6, *(function.kinks or function.inflections(-6, 6)), 6])
        windows += [np.clip(ends, lower[:, None], upper[:, None]).T for ends in cuts]
    points = [_search(function, slope, *window, sign) for window in windows for sign in (1, -1)]
    points += [lower, upper, *(np.clip(x, lower, upper) for x in (-5e-324, 0.0, 5e-324, *function.kinks))]
    for s, row in zip(slope.tolist(), np.transpose(points).tolist(), strict=True):
        values = [true(function, x) - mp.mpf(s) * x for x in set(row)]
        yield min(values), max(values)
