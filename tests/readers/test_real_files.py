"""Other people's files, read from the folder that LOVCLI_MARKET_DATA names."""

import datetime as dt
import runpy

import pandas as pd
import pytest

from lovcli.market.settings import InputSettings
from lovcli.readers.dividends import read_dividends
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
MORE_FILES = {
    "alpaca_unh_pre_earnings.csv": ("UNH", "2026-04-17", "XNYS", 324.535),
    "b3_oplab_petr4.csv": ("PETR", "2024-01-24", "BVMF", 37.83),
    "cboe2019_vix.dat": ("VIX", "2019-08-28", "XNYS", 18.34),
    "deribit_eth_2024.csv": ("ETH", "2024-01-08", "24/7", 2222.19),
    "nse_api.json": ("BANKNIFTY", "2023-05-03", "XBOM", 43312.7),
    "oldcboe_spy_nostrike.csv": ("SPY", "2017-12-06", "XNYS", 263.5),
    "option-chain-ED-NIFTY-30-May-2024.csv": ("NIFTY", "2024-05-03", "XBOM", 22550),
    "optionsdesk_abeo_thin.json": ("ABEO", "2026-07-10", "XNYS", 6.98),
    "tda_msft.json": ("MSFT", "2021-05-17", "XNYS", 245.375),
    "tsll-options-exp-2025-12-26-weekly-20-strikes-+_--side-by-side-12-20-2025.csv": (
        "UNKNOWN",
        "2025-12-19",
        "XNYS",
        22.0,
    ),
}


def expected_and_read(folder, name):
    expected = pd.read_csv(folder / "expected.csv", index_col="file").fillna("").loc[name]
    words = expected["flags"].replace("--", "").split()
    return expected, load(folder / name, **dict(zip(words[::2], words[1::2], strict=True)))


@pytest.mark.parametrize("name", MORE_FILES, ids=lambda name: name[:20])
def test_a_file_of_another_market_or_make_yields_its_expected_quote(market_data, name):
    expected, read = expected_and_read(market_data / "more_files", name)
    quotes = read.quotes.astype({"expiry": str}).set_index(["expiry", "type", "strike"])
    quote = quotes.loc[(expected.expiry, expected.type, expected.strike)]
    rounding = 0.003 if name.startswith("deribit") else 0
    assert [quote.bid, quote.ask] == pytest.approx([expected.bid, expected.ask], rel=rounding)
    facts, (*identity, spot) = read.facts, MORE_FILES[name]
    assert [facts.symbol, str(facts.quote_date), facts.calendar] == identity
    assert facts.spot == pytest.approx(spot, rel=1e-3)
    assert not {"unreadable", "mismatch", "ragged"} & set(reasons(read))


@pytest.mark.parametrize(("name", "symbol"), VENDOR_FILES.items())
def test_a_vendors_file_yields_its_expected_quote(market_data, name, symbol):
    expected, read = expected_and_read(market_data / "vendor_files", name)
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
