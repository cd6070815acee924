"""Fixtures for what lies outside the repository: the reference data and the peers."""

import os
import shutil
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")


def missing(what):
    """Skip on a user's machine, but fail in CI, where everything must be there."""
    if os.environ.get("CI") == "true":
        pytest.fail(f"{what} is missing")
    pytest.skip(f"{what} is missing")


@pytest.fixture(scope="session")
def data():
    """The folder of public reference data."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("GNSSRX_TEST_DATA", default))
    if not folder.is_dir():
        missing("the reference data (set GNSSRX_TEST_DATA)")
    return folder


@pytest.fixture(scope="session")
def peer():
    """Finds an outside program by name."""
    return lambda name: shutil.which(name) or missing(f"the program {name}")
