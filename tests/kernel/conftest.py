import numpy as np
import pytest

from overtpoly._kernel.loader import INSTRUCTIONS, KERNEL


@pytest.fixture(autouse=True)
def _quiet():
    with np.errstate(all="ignore"):
        yield


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def native():
    """The extension. Without one, or with NumPy forced, the test is skipped."""
    return KERNEL.native or pytest.skip("the kernel is not in use")


@pytest.fixture(params=INSTRUCTIONS)
def build(request, native):
    """Runs a test with each set of vector instructions that this processor has."""
    if request.param not in KERNEL.available:
        pytest.skip(f"this processor has no {request.param}")
    with KERNEL.using(request.param):
        yield request.param
