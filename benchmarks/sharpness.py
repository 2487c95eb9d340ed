"""Does verify() tell a bound just outside the reachable set from one just inside it?

Each row bounds one state at the last step, first outside its true extreme by a fraction of its width, which
must be verified, and then inside by as much, which must be falsified. The extremes come from a search with
the plain NumPy simulator.
"""

import numpy as np

import overtpoly as op
from benchmarks import harness
from benchmarks.arch_comp import EULER_INSTANCES, load_euler
from benchmarks.yardstick import PlainLoop

SYSTEMS = ("pendulum", "acc", "tora")


def extremes(loop):
    """The least and the greatest last value of each state, by ever closer samples round the best run."""
    rng = np.random.default_rng(0)
    lower, upper = loop.initial_set[:, :, None]
    n = len(lower)
    starts, _ = loop.sample(4000, rng)
    for radius in 0.2 * 0.6 ** np.arange(16):
        last = loop.simulate(starts)[-1]
        best = starts[:, np.concatenate([last.argmin(axis=1), last.argmax(axis=1)])]
        near = np.repeat(best, 50, axis=1) + radius * (upper - lower) * rng.normal(size=(n, 100 * n))
        starts = np.hstack([best, np.clip(near, lower, upper)])
    return last.min(axis=1), last.max(axis=1)


def verify_bound(name, networks, state, side, bound):
    """The verdict on ``bound`` as the lower or the upper limit of a state at the last step."""
    system = EULER_INSTANCES[name].system
    sides = {"lower": np.full(len(system.states), -np.inf), "upper": np.full(len(system.states), np.inf)}
    sides[side][state] = bound
    claim = op.Always(op.Box(sides["lower"], sides["upper"]), steps=(system.horizon, system.horizon))
    return str(load_euler(name, networks, specification=claim).verify(progress=False).verdict)


def verify_both(name, networks, state, side, bounds):
    return [harness.timed(verify_bound, name, networks, state, side, bound) for bound in bounds]


def main(arguments=None):
    parser = harness.command_line("sharpness", __doc__, SYSTEMS)
    harness.add_networks(parser)
    parser.add_argument("--fraction", type=float, default=1e-3, help="of the width (default: 0.001)")
    options = parser.parse_args(arguments)

    print(harness.machine())
    labels = {name: EULER_INSTANCES[name].system.states for name in options.names}
    rows = [f"{name} {label}" for name in labels for label in labels[name]]
    headings = ("state", "side", "extreme", "outside", "seconds", "inside", "seconds", "right")
    title = f"Bounds {options.fraction:.2%} of the width from the true extreme"
    with harness.Table(title, headings, rows) as table:
        for name in labels:
            lower, upper = harness.isolated(extremes, PlainLoop.load(name, options.networks))
            for state, label in enumerate(labels[name]):
                shift = options.fraction * (upper[state] - lower[state])
                for side, extreme, away in (("lower", lower[state], -shift), ("upper", upper[state], shift)):
                    bounds = extreme + away, extreme - away
                    outside, inside = harness.isolated(
                        verify_both, name, options.networks, state, side, bounds
                    )
                    table.row(
                        *(f"{name} {label}", side, f"{extreme:.4g}"),
                        *(outside.value, outside.seconds, inside.value, inside.seconds),
                        (outside.value, inside.value) == ("verified", "falsified"),
                    )


if __name__ == "__main__":
    main()
