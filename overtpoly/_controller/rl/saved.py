"""Reading the files of Stable-Baselines3. They are pickles, so reading one runs whatever code it holds."""

from __future__ import annotations

import io
import pickle
import warnings
import zipfile
from typing import Any

import torch
from stable_baselines3 import DQN, PPO, SAC, TD3
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.save_util import json_to_data
from stable_baselines3.dqn.policies import DQNPolicy
from stable_baselines3.sac.policies import SACPolicy
from stable_baselines3.td3.policies import TD3Policy

from overtpoly._errors import InputError, UnsupportedError
from overtpoly._files import PathLike, as_path, read_bytes

MAX_BYTES = 2**30

ALGORITHMS: dict[type, Any] = {ActorCriticPolicy: PPO, DQNPolicy: DQN, SACPolicy: SAC, TD3Policy: TD3}
"""An algorithm that can load each kind of policy. A2C has the policy of PPO, and DDPG that of TD3."""
SUPPORTED = "PPO, A2C, DQN, SAC, TD3 and DDPG"

_TRAINING_ONLY: dict[str, Any] = {
    # These are not read: a schedule is code that another version of Python may not load, a buffer takes
    # memory, and a seed would reset the user's random numbers.
    "learning_rate": 0.0,
    "lr_schedule": None,
    "clip_range": 0.0,
    "clip_range_vf": None,
    "exploration_schedule": None,
    "buffer_size": 1,
    "replay_buffer_class": None,
    "replay_buffer_kwargs": {},
    "seed": None,
}


def load_model(path: PathLike) -> Any:
    """The model in a ``.zip``, whichever algorithm saved it. As in ``PPO.load``, the suffix is optional."""
    path = as_path(path)
    if not path.is_file() and (suffixed := path.with_name(f"{path.name}.zip")).is_file():
        path = suffixed
    content = io.BytesIO(read_bytes(path, "Stable-Baselines3 model", limit=MAX_BYTES))
    try:
        with zipfile.ZipFile(content) as archive:
            archive.getinfo("policy.pth")
            description = archive.read("data").decode()
    except Exception as error:  # zipfile and zlib each fail in ways of their own
        raise InputError(
            f"{path} is not the .zip that model.save() writes, or it is cut short. For ONNX, use "
            "Controller.from_onnx; for a PyTorch module, Controller.from_torch."
        ) from error
    try:
        with warnings.catch_warnings(action="ignore"), torch.random.fork_rng(devices=[]):
            policy = json_to_data(description, _TRAINING_ONLY)["policy_class"]
            for kind, algorithm in ALGORITHMS.items():
                if issubclass(policy, kind):
                    return algorithm.load(content, device="cpu", custom_objects=_TRAINING_ONLY)
    except Exception as error:  # a pickle can raise anything
        raise InputError(
            f"Stable-Baselines3 cannot load {path} ({type(error).__name__}: {error!s:.200}). Load it "
            "yourself, with the versions and classes that saved it, and pass the model."
        ) from error
    raise UnsupportedError(f"{path} holds a {policy.__name__}. from_sb3 reads the policies of {SUPPORTED}.")


def load_normalization(path: PathLike) -> Any:
    """What ``VecNormalize.save`` wrote."""
    content = read_bytes(path, "VecNormalize file", limit=MAX_BYTES)
    try:
        return pickle.loads(content)
    except Exception as error:  # a pickle can raise anything
        raise InputError(
            f"{path} is not the file of VecNormalize.save() ({type(error).__name__}: {error!s:.200})."
        ) from error
