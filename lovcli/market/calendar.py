"""An exchange's clock and trading days. Times are those on its own wall clock."""

import datetime as dt
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from typing import Protocol
from zoneinfo import ZoneInfo

import holidays
import pandas as pd

NEW_YORK = "XNYS"
ALWAYS_OPEN = "24/7"
_SAME_DAYS = {
    **dict.fromkeys(["NYSE", "NASDAQ", "XNAS", "CBOE", "XCBO"], NEW_YORK),
    **dict.fromkeys(["NSE", "XNSE"], "XBOM"),
    "B3": "BVMF",
}

Hours = tuple[dt.datetime, dt.datetime]

DAY = dt.timedelta(days=1)
YEAR = 365 * DAY
TRADING_DAYS = 252
"""In a year, by the convention that annualises daily variance."""
FRIDAY = 4
AFTER_THE_CLOSE = 1e-7
"""Years, about three seconds. A stock goes ex this long after the close before its ex-date, so that
close still sees the higher price and offers the last exercise."""


class Schedule(Protocol):
    zone: ZoneInfo
    known_until: dt.date
    """Some exchanges announce their holidays a year at a time. Later weekdays count as open."""

    def usual_hours(self, day: dt.date) -> Hours:
        """The open and the close of a full session, whether or not this day has one."""

    def hours(self, day: dt.date) -> Hours | None:
        """The open and the close on this day; None if the exchange is shut."""


def exchange_name(name: str) -> str | None:
    """The code of the exchange that goes by this name, if its calendar is known."""
    code = name.strip().upper()
    code = _SAME_DAYS.get(code, code)
    if code in (NEW_YORK, ALWAYS_OPEN):
        return code
    import exchange_calendars

    if code not in exchange_calendars.get_calendar_names():
        return None
    return str(exchange_calendars.resolve_alias(code))


@cache
def schedule_of(code: str) -> Schedule:
    if code == ALWAYS_OPEN:
        return _AlwaysOpen()
    return _NewYork() if code == NEW_YORK else AnyExchange(code)


class AnyExchange:
    """From exchange_calendars, which is asked for the years that a run can need, all at once."""

    _YEARS, _FROM_YEAR = 16, 2018

    def __init__(self, code: str) -> None:
        import exchange_calendars  # slow to import

        self._sessions: dict[int, dict[dt.date, Hours]] = {}
        self._rules = exchange_calendars.get_calendar(code, "2024-01-01", "2024-12-31")
        self.zone = ZoneInfo(str(self._rules.tz))
        self._known_from = (self._rules.bound_min() or pd.Timestamp(1970, 1, 1)).date()
        self.known_until = (self._rules.bound_max() or pd.Timestamp(2199, 12, 31)).date()

    def usual_hours(self, day: dt.date) -> Hours:
        opens = dt.datetime.combine(day, _in_force(self._rules.open_times, day))
        closes = dt.datetime.combine(day, _in_force(self._rules.close_times, day))
        return opens + dt.timedelta(self._rules.open_offset), closes + dt.timedelta(
            self._rules.close_offset
        )

    def hours(self, day: dt.date) -> Hours | None:
        if not self._known_from <= day <= self.known_until:
            return self.usual_hours(day) if self._rules.weekmask[day.weekday()] == "1" else None
        year = day.year - (day.year - self._FROM_YEAR) % self._YEARS
        if year not in self._sessions:
            self._sessions[year] = self._sessions_from(year)
        return self._sessions[year].get(day)

    def _sessions_from(self, year: int) -> dict[dt.date, Hours]:
        first = max(dt.date(year, 1, 1), self._known_from)
        last = min(dt.date(year + self._YEARS - 1, 12, 31), self.known_until)
        calendar = type(self._rules)(pd.Timestamp(first), pd.Timestamp(last))
        opens, closes = (
            times.dt.tz_convert(self.zone).dt.tz_localize(None).to_numpy("datetime64[s]").tolist()
            for times in (calendar.opens, calendar.closes)
        )
        return dict(zip(calendar.sessions.date, zip(opens, closes, strict=True), strict=True))


class _NewYork:
    """The same days as `AnyExchange` gives, which would add a third to the time of `ingest`."""

    zone, known_until = ZoneInfo("America/New_York"), dt.date.max

    def __init__(self) -> None:
        self._shut = holidays.financial_holidays("NYSE")
        self._half_days = holidays.financial_holidays("NYSE", categories="half_day")

    def usual_hours(self, day: dt.date) -> Hours:
        return dt.datetime.combine(day, dt.time(9, 30)), dt.datetime.combine(day, dt.time(16))

    def hours(self, day: dt.date) -> Hours | None:
        if day.isoweekday() > 5 or day in self._shut:
            return None
        opens, closes = self.usual_hours(day)
        return opens, closes.replace(hour=13) if day in self._half_days else closes


class _AlwaysOpen:
    """A market that never shuts has its day end when options on coins expire, at 08:00 UTC."""

    zone, known_until = ZoneInfo("UTC"), dt.date.max

    def usual_hours(self, day: dt.date) -> Hours:
        close = dt.datetime.combine(day, dt.time(8))
        return close - dt.timedelta(days=1), close

    def hours(self, day: dt.date) -> Hours | None:
        return self.usual_hours(day)


def _in_force(times: Iterable[tuple[pd.Timestamp | None, dt.time]], day: dt.date) -> dt.time:
    """From pairs of the day on which a time took effect, and the time."""
    return [time for since, time in times if since is None or since.date() <= day][-1]


@dataclass(frozen=True)
class Exchange:
    """Named by its market identifier code, such as XNYS."""

    name: str = NEW_YORK

    @property
    def zone(self) -> ZoneInfo:
        return schedule_of(self.name).zone

    def holiday_warnings(self, last_day: dt.date) -> list[str]:
        """A warning if dates run to `last_day`, past the holidays that have been announced."""
        known = schedule_of(self.name).known_until
        warning = f"{self.name}'s holidays are known until {known}. Later weekdays count as open."
        return [warning] if last_day > known else []

    def usual_hours(self, day: dt.date) -> Hours:
        return schedule_of(self.name).usual_hours(day)

    def hours(self, day: dt.date) -> Hours | None:
        """The open and the close on this day; None if the exchange is shut."""
        return schedule_of(self.name).hours(day)

    def is_open(self, day: dt.date) -> bool:
        return self.hours(day) is not None

    def last_trading_day(self, day: dt.date) -> dt.date:
        """`day` itself if the exchange is open, else the latest day before it on which it is."""
        while not self.is_open(day):
            day -= DAY
        return day

    def next_trading_day(self, day: dt.date) -> dt.date:
        """`day` itself if the exchange is open, else the first day after it on which it is."""
        while not self.is_open(day):
            day += DAY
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


def _third_friday(day: dt.date) -> dt.date:
    fifteenth = day.replace(day=15)
    return fifteenth + (FRIDAY - fifteenth.weekday()) % 7 * DAY
