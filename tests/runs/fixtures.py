"""Fixtures shared by the tests of run directories and of the command line."""

from dataclasses import replace

import pytest

from lovcli.runs.pipeline import execute
from lovcli.runs.request import Request
from lovcli.runs.steps import STEPS, WHOLE_RUN
from lovcli.settings import nest
from tests.runs import toys


@pytest.fixture
def chain(tmp_path):
    return toys.write_chain(tmp_path / "synthetic.csv")


@pytest.fixture
def run_dir(tmp_path):
    return tmp_path / "run"


@pytest.fixture
def toy_steps(monkeypatch):
    toys.install(monkeypatch.setitem)


@pytest.fixture
def swap_step(toy_steps, monkeypatch):
    """Put a function in a step's place."""
    return lambda name, run: monkeypatch.setitem(STEPS, name, replace(STEPS[name], run=run))


@pytest.fixture
def do(toy_steps, chain, run_dir):
    """Run the named steps, or all of them, with dotted `settings`."""

    def do(*steps, settings=None, observer=None, **fields):
        steps = steps or WHOLE_RUN
        fields = {"run_dir": run_dir, "chain": chain if "ingest" in steps else None} | fields
        return execute(Request(steps=steps, overrides=nest(settings or {}), **fields), observer)

    return do
