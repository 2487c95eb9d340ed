import os
from pathlib import Path

# Tests run in several processes on small arrays, where threaded BLAS only gets in the way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest
from hypothesis import settings

settings.register_profile("repeatable", derandomize=True, deadline=None, database=None)
settings.load_profile("repeatable")


@pytest.fixture(scope="session")
def data():
    """The folder of other people's files: arch-comp/, exports/ and reference/."""
    folder = os.environ.get("OVERTPOLY_TEST_DATA")
    if not folder:
        pytest.skip("set OVERTPOLY_TEST_DATA to a folder with arch-comp/, exports/ and reference/")
    return Path(folder)
