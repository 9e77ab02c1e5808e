"""The valuation moment, time to expiry, spot, exercise style and dividends."""

import datetime as dt
import time

import pandas as pd
import pytest

from lovcli.errors import InputError
from lovcli.market.chain import ChainFacts
from lovcli.market.settings import Dividend, InputSettings
from lovcli.readers.dividends import read_dividends
from tests.market.synthetic import EXPIRIES, TODAY, contracts, load, make_chain, reasons

FRIDAY = dt.date(2026, 2, 27)
MARCH = EXPIRIES[0]


def test_close_to_close_is_calendar_days_whatever_the_file_counts(save, chain):
    read = load(save(chain.assign(days_to_expiry=17, dte=0.05, t=0.04)))
    assert list(read.quotes.t.unique()) == [18 / 365, 108 / 365, 382 / 365]
    assert read.facts.years_to(MARCH) == 18 / 365
    assert read.quotes.equals(read.quotes.sort_values(["t", "type", "strike"], ignore_index=True))


@pytest.mark.parametrize(
    ("stamp", "day", "days_left", "is_noted"),
    [
        ("2026-03-02 13:00", TODAY, 18.125, False),
        ("2026-03-02T18:00:00Z", TODAY, 18.125, False),
        ("2026-03-03 03:00+09:00", TODAY, 18.125, False),
        ("2026-03-02 22:35", TODAY, 18, False),
        ("2026-03-02T00:00:00Z", TODAY, 18, False),
        ("2026-03-03 00:30", TODAY, 18, True),
        ("2026-03-02 08:00", FRIDAY, 21, True),
        ("2026-03-01 12:00", FRIDAY, 21, True),
        ("2026-02-16", dt.date(2026, 2, 13), 35, True),  # Washington's Birthday
    ],
)
def test_the_moment_of_the_quotes(save, chain, stamp, day, days_left, is_noted):
    read = load(save(chain.assign(quote_date=stamp)))
    assert read.facts.quote_date == day
    assert read.quotes.t[0] == read.facts.years_to(MARCH) == pytest.approx(days_left / 365)
    assert any("market was shut" in warning for warning in read.warnings) == is_noted


@pytest.mark.parametrize("zone", ["America/Los_Angeles", "Asia/Tokyo"])
def test_epoch_expiries_ignore_the_machines_zone(save, chain, monkeypatch, zone):
    epochs = [(expiry - dt.date(1970, 1, 1)).days * 86_400 for expiry in chain.expiry]
    try:
        with monkeypatch.context() as patch:
            patch.setenv("TZ", zone)
            time.tzset()
            read = load(save(chain.assign(expiry=epochs)))
    finally:
        time.tzset()
    assert contracts(read.quotes) == contracts(chain)


def test_a_missing_date_is_taken_from_busy_last_trades_or_asked_for(save, chain):
    undated = chain.drop(columns="quote_date")
    busy = ["2026-03-02 20:59:00+00:00", "2026-02-20 15:00:00+00:00"] * 21
    read = load(save(undated.assign(lastTradeDate=busy)))
    assert (read.facts.quote_date, read.facts.quote_time) == (TODAY, None)
    assert "latest trades" in read.warnings[0]
    for table in undated, undated.assign(lastTradeDate=busy[:1] + busy[1:2] * 41):
        with pytest.raises(InputError, match="--date"):
            load(save(table))
    assert load(save(undated), date=FRIDAY).facts.quote_date == FRIDAY


def test_the_flag_overrides_a_title_and_says_so(save, chain):
    path = save("Exported 2026-03-02 13:00\n" + chain.drop(columns="quote_date").to_csv())
    assert load(path, date=TODAY).facts.quote_time == dt.time(13)
    read = load(path, date=FRIDAY)
    assert (read.facts.quote_date, read.facts.quote_time) == (FRIDAY, None)
    assert "the file suggests 2026-03-02" in read.warnings[0]


def test_only_the_latest_snapshot_of_a_day_is_kept(save, chain):
    earlier = make_chain(vol=0.3).assign(quote_time="10:00")
    read = load(save(pd.concat([chain.assign(quote_time="15:00"), earlier])))
    assert contracts(read.quotes) == contracts(chain)
    assert (reasons(read), read.facts.quote_time) == ({"superseded": 42}, dt.time(15))


def test_spx_and_spxw_share_a_chain_but_not_a_settlement(save):
    both = [make_chain(root, american=False, expiries=[MARCH]) for root in ("SPX", "SPXW")]
    dividends = [{"ex_date": MARCH, "amount": 0.01}]
    read = load(save(pd.concat(both)), dividends=dividends)
    assert (read.facts.symbol, read.facts.exercise, len(read.quotes)) == ("SPX", "european", 28)
    days = read.quotes.groupby("root").t.first() * 365
    assert days.to_dict() == pytest.approx({"SPX": 18 - 6.5 / 24, "SPXW": 18})
    assert read.facts.dividends[0].t * 365 == pytest.approx(17, abs=1e-4)


def test_an_old_saturday_expiry_is_its_friday(save, chain):
    read = load(save(chain.replace({"expiry": {MARCH: dt.date(2026, 3, 21)}})))
    assert contracts(read.quotes) == contracts(chain)
    assert read.understood["expiries"].startswith("14 rows")


@pytest.mark.parametrize(
    ("symbol", "columns", "setting", "exercise"),
    [
        ("SPY", {}, "auto", "american"),
        ("^NDX", {}, "auto", "european"),
        ("ACME", {"exercise_style": "E"}, "auto", "european"),
        ("SPX", {}, "american", "american"),
    ],
)
def test_exercise_style(save, chain, symbol, columns, setting, exercise):
    read = load(save(chain.assign(symbol=symbol, **columns)), exercise=setting)
    assert read.facts.exercise == exercise


def test_a_digit_marks_an_adjusted_root_only_beside_the_plain_one(save, chain):
    assert reasons(load(save(chain.assign(symbol="SDS1")))) == {}
    read = load(save(pd.concat([chain.assign(symbol="SDS1"), chain.assign(symbol="SDS")])))
    assert (read.facts.symbol, reasons(read)) == ("SDS", {"adjusted": 42})


def test_the_spot_comes_from_the_flag_then_the_file_then_parity(save, chain):
    path = save(chain.assign(spot=100.5))
    assert (load(path, spot=99.0).facts.spot, load(path).facts.spot) == (99, 100.5)
    assert "correct it with --spot" in load(path, spot=120.0).warnings[0]
    unpriced = chain.drop(columns="spot")
    assert load(save(unpriced), rate=0.04).facts.spot == pytest.approx(100, abs=0.03)
    with pytest.raises(InputError, match="Pass --spot"):
        load(save(unpriced[unpriced.type == "put"]))


def test_facts_hold_future_dividends_in_order_and_survive_json(save, chain):
    days = ["2026-08-10", "2026-03-02", "2026-05-11"]
    path = save(chain.assign(quote_date="2026-03-02 10:00"))
    facts = load(path, dividends=[{"ex_date": day, "amount": 0.2} for day in days]).facts
    assert [cash.t * 365 for cash in facts.dividends] == pytest.approx([67.25, 158.25], abs=1e-4)
    assert ChainFacts.model_validate_json(facts.model_dump_json()) == facts


def test_a_dividends_file_is_read_as_forgivingly_as_a_chain(save):
    text = (
        "Synthetic\r\nEx-Dividend Date;Cash Amount ($)\r\n17.08.2026;0,27\r\n11.05.2026;$0,26\r\n"
    )
    assert read_dividends(save(text.encode("utf-16")), InputSettings()) == (
        Dividend(ex_date="2026-05-11", amount=0.26),
        Dividend(ex_date="2026-08-17", amount=0.27),
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("pay_date,amount\n2026-05-11,0.26", "no column for ex_date"),
        ("ex_date,amount\n2026-05-11,0.26\nTBD,0.26", "Line 3"),
        ("ex_date,amount\n2026-05-11", "Line 2"),
        ("ex_date,amount\n2026-05-11,-0.26", "Line 2"),
        ("ex_date,amount\n2026-05-11,0,26", "more cells than the header"),
        ("ex_date,amount\n05/11/2026,0.26", "date_order"),
        ("ex_date,amount\n2026-05-11,0.26\n2026-05-11,0.26", "repeats"),
        ("ticker,ex_date,amount\nA,2026-05-11,0.26\nB,2026-05-12,1", "dividends of A, B"),
    ],
)
def test_no_dividend_is_dropped_or_guessed(save, text, message):
    with pytest.raises(InputError, match=message):
        read_dividends(save(text), InputSettings())
