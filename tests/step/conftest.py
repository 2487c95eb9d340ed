import numpy as np
import pytest

from overtpoly._step import flow


@pytest.fixture(autouse=True)
def _quiet():
    """The relaxation computes with NaN and infinity on purpose; its entry points silence NumPy likewise."""
    with np.errstate(all="ignore"):
        yield


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def coarse(monkeypatch):
    """Accept any remainder, so that steps are as long as their corridors allow and of the first order."""
    monkeypatch.setattr(flow, "_ACCURACY", 1e12)
