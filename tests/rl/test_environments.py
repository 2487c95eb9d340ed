"""The shipped models are Gymnasium's environments, step by step. These need the extra ``rl``."""

import numpy as np
import pytest

import overtpoly as op

gymnasium = pytest.importorskip("gymnasium")

SYSTEMS = {
    "CartPole-v1": op.systems.CartPole,
    "MountainCar-v0": op.systems.MountainCar,
    "MountainCarContinuous-v0": op.systems.MountainCarContinuous,
    "Pendulum-v1": op.systems.SwingUp,
}
FAR = {
    "CartPole-v1": ([-3, -3, -0.5, -3], [3, 3, 0.5, 3], [0, 1]),
    "MountainCar-v0": ([-1.2, -0.07], [0.6, 0.07], [0, 1, 2]),
    "MountainCarContinuous-v0": ([-1.2, -0.07], [0.6, 0.07], [-3, 0.4, 3]),
    "Pendulum-v1": ([-9, -8], [9, 8], [-5, 0.7, 5]),
}
each = pytest.mark.parametrize("name", SYSTEMS)


@each
def test_the_model_follows_the_environment_under_its_policy(name):
    assert op.compare_with_environment(SYSTEMS[name](), gymnasium.make(name), episodes=2) < 1e-6


@each
def test_every_action_wall_limit_and_ending_is_the_environments(name):
    lower, upper, actions = FAR[name]
    environment, rng = gymnasium.make(name).unwrapped, np.random.default_rng(0)
    # Those that are clipped lie on the walls and the speed limits.
    starts = np.clip(1.3 * rng.uniform(lower, upper, (300, len(lower))), lower, upper)
    region = SYSTEMS[name].specification.region
    for action in actions:
        constant = op.Controller.from_weights([[[0] * environment.observation_space.shape[0]]], [[action]])
        following = SYSTEMS[name](constant, horizon=1, specification=None).simulate(starts).states[:, :, 1].T
        for start, state in zip(starts, following, strict=True):
            environment.reset()
            environment.state = start.copy()
            ended = environment.step(np.array([action]) if environment.action_space.shape else action)[2]
            np.testing.assert_allclose(state, environment.state, atol=1e-7)
            assert name == "Pendulum-v1" or ended == ((state in region) != (name == "CartPole-v1"))


@each
def test_the_reset_set_and_the_episode_length_are_the_environments(name):
    system, environment = SYSTEMS[name](), gymnasium.make(name)
    starts = [(environment.reset(seed=seed), environment.unwrapped.state)[1] for seed in range(300)]
    box = system.initial_set
    assert box.contains(starts).all()
    assert np.all(np.ptp(starts, axis=0) >= 0.95 * (box.upper - box.lower))
    assert system.horizon == environment.spec.max_episode_steps


def test_another_gravity_is_noticed():
    difference = op.compare_with_environment(op.systems.SwingUp(), gymnasium.make("Pendulum-v1", g=9.81))
    assert difference == pytest.approx(0.05 * 1.5 * 0.19, rel=0.01)
