"""Work that is left out when it can gain nothing, and what long work says of itself."""

import pandas as pd
import pytest

from tests.acceptance.commands import SMOKE, invoke, prices_of, run, setting, write_csv
from tests.support import SAMPLE


@pytest.fixture
def wide_chain(tmp_path):
    chain = pd.read_csv(SAMPLE).drop_duplicates().query("bid > 1 and ask > bid and strike < 260")
    chain = chain.query("strike > 205").eval("bid = 0.95 * bid").eval("ask = 1.05 * ask")
    return write_csv(chain, tmp_path / "wide.csv")


def test_nothing_is_trained_when_local_vol_has_every_quote_inside(wide_chain, run_dir, tmp_path):
    calibrated = run(wide_chain, run_dir, *SMOKE, *setting("calibration.always_train=false"))[
        "calibrate"
    ]
    assert (calibrated["trained"], calibrated["stopped_by"]) == (False, "all_inside")
    assert (calibrated["epochs"], calibrated["inside"], calibrated["learned_from"]) == (0, 1, [])
    assert calibrated["loss"] == calibrated["lv_loss"] > 0
    prices = prices_of(run_dir)
    assert prices["lov_price"].equals(prices["lv_price"])

    # The next day may need training, and that it starts cold is then no fault of the warm start.
    later = run(SAMPLE, tmp_path / "later", *SMOKE, "--warm-start", run_dir)["calibrate"]
    assert (later["trained"], later["warnings"]) == (True, [])


def test_a_stale_quote_that_contradicts_its_neighbours_starts_no_training(wide_chain, run_dir):
    chain = pd.read_csv(wide_chain)
    stale = chain.query("type == 'put' and expiry == expiry.min()").sort_values("strike").index[3]
    chain.loc[stale, ["bid", "ask"]] *= 1.5
    flags = setting("calibration.always_train=false")
    summary = run(write_csv(chain, wide_chain), run_dir, *SMOKE, *flags)
    assert summary["localvol"]["inside"] < summary["localvol"]["inside_of_consistent"] == 1
    assert summary["calibrate"]["stopped_by"] == "all_inside"


def test_training_can_be_asked_for(wide_chain, run_dir):
    assert run(wide_chain, run_dir, *SMOKE)["calibrate"]["epochs"] > 0


def test_a_book_shows_progress_and_its_step_bias(smoke_copy, tmp_path, monkeypatch):
    monkeypatch.setattr("lovcli.progress._QUIET_SECONDS", 0.0)
    asian = {"product": "asian", "strike": "85%"}
    book = pd.DataFrame([asian, *({"strike": k} for k in range(200, 260))]).assign(
        type="put", expiry="2025-10-17"
    )
    contracts, out = write_csv(book, tmp_path / "mine.csv"), tmp_path / "out.csv"
    flags = setting("pricing.greeks=false", "pricing.paths=32768")
    invoke("price", "--run-dir", smoke_copy, "--contracts", contracts, "--out", out, *flags)
    assert pd.read_csv(out)["step_bias"].isna().tolist() == [False] + [True] * 60
    assert "book: 1/2 blocks of options" in (smoke_copy / "lovcli.log").read_text()
