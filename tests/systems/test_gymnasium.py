"""The policies for Gymnasium's tasks do their jobs. tests/rl holds the models to the real environments."""

import sys

import numpy as np
import pytest

import overtpoly as op
from models import rules
from overtpoly import systems


def runs(system):
    box = system.initial_set
    starts = np.random.default_rng(0).uniform(box.lower, box.upper, (300, system.nstates))
    return system.simulate(np.vstack([box.lower, box.upper, starts])).states


def test_the_pole_stays_far_inside_its_limits():
    position, _, angle, _ = np.abs(runs(systems.CartPole()))
    assert position.max() < 0.3
    assert angle.max() < 0.06


@pytest.mark.parametrize(
    ("system", "flag", "steps"),
    [(systems.MountainCar, 0.5, (110, 121)), (systems.MountainCarContinuous, 0.45, (81, 88))],
)
def test_every_car_reaches_the_flag_on_the_same_swing(system, flag, steps):
    arrival = (runs(system(horizon=130))[0] >= flag).argmax(axis=1)
    assert (arrival.min(), arrival.max()) == steps


def test_the_mountain_car_is_verified():
    assert systems.MountainCar(initial_set=op.Box([-0.51, 0], [-0.49, 0])).verify().verdict == "verified"


def test_the_pendulum_swings_up_on_either_side():
    angle = runs(systems.SwingUp())[0, :, 100:]
    assert np.cos(angle).min() > 0.95
    assert set(np.round(angle[:, -1] / (2 * np.pi))) == {-1, 0, 1}


def test_a_cloned_rule_takes_the_rules_actions():
    rule = rules.RULES["mountain_car"]
    seen = rule.draw(np.random.default_rng(1))
    for controller in rules.clone(rule, updates=1000), systems.MountainCar().controller:
        assert np.mean(controller(seen)[:, 0] == 2 * (rule.score(*seen.T) > 0)) > 0.98


@pytest.mark.parametrize(
    "read", [lambda: op.Controller.from_sb3("a.zip"), lambda: op.Controller.from_torch(0, 0)]
)
def test_without_the_extra_the_error_says_how_to_install_it(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[rl\]"') as caught:
        read()
    assert isinstance(caught.value, op.OvertPolyError)
