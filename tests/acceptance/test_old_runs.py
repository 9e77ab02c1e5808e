"""Every release has to open the run directories of those before it."""

import re
import shutil

import numpy as np
import pandas as pd
import pytest

import lovcli
from lovcli.engine.settings import Architecture
from lovcli.runs.store.manifest import FORMAT_VERSION
from lovcli.runs.store.reader import read_run
from tests.acceptance.commands import price_book, prices_of, succeed, summary_of
from tests.fixtures.make_run import write_inputs
from tests.support import ROOT


@pytest.fixture(params=range(1, FORMAT_VERSION + 1))
def stored(request):
    return ROOT / "tests" / "fixtures" / f"format_{request.param}"


@pytest.fixture
def old_run(stored, run_dir):
    """A copy of the run. The test fails if it fits anything again."""
    yield shutil.copytree(stored / "run", run_dir)
    for name in ("localvol.json", "checkpoint.pt", "prices.csv"):
        assert (run_dir / name).read_bytes() == (stored / "run" / name).read_bytes()


def assert_keeps(now, then):
    """An upgrade may add figures to a summary, at any depth, and must change none."""
    if isinstance(then, dict):
        for key in then:
            assert_keeps(now[key], then[key])
    elif isinstance(then, list):
        for pair in zip(now, then, strict=True):
            assert_keeps(*pair)
    else:
        assert now == then


def test_it_opens_whole(old_run):
    read_run(old_run).verify()
    run = lovcli.Run(old_run)
    assert_keeps(run.summary, summary_of(old_run))
    pd.testing.assert_frame_equal(run.prices, prices_of(old_run))


def test_the_commands_that_made_it_find_every_step_up_to_date(old_run, tmp_path):
    before, (chain, closes, vix) = summary_of(old_run), write_inputs(tmp_path)
    evidence = ("--history", closes, "--quotes", old_run / "quoted_contracts.input")
    evidence += ("--vix-options", vix) if "vix_options" in before else ()
    after = succeed("run", chain, "--run-dir", old_run, *(evidence if "history" in before else ()))
    assert after.keys() == {*before, "report"}
    assert_keeps(after, before)
    assert "done in" not in (old_run / "lovcli.log").read_text().partition("report: started")[0]


@pytest.mark.slow
def test_a_spread_limit_that_is_now_refused_still_opens(stored, old_run):
    for name in ("config.yaml", "manifest.json"):
        text, count = re.subn(r'(max_spread"?: )[\w.]+', r"\g<1>10.0", (old_run / name).read_text())
        assert count == 1
        (old_run / name).write_text(text)
    assert succeed("report", "--run-dir", old_run)["calibrate"]["trained"]
    assert len(lovcli.Run(old_run).price(pd.read_csv(stored / "contracts.csv").head(1))) == 1


def test_it_gets_a_report(old_run):
    summary = succeed("report", "--run-dir", old_run)
    assert summary["calibrate"]["trained"]
    assert summary["report"]["verdict"] in (old_run / "report.html").read_text()


@pytest.mark.slow
@pytest.mark.usefixtures("without_greeks")
def test_it_prices_contracts_as_it_did(stored, old_run):
    then, now = pd.read_csv(stored / "priced.csv"), price_book(old_run, stored / "contracts.csv")
    # A later release may draw other paths, and solve on another grid.
    for price, error in (("lv_price", "lv_std_error"), ("lov_price", "std_error")):
        slack = 4 * np.hypot(then[error], now[error]) + 1e-4 * then[price]
        assert ((now[price] - then[price]).abs() <= slack).all()
    assert ((then["lov_price"] - then["lv_price"]).abs() > 2 * slack).any(), "no trained model"


@pytest.mark.slow
@pytest.mark.usefixtures("without_greeks")
def test_its_model_is_saved_again_with_the_same_prices(stored, tmp_path):
    old, contracts = lovcli.Run(stored / "run"), pd.read_csv(stored / "contracts.csv").tail(2)
    old.model.save(tmp_path / "again")
    few_paths = {"pricing": {"paths": 256}}
    new = lovcli.Run(tmp_path / "again")
    pd.testing.assert_frame_equal(new.prices, old.prices)
    then, now = (run.price(contracts, settings=few_paths) for run in (old, new))
    pd.testing.assert_frame_equal(now, then)


@pytest.mark.slow
def test_a_changed_architecture_does_not_reinterpret_its_weights(stored, old_run, monkeypatch):
    contracts = pd.read_csv(stored / "contracts.csv").tail(2)
    few_paths = {"pricing": {"paths": 256}}
    before = lovcli.Run(old_run).price(contracts, settings=few_paths)
    defaults = Architecture.__init__.__kwdefaults__
    monkeypatch.setitem(defaults, "offset_knots", tuple(2 * x for x in defaults["offset_knots"]))
    monkeypatch.setitem(defaults, "network_ceiling", 0.2)
    assert Architecture().network_ceiling == 0.2
    pd.testing.assert_frame_equal(lovcli.Run(old_run).price(contracts, settings=few_paths), before)
