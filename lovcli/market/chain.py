"""A cleaned option chain: what every later step starts from."""

import datetime as dt
from dataclasses import dataclass
from typing import Literal

import pandas as pd

from lovcli.market.calendar import years_between
from lovcli.section import Section

Exercise = Literal["american", "european"]
SpotSource = Literal["flag", "file", "parity"]


class CashDividend(Section):
    """A dividend still to come; `t` is Actual/365 years to the ex-date."""

    ex_date: dt.date
    amount: float
    t: float


class ChainFacts(Section):
    """All that is known of a chain besides its quotes."""

    symbol: str
    quote_date: dt.date
    quote_time: dt.time | None = None
    """New York time of an intraday snapshot; None stands for the close."""
    spot: float
    spot_source: SpotSource
    rate: float | None = None
    dividend_yield: float | None = None
    exercise: Exercise
    dividends: tuple[CashDividend, ...] = ()

    def years_to(self, expiry: dt.date) -> float:
        """Actual/365 years from the quotes to the close on `expiry`."""
        return years_between(self.quote_date, self.quote_time, expiry)


@dataclass(frozen=True)
class Chain:
    """The quotes kept and the rows rejected, which together are `rows_read`."""

    facts: ChainFacts
    quotes: pd.DataFrame
    """expiry, type, strike, bid, ask, t, root, line; sorted by t, type and strike."""
    rejected: pd.DataFrame
    """line, reason, then root, expiry, type, strike, bid and ask as far as they were readable."""
    rows_read: int
    understood: dict[str, str]
    """How the file was read, in words for the user."""
    warnings: tuple[str, ...]
