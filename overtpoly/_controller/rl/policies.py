"""From a Stable-Baselines3 model to the graph of ``predict(deterministic=True)``."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy as sp
import torch
from gymnasium import spaces
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.policies import ActorCriticPolicy, BasePolicy
from stable_baselines3.common.preprocessing import is_image_space
from stable_baselines3.common.vec_env import VecNormalize
from stable_baselines3.dqn.policies import DQNPolicy
from stable_baselines3.sac.policies import SACPolicy

from overtpoly._arrays import Array
from overtpoly._controller.arrays import Scaling, scaled_graph
from overtpoly._controller.formulas import traced_graph
from overtpoly._controller.rl.modules import SAMPLES, evaluating, read_module, require_agreement
from overtpoly._controller.rl.saved import ALGORITHMS, SUPPORTED, load_model, load_normalization
from overtpoly._errors import InputError, InputTypeError, UnsupportedError, warn
from overtpoly._graph.choices import select
from overtpoly._graph.graph import Graph
from overtpoly._graph.records import fingerprint
from overtpoly._graph.symbolic import Network

_UNSCALED: Scaling = (1.0, 0.0, None)
_ACTING = (
    *("predict", "_predict", "obs_to_tensor", "extract_features", "unscale_action"),
    *("get_distribution", "_get_action_dist_from_latent", "get_action_dist_params"),
)
"""The methods on the way from an observation to an action, which :class:`_Actor` retraces."""


def read_sb3(model: Any, normalization: Any) -> Graph:
    """The graph from a flat observation to a flat action. Either argument may be the path of a file."""
    if isinstance(model, str | os.PathLike):
        model = load_model(model)
    if not isinstance(model, BaseAlgorithm | BasePolicy):
        raise InputTypeError(
            f"from_sb3 takes a Stable-Baselines3 model, or the path of its .zip, not {model!r:.60}."
        )
    policy: Any = model.policy if isinstance(model, BaseAlgorithm) else model
    _require_standard(model, policy)
    parts = _parts(policy.observation_space)
    normalization = _normalization(model, normalization, parts)
    actor = _Actor(policy, parts)
    graph = read_module(actor, torch.zeros(1, sum(actor.sizes)), type(policy).__name__)
    if any(_categories(space) for space in parts.values()):
        graph = _after_one_hot(graph, parts)
    graph = scaled_graph(graph, _input_scaling(normalization, parts), _output_scaling(policy))

    observations = _observations(parts, normalization)
    flat = np.hstack([values.reshape(SAMPLES, -1) for values in observations.values()]).astype(float)
    seen = observations.get(None, observations)
    with evaluating(policy):
        actions, _ = model.predict(
            normalization.normalize_obs(seen) if normalization else seen, deterministic=True
        )
    require_agreement(graph, flat, actions.reshape(SAMPLES, -1).astype(float), type(policy).__name__)
    return graph


class _Actor(torch.nn.Module):
    """The deterministic action before it is clipped or rescaled. It sees a category as a one-hot vector."""

    def __init__(self, policy: Any, parts: dict[str | None, Any]) -> None:
        super().__init__()
        if isinstance(policy, ActorCriticPolicy):
            hidden = _Method(policy.mlp_extractor, "forward_actor")
            layers = [policy.pi_features_extractor, hidden, policy.action_net]
        elif isinstance(policy, DQNPolicy):
            layers = [policy.q_net.features_extractor, policy.q_net.q_net]
        elif isinstance(policy, SACPolicy):
            layers = [policy.actor.features_extractor, policy.actor.latent_pi, policy.actor.mu]
        else:
            layers = [policy.actor.features_extractor, policy.actor.mu]  # which ends in a tanh
        if isinstance(policy, ActorCriticPolicy | SACPolicy) and policy.squash_output:
            layers.append(torch.nn.Tanh())
        self.layers, self.actions = torch.nn.Sequential(*layers), policy.action_space
        self.shapes = {key: (sum(_categories(s)),) if _categories(s) else s.shape for key, s in parts.items()}
        self.sizes = [math.prod(shape) for shape in self.shapes.values()]

    def forward(self, observation: Any) -> Any:
        pieces = zip(self.shapes.items(), observation.split(self.sizes, dim=1), strict=True)
        seen = {key: piece.reshape(1, *shape) for (key, shape), piece in pieces}
        scores = self.layers(seen.get(None, seen))
        if categories := _categories(self.actions):
            return [group.argmax(dim=1) for group in scores.split(categories, dim=1)]
        return scores > 0 if isinstance(self.actions, spaces.MultiBinary) else scores


class _Method(torch.nn.Module):
    def __init__(self, module: Any, name: str) -> None:
        super().__init__()
        self.module, self.name = module, name

    def forward(self, features: Any) -> Any:
        return getattr(self.module, self.name)(features)


def _require_standard(model: Any, policy: Any) -> None:
    """Networks and feature extractors may be the user's own, but not the way in which they are used."""
    if not any(isinstance(policy, kind) for kind in ALGORITHMS):
        raise UnsupportedError(f"from_sb3 reads the policies of {SUPPORTED}, not a {type(policy).__name__}.")
    owners = [(model, ("predict",)), (policy, _ACTING)]
    if not isinstance(policy, ActorCriticPolicy):
        owners.append(
            (policy.q_net if isinstance(policy, DQNPolicy) else policy.actor, (*_ACTING, "forward"))
        )
    for owner, names in owners:
        for name in names:
            method = getattr(owner, name, None)
            if method and not str(getattr(method, "__module__", "")).startswith("stable_baselines3."):
                raise UnsupportedError(
                    f"{type(owner).__name__} has its own {name}(), which from_sb3 would not follow. Write a "
                    "module from the observation to the action, and use Controller.from_torch."
                )


def _parts(space: Any) -> dict[str | None, Any]:
    """The spaces of a dictionary observation in its own order, or the only space under the key ``None``."""
    parts = dict(space.spaces) if isinstance(space, spaces.Dict) else {None: space}
    for part in parts.values():
        if is_image_space(part):
            raise UnsupportedError(
                f"The policy observes an image, {part}. Only vectors can be written as formulas."
            )
    return parts


def _categories(space: Any) -> list[int]:
    """For each entry of a discrete space, its number of values. Nothing for another space."""
    if isinstance(space, spaces.Discrete):
        return [int(space.n)]
    return [int(count) for count in space.nvec.ravel()] if isinstance(space, spaces.MultiDiscrete) else []


def _after_one_hot(graph: Graph, parts: dict[str | None, Any]) -> Graph:
    counts = [
        count for space in parts.values() for count in _categories(space) or [0] * math.prod(space.shape)
    ]

    def act(x: Sequence[sp.Expr]) -> list[sp.Expr]:
        coded = [
            select(v, np.eye(count, dtype=int).tolist()) if count else [v]
            for v, count in zip(x, counts, strict=True)
        ]
        return Network(graph, fingerprint(graph)).outputs([entry for vector in coded for entry in vector])

    return traced_graph(act, len(counts))


def _normalization(model: Any, given: Any, parts: dict[str | None, Any]) -> Any:
    """The ``VecNormalize`` that acts on the observations, if one does."""
    if given is None:
        if _was_normalized(model):
            warn(
                "This model was trained under VecNormalize, and predict() expects observations that it has "
                "normalised. Pass it, or its file, as vec_normalize= unless your observation() does that."
            )
        return None
    found = load_normalization(given) if isinstance(given, str | os.PathLike) else given
    if not isinstance(found, VecNormalize):
        raise InputTypeError(
            f"vec_normalize must be a VecNormalize, or the path of its file, not {found!r:.60}."
        )
    own, other = (
        {key: space.shape for key, space in p.items()} for p in (parts, _parts(found.observation_space))
    )
    if own != other:
        raise InputError(
            f"vec_normalize is for observations of {found.observation_space!s:.150}, which are not the "
            "policy's. Give the one that it was trained with."
        )
    return found if found.norm_obs else None


def _was_normalized(model: Any) -> bool:
    if isinstance(model, BaseAlgorithm) and (wrapper := model.get_vec_normalize_env()) is not None:
        return wrapper.norm_obs
    # An on-policy model saves a raw observation only under VecNormalize. An off-policy one always does.
    return isinstance(model, OnPolicyAlgorithm) and vars(model).get("_last_original_obs") is not None


def _moments(normalization: Any, key: str | None) -> tuple[Array, Array] | None:
    """The mean and the standard deviation by which one part of the observation is normalised, if it is."""
    if normalization is None or (key is not None and key not in normalization.norm_obs_keys):
        return None
    running = normalization.obs_rms if key is None else normalization.obs_rms[key]
    return running.mean, np.sqrt(running.var + normalization.epsilon)


def _input_scaling(normalization: Any, parts: dict[str | None, Any]) -> Scaling:
    if normalization is None:
        return _UNSCALED
    columns = []
    for key, space in parts.items():
        moments = _moments(normalization, key)
        values = (*moments, normalization.clip_obs) if moments else (0.0, 1.0, np.inf)
        columns.append([np.broadcast_to(value, space.shape).ravel() for value in values])
    mean, deviation, limit = np.hstack(columns)
    return 1 / deviation, -mean / deviation, (-limit, limit)


def _output_scaling(policy: Any) -> Scaling:
    if not isinstance(policy.action_space, spaces.Box):
        return _UNSCALED
    low, high = (side.astype(float).ravel() for side in (policy.action_space.low, policy.action_space.high))
    return ((high - low) / 2, (high + low) / 2, None) if policy.squash_output else (1.0, 0.0, (low, high))


def _observations(parts: dict[str | None, Any], normalization: Any) -> dict[Any, Any]:
    """Some observations of about the size that the policy expects."""
    rng, drawn = np.random.default_rng(0), {}
    for key, space in parts.items():
        shape = (SAMPLES, *space.shape)
        if isinstance(space, spaces.Box):
            mean, deviation = _moments(normalization, key) or (0.0, 1.0)
            drawn[key] = rng.normal(mean, deviation, shape).astype(np.float32)
        else:
            drawn[key] = rng.integers(
                np.reshape(_categories(space) or 2, -1), size=(SAMPLES, math.prod(space.shape))
            ).reshape(shape)
    return drawn
