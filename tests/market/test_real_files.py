"""Other people's files, read from the folder that LOVCLI_MARKET_DATA names."""

import datetime as dt
import runpy

import pandas as pd
import pytest

from lovcli.market.dividends import read_dividends
from lovcli.market.settings import InputSettings
from tests.market.synthetic import contracts, load, reasons

VENDOR_FILES = {
    "alphavantage_ibm.csv": "IBM",
    "cboe_amd.csv": "AMD",
    "cboe_spx.csv": "SPX",
    "cboe_spx_2011.csv": "SPX",
    "cboe_tsla_french.csv": "TSLA",
    "datashop_spxw.csv": "SPXW",
    "historicaloptiondata_vxx.csv": "VXX",
    "omon_tsla.xlsx": "TSLA",
    "openbb_qqq.parquet": "QQQ",
    "optionmetrics_spx.csv": "SPX",
    "thinkorswim_spy.csv": "SPY",
    "yfinance_aapl.csv": "AAPL",
    "yfinance_amzn.csv": "AMZN",
}


@pytest.mark.parametrize(("name", "symbol"), VENDOR_FILES.items())
def test_a_vendors_file_yields_its_expected_quote(market_data, name, symbol):
    folder = market_data / "vendor_files"
    expected = pd.read_csv(folder / "expected.csv", index_col="file").fillna("").loc[name]
    words = expected["flags"].replace("--", "").split()
    read = load(folder / name, **dict(zip(words[::2], words[1::2], strict=True)))
    expiry = dt.date.fromisoformat(expected.expiry)
    expiry -= dt.timedelta(days=expiry.weekday() == 5)
    assert (expiry, *expected[["type", "strike", "bid", "ask"]]) in contracts(read.quotes)
    assert read.facts.symbol == symbol
    assert len(read.quotes) + len(read.rejected) == read.rows_read
    assert not {"unreadable", "mismatch", "ragged", "duplicate"} & set(reasons(read))


def test_dead_quotes_are_called_so(market_data):
    read = load(market_data / "vendor_files" / "cboe_spx_dead_quotes.csv")
    assert any("96% of the bids are zero" in warning for warning in read.warnings)


@pytest.mark.parametrize(
    ("name", "least_stale"),
    [
        ("AAPL_2025-10-06", 1),
        ("AMZN_2026-07-16", 1),
        ("NFLX_2026-08-21", 800),
    ],
)
def test_cleaning_keeps_the_quotes_that_are_scored(market_data, name, least_stale):
    path = market_data / "chains" / f"{name}.csv"
    read = load(path)
    counted_quotes = runpy.run_path(market_data / "score.py")["counted_quotes"]
    counted = counted_quotes(pd.read_csv(path))
    # The score also counts calls left from before a split, at thirty times the spot.
    near = counted[counted.strike < 10 * read.facts.spot]
    assert set(near.index + 2) <= set(read.quotes.line)
    assert read.rejected.reason.str.startswith("stale").sum() >= least_stale


def test_real_dividends(market_data):
    path = market_data / "chains" / "AAPL_dividends.csv"
    read = [(str(cash.ex_date), cash.amount) for cash in read_dividends(path, InputSettings())]
    assert read == list(pd.read_csv(path).itertuples(index=False, name=None))
