"""Reading daily closes, and the day's VIX options."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest

from lovcli.errors import InputError
from lovcli.market.parity import implied_futures
from lovcli.market.settings import InputSettings
from lovcli.readers.chain.load import read_vix_chain
from lovcli.readers.closes.history import read_history
from tests.support import QUOTE_DATE, ROOT, facts

DATES = pd.bdate_range(end=QUOTE_DATE, periods=60).date
RETURNS = np.random.default_rng(0).normal(0, 0.01, 60)
CLOSES = pd.DataFrame(
    {"date": DATES, "close": (100 * np.exp(RETURNS.cumsum() - RETURNS.sum())).round(4)}
)
VIX = ROOT / "sample_data" / "index_vix.csv"


@pytest.fixture
def read(save):
    return lambda table, **chain: read_history(
        save(table, "closes.csv"), InputSettings(), facts(**chain)
    )


def nasdaq(table):
    dates, prices = [f"{day:%m/%d/%Y}" for day in table["date"]], table["close"].map("${}".format)
    return pd.DataFrame({"Date": dates, "Close/Last": prices, "Volume": "1,200"}).iloc[::-1]


@pytest.mark.parametrize(
    "saved",
    [
        CLOSES,
        nasdaq(CLOSES),
        CLOSES.assign(close=CLOSES["close"] + 3, **{"Adj Close": CLOSES["close"]}),
        CLOSES.set_index("date").rename_axis(None).to_csv(),
        CLOSES.to_csv(index=False, sep=";", decimal=",").encode("utf-16"),
        "Price,Close\nTicker,SYNTHETIC\nDate,\n" + CLOSES.to_csv(index=False, header=False),
        pd.concat([CLOSES.assign(symbol="SYNTHETIC"), CLOSES.assign(symbol="OTHER", close=1.0)]),
    ],
    ids=["plain", "nasdaq", "adjusted", "no date header", "semicolons", "yfinance", "two symbols"],
)
def test_layouts(read, saved):
    closes = read(saved).closes
    assert list(closes["date"]) == list(DATES)
    assert list(closes["log_return"][1:]) == pytest.approx(RETURNS[1:], abs=1e-5)


def test_a_sound_history_draws_no_warning(read):
    assert read(CLOSES).warnings == ()


@pytest.mark.parametrize(("time", "last"), [(None, 49), (dt.time(11), 48)])
def test_nothing_after_the_quotes_is_used(read, time, last):
    history = read(CLOSES, quote_date=DATES[49], quote_time=time)
    assert history.closes["date"].iloc[-1] == DATES[last]
    assert f"{59 - last} closes after" in history.understood["not used"]


def test_a_split_is_named_and_its_move_left_out(read):
    history = read(CLOSES.assign(close=CLOSES["close"] * np.where(CLOSES.index < 30, 4, 1)))
    assert f"{DATES[30]} (4 for 1)" in history.warnings[0]
    assert history.closes["log_return"].abs().max() < 0.05
    assert list(history.closes["traded"]) == pytest.approx(list(CLOSES["close"]))


@pytest.mark.parametrize(
    ("table", "warning"),
    [
        (CLOSES.drop(range(20, 30)), f"gap from {DATES[19]} to {DATES[30]}"),
        (CLOSES.head(50), f"ends early, on {DATES[49]}"),
        (CLOSES.assign(close=CLOSES["close"] * 1.3), "130, is far from the chain's spot, 100"),
        (CLOSES.assign(close=CLOSES["close"].mask(CLOSES.index == 9)), "no close are not used: 11"),
    ],
)
def test_what_is_amiss_is_named(read, table, warning):
    [found] = read(table).warnings
    assert warning in found


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (CLOSES.tail(5), "has 5 closes"),
        (CLOSES.iloc[::2], "2 weekdays apart"),
        (CLOSES.assign(close=100), "never move"),
        (CLOSES.assign(close=1e6 * np.exp(30 * RETURNS)), "as a volume does"),
        (CLOSES.assign(symbol="OTHER"), "closes of OTHER, not SYNTHETIC"),
        (CLOSES.rename(columns={"close": "volume"}), "header date,close"),
        (CLOSES.assign(close=CLOSES["close"].mask(CLOSES.index == 9, -1)), "Line 11 .* '-1"),
        (pd.concat([CLOSES, CLOSES.tail(1).assign(close=7)]), "a second close"),
    ],
)
def test_refusals(read, table, message):
    with pytest.raises(InputError, match=message):
        read(table)


@pytest.mark.parametrize(
    "written",
    [
        str,
        "{:%m/%d/%Y}".format,
        "{:%Y%m%d}".format,
        lambda day: (day - dt.date(1899, 12, 30)).days,
        lambda day: (day - dt.date(1970, 1, 1)).days * 86_400,
        lambda day: (day - dt.date(1970, 1, 1)).days * 86_400_000,
    ],
    ids=["ISO", "month first", "digits", "Excel", "Unix seconds", "Unix milliseconds"],
)
def test_a_history_may_begin_before_1980(read, written):
    early = [dt.date(1927, 12, 30), dt.date(1969, 12, 31), dt.date(1970, 1, 2), dt.date(1970, 2, 2)]
    table = pd.concat([pd.DataFrame({"date": early, "close": 100.0}), CLOSES])
    closes = read(table.assign(date=table["date"].map(written))).closes
    assert list(closes["date"]) == [*early, *DATES]


@pytest.mark.parametrize("early", [1.0, 3.1, 200.0])
def test_a_move_across_a_gap_is_taken_for_no_split_and_no_change_of_unit(read, early):
    first = pd.DataFrame({"date": [dt.date(1970, 1, 2), dt.date(1970, 1, 5)], "close": early})
    history = read(pd.concat([first, CLOSES]))
    [warning] = history.warnings
    assert "has a gap from 1970-01-05" in warning
    assert list(history.closes["traded"]) == [early, early, *CLOSES["close"]]
    assert list(history.closes["doubt"].to_numpy().nonzero()[0]) == [2]


@pytest.mark.parametrize(
    ("encoding", "form", "header"),
    [
        ("shift_jis", "{0.year}年{0.month}月{0.day}日", "日付,終値"),
        ("euc_jp", "{0.year}年{0.month}月{0.day}日", "date,close"),
        ("gbk", "{0.year}年{0.month}月{0.day}日", "日期,收盘价"),
        ("big5", "{0:%Y}年{0:%m}月{0:%d}日", "日期,收盤價"),
        ("euc_kr", "{0.year}년 {0.month}월 {0.day}일", "날짜,종가"),
        ("shift_jis", "{0}", "日付,終値"),
        ("cp1251", "{0}", "Дата,Цена"),
    ],
)
def test_other_scripts_are_read_in_their_own_encodings(read, encoding, form, header):
    table = CLOSES.assign(date=CLOSES["date"].map(form.format))
    text = table.to_csv(index=False, header=header.split(","))
    assert read(text.encode(encoding)).closes.equals(read(CLOSES).closes)


def test_vix_settles_at_the_open_and_its_future_comes_from_parity(save):
    rows = [
        ("call", 18, 2.9, 3.1),
        ("put", 18, 0.92, 1.12),
        ("call", 22, 1.0, 1.2),
        ("put", 22, 2.98, 3.18),
    ]
    table = pd.DataFrame(rows, columns=["type", "strike", "bid", "ask"]).assign(expiry="2025-10-22")
    lone = table.head(1).assign(expiry="2025-11-19")
    chain = read_vix_chain(save(pd.concat([table, lone])), InputSettings(), facts())
    assert list(chain.quotes["t"]) == pytest.approx([(37 - 6.5 / 24) / 365] * 4)
    assert implied_futures(chain.quotes, np.full(4, 0.99)) == pytest.approx(20.0)
    assert list(chain.rejected["reason"]) == ["no_future"]


@pytest.mark.parametrize(
    ("change", "message"),
    [({"quote_date": "2025-09-12"}, "the same day's"), ({"symbol": "SPX"}, "holds options on SPX")],
)
def test_another_chain_is_not_taken_for_the_days_vix(save, change, message):
    with pytest.raises(InputError, match=message):
        read_vix_chain(save(pd.read_csv(VIX).assign(**change)), InputSettings(), facts())
