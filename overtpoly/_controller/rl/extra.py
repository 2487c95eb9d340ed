"""The optional extra ``rl``."""

from __future__ import annotations

from importlib import import_module

from overtpoly._errors import MissingExtraError


def require_extra(caller: str, *packages: str) -> None:
    """Import the packages, or say how to install them."""
    for package in packages:
        try:
            import_module(package)
        except ImportError as error:
            raise MissingExtraError(
                f"Controller.{caller} needs the extra 'rl', and cannot import {package} ({error}). "
                'In your clone of overtpoly, run: pip install ".[rl]". '
                "Or, from anywhere: pip install torch onnxscript stable-baselines3"
            ) from error
