"""A cleaned option chain: what every later step starts from."""

import datetime as dt
import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from lovcli.market.calendar import DAY, NEW_YORK, TRADING_DAYS, Exchange
from lovcli.market.settings import Earnings, ZeroRate
from lovcli.section import Section

Exercise = Literal["american", "european"]
SpotSource = Literal["flag", "file", "parity"]

# A move from the last close to the spot beyond both of these is likelier another stock than news.
# The second keeps a very calm history from refusing an ordinary day.
_FAR_DEVIATIONS, _FAR_AT_LEAST = 5.0, 0.03


class CashDividend(Section):
    """A dividend still to come; `t` is Actual/365 years until the stock drops."""

    ex_date: dt.date
    amount: float
    t: float


class Session(NamedTuple):
    """A trading day. Its open and close are Actual/365 years from the quotes."""

    day: dt.date
    opens: float
    """Negative for the session during which the quotes were taken."""
    closes: float
    """On a half day this is before `years_to(day)`, which runs to the usual close."""
    length: float
    """The whole session as a share of a usual one."""


class ChainFacts(Section):
    """All that is known of a chain besides its quotes."""

    symbol: str
    quote_date: dt.date
    quote_time: dt.time | None = None
    """The exchange's time of an intraday snapshot; None stands for the close."""
    spot: float
    spot_source: SpotSource
    rate: float | None = None
    dividend_yield: float | None = None
    exercise: Exercise
    """That of most quotes. Each quote has its own in the column `exercise`."""
    dividends: tuple[CashDividend, ...] = ()
    rates: tuple[ZeroRate, ...] = ()
    """The given curve, in order of time. It excludes `rate`."""
    earnings: tuple[Earnings, ...] = ()
    """In order, past ones too."""
    closed_day_weight: float | None = None
    calendar: str = NEW_YORK
    vol_tolerance: float | None = None
    """In vol points, if some quotes were given as vols or mids."""

    @property
    def exchange(self) -> Exchange:
        return Exchange(self.calendar)

    def years_to(self, expiry: dt.date, at_open: bool = False) -> float:
        """Actual/365 years from the quotes to the close on `expiry`, or to its open."""
        return self.exchange.years_between(self.quote_date, self.quote_time, expiry, at_open)

    def sessions(self, until: dt.date, since: dt.date | None = None) -> list[Session]:
        """Those from `since` to `until`, both included; by default, from the quotes on."""
        exchange, sessions = self.exchange, []
        first = since or self.quote_date + (self.quote_time is None) * DAY
        for day in (first + n * DAY for n in range((until - first).days + 1)):
            if hours := exchange.hours(day):
                usual_open, usual_close = exchange.usual_hours(day)
                opens, closes = (
                    exchange.years_until(self.quote_date, self.quote_time, day, moment)
                    for moment in hours
                )
                closes = min(closes, self.years_to(day))  # a late close counts as the usual one
                length = (hours[1] - hours[0]) / (usual_close - usual_open)
                if closes > opens and (since or closes > 0):
                    sessions.append(Session(day, opens, closes, min(length, 1.0)))
        return sessions

    def zero_rate(self, t: float) -> float | None:
        """The given rate to t > 0: forward rates are constant between the curve's points.

        Before the first point and after the last, the zero rate is flat.
        """
        if not self.rates:
            return self.rate
        years, rates = np.array([(point.years, point.rate) for point in self.rates]).T
        within = min(max(t, years[0]), years[-1])
        return float(np.interp(within, years, years * rates) / within)


@dataclass(frozen=True)
class Chain:
    """The quotes kept and the rows rejected, which together are `rows_read`."""

    facts: ChainFacts
    quotes: pd.DataFrame
    """expiry, type, strike, bid, ask, t, root, line, exercise; sorted by t, type and strike.

    The user's marks also have a `mid`, or an `implied_vol`, a `forward` and a `discount`.
    """
    rejected: pd.DataFrame
    """line, reason, then root, expiry, type, strike, bid and ask as far as they were readable."""
    rows_read: int
    understood: dict[str, str]
    """How the file was read, in words for the user."""
    warnings: tuple[str, ...]
    vols: pd.DataFrame | None = None
    """The rows that give a vol by `strike` or by `delta`, until a carry makes quotes of them."""


def are_vols(quotes: pd.DataFrame) -> "pd.Series[bool]":
    return quotes.filter(["implied_vol"]).notna().any(axis=1)


def are_marks(quotes: pd.DataFrame) -> "pd.Series[bool]":
    """Flag the quotes that the user gave as a vol or a mid."""
    return quotes.filter(["implied_vol", "mid"]).notna().any(axis=1)


def last_close(closes: pd.DataFrame) -> float:
    """The last price as traded in `History.closes`, or the mended one if that is a bad tick."""
    basis = (closes["traded"] / closes["close"]).dropna()
    traded, close = closes[["traded", "close"]].iloc[-1]
    return float(close * (basis.iloc[-1] if len(basis) else 1) if math.isnan(traded) else traded)


def since_last_close(closes: pd.DataFrame, facts: ChainFacts) -> tuple[int, float | None]:
    """The weekdays from the last close to the chain, and the log-return to its spot.

    The return is None if it is too large to be the same stock's.
    """
    days = int(np.busday_count(closes["date"].iloc[-1], facts.quote_date))
    move = math.log(facts.spot / last_close(closes))
    usual = np.nan_to_num(closes["log_return"].tail(TRADING_DAYS).std()) * math.sqrt(max(days, 1))
    return days, move if abs(move) <= max(_FAR_DEVIATIONS * usual, _FAR_AT_LEAST) else None
