"""Small real runs of the sample chain, made once and shared."""

import pandas as pd
import pytest

from lovcli.progress import Observer
from lovcli.runs import steps as step_table
from lovcli.runs.book import BookRequest, execute_book
from lovcli.runs.pipeline import execute
from lovcli.runs.request import Request
from lovcli.runs.steps import WHOLE_RUN
from lovcli.settings import nest
from tests.report.pages import HOSTILE, HOSTILE_FILE, Reported
from tests.support import SAMPLE

QUICK = {
    "market.rate": 0.037,
    "localvol.knots": 9,
    "simulation.steps_per_year": 52,
    "calibration.max_epochs": 2,
    "calibration.steps_per_epoch": 10,
    "calibration.initial_paths": 256,
    "calibration.final_paths": 256,
    "pricing.paths": 256,
    "pricing.learn_exercise": False,
}
CONTRACTS = pd.DataFrame(
    {
        "expiry": ["2026-01-16", "2026-06-18"],
        "type": ["put", "call"],
        "strike": ["240", "230.50"],
        "quantity": ["10", "-5"],
        "trade": ["007", ""],
        HOSTILE: [HOSTILE, "=1+1"],
    }
)


def sample(*expiries):
    chain = pd.read_csv(SAMPLE, dtype=str)
    return chain[chain["expiry"].isin(expiries)]


def make_run(folder, chain, settings, steps=WHOLE_RUN, name="chain.csv", contracts=None):
    """Run the steps, keeping the tables that the report was handed."""
    chain.to_csv(folder / name, index=False)
    run_dir, overrides = folder / "run", nest(QUICK | settings)
    execute(Request(run_dir, steps[:-1], folder / name, overrides))
    if contracts is not None:
        contracts.to_csv(folder / "contracts.csv", index=False)
        execute_book(BookRequest([run_dir], folder / "contracts.csv"), Observer())
    handed, render_page = [], step_table.render_page
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(step_table, "render_page", lambda *a: handed.append(a[0]) or render_page(*a))
        outcome = execute(Request(run_dir, ("report",)))
    return Reported(handed[0], outcome.summary, run_dir / "report.html")


@pytest.fixture(scope="session")
def whole(tmp_path_factory):
    """Every step and a book, with markup wherever a user can put it."""
    chain = sample("2025-10-17", "2026-02-20").assign(symbol=HOSTILE)
    folder = tmp_path_factory.mktemp("whole")
    settings = {"calibration.always_train": True}
    return make_run(folder, chain, settings, name=HOSTILE_FILE, contracts=CONTRACTS)


@pytest.fixture(scope="session")
def bare(tmp_path_factory):
    """The calls of one expiry, never calibrated or simulated."""
    chain = sample("2025-11-21").query("type == 'call'")
    settings = {"model.sensitivity.kind": "zero", "market.carry": "fixed"}
    steps = ("ingest", "localvol", "price", "report")
    return make_run(tmp_path_factory.mktemp("bare"), chain, settings, steps)


@pytest.fixture(scope="session")
def european(tmp_path_factory):
    """Nothing to train on, and no exercise boundary."""
    settings = {"market.exercise": "european", "localvol.attribution": False}
    return make_run(tmp_path_factory.mktemp("european"), sample("2025-10-17"), settings)


@pytest.fixture(scope="session")
def guyon(tmp_path_factory):
    """A model with no sensitivity, which does not fit."""
    settings = {"model.kind": "guyon", "localvol.attribution": False}
    return make_run(tmp_path_factory.mktemp("guyon"), sample("2025-10-17"), settings)


@pytest.fixture(params=["whole", "bare", "european", "guyon"])
def reported(request):
    return request.getfixturevalue(request.param)
