"""Noticing an attribute that was meant to be one that the analysis reads, and is not."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from difflib import SequenceMatcher
from functools import lru_cache
from types import CodeType
from typing import Any

from overtpoly._errors import warn
from overtpoly._regions.box import Box

_READ = (
    *("states", "inputs", "dt", "horizon", "initial_set", "disturbance", "specification", "integration"),
    *("derivative", "update", "observation", "enclose", "controller", "default_controller"),
)
_OTHER_WORDS = {
    "spec": "specification",
    "specs": "specification",
    "observe": "observation",
    "integrator": "integration",
    "dynamics": "derivative",
    "initset": "initial_set",
    "initialstates": "initial_set",
    "disturbanceset": "disturbance",
}
_NOISE = re.compile(r"(obs|sens|meas)[a-z_]*nois[a-z_]*", re.IGNORECASE)  # if it names a Box
_LIKENESS = 0.83  # takes in one wrong letter in six
_MOST_ADDED = 2  # letters: `observation_size` is another word


def warn_of_near_misses(system: str, namespaces: Sequence[Mapping[str, Any]]) -> None:
    """``namespaces`` are those of the instance and of the user's classes, nearest first.

    A name is the user's own if a method reads it, or if the name that it resembles is set at least as near.
    """
    for depth, namespace in enumerate(namespaces):
        for name in namespace:
            noisy = isinstance(namespace[name], Box) and _NOISE.fullmatch(name)
            meant = "observation_noise" if noisy else _meant(name)
            if meant is None or any(meant in nearer for nearer in namespaces[: depth + 1]):
                continue
            if not any(name in _names(value) for other in namespaces for value in other.values()):
                warn(f"{system}.{name} has no effect. Did you mean '{meant}'? If not, call it _{name}.")


@lru_cache(maxsize=1024)
def _meant(name: str) -> str | None:
    if name in _READ or name.startswith("_"):
        return None
    plain = name.lower().replace("_", "")
    likeness, nearest = max((SequenceMatcher(None, plain, k.replace("_", "")).ratio(), k) for k in _READ)
    added = len(plain) - len(nearest.replace("_", ""))
    return nearest if likeness >= _LIKENESS and added <= _MOST_ADDED else _OTHER_WORDS.get(plain)


def _names(member: Any) -> Iterator[str]:
    """The attributes and globals that a method or a property reads."""
    function = member.fget if isinstance(member, property) else member
    while hasattr(function, "__wrapped__") and callable(function):
        function = function.__wrapped__
    code = member if isinstance(member, CodeType) else getattr(function, "__code__", None)
    if isinstance(code, CodeType):
        yield from code.co_names
        for constant in code.co_consts:
            yield from _names(constant)
