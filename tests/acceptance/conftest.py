"""Finished runs that the tests share. A test that writes to one takes a copy."""

import shutil

import numpy as np
import pytest

from lovcli.risk.exposure import GREEKS
from tests.acceptance.commands import CONFIGS, SMOKE, run
from tests.support import SAMPLE


@pytest.fixture(scope="session")
def smoke(tmp_path_factory):
    run_dir = tmp_path_factory.mktemp("smoke")
    run(SAMPLE, run_dir, *SMOKE)
    return run_dir


@pytest.fixture(scope="session")
def demo(tmp_path_factory):
    run_dir = tmp_path_factory.mktemp("demo")
    run(SAMPLE, run_dir, "--config", CONFIGS / "demo.yaml")
    return run_dir


@pytest.fixture
def run_dir(tmp_path):
    return tmp_path / "run"


@pytest.fixture
def smoke_copy(smoke, tmp_path):
    return shutil.copytree(smoke, tmp_path / "copy")


@pytest.fixture
def without_greeks(monkeypatch):
    """For a test that reads only prices, since Greeks are four fifths of a book's time."""

    def zeros(priced, bumps):
        none = np.zeros_like(priced.replicates)
        return {symbol: dict.fromkeys(GREEKS, none) for symbol in priced.trades.pricers}

    monkeypatch.setattr("lovcli.risk.exposure.greeks", zeros)
