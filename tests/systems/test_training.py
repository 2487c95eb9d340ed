"""The expert plans optimally, and cloning fits what it is given."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import least_squares

import overtpoly as op
from benchmarks.arch_comp import EULER_INSTANCES
from models import cloning, expert
from models.tasks import TASKS


@pytest.mark.parametrize("name", TASKS)
def test_the_expert_agrees_with_a_general_optimiser(name):
    task = replace(TASKS[name], lookahead=6)
    start = task.starts(1, np.random.default_rng(0))

    def residuals(efforts):
        states = [start]
        for effort in efforts.reshape(task.lookahead, -1, 1):
            states.append(task.step(states[-1], task.saturate(effort)))
        errors = [task.error(state).ravel() for state in states]
        return np.concatenate([efforts, *errors[:-1], expert.TERMINAL_WEIGHT**0.5 * errors[-1]])

    best = least_squares(residuals, np.zeros(task.lookahead * len(task.limits)), ftol=1e-12)
    first = task.saturate(best.x.reshape(task.lookahead, -1, 1)[0])
    np.testing.assert_allclose(expert.act(task, start), first, atol=0.02)
    assert task.dt == EULER_INSTANCES[name].system.dt


@pytest.mark.parametrize("activation", ["relu", "sigmoid"])
def test_cloning_fits_data_in_its_own_units_and_repeats(activation):
    x = np.random.default_rng(0).uniform([30, 100, -1], [30, 140, 1], (500, 3))
    y = np.column_stack([(x[:, 1] - 120) / 2, np.sin(x[:, 2])])
    first, second = (
        op.Controller.from_weights(
            *cloning.fit(x, y, (16, 16), activation, updates=1000, rng=np.random.default_rng(1)), activation
        )
        for _ in range(2)
    )
    assert np.all(np.sqrt(((first(x) - y) ** 2).mean(axis=0)) < 0.05 * y.std(axis=0))
    assert first.fingerprint == second.fingerprint
