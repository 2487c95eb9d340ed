"""Checking a model against the environment that it stands for."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from overtpoly._arrays import Array
from overtpoly._checks import real_array, whole_number
from overtpoly._errors import InputError, InputTypeError
from overtpoly._loop.closed_loop import CompiledLoop
from overtpoly._system.runs import run_from
from overtpoly._system.system import NeuralFeedbackSystem

_LONGEST_EPISODE = 1000
"""For an infinite horizon, where the environment does not end an episode itself."""


def compare_with_environment(
    system: NeuralFeedbackSystem,
    environment: Any,
    *,
    episodes: int = 10,
    state: Callable[[Any], Any] | None = None,
    seed: int = 0,
) -> float:
    """Run a system beside a Gymnasium environment, and return the largest difference between the two.

    The system's controller acts in the environment. At each step the system starts from the environment's
    state, so that errors do not add up, and every entry of the observation and of the next state is compared.
    A faithful model differs only by the environment's rounding, which in float32 is about 1e-7 of each value.

    Parameters
    ----------
    system
        The model. Any disturbance and any noise on the observation are held at their centres.
    environment
        Anything with Gymnasium's ``reset``, ``step`` and ``action_space``.
    episodes
        How many to run. Each ends when the environment ends it, or at the system's horizon.
    state
        Takes the environment and returns its state, in the order of the system's states. By default,
        ``environment.unwrapped.state``.
    seed
        For the first ``reset``.
    """
    if not isinstance(system, NeuralFeedbackSystem):
        raise InputTypeError(f"The first argument must be a system, such as CartPole(), not {system!r:.60}.")
    if hasattr(environment, "num_envs") or not all(
        hasattr(environment, n) for n in ("reset", "step", "action_space")
    ):
        raise InputTypeError(
            'environment must be a single environment, as from gymnasium.make("CartPole-v1"), '
            f"not {environment!r:.60}."
        )
    if state is not None and not callable(state):
        raise InputTypeError(
            f"state must be a function, as in lambda env: env.unwrapped.state, not {state!r:.60}."
        )
    compilation, differences = system._compiled(), [0.0]
    loop, limit = compilation.loop, _LONGEST_EPISODE if compilation.loop.endless else compilation.loop.horizon
    period = replace(loop, horizon=1)

    def observed(seen: Any) -> Array:
        """The environment's state, once what it shows of that state has been compared."""
        x = _state(environment, state, loop)
        with np.errstate(all="ignore"):
            ours = compilation.observation.evaluate(x[:, None])[:, 0]
        differences.append(np.abs(ours - _observation(seen, environment, len(ours))).max())
        return x

    for episode in range(whole_number(episodes, "episodes", least=1)):
        x = observed(environment.reset(seed=None if episode else whole_number(seed, "seed"))[0])
        for _ in range(limit):
            run = run_from(period, x[:, None])
            if not np.isfinite(run.states).all():
                return math.inf
            seen, _, terminated, truncated, _ = environment.step(_action(run.inputs[:, 0, 0], environment))
            x = observed(seen)
            differences.append(np.abs(run.states[: len(x), 0, 1] - x).max())
            if terminated or truncated:
                break
    return float(np.max(differences)) if np.isfinite(differences).all() else math.inf


def _state(environment: Any, read: Callable[[Any], Any] | None, loop: CompiledLoop) -> Array:
    labels = ", ".join(loop.state_labels[: loop.ndeclared])
    advice = f"Pass state=, a function from the environment to its {labels}."
    values = (
        read(environment) if read else getattr(getattr(environment, "unwrapped", environment), "state", None)
    )
    if values is None:
        raise InputError(f"The environment's state was not found. {advice}")
    x = real_array(values, "The environment's state").ravel()
    if len(x) != loop.ndeclared:
        raise InputError(
            f"The environment's state has {len(x)} entries, and the system has {loop.ndeclared}. {advice}"
        )
    return x


def _observation(seen: Any, environment: Any, size: int) -> Array:
    if isinstance(seen, Mapping):
        keys = getattr(getattr(environment, "observation_space", None), "spaces", seen)
        seen = np.concatenate([np.ravel(seen[key]) for key in keys])
    values = real_array(seen, "The environment's observation").ravel()
    if len(values) != size:
        raise InputError(
            f"The environment's observation has {len(values)} entries, and the system's has {size}. Write "
            "observation(self, x) to give what the environment does."
        )
    return values


def _action(control: Array, environment: Any) -> Any:
    space = environment.action_space
    whole = np.issubdtype(space.dtype, np.integer)
    if len(control) != math.prod(space.shape) or (whole and np.any(control != np.round(control))):
        raise InputError(f"The controller gives {control.tolist()}, which is no action of {space}.")
    action = control.astype(space.dtype).reshape(space.shape)
    return action if space.shape else action.item()
