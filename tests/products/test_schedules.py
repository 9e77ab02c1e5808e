"""The dates that a row generates or lists."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest

from lovcli.errors import InputError
from lovcli.market.calendar import Exchange
from lovcli.readers.books.schedule import monitored_dates
from tests.products.books import CALL, history, read
from tests.quantlib import ql
from tests.support import QUOTE_DATE

MONTHS = {"monthly": 1, "quarterly": 3, "semiannual": 6, "annual": 12}
NOTE = {"product": "autocallable", "coupon": "2%", "coupon_barrier": "80%", "barrier": "70%"}
QUARTERS = "2025-12-15;2026-03-16;2026-06-15;2026-09-15"


def dates_of(book):
    return [str(day) for day in book.trades[0].terms["observation_dates"]]


def random_lives(seed, count):
    rng, days = np.random.default_rng(seed), pd.bdate_range("2025-09-15", "2027-12-31").date
    for _ in range(count):
        frequency = rng.choice(list(MONTHS))
        yield Exchange().next_trading_day(rng.choice(days)), frequency, int(rng.integers(2, 6)), rng


def test_generated_dates_are_quantlibs():
    calendar = ql.UnitedStates(ql.UnitedStates.NYSE)
    for start, frequency, _, rng in random_lives(0, 300):
        expiry = Exchange().next_trading_day(start + dt.timedelta(int(rng.integers(20, 1500))))
        ends = (ql.Date(day.day, day.month, day.year) for day in (start, expiry))
        tenor, backward = ql.Period(MONTHS[frequency], ql.Months), ql.DateGeneration.Backward
        theirs = ql.Schedule(*ends, tenor, calendar, ql.Following, ql.Following, backward, False)
        ours = monitored_dates(frequency, start, expiry, Exchange())
        assert list(map(str, ours)) == [day.ISO() for day in theirs][1:]


def test_moving_an_expiry_by_up_to_four_days_never_changes_the_number_of_coupons():
    rows, expected = [], []
    for start, frequency, n_periods, _ in random_lives(1, 60):
        expiry = (start + pd.DateOffset(months=n_periods * MONTHS[frequency])).date()
        for days in range(-4, 5):
            life = {"start_date": start, "expiry": expiry + dt.timedelta(days)}
            rows += [NOTE | life | {"monitoring": frequency}]
            expected += [n_periods]
    assert [len(note.closes) for note in read(*rows).contracts] == expected


@pytest.mark.parametrize(
    "row", [NOTE, {"product": "cliquet"}, CALL | {"product": "asian"}], ids=lambda r: r["product"]
)
def test_a_short_stub_is_merged_and_any_uneven_period_is_told_with_its_dates(row):
    even, rolled, broken = (
        read(row | {"monitoring": "quarterly", "expiry": expiry})
        for expiry in ("2026-09-15", "2026-09-18", "2026-07-31")
    )
    assert (even.warnings, dates_of(even)) == ((), QUARTERS.split(";"))
    assert dates_of(rolled) == ["2025-12-18", "2026-03-18", "2026-06-18", "2026-09-18"]
    assert dates_of(broken) == ["2025-10-31", "2026-02-02", "2026-04-30", "2026-07-31"]
    for book in (rolled, broken):
        assert "; ".join(dates_of(book)) in book.warnings[0]
        assert "; ".join(dates_of(book)) in book.terms[0]


def test_a_barrier_keeps_its_short_stub():
    row = CALL | {"product": "UO", "barrier": 120, "monitoring": "quarterly"}
    assert dates_of(read(row | {"expiry": "2026-09-18"}))[0] == "2025-09-18"


def test_a_seasoned_note_is_not_called_on_a_stub():
    days = pd.bdate_range("2025-08-08", "2025-09-12").date
    closes = history(days, np.linspace(99, 100, len(days)))
    row = NOTE | {"monitoring": "quarterly", "start_date": "2025-08-08", "expiry": "2026-08-11"}
    assert read(row, closes=closes).contracts[0].status == "live"


@pytest.mark.parametrize(
    "row",
    [
        NOTE,
        {"product": "cliquet"},
        {"product": "variance_swap", "strike": 0.2},
        {"product": "range_accrual", "lower": 90},
        CALL | {"product": "asian"},
        CALL | {"product": "lookback"},
        CALL | {"product": "UO", "barrier": 120},
        CALL | {"exercise": "bermudan"},
    ],
)
def test_listed_dates_stand_for_a_frequency(row):
    ways = [{"monitoring": "quarterly"}, {"observation_dates": QUARTERS}]
    ways += [ways[0] | ways[1], {"observation_dates": QUARTERS.split(";")}]
    generated, *listed = read(*(row | way for way in ways)).contracts
    assert listed == [generated] * 3


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"observation_dates": "2026-03-16;2025-12-15;2026-09-15"}, "in order"),
        ({"observation_dates": "2025-12-15;2026-06-15"}, "must be among them"),
        ({"observation_dates": "2025-06-16;2026-09-15"}, "start_date is missing"),
        ({"observation_dates": "2026-09-15, 2025-12-15"}, "separate them by ;"),
        ({"observation_dates": QUARTERS, "monitoring": "monthly"}, "say otherwise"),
        ({"observation_dates": QUARTERS, "coupon": "1%;2%"}, "lists 2 for 4 dates"),
        ({"observation_dates": QUARTERS, "step_down": "40%"}, "leave no level"),
        ({"observation_dates": QUARTERS, "first_call_date": "2027-01-04"}, "after the expiry"),
    ],
)
def test_dates_that_cannot_be_meant_are_refused(terms, message):
    with pytest.raises(InputError, match=message):
        read(NOTE | terms)


def test_a_day_without_trading_is_moved_and_said():
    saturday = read(CALL | {"expiry": "2026-09-19"})
    assert saturday.contracts == read(CALL | {"expiry": "2026-09-18"}).contracts
    assert "Saturday 2026-09-19, so it expires on 2026-09-18" in saturday.warnings[0]
    holiday = read(NOTE | {"observation_dates": "2025-12-25;2026-09-15"})
    assert dates_of(holiday)[0] == "2025-12-26"
    assert "shut on 2025-12-25" in holiday.warnings[0]


def test_an_asian_with_a_trade_date_and_its_dates_is_seasoned_on_them():
    days = pd.bdate_range("2025-06-30", "2025-09-12").date
    closes = history(days, np.linspace(90, 100, len(days)))
    row = CALL | {"product": "Asian", "Trade Date": "2025-06-30"}
    row["Observation Dates"] = "2025-07-31;2025-08-29;2025-09-30;2026-08-31"
    [asian] = read(row, closes=closes).contracts
    fixed = closes.set_index("date")["close"][[dt.date(2025, 7, 31), dt.date(2025, 8, 29)]]
    assert list(asian.observed(None).spots()) == list(fixed)
    assert asian.closes == (15 / 365, 350 / 365)
    with pytest.raises(InputError, match="began on 2025-06-30, so it has a past"):
        read(row)


def test_a_trade_date_that_bears_on_nothing_is_not_asked_about():
    for dealt in ("2025-06-30", "01/02/2025", "unknown", QUOTE_DATE):
        assert read(CALL | {"Trade Date": dealt}).contracts == read(CALL).contracts
    with pytest.raises(InputError, match="day first or month first"):
        read(CALL | {"product": "asian", "Trade Date": "01/02/2025"})
