from tests.step.conftest import _quiet, coarse, rng  # noqa: F401
