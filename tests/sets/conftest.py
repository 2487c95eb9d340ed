from tests.step.conftest import _quiet, rng  # noqa: F401
