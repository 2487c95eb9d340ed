"""The paper's five with the competition's networks, against an independent simulator's hulls."""

import numpy as np
import pytest

import overtpoly as op
from benchmarks.arch_comp import EULER_INSTANCES, load_euler
from benchmarks.harness import contains, read_reference


@pytest.mark.parametrize("name", EULER_INSTANCES)
def test_the_tube_holds_the_reference_closely(name, data):
    lower, upper = read_reference(data / "reference", "euler", name)
    tube = load_euler(name, data / "arch-comp").reach(op.Adaptive(tolerance=0.01))
    assert contains(tube, (lower, upper), 1e-9)
    assert np.all((tube.upper - tube.lower)[:, -1] <= 1.03 * (upper - lower)[:, -1])


@pytest.mark.parametrize("name", EULER_INSTANCES)
def test_the_verdict_is_the_true_one(name, data):
    assert load_euler(name, data / "arch-comp").verify().verdict == EULER_INSTANCES[name].expected


def test_the_pendulum_fails_at_step_10_only(data):
    system = load_euler("pendulum", data / "arch-comp")
    assert system.verify().counterexample.states[0, 10] > 1
    system.specification = op.Always(op.Box([0, -np.inf], [1, np.inf]), steps=(11, 20))
    assert system.verify().verdict == "verified"
