"""Refusing a strategy or an encoder a kind of system that it was not written for."""

from __future__ import annotations

from overtpoly._errors import UnsupportedError
from overtpoly._loop.closed_loop import FEATURES, CompiledLoop

STRATEGY_METHODS = ("reach",)
ENCODER_METHODS = ("maximize", "encode_relu", "encode_enclosure", "encode_jump")
_DESCRIPTIONS = {
    "jumps": "jumps (a condition, a sign, a floor, an argmax or a select)",
    "observation_noise": "noise on its observation",
    "initial_region": "an initial set that is no Box",
}


def check_features(part: object, methods: tuple[str, ...], loop: CompiledLoop) -> None:
    """Refuse a loop that needs more than ``part`` declares. ``methods`` are those that do its work."""
    needed, name = _needed(loop), type(part).__name__
    if missing := [feature for feature in needed if feature not in _declared(part, methods)]:
        raise UnsupportedError(
            f"This system has {' and '.join(needed[feature] for feature in missing)}, and {name} does not "
            f"say that it allows for that. If it does, write features = {tuple(needed)!r} in the class "
            f"{name}. Otherwise use one of overtpoly's own, such as Adaptive()."
        )


def _needed(loop: CompiledLoop) -> dict[str, str]:
    """The loop's features, each with its description."""
    present = {
        "jumps": loop.jumps,
        "observation_noise": loop.noise.any(),
        "initial_region": loop.shape is not None,
    }
    return {feature: _DESCRIPTIONS[feature] for feature in FEATURES if present[feature]}


def _declared(part: object, methods: tuple[str, ...]) -> tuple[object, ...]:
    """A class vouches for the methods that it has or inherits, and not for those that a subclass writes."""
    for owner in (part, *type(part).__mro__):
        members = getattr(owner, "__dict__", {})
        if "features" in members:
            features = getattr(part, "features", ())
            if isinstance(features, str):  # ("jumps") without its comma
                return (features,)
            return tuple(features) if isinstance(features, tuple | list | set | frozenset) else ()
        if any(method in members for method in methods):
            break
    return ()
