"""Train the controllers by cloning the expert: ``python -m models.train [TASK ...]``."""

import argparse

import numpy as np

import overtpoly as op
from models import cloning, expert
from models.networks import NETWORKS
from models.tasks import TASKS

SEED = 0
ROUNDS = 3
STATES_PER_ROUND = 3000
RUNS = 300
SCOUT = (64, 64)
"""The hidden layers of the quick network that drives while data is gathered."""


def closed_loop(task, controller, starts, steps):
    """The states of runs under ``controller``, as (state, run, step)."""
    states = [starts]
    for _ in range(steps):
        states.append(task.step(states[-1], controller(task.observe(states[-1])).T))
    return np.stack(states, axis=-1)


def label(task, visited, count, rng):
    """Observations near ``count`` of the visited states, and the expert's controls there."""
    states = rng.choice(visited.reshape(len(visited), -1), count, axis=1)
    states = task.belief(states + rng.normal(0, task.noise, states.T.shape).T)
    return task.observe(states), expert.act(task, states).T


def gather(task, rng):
    """DAgger: label states along the expert's own plans, then those that its imitator gets into."""
    plans, _ = expert.plan(task, task.starts(RUNS, rng))
    inputs, targets = label(task, plans, STATES_PER_ROUND, rng)
    for _ in range(ROUNDS - 1):
        scout = op.Controller.from_weights(
            *cloning.fit(inputs, targets, SCOUT, "relu", updates=4000, rng=rng)
        )
        visited = closed_loop(task, scout, task.starts(RUNS, rng), task.steps)
        more = label(task, visited, STATES_PER_ROUND, rng)
        inputs, targets = np.concatenate([inputs, more[0]]), np.concatenate([targets, more[1]])
    return inputs, targets


def main():
    parser = argparse.ArgumentParser(prog="python -m models.train", description=__doc__)
    parser.add_argument("tasks", nargs="*", metavar="TASK", help=f"some of {', '.join(TASKS)} (default: all)")
    names = parser.parse_args().tasks or TASKS
    if unknown := set(names) - set(TASKS):
        parser.error(f"no task is called {', '.join(sorted(unknown))}")
    for name in names:
        data = gather(TASKS[name], np.random.default_rng(SEED))
        for network in (network for network in NETWORKS if network.task == name):
            rng = np.random.default_rng(SEED)
            layers = cloning.fit(*data, network.hidden, network.activation, updates=12000, rng=rng)
            op.Controller.from_weights(*layers, activation=network.activation).to_onnx(network.path)
            print(f"wrote {network.path}", flush=True)


if __name__ == "__main__":
    main()
