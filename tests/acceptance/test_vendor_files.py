"""Exports as people saved them, through to a report with default settings."""

import numpy as np
import pandas as pd
import pytest

from tests.acceptance.commands import fit_local_vol, prices_of, refusal, run, write_csv
from tests.readers.test_real_files import MORE_FILES, VENDOR_FILES

VIX = "cboe2019_vix.dat"
FOLDERS = dict.fromkeys(VENDOR_FILES, "vendor_files") | dict.fromkeys(MORE_FILES, "more_files")


@pytest.mark.parametrize("name", sorted(FOLDERS.keys() - {VIX}), ids=lambda name: name[:24])
def test_a_file_with_live_quotes_runs_through_to_a_report(market_data, run_dir, name):
    folder = market_data / FOLDERS[name]
    flags = pd.read_csv(folder / "expected.csv", index_col="file")["flags"].fillna("")[name]
    summary = run(folder / name, run_dir, *flags.split())
    prices = prices_of(run_dir)
    assert len(prices) == summary["ingest"]["kept"]
    assert np.isfinite(prices[["lv_price", "lov_price", "std_error"]]).all(axis=None)
    assert summary["report"]["verdict"] in (run_dir / "report.html").read_text()


def test_a_vix_chain_alone_stops_with_its_cause(market_data, run_dir):
    assert "--vix-options" in refusal("run", market_data / "more_files" / VIX, "--run-dir", run_dir)


def test_a_dividend_before_the_first_expiry_is_suspected_and_the_remedy_works(
    market_data, run_dir, tmp_path
):
    chain, dated = market_data / "more_files" / "oldcboe_spy_nostrike.csv", ("--date", "2017-12-06")
    fit = fit_local_vol(chain, run_dir, *dated)["localvol"]
    assert "give it with --dividends" in " ".join(fit["warnings"])
    dividend = pd.DataFrame({"ex_date": ["2017-12-15"], "amount": [1.35]})
    remedy = ("--dividends", write_csv(dividend, tmp_path / "dividends.csv"))
    fit = fit_local_vol(chain, run_dir, *dated, *remedy)["localvol"]
    assert (fit["inside"], fit["warnings"]) == (1, [])


def test_quotes_a_tick_wide_far_in_the_wings_are_mostly_fitted(market_data, run_dir):
    fit = fit_local_vol(market_data / "more_files" / "nse_api.json", run_dir)["localvol"]
    assert fit["inside"] > 0.78
