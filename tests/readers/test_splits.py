"""Splits, crashes and bad ticks in synthetic histories, and columns under unknown headers."""

import re

import numpy as np
import pandas as pd
import pytest

from lovcli.errors import InputError
from lovcli.market.settings import HistorySettings, InputSettings
from lovcli.readers.closes.history import read_history
from lovcli.readers.tables.source import FileContent
from lovcli.settings import resolve_settings
from tests.support import QUOTE_DATE, facts

N, DAY = 80, 50
ROWS, DATES = np.arange(N), pd.bdate_range(end=QUOTE_DATE, periods=N).date
LINE = f"line {DAY + 2}"


def walk(random, vol=0.01):
    moves = random.normal(0, vol, N)
    return 100 * np.exp(moves.cumsum() - moves.sum())


TRUE = walk(np.random.default_rng(1))


def before(ratio, day=DAY):
    return np.where(day > ROWS, ratio, 1.0)


def on(value, first=DAY, days=1, otherwise=1.0):
    return np.where((first <= ROWS) & (first + days > ROWS), value, otherwise)


def read(splits=None, spot=100.0, **columns):
    return read_text(pd.DataFrame({"date": DATES, **columns}).to_csv(index=False), splits, spot)


def read_text(text, splits=None, spot=100.0):
    file, splits = FileContent("closes.csv", text.encode()), HistorySettings(splits=splits).splits
    return read_history(file, InputSettings(), facts(spot=spot), splits)


def check(history, traded, warning=None, total=None):
    is_good = history.closes["traded"].notna()
    assert list(history.closes["traded"][is_good]) == pytest.approx(traded[is_good], rel=1e-9)
    assert all(history.closes["doubt"][~is_good])
    returns = np.diff(np.log(traded if total is None else total))
    assert list(history.closes["log_return"][1:]) == pytest.approx(list(returns), abs=1e-9)
    assert len(history.warnings) == (warning is not None), history.warnings
    assert warning is None or re.search(warning, history.warnings[0])


CRASHED = TRUE * before(1.42)
THROUGH = {"low": CRASHED * 0.99, "high": CRASHED * on(1.4, otherwise=1.01)}


@pytest.mark.parametrize(
    "evidence",
    [
        {"adj_close": CRASHED},
        {"Stock Splits": 0.0},
        {"split_ratio": 1},
        {"splits": "none"},
        {"splits": f"{DATES[DAY]}:1"},
        THROUGH,
    ],
)
def test_a_crash_that_is_shown_to_be_real_is_used(evidence):
    check(read(close=CRASHED, **evidence), CRASHED)


def test_a_raw_close_alone_is_guessed_at_with_a_warning():
    history = read(close=CRASHED)
    assert list(history.closes["traded"]) == pytest.approx(list(CRASHED / before(1.5)))
    assert np.isnan(history.closes["log_return"][DAY])
    assert re.search(f"1.5 for 1.*{LINE}.*history.splits", history.warnings[0])


@pytest.mark.parametrize("ratio", [4, 1.25, 0.1, 100])
def test_a_split_with_evidence_is_undone_and_its_days_move_kept(ratio):
    raw = TRUE * before(ratio)
    check(read(close=raw, adj_close=TRUE), TRUE)
    check(read(close=raw, splits={DATES[DAY]: ratio}), TRUE)
    for column in (
        on(ratio, otherwise=0),
        on(1 / ratio),
        before(ratio),
        on(f"{ratio}:1", otherwise=""),
    ):
        check(read(close=raw, split=column), TRUE)
        check(read(close=TRUE, split=column), TRUE)


def test_a_dividend_is_no_split():
    check(read(close=TRUE * before(1.03), adj_close=TRUE), TRUE * before(1.03), total=TRUE)


def test_a_split_on_the_chains_own_day_is_taken_from_the_setting():
    text = pd.DataFrame({"date": DATES, "close": 4 * TRUE})[:-1].to_csv(index=False)
    check(read_text(text, f"{QUOTE_DATE}:4"), TRUE[:-1])


def recorded(history):
    """The splits and the doubts beside the closes, each by its row."""
    splits, doubts = history.closes["split"], history.closes["doubt"]
    return splits[splits != 1].to_dict(), doubts[doubts != ""].to_dict()


@pytest.mark.parametrize("ratio", [2, 1.25, 0.1])
def test_a_split_with_evidence_is_recorded_on_its_day_without_doubt(ratio):
    raw = TRUE * before(ratio)
    for columns in (
        {"close": raw, "adj_close": TRUE, "split": on(ratio)},
        {"close": raw, "adj_close": TRUE},
        {"close": raw, "splits": {DATES[DAY]: ratio}},
        {"close": TRUE, "split": on(ratio, otherwise=0)},  # as Yahoo's, in today's shares already
    ):
        assert recorded(read(**columns)) == ({DAY: pytest.approx(ratio)}, {})


def test_a_guessed_split_is_in_doubt_until_the_setting_says():
    splits, doubts = recorded(read(close=CRASHED))
    assert (splits, list(doubts)) == ({DAY: 1.5}, [DAY])
    assert re.search(f"{LINE}.*history.splits={DATES[DAY]}:1 .*{DATES[DAY]}:1.5 ", doubts[DAY])
    assert recorded(read(close=CRASHED, splits={DATES[DAY]: 1})) == ({}, {})
    assert recorded(read(close=CRASHED, splits={DATES[DAY]: 1.5})) == ({DAY: 1.5}, {})


def test_a_bad_tick_is_in_doubt_on_its_own_day_only():
    history = read(close=TRUE * on(2))
    assert list(recorded(history)[1]) == list(np.flatnonzero(history.closes["traded"].isna()))
    assert list(recorded(history)[1]) == [DAY]


# The stock pays 1.37 on DAY, for which vendors multiply earlier closes by 1 − 1.37 / the last one.
TRADED = TRUE.round(2)
ADJUSTED = TRADED * before(1 - 1.37 / TRADED[DAY - 1])
PAID = on(1.37, otherwise=0.0)


def test_adjusted_closes_alone_are_no_fixings():
    [(row, doubt)] = recorded(read(adj_close=ADJUSTED))[1].items()
    assert row == N - 1
    assert "only adjusted closes" in doubt


@pytest.mark.parametrize(
    "columns",
    [
        {"close": TRADED, "adj_close": ADJUSTED},
        {"Close": ADJUSTED, "Dividends": PAID, "Stock Splits": 0.0},
        {"adj_close": ADJUSTED, "Dividends": PAID},
    ],
    ids=["both", "yfinance's auto_adjust", "adjusted"],
)
def test_the_closes_as_traded_are_read_or_recovered(columns):
    check(history := read(**columns), TRADED, total=ADJUSTED)
    assert recorded(history) == ({}, {})


def test_closes_in_whole_cents_are_as_traded():
    check(history := read(close=TRADED, dividends=PAID), TRADED)
    assert recorded(history) == ({}, {})


def test_closes_that_no_dividend_brings_to_whole_cents_are_in_doubt_before_it():
    [(row, doubt)] = recorded(read(close=ADJUSTED, dividends=PAID / 2))[1].items()
    assert row == DAY
    assert "may be adjusted for its dividends" in doubt


UNSPLIT, PENCE = TRUE * before(4), TRUE * on(0.01, days=3)
HELD = np.where(ROWS == DAY, TRUE[DAY - 1], TRUE)


@pytest.mark.parametrize(
    ("columns", "traded", "warning"),
    [
        ({"close": TRUE * on(100)}, TRUE, f"another unit.*{LINE}"),
        ({"close": TRUE * on(100, first=N - 1)}, TRUE, f"another unit.*line {N + 1}"),
        ({"close": TRUE * on(100, first=0)}, TRUE, "change their unit.*line 3"),
        ({"close": TRUE * on(100, days=20)}, TRUE, f"change their unit.*{LINE}.*line 72"),
        ({"close": PENCE, "adj_close": PENCE}, TRUE, "another unit.*lines 52 to 54"),
        ({"close": TRUE * on(2)}, HELD, f"straight back.*{LINE}.*stands in"),
        (
            {"close": TRUE * on(2), "splits": f"{DATES[DAY]}:1,{DATES[DAY + 1]}:1"},
            TRUE * on(2),
            None,
        ),
        ({"close": TRUE * on(2), "splits": f"{DATES[DAY]}:1"}, TRUE * on(2), None),
        ({"close": TRUE * on(1.2)}, TRUE * on(1.2), f"straight back.*{LINE}.*as it stands"),
        ({"close": TRUE * on(1.2), "adj_close": TRUE}, TRUE, f"disagree.*{LINE}"),
        ({"close": TRUE, "adj_close": TRUE * on(3)}, TRUE, f"disagree.*{LINE}"),
        ({"close": TRUE, "adj_close": UNSPLIT}, TRUE, f"disagree.*{LINE}"),
        ({"close": TRUE * on(np.nan), "adj_close": TRUE}, TRUE, "only one.*: 52"),
        ({"close": UNSPLIT, "adj_close": UNSPLIT}, UNSPLIT, f"disagrees.*{LINE}"),
        ({"close": UNSPLIT, "adj_close": UNSPLIT, "splits": f"{DATES[DAY]}:4"}, TRUE, None),
        ({"close": UNSPLIT, "adj_close": UNSPLIT, "split": on(4)}, TRUE, f"disagree.*{LINE}"),
        ({"close": UNSPLIT, "adj_close": TRUE, "split": 0}, TRUE, f"disagree.*{LINE}"),
        ({"close": UNSPLIT, "split": 0}, UNSPLIT, f"as large as a split.*{LINE}"),
        ({"close": UNSPLIT, "split": on(2)}, TRUE * before(2), f"{LINE}.*Check its ratio"),
        ({"close": TRUE, "splits": f"{DATES[DAY]}:4"}, TRUE, f"do not show.*{LINE}"),
        ({"close": TRUE, "splits": f"OTHER:{DATES[DAY]}:4"}, TRUE, None),
        ({"close": TRUE, "splits": "2005-08-04:4"}, TRUE, "before the first close"),
        ({"close": TRUE * on(1.05), "low": TRUE, "high": TRUE}, TRUE * on(1.05), f"low.*{LINE}"),
    ],
)
def test_what_is_amiss_is_named_by_its_line(columns, traded, warning):
    check(read(**columns), traded, warning)


@pytest.mark.parametrize("seed", range(100))
def test_planted_events_give_the_right_fixings_or_their_line(seed):
    """Each of a crash, a split and a bad tick is planted at random, in any layout."""
    random = np.random.default_rng(seed)
    crash, split, tick = random.permutation(np.arange(1, N - 6))[:3]
    fall = random.choice([1, 1, 0.8, 1.25, 1.42, 1.5, 2, 3.3])
    ratio = random.choice([1, 1.5, 2, 3, 7, 20, 0.1])
    error, days = random.choice([1, 0.01, 100, 10, 0.5, 1.3, 3.7]), random.choice([1, 1, 2, 4])
    true = walk(random, random.uniform(0.005, 0.02)) * before(fall, crash)
    bad = on(error, tick, days)
    columns = {"close": true * before(ratio, split) * bad}
    if random.random() < 0.5:
        columns["adj_close"] = true * (bad if random.random() < 0.5 else 1)
    if random.random() < 0.5:
        columns["split"] = on(ratio, split)
    history = read(**columns)

    named = set()
    for first, last in re.findall(r"lines? (\d+)(?: to (\d+))?", " ".join(history.warnings)):
        named |= {*range(int(first) - 2, int(last or first) - 1)}
    moves = np.diff(np.log(true))
    is_wrong = ~np.isclose(np.diff(np.log(history.closes["traded"])), moves, atol=1e-6)
    is_wrong |= ~np.isclose(history.closes["log_return"][1:], moves, atol=1e-6)
    for row in np.flatnonzero(is_wrong) + 1:  # a move is between two lines
        assert {row - 1, row} & named
    assert history.closes["traded"].iloc[-1] == pytest.approx(100)
    if error == 1 and len(columns) > 1:
        assert not is_wrong.any()


OPEN = np.append(TRUE[0], TRUE[:-1]) * np.random.default_rng(2).uniform(0.997, 1.003, N)
BAR = {
    "Apertura": OPEN,
    "Máximo": np.maximum(OPEN, TRUE) * 1.004,
    "Mínimo": np.minimum(OPEN, TRUE) * 0.996,
    "Cierre": TRUE,
    "Volumen": np.random.default_rng(3).integers(40_000, 79_000, N),
}
STEADY = walk(np.random.default_rng(4), vol=0.05)
"""An index's volume, which moves as little as a volatile stock's price."""


@pytest.mark.parametrize(
    ("columns", "total"),
    [
        ({"SP500": TRUE}, TRUE),
        ({"終値": TRUE, "番号": ROWS + 1000, "出来高": BAR["Volumen"]}, TRUE),
        (BAR, TRUE),
        (dict(reversed(BAR.items())), TRUE),
        ({"Ajustado": TRUE / before(1.02), **BAR}, TRUE / before(1.02)),
        ({"Ajustado": TRUE / before(1.02), "Cierre": TRUE}, TRUE / before(1.02)),
        ({"OTHER": OPEN, "SYNTHETIC": TRUE}, TRUE),
        (BAR | {"Volumen": STEADY * 1e7, "Efectivo": STEADY * TRUE * 1e7}, TRUE),
        (BAR | {"Volumen (millones)": STEADY * 1.5}, TRUE),
        (BAR | {"Anterior": np.append(TRUE[0], TRUE[:-1])}, TRUE),
        ({"Cierre": TRUE, "Volumen": STEADY * 1e7}, TRUE),
    ],
)
def test_columns_are_told_by_what_they_hold(columns, total):
    table = pd.DataFrame({"Fecha": DATES, **columns})
    check(read_text(table.to_csv(index=False)), TRUE, total=total)
    newest_first = table[::-1].to_csv(index=False, sep=";", decimal=",")
    check(read_text(f"Precios\n{newest_first}"), TRUE, total=total)


@pytest.mark.parametrize(
    "text",
    [
        pd.DataFrame({"Fecha": DATES, "Uno": TRUE, "Otro": OPEN}).to_csv(index=False),
        pd.DataFrame({"Fecha": DATES, "open": OPEN}).to_csv(index=False),
        pd.DataFrame({"Fecha": DATES, "Uno": TRUE}).to_csv(index=False, header=False),
    ],
    ids=["two stocks", "only an open", "no header"],
)
def test_columns_in_doubt_are_refused(text):
    with pytest.raises(InputError, match="header date,close"):
        read_text(text)


def test_a_blank_on_a_holiday_draws_no_warning():
    is_open = np.array([facts().exchange.is_open(day) for day in DATES])
    assert not is_open.all()
    check(read(SP500=np.where(is_open, TRUE, np.nan)), TRUE[is_open])


@pytest.mark.parametrize("given", ["2025-08-04:3/2", "2025-08-04:3:2", {"4 Aug 2025": "3 for 2"}])
def test_the_setting_is_saved_in_one_spelling(given):
    saved = resolve_settings({"history": {"splits": given}}).model_dump(mode="json")
    assert resolve_settings(saved).flat()["history.splits"] == ["2025-08-04:1.5"]


@pytest.mark.parametrize("given", ["2025-08-04", "2025-08-04:0", "2025-08-04:2,2025-08-04:3"])
def test_a_bad_setting_is_refused(given):
    with pytest.raises(InputError, match=r"Bad setting history\.splits"):
        resolve_settings({"history": {"splits": given}})
