"""Exports as people saved them, through to a report with default settings."""

import numpy as np
import pandas as pd
import pytest

from tests.acceptance.commands import prices_of, run
from tests.market.test_real_files import VENDOR_FILES


@pytest.mark.parametrize("name", VENDOR_FILES)
def test_a_file_with_live_quotes_runs_through_to_a_report(market_data, run_dir, name):
    folder = market_data / "vendor_files"
    flags = pd.read_csv(folder / "expected.csv", index_col="file")["flags"].fillna("")[name]
    summary = run(folder / name, run_dir, *flags.split())
    prices = prices_of(run_dir)
    assert len(prices) == summary["ingest"]["kept"]
    assert np.isfinite(prices[["lv_price", "lov_price", "std_error"]]).all(axis=None)
    assert summary["report"]["verdict"] in (run_dir / "report.html").read_text()
