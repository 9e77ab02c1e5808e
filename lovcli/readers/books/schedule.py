"""The dates on which a contract is monitored and paid, where its row gives only a rule."""

import datetime as dt
from bisect import bisect_left
from functools import lru_cache
from typing import NamedTuple

import pandas as pd

from lovcli.market.calendar import DAY, TRADING_DAYS, Exchange

_PERIODS = {
    "weekly": pd.DateOffset(days=7),
    "monthly": pd.DateOffset(months=1),
    "quarterly": pd.DateOffset(months=3),
    "semiannual": pd.DateOffset(months=6),
    "annual": pd.DateOffset(months=12),
}
FREQUENCIES = ("continuous", "daily", *_PERIODS, "expiry")

LONGEST_ROLL = 4 * DAY
"""How far a date moves to reach a trading day: from Good Friday to the Tuesday."""
# A first period under this share of the usual one comes of an expiry that was rolled. No term sheet
# pays a whole coupon on it.
_LEAST_STUB = 0.25


class Periods(NamedTuple):
    dates: tuple[dt.date, ...]
    is_even: bool
    """Whether the first is as long as the others, but for a roll."""


class PaymentSchedule(NamedTuple):
    """When what a day fixes is paid: `lag` trading days later, or as the term sheet lists."""

    lag: int = 0
    fixed: tuple[dt.date, ...] = ()
    paid: tuple[dt.date, ...] = ()
    """One for each of the dates in `fixed`."""

    def day(self, fixed_on: dt.date, exchange: Exchange) -> dt.date:
        """A day that is not listed, as of a daily call, waits as long as the next one that is."""
        if self.paid:
            n = min(bisect_left(self.fixed, fixed_on), len(self.fixed) - 1)
            day = fixed_on + (self.paid[n] - self.fixed[n])
            return day if fixed_on == self.fixed[n] else exchange.next_trading_day(day)
        for _ in range(self.lag):
            fixed_on = exchange.next_trading_day(fixed_on + DAY)
        return fixed_on

    @property
    def are_late(self) -> bool:
        return bool(self.lag or self.paid)

    @property
    def years(self) -> float:
        """The usual wait, for a moment between closes."""
        return (self.paid[-1] - self.fixed[-1]).days / 365 if self.paid else self.lag / TRADING_DAYS


@lru_cache(maxsize=1024)
def monitored_dates(
    frequency: str, start: dt.date, expiry: dt.date, exchange: Exchange
) -> tuple[dt.date, ...]:
    """Return the dates after the start, up to the expiry.

    A period is counted back from the expiry, and a date on which the exchange is shut moves on.
    """
    last = max(exchange.next_trading_day(expiry), start)
    if frequency == "expiry":
        return (last,)
    if frequency in _PERIODS:
        ends = _period_ends(frequency, start, expiry)[1:]
    else:
        ends = [start + n * DAY for n in range(1, (expiry - start).days)]
    return (*sorted({day for day in map(exchange.next_trading_day, ends) if day < last}), last)


@lru_cache(maxsize=1024)
def periods(frequency: str, start: dt.date, expiry: dt.date, exchange: Exchange) -> Periods:
    """Return the dates of a product that pays or averages by period, where a short first period
    joins the next."""
    dates = monitored_dates(frequency, start, expiry, exchange)
    if frequency not in _PERIODS or start >= expiry:
        return Periods(dates, is_even=True)
    before, first, *_ = _period_ends(frequency, start, expiry)
    if first - start < _LEAST_STUB * (first - before) and len(dates) > 1:
        return Periods(dates[1:], is_even=False)
    return Periods(dates, is_even=start - before <= LONGEST_ROLL)


def _period_ends(frequency: str, start: dt.date, expiry: dt.date) -> list[dt.date]:
    """Unadjusted and in order, from the last that is not after the start."""
    ends = [expiry]
    while ends[-1] > start:
        ends.append((pd.Timestamp(expiry) - len(ends) * _PERIODS[frequency]).date())
    return ends[::-1]
