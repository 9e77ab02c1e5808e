"""Trading days and time to expiry: Actual/365, on the New York clock and the NYSE calendar."""

import datetime as dt
from functools import cache
from zoneinfo import ZoneInfo

import holidays

NEW_YORK = ZoneInfo("America/New_York")
OPEN = dt.time(9, 30)
CLOSE = dt.time(16, 0)
DAY = dt.timedelta(days=1)
YEAR = 365 * DAY
FRIDAY = 4


def years_between(
    quote_date: dt.date, quote_time: dt.time | None, expiry: dt.date, settles: dt.time = CLOSE
) -> float:
    """Years from the quotes to settlement; from close to close, exactly calendar days / 365."""
    start = dt.datetime.combine(quote_date, CLOSE if quote_time is None else quote_time)
    return (dt.datetime.combine(expiry, settles) - start) / YEAR


def last_trading_day(day: dt.date) -> dt.date:
    """`day` itself if the exchange was open, else the latest day before it on which it was."""
    while day.weekday() > FRIDAY or day in _exchange_holidays():
        day -= DAY
    return day


def new_york_time(stamp: dt.datetime) -> dt.datetime:
    """A stamp without a zone is New York time already, and one at midnight is a plain date."""
    is_plain = stamp.tzinfo is None or stamp.time() == dt.time.min
    return (stamp if is_plain else stamp.astimezone(NEW_YORK)).replace(tzinfo=None, microsecond=0)


def market_moment(stamp: dt.datetime) -> tuple[dt.date, dt.time | None]:
    """The trading day and time whose quotes are on the screen at `stamp`; None is the close."""
    time = CLOSE if stamp.time() == dt.time.min else stamp.time()
    day = last_trading_day(stamp.date() - DAY if time < OPEN else stamp.date())
    return day, time if day == stamp.date() and time < CLOSE else None


def is_monthly(expiry: dt.date) -> bool:
    """Whether this is the third Friday, or the trading day before it when that is a holiday."""
    friday = _third_friday(expiry)
    return expiry in (friday, last_trading_day(friday))


def settlement_day(expiry: dt.date) -> dt.date:
    """Until 2015 monthly options were dated the Saturday after the day that fixed their payoff."""
    return last_trading_day(expiry) if expiry == _third_friday(expiry) + DAY else expiry


def _third_friday(day: dt.date) -> dt.date:
    fifteenth = day.replace(day=15)
    return fifteenth + (FRIDAY - fifteenth.weekday()) % 7 * DAY


@cache
def _exchange_holidays() -> holidays.HolidayBase:
    return holidays.financial_holidays("NYSE")
