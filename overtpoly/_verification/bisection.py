"""Finding the runs between two basins.

Where two runs end in different places, some run between them goes to neither: it lingers at a saddle, or
heads for the obstacle that they pass on either side. Such runs are too rare to sample, and away from them no
gradient points there.
"""

from __future__ import annotations

from itertools import count

import numpy as np

from overtpoly._arrays import TINY, Array, Indices
from overtpoly._loop.simulation import Runs
from overtpoly._verification.candidates import Candidates, Method, Pool

_SCOUTS, _BRACKETS = 96, 8
_SECTIONS = 8  # of each bracket in a round: a batch of runs costs little more than one
_MOST_ROUNDS = 19  # by then the ends of a bracket are neighbouring floats
_INSTANTS = 48  # at which runs are compared
_SMOOTH = 2.0  # a bracket is done once no section spans more than this many times its share of the separation
_SHEER = 1e-4  # or once all others together span this little of one: that is a jump, with nothing between
_LEAST_SCALE = 1e-2  # of the boxes, for the scouts around the closest run


def bisection(pool: Pool) -> Method:
    """Narrow down pairs of runs that part: from anywhere, and from around the closest run, in turn."""
    shares = np.linspace(0, 1, _SECTIONS + 1)
    for turn in count():
        scouts = pool.clipped(_scouts(pool, local=turn % 2 == 1))
        runs, _ = yield scouts
        paths = _paths(pool, runs)
        scale = np.fmax.reduce(np.fmax.reduce(paths, axis=1) - np.fmin.reduce(paths, axis=1), axis=1) + TINY
        first, second = _parting(pool, scouts, paths / scale[:, None, None])
        left, right = scouts[first], scouts[second]
        # The gain comes in the last rounds, and where there is no second basin the first round ends it.
        pool.promising = turn == 0
        for _ in range(_MOST_ROUNDS):
            if not len(left):
                break
            points = left.toward(right, shares)
            runs, _ = yield points
            paths = (_paths(pool, runs) / scale[:, None, None]).reshape(
                len(scale), len(shares), len(left), -1
            )
            gaps = _separation(paths[:, :-1], paths[:, 1:])
            widest, total = gaps.max(axis=0), gaps.sum(axis=0)
            going = np.flatnonzero((widest * _SECTIONS > _SMOOTH * total) & (widest < (1 - _SHEER) * total))
            chosen = gaps.argmax(axis=0)[going] * len(left) + going
            left, right = points[chosen], points[chosen + len(left)]
        pool.promising = False


def _scouts(pool: Pool, *, local: bool) -> Candidates:
    size, box = pool.affordable(_SCOUTS), pool.loop.initial_set
    if local and len(pool.best):
        return pool.near(pool.best[[0] * size], np.full(size, 0.3 * _LEAST_SCALE ** pool.random.random()))
    scouts = pool.anywhere(size)
    if np.any(box.upper > box.lower):  # under one disturbance, it is the starts that make runs part
        return Candidates(scouts.start, scouts[[0] * size].disturbances)
    return scouts


def _paths(pool: Pool, runs: Runs) -> Array:
    last = max(clause.last for clause in pool.loop.monitor.clauses)
    return runs.states[:, :, np.unique(np.linspace(0, last, _INSTANTS).astype(np.intp))]


def _separation(these: Array, those: Array) -> Array:
    """A mean over time, in which a lasting difference outweighs a passing one."""
    return np.nan_to_num(np.abs(these - those), posinf=0.0).max(axis=0).mean(axis=-1)


def _parting(pool: Pool, scouts: Candidates, paths: Array) -> tuple[Indices, Indices]:
    """Of the pairs of neighbouring scouts, those whose paths are furthest apart."""
    box = pool.loop.initial_set
    places = scouts.start / (box.upper - box.lower + TINY)[:, None]
    distance = np.abs(places[:, :, None] - places[:, None]).sum(axis=0) + np.diag([np.inf] * len(scouts))
    nearest = distance.argsort(axis=1, kind="stable")[:, :2]
    pairs = np.unique(np.sort([np.repeat(np.arange(len(scouts)), 2), nearest.ravel()], axis=0), axis=1)
    order = np.argsort(-_separation(paths[:, pairs[0]], paths[:, pairs[1]]), kind="stable")
    first, second = pairs[:, order[: min(_BRACKETS, len(scouts) // _SECTIONS)]]
    return first, second
