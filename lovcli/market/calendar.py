"""An exchange's clock and trading days. Times are those on its own wall clock."""

import datetime as dt
from dataclasses import dataclass
from zoneinfo import ZoneInfo

from lovcli.market.schedules import NEW_YORK, Hours, schedule_of

DAY = dt.timedelta(days=1)
YEAR = 365 * DAY
FRIDAY = 4
AFTER_THE_CLOSE = 1e-7
"""Years, about three seconds. A stock goes ex this long after the close before its ex-date, so that
close still sees the higher price and offers the last exercise."""


@dataclass(frozen=True)
class Exchange:
    """Named by its market identifier code, such as XNYS."""

    name: str = NEW_YORK

    @property
    def zone(self) -> ZoneInfo:
        return schedule_of(self.name).zone

    @property
    def known_until(self) -> dt.date:
        return schedule_of(self.name).known_until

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
