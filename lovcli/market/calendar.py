"""An exchange's clock and trading days. Times are those on its own wall clock."""

import datetime as dt
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from typing import Any
from zoneinfo import ZoneInfo

import pandas as pd

DAY = dt.timedelta(days=1)
YEAR = 365 * DAY
FRIDAY = 4
AFTER_THE_CLOSE = 1e-7
"""Years, about three seconds. A stock goes ex this long after the close before its ex-date, so that
close still sees the higher price and offers the last exercise."""

NEW_YORK = "XNYS"
ALWAYS_OPEN = "24/7"
_CRYPTO_EXPIRY = dt.time(8)
"""A market that never shuts has its day end when its options expire, at 08:00 UTC."""
_SAME_DAYS = {"CBOE": NEW_YORK, "XCBO": NEW_YORK, "NSE": "XBOM", "XNSE": "XBOM", "B3": "BVMF"}
_YEARS_AT_ONCE = 16

Hours = tuple[dt.datetime, dt.datetime]


@dataclass(frozen=True)
class Exchange:
    """Named by its market identifier code, such as XNYS."""

    name: str = NEW_YORK

    @property
    def zone(self) -> ZoneInfo:
        return ZoneInfo(str(_schedule(self.name).rules.tz))

    @property
    def known_until(self) -> dt.date:
        """Some exchanges announce their holidays a year at a time. Later weekdays count as open."""
        last = _schedule(self.name).rules.bound_max()
        return dt.date.max if last is None else last.date()

    def usual_hours(self, day: dt.date) -> Hours:
        """The open and the close of a full session, whether or not this day has one."""
        if self.name == ALWAYS_OPEN:
            close = dt.datetime.combine(day, _CRYPTO_EXPIRY)
            return close - DAY, close
        rules = _schedule(self.name, day).rules
        opens = dt.datetime.combine(day, _in_force(rules.open_times, day))
        closes = dt.datetime.combine(day, _in_force(rules.close_times, day))
        return opens + rules.open_offset * DAY, closes + rules.close_offset * DAY

    def hours(self, day: dt.date) -> Hours | None:
        """The open and the close on this day; None if the exchange is shut."""
        if self.name == ALWAYS_OPEN:
            return self.usual_hours(day)
        schedule = _schedule(self.name, day)
        if schedule.first <= day <= schedule.last:
            return schedule.hours.get(day)
        return self.usual_hours(day) if schedule.rules.weekmask[day.weekday()] == "1" else None

    def is_open(self, day: dt.date) -> bool:
        return self.hours(day) is not None

    def last_trading_day(self, day: dt.date) -> dt.date:
        """`day` itself if the exchange is open, else the latest day before it on which it is."""
        while not self.is_open(day):
            day -= DAY
        return day

    def local_time(self, stamp: dt.datetime) -> dt.datetime:
        """A stamp without a zone is local already, and one at midnight is a plain date."""
        is_plain = stamp.tzinfo is None or stamp.time() == dt.time.min
        local = stamp if is_plain else stamp.astimezone(self.zone)
        return local.replace(tzinfo=None, microsecond=0)

    def market_moment(self, stamp: dt.datetime) -> tuple[dt.date, dt.time | None]:
        """The day and time whose quotes are on the screen at `stamp`; None is the close."""
        today = stamp.date()
        if stamp.time() == dt.time.min:
            return self.last_trading_day(today), None
        # Tomorrow's session may have opened this evening.
        sessions = [hours for day in (today, today + DAY) if (hours := self.hours(day))]
        if any(opens <= stamp < closes for opens, closes in sessions):
            return today, stamp.time()
        has_closed = any(closes <= stamp for _, closes in sessions)
        return (today if has_closed else self.last_trading_day(today - DAY)), None

    def years_between(
        self, date: dt.date, time: dt.time | None, day: dt.date, at_open: bool = False
    ) -> float:
        """Actual/365 years to the usual close or open: from close to close, exactly days / 365."""
        if time is None and not at_open:
            return (day - date) / YEAR
        opens, closes = self.usual_hours(day)
        return self.years_until(date, time, day, opens if at_open else closes)

    def years_until(
        self, date: dt.date, time: dt.time | None, day: dt.date, moment: dt.datetime
    ) -> float:
        """Years to a moment of the session of `day`, counted back from its usual close."""
        now = dt.timedelta()
        if time is not None:
            now = dt.datetime.combine(date, time) - self.usual_hours(date)[1]
        return (day - date - now + (moment - self.usual_hours(day)[1])) / YEAR

    def is_monthly(self, expiry: dt.date) -> bool:
        """Whether this is the third Friday, or the trading day before it if that is a holiday."""
        friday = _third_friday(expiry)
        return expiry == friday or (
            dt.timedelta() < friday - expiry < 7 * DAY and expiry == self.last_trading_day(friday)
        )

    def settlement_day(self, expiry: dt.date) -> dt.date:
        """Until 2015 monthly options were dated the Saturday after the day that fixed them."""
        return self.last_trading_day(expiry) if expiry == _third_friday(expiry) + DAY else expiry


def exchange_name(name: str) -> str | None:
    """The code of the exchange that goes by this name, if its calendar is known."""
    code = name.strip().upper()
    code = _SAME_DAYS.get(code, code)
    if code in (NEW_YORK, ALWAYS_OPEN):
        return code
    import exchange_calendars  # slow to import, and settings are checked by every command

    if code not in exchange_calendars.get_calendar_names():
        return None
    return str(exchange_calendars.resolve_alias(code))


@dataclass(frozen=True)
class _Schedule:
    rules: Any
    """The library's calendar, which also holds the zone and the usual hours."""
    first: dt.date
    last: dt.date
    hours: dict[dt.date, Hours]


def _schedule(name: str, day: dt.date = dt.date(2025, 1, 1)) -> _Schedule:
    """Building one takes a tenth of a second, so each spans the years that a run can need."""
    return _schedule_from(name, day.year - (day.year - 2018) % _YEARS_AT_ONCE)


@cache
def _schedule_from(name: str, year: int) -> _Schedule:
    import exchange_calendars

    first, last = dt.date(year, 1, 1), dt.date(year + _YEARS_AT_ONCE - 1, 12, 31)
    try:
        rules = exchange_calendars.get_calendar(name, first, last)
    except ValueError:  # the holidays of some of those years are not known
        rules = exchange_calendars.get_calendar(name)
        first = max(first, (rules.bound_min() or pd.Timestamp(first)).date())
        last = min(last, (rules.bound_max() or pd.Timestamp(last)).date())
        if first < last:
            rules = exchange_calendars.get_calendar(name, first, last)
    opens, closes = (
        times.dt.tz_convert(rules.tz).dt.tz_localize(None).to_numpy("datetime64[s]").tolist()
        for times in (rules.opens, rules.closes)
    )
    hours = zip(rules.sessions.date, zip(opens, closes, strict=True), strict=True)
    return _Schedule(rules, first, last, dict(hours))


def _in_force(times: Iterable[tuple[pd.Timestamp | None, dt.time]], day: dt.date) -> dt.time:
    """From pairs of the day on which a time took effect, and the time."""
    return [time for since, time in times if since is None or since.date() <= day][-1]


def _third_friday(day: dt.date) -> dt.date:
    fifteenth = day.replace(day=15)
    return fifteenth + (FRIDAY - fifteenth.weekday()) % 7 * DAY


OPEN, CLOSE = dt.time(9, 30), dt.time(16)
last_trading_day = Exchange().last_trading_day
new_york_time = Exchange().local_time
market_moment = Exchange().market_moment
is_monthly = Exchange().is_monthly
settlement_day = Exchange().settlement_day


def years_between(
    quote_date: dt.date, quote_time: dt.time | None, expiry: dt.date, settles: dt.time = CLOSE
) -> float:
    return Exchange().years_between(quote_date, quote_time, expiry, settles == OPEN)
