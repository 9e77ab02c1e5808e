"""Fixtures that every test may use."""

import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def market_data():
    """The folder of real chains, which vendors' terms keep out of the repository."""
    folder = os.environ.get("LOVCLI_MARKET_DATA")
    if not folder:
        pytest.skip("LOVCLI_MARKET_DATA does not name a folder of real market data")
    if not Path(folder).is_dir():
        pytest.skip(f"LOVCLI_MARKET_DATA names {folder}, which is not a folder")
    return Path(folder).resolve()
