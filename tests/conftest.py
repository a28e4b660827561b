import os
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile("quick", max_examples=30, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")

_REAL_DATA = os.environ.get("FEE_ECON_DATA")
_REAL_DATA_PATH = Path(_REAL_DATA).resolve() if _REAL_DATA else None


@pytest.fixture(scope="session")
def real_data():
    """The folder of real data. Tests that need it are skipped without it."""
    if _REAL_DATA_PATH is None:
        pytest.skip("needs the real data: set FEE_ECON_DATA to the folder that holds it")
    return _REAL_DATA_PATH


@pytest.fixture(autouse=True)
def no_ambient_data(monkeypatch):
    """A test sees the real data only by asking for `real_data`."""
    monkeypatch.delenv("FEE_ECON_DATA", raising=False)
