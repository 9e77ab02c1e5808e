"""Fixtures that every test may use."""

import os
from pathlib import Path

import pytest

from lovcli.cli.process import tune_process
from lovcli.cores import allow_forking


@pytest.fixture(scope="session")
def market_data():
    """The folder of real chains, which vendors' terms keep out of the repository."""
    folder = os.environ.get("LOVCLI_MARKET_DATA")
    if not folder:
        pytest.skip("LOVCLI_MARKET_DATA does not name a folder of real market data")
    if not Path(folder).is_dir():
        pytest.skip(f"LOVCLI_MARKET_DATA names {folder}, which is not a folder")
    return Path(folder).resolve()


@pytest.fixture
def save(tmp_path):
    """Write a frame, text or bytes to a file, and give its path."""

    def write(content, name="chain.csv", **options):
        if hasattr(content, "to_csv"):
            content = content.to_csv(index=False, **options)
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


def pytest_configure():
    """The command's settings make a test faster too.

    Forking is off, since xdist's workers have threads and already fill the cores. `test_cores.py`
    turns it on in processes of its own, and compares prices and risk with it off.
    """
    tune_process()
    allow_forking(False)
