"""from_sb3 is predict(deterministic=True). These need the extra ``rl``."""

import numpy as np
import pytest

import overtpoly as op

sb3 = pytest.importorskip("stable_baselines3")

import gymnasium
import torch
from gymnasium import spaces
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

VECTOR = spaces.Box(-3, 5, (3,))
THRUST = spaces.Box(np.float32([-0.5, 1]), np.float32([0.25, 4]))
GOAL = spaces.Dict({"where": spaces.Box(-3, 9, (2, 2)), "mode": spaces.Discrete(3), "goal": VECTOR})


class Noise(gymnasium.Env):
    def __init__(self, observation_space, action_space):
        self.observation_space, self.action_space = observation_space, action_space
        observation_space.seed(0)

    def reset(self, *, seed=None, options=None):
        return self.observation_space.sample(), {}

    def step(self, action):
        return self.observation_space.sample(), 1.0, False, False, {}


class Squares(BaseFeaturesExtractor):
    def __init__(self, space):
        super().__init__(space, 6)
        self.norm = torch.nn.BatchNorm1d(3)

    def forward(self, x):
        return torch.cat([self.norm(x), x * x / 10], dim=1)


def made(algorithm, seen, actions, environment=None, policy=None, policy_kwargs=(), **options):
    """A model with weights large enough to saturate some actions and to choose each discrete one."""
    if algorithm not in ("PPO", "A2C"):
        options["buffer_size"] = 10
    policy = policy or ("MultiInputPolicy" if isinstance(seen, spaces.Dict) else "MlpPolicy")
    settings = {"net_arch": [8, 8], **dict(policy_kwargs)}
    model = getattr(sb3, algorithm)(
        policy, environment or Noise(seen, actions), policy_kwargs=settings, seed=1, **options
    )
    for weight in model.policy.parameters():
        torch.nn.init.normal_(weight, std=0.5)
    return model


def assert_predicts(controller, model, normalization=None):
    space = model.observation_space
    raw = [space.sample() for _ in range(200)]
    expected = [
        model.predict(normalization.normalize_obs(seen) if normalization else seen, deterministic=True)[
            0
        ].ravel()
        for seen in raw
    ]
    parts = [[seen[key] for key in space.spaces] if isinstance(seen, dict) else [seen] for seen in raw]
    found = controller([np.concatenate([np.ravel(part) for part in seen]) for seen in parts])
    assert len(np.unique(expected, axis=0)) > 1
    np.testing.assert_allclose(found, expected, atol=2e-5)


@pytest.mark.parametrize(
    ("algorithm", "seen", "actions", "options"),
    [
        ("PPO", VECTOR, THRUST, {}),
        ("PPO", GOAL, spaces.MultiDiscrete([2, 3]), {}),
        ("PPO", VECTOR, THRUST, {"use_sde": True, "policy_kwargs": {"squash_output": True}}),
        ("A2C", VECTOR, spaces.Discrete(3), {"policy_kwargs": {"features_extractor_class": Squares}}),
        ("A2C", spaces.MultiDiscrete([3, 4]), spaces.MultiBinary(3), {}),
        ("DQN", VECTOR, spaces.Discrete(4), {}),
        ("SAC", VECTOR, THRUST, {}),
        ("SAC", GOAL, THRUST, {"use_sde": True}),
        ("TD3", VECTOR, THRUST, {"policy_kwargs": {"activation_fn": torch.nn.ELU}}),
        ("DDPG", spaces.Box(-1, 1, (2, 2)), THRUST, {}),
    ],
)
def test_a_saved_model_gives_the_actions_of_predict(algorithm, seen, actions, options, tmp_path, capfd):
    model = made(algorithm, seen, actions, **options)
    model.save(tmp_path / "model")
    assert_predicts(op.Controller.from_sb3(tmp_path / "model.zip"), model)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(("seen", "keys"), [(VECTOR, None), (GOAL, ["where"])])
def test_vec_normalize_is_applied_and_is_missed_aloud(seen, keys, tmp_path):
    environment = VecNormalize(DummyVecEnv([lambda: Noise(seen, THRUST)]), clip_obs=1.2, norm_obs_keys=keys)
    model = made("PPO", seen, THRUST, environment, n_steps=32, batch_size=32, n_epochs=1).learn(32)
    controller = op.Controller.from_sb3(model, vec_normalize=environment)
    assert_predicts(controller, model, environment)
    model.save(tmp_path / "model")
    environment.save(tmp_path / "statistics.pkl")
    assert op.Controller.from_sb3(tmp_path / "model", vec_normalize=tmp_path / "statistics.pkl") == controller
    with pytest.warns(UserWarning, match="trained under VecNormalize"):
        assert_predicts(op.Controller.from_sb3(model if keys else tmp_path / "model.zip"), model)


def test_loading_leaves_the_random_numbers_and_the_model_as_they_were(tmp_path):
    model = made("TD3", VECTOR, THRUST)
    model.save(tmp_path / "model")
    model.policy.set_training_mode(True)
    torch.manual_seed(5)
    before = torch.get_rng_state(), [layer.training for layer in model.policy.modules()]
    assert op.Controller.from_sb3(tmp_path / "model") == op.Controller.from_sb3(model)
    assert torch.equal(before[0], torch.get_rng_state())
    assert before[1] == [layer.training for layer in model.policy.modules()]


class Cautious(ActorCriticPolicy):
    def _predict(self, observation, deterministic=False):
        return super()._predict(observation, deterministic) * (observation[:, :1] < 100)


def test_what_would_be_misread_is_refused(tmp_path):
    model, path = made("PPO", VECTOR, THRUST), tmp_path / "model.zip"
    other = VecNormalize(DummyVecEnv([lambda: Noise(THRUST, THRUST)]))
    camera = made("PPO", spaces.Box(0, 255, (1, 4, 4), np.uint8), THRUST)
    model.save(path)
    (tmp_path / "short.zip").write_bytes(path.read_bytes()[:-100])
    cases = [
        (made("PPO", VECTOR, THRUST, policy=Cautious), None, r"Cautious has its own _predict\(\)"),
        (camera, None, "observes an image"),
        (model, other, "not the policy's"),
        (model, model.get_env(), "must be a VecNormalize"),
        (model, path, "not the file of VecNormalize.save"),
        (tmp_path / "short.zip", None, "cut short"),
        (tmp_path / "nothing", None, "does not exist"),
        (torch.nn.Linear(2, 2), None, "takes a Stable-Baselines3 model"),
    ]
    for given, normalization, message in cases:
        with pytest.raises(op.OvertPolyError, match=message):
            op.Controller.from_sb3(given, vec_normalize=normalization)
