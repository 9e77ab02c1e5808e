"""Exchanges' days, hours and zones, and what a chain takes from them."""

import datetime as dt

import pandas as pd
import pytest
import QuantLib as ql  # noqa: N813

from lovcli.errors import InputError
from lovcli.market.calendar import AnyExchange, Exchange, schedule_of
from tests.market.synthetic import EXPIRIES, TODAY, load, make_chain, reasons


@pytest.mark.parametrize(
    ("name", "reference"),
    [
        ("XNYS", ql.UnitedStates(ql.UnitedStates.NYSE)),
        ("XLON", ql.UnitedKingdom(ql.UnitedKingdom.Exchange)),
    ],
    ids=["XNYS", "XLON"],
)
def test_trading_days_are_quantlibs(name, reference):
    for day in pd.date_range("2018", "2028").date:
        is_open = reference.isBusinessDay(ql.Date(day.day, day.month, day.year))
        assert Exchange(name).is_open(day) == is_open, day


def test_the_two_sources_of_new_yorks_hours_agree():
    quick, general = schedule_of("XNYS"), AnyExchange("XNYS")
    days = pd.date_range("2002", "2033").date
    assert list(map(quick.hours, days)) == list(map(general.hours, days))


def test_sessions_show_a_holiday_and_a_half_day(save, chain):
    facts = load(save(chain.assign(quote_date="2026-03-02 13:00"))).facts
    first, *_, wednesday, friday = facts.sessions(until=dt.date(2026, 11, 29))
    assert (first.day, first.length) == (TODAY, 1)
    assert [first.opens * 8760, first.closes * 8760] == pytest.approx([-3.5, 3])
    assert (wednesday.day.day, friday.day.day, friday.length) == (25, 27, 3.5 / 6.5)
    assert (friday.closes - wednesday.closes) * 8760 == pytest.approx(45)


@pytest.mark.parametrize(
    ("symbol", "calendar", "exercise"),
    [
        ("^GDAXI", "XETR", "european"),
        ("^STOXX50E", "XETR", "european"),
        ("^FTSE", "XLON", "european"),
        ("^N225", "XTKS", "european"),
        ("NIFTY", "XBOM", "european"),
        ("BTC", "24/7", "european"),
        ("SOL_USDC", "24/7", "european"),
        ("SAP.DE", "XETR", "american"),
        ("BRK.B", "XNYS", "american"),
    ],
)
def test_the_symbol_tells_the_exchange_and_the_style(save, chain, symbol, calendar, exercise):
    facts = load(save(chain.assign(symbol=symbol))).facts
    assert (facts.calendar, facts.exercise) == (calendar, exercise)


@pytest.mark.parametrize(
    ("stamp", "day", "hours_left"),
    [
        ("2026-03-02T09:30:00Z", TODAY, 7),
        ("2026-03-02 17:00", TODAY, 0.5),
        ("2026-03-02T17:00:00Z", TODAY, 0),
        ("2026-02-16", dt.date(2026, 2, 16), 0),  # a holiday only in New York
    ],
)
def test_frankfurt_keeps_its_own_clock(save, chain, stamp, day, hours_left):
    read = load(save(chain.assign(quote_date=stamp)), calendar="xetr")
    assert (read.facts.quote_date, read.warnings) == (day, ())
    assert read.quotes.t[0] * 365 == pytest.approx((EXPIRIES[0] - day).days + hours_left / 24)


def test_past_its_known_holidays_an_exchange_trades_on_weekdays(save):
    today = Exchange("XBOM").last_trading_day(schedule_of("XBOM").known_until)
    friday = today + dt.timedelta(weeks=3)
    friday += dt.timedelta(4 - friday.weekday())
    read = load(save(make_chain("NIFTY", american=False, expiries=[friday], today=today)))
    assert "Later weekdays count as open" in read.warnings[0]
    assert [session.day.weekday() for session in read.facts.sessions(friday)[-6:]] == [4, *range(5)]


@pytest.mark.parametrize("flag", [{"am_settlement": 1}, {"settlementType": "A"}], ids=str)
def test_a_morning_settlement_is_honoured_on_any_day(save, flag):
    chain = make_chain(expiries=[dt.date(2026, 3, 11)]).assign(**flag)
    assert load(save(chain)).quotes.t[0] * 365 == pytest.approx(9 - 6.5 / 24)


def test_vix_settles_at_the_open(save):
    read = load(save(make_chain("VIX", american=False, expiries=[dt.date(2026, 3, 18)])))
    assert read.quotes.t[0] * 365 == pytest.approx(16 - 6.5 / 24)


def test_each_row_is_judged_by_its_own_style(save):
    deep = {"rate": 0.06, "moneyness": (0.9, 0.95, 1, 1.05, 1.1, 1.8), "expiries": EXPIRIES[1:]}
    chain = make_chain(american=False, **deep)
    styles = chain.type.map({"call": "AMERICAN", "put": "EUROPEAN"})
    read = load(save(chain.assign(maturity_type=styles)))
    assert not reasons(read).keys() - {"wide", "no_bid"}
    assert set(zip(read.quotes.type, read.quotes.exercise, strict=True)) == {
        ("call", "american"),
        ("put", "european"),
    }
    assert "stale_low" in reasons(load(save(chain)))


def test_a_chain_of_same_day_expiries_lives_while_it_trades(save):
    chain = make_chain(expiries=EXPIRIES[:1]).assign(expiry=TODAY)
    read = load(save(chain.assign(quote_time="15:30")))
    assert list(read.quotes.t * 8760) == pytest.approx([0.5] * 14)
    with pytest.raises(InputError, match="expire that day"):
        load(save(chain))


def test_a_dividend_drops_just_after_the_last_close_before_its_ex_date(save, chain):
    after_easter = {"ex_date": "2026-04-06", "amount": 1}
    facts = load(save(chain), dividends=[after_easter]).facts
    assert 0 < facts.dividends[0].t - facts.years_to(dt.date(2026, 4, 2)) < 1e-6
