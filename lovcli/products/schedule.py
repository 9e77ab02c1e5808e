"""The dates on which a contract is monitored."""

import datetime as dt
from functools import lru_cache

import pandas as pd

from lovcli.market.calendar import DAY, Exchange

FREQUENCIES = ("continuous", "daily", "weekly", "monthly", "quarterly", "expiry")
_PERIODS = {"weekly": {"days": 7}, "monthly": {"months": 1}, "quarterly": {"months": 3}}


@lru_cache(maxsize=1024)
def monitored_dates(
    frequency: str, start: dt.date, expiry: dt.date, exchange: Exchange
) -> tuple[dt.date, ...]:
    """Those after the start, up to the expiry. For `continuous`, every close.

    A period is counted back from the expiry, and a date on which the exchange is shut moves on.
    """
    if frequency == "expiry":
        return (expiry,)
    if frequency not in _PERIODS:
        days = (start + n * DAY for n in range(1, (expiry - start).days))
        return (*(day for day in days if exchange.is_open(day)), expiry)
    dates, period = [expiry], pd.DateOffset(**_PERIODS[frequency])  # type: ignore[arg-type]
    while (day := (pd.Timestamp(expiry) - len(dates) * period).date()) > start:
        while not exchange.is_open(day):
            day += DAY
        dates.append(day)
    return tuple(dates[::-1])
