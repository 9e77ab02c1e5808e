"""One row of a book as a product reads it: its levels, its dates and its past."""

import datetime as dt
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypedDict

import numpy as np
import pandas as pd

from lovcli.arrays import Flags, Floats
from lovcli.errors import InputError
from lovcli.market.chain import ChainFacts
from lovcli.market.history import since_last_close
from lovcli.market.tables.cells import parse_option_type
from lovcli.products.cells import RowCells
from lovcli.products.schedule import FREQUENCIES, monitored_dates

MAX_YEARS = 30
# A level under this share of the spot was most likely meant as a multiple of it.
_SUSPICIOUSLY_LOW = 0.04


class OfStartSpot(float):
    """A level that is this multiple of the spot on a start date that is still to come."""


class Schedule(TypedDict):
    """The dates that every product has, under the names of its fields."""

    expiry: dt.date
    t: float
    start: float
    paid: float | None
    closes: tuple[float, ...] | None


@dataclass(frozen=True)
class Market:
    """What is known today that a contract's terms may rest on."""

    facts: ChainFacts
    spot: float
    closes: pd.DataFrame | None = None
    """As `History.closes`."""
    vix_futures: tuple[Floats, Floats] | None = None
    """Times and the market's futures."""

    @cached_property
    def has_own_closes(self) -> bool:
        """Closes on another scale would do for volatility, but not for fixings."""
        return self.closes is not None and since_last_close(self.closes, self.facts)[1] is not None

    @property
    def has_read_closes(self) -> bool:
        """Whether any contract has taken its past from them."""
        return "by_date" in vars(self)

    @cached_property
    def by_date(self) -> pd.DataFrame:
        """`traded` and `total`, the log of an index with dividends. Today's close is the spot."""
        assert self.closes is not None
        table = self.closes.assign(total=self.closes["log_return"].fillna(0).cumsum())
        table, today = table.set_index("date")[["traded", "total"]], self.facts.quote_date
        if today not in table.index:
            traded, total = table.iloc[-1]
            now = {"traded": self.spot, "total": total + math.log(self.spot / traded)}
            table = pd.concat([table, pd.DataFrame(now, [today])])
        return table


@dataclass(frozen=True, kw_only=True)
class Terms(RowCells):
    market: Market

    @property
    def today(self) -> dt.date:
        return self.market.facts.quote_date

    def years_to(self, date: dt.date) -> float:
        return self.market.facts.years_to(date)

    @cached_property
    def expiry(self) -> dt.date:
        expiry = self.date("expiry")
        if self.years_to(expiry) > MAX_YEARS:
            raise self.refuse("expiry", f"Give a date within {MAX_YEARS} years of {self.today}")
        return expiry

    @cached_property
    def start_date(self) -> dt.date:
        start = self.date("start_date", self.today)
        if self.has("start_date") and start >= self.expiry:
            raise self.refuse("start_date", "It must be before the expiry")
        return start

    @property
    def is_seasoned(self) -> bool:
        return self.start_date < self.today

    @property
    def starts_later(self) -> bool:
        return self.start_date > self.today

    @property
    def elapsed(self) -> float:
        """The years since a seasoned trade's start; else zero."""
        return -self.years_to(self.start_date) if self.is_seasoned else 0.0

    @property
    def monitoring(self) -> str:
        return self.choice("monitoring", FREQUENCIES, "continuous")

    def schedule(self, monitored: bool = True) -> Schedule:
        paid, closes = self.date("payment_date", self.expiry), None
        if not self.expiry <= paid < self.expiry + dt.timedelta(365 * MAX_YEARS):
            raise self.refuse("payment_date", "It must be on or after the expiry")
        if monitored and self.monitoring != "continuous":
            closes = tuple(t for t in map(self.years_to, self._monitored) if t > 0)
        return Schedule(
            expiry=self.expiry,
            t=self.years_to(self.expiry),
            start=self.years_to(self.start_date) if self.starts_later else 0.0,
            paid=self.years_to(paid) if paid > self.expiry else None,
            closes=closes,
        )

    def periodic_schedule(self) -> Schedule:
        """For a product that has no meaning without its dates."""
        if self.monitoring == "continuous":
            raise self.refuse("monitoring", f"Give one of {', '.join(FREQUENCIES[1:])}")
        return self.schedule()

    def sign(self) -> int:
        """+1 for a call and −1 for a put."""
        kind = parse_option_type(self.text("type"))
        if kind is None:
            raise self.refuse("type", "Give call or put")
        return 1 if kind == "call" else -1

    def level(self, field: str, default: float | None = None) -> float:
        """A price of the underlying or, with a percent sign, a share of the spot at the start."""
        if default is not None and not self.has(field):
            return default
        value, spot = self.number(field) if self.has(field) else math.nan, self.market.spot
        if not (value > 0 or value == default):
            raise self.refuse(field, "Give a positive price")
        if self.text(field).endswith("%"):
            return self.of_start_spot(value)
        if 0 < value < _SUSPICIOUSLY_LOW * spot:
            self.warnings.append(
                f"{field} is {value:g} on a spot of {spot:.5g}. For a share of the spot, write "
                f"{100 * value:g}%."
            )
        return value

    def of_start_spot(self, share: float) -> float:
        return OfStartSpot(share) if self.starts_later else share * self.start_spot()

    def corridor(self) -> tuple[float, float]:
        """`lower` and `upper`, open on a side that is left blank."""
        lower, upper = self.level("lower", 0.0), self.level("upper", math.inf)
        if self.as_of_today(upper) <= self.as_of_today(lower):
            raise self.refuse("upper", "It must be above lower")
        return lower, upper

    def as_of_today(self, level: float) -> float:
        """The level in money, were the spot to stay where it is."""
        return level * self.market.spot if isinstance(level, OfStartSpot) else level

    def start_spot(self) -> float:
        if self.has("start_spot"):
            return self.price("start_spot")
        if not self.is_seasoned:
            return self.market.spot
        return float(self._history([self.start_date], "start_spot")["traded"].iloc[0])

    def price(self, field: str) -> float:
        """A spot that has been seen."""
        if not self.number(field) > 0 or self.text(field).endswith("%"):
            raise self.refuse(field, "Give a positive price")
        return self.number(field)

    @cached_property
    def past_dates(self) -> list[dt.date]:
        """The monitored closes that have been."""
        return [day for day in self._monitored if self.years_to(day) <= 0]

    def past_spots(self, instead: str | None = None) -> Floats:
        """The spot on each of `past_dates`. The column `instead` would spare the history."""
        if self.monitoring == "continuous" and self.is_seasoned:
            self.warnings.append("Its past is taken from closes, which miss moves within a day.")
        if self.past_dates in ([], [self.today]):
            return np.full(len(self.past_dates), self.market.spot)
        return self._history(self.past_dates, instead)["traded"].to_numpy()

    def past_returns(self, instead: str | None = None) -> tuple[Floats, Floats]:
        """Of each period that has ended: its first spot, and its log-return with dividends."""
        if not (self.is_seasoned and self.past_dates):
            return np.zeros(0), np.zeros(0)
        table = self._history([self.start_date, *self.past_dates], instead)
        return table["traded"].to_numpy()[:-1], np.diff(table["total"])

    def last_fixing(self) -> float | None:
        """The spot from which the running period's return counts; None if that is the start's."""
        if not self.is_seasoned or self.monitoring == "continuous":
            return None
        if not self.past_dates:
            return self.start_spot()
        if self.past_dates[-1] == self.today:
            return self.market.spot
        return float(self._history(self.past_dates[-1:], None)["traded"].iloc[0])

    def was_touched(self, is_past: Callable[[Floats], Flags]) -> bool:
        """From `barrier_hit` or else the history. A trade that has not started has no past."""
        if self.starts_later:
            return False
        if self.has("barrier_hit"):
            return self.flag("barrier_hit")
        return bool(is_past(self.past_spots("barrier_hit")).any())

    @property
    def _monitored(self) -> tuple[dt.date, ...]:
        dates = monitored_dates(
            self.monitoring, self.start_date, self.expiry, self.market.facts.exchange
        )
        # A trade struck during the day sees that day's close.
        sees_today = self.monitoring == "daily" and self.start_date == self.today < self.expiry
        return (self.today, *dates) if sees_today and self.years_to(self.today) > 0 else dates

    def _history(self, dates: Sequence[dt.date], instead: str | None) -> pd.DataFrame:
        remedy = f"Give {instead}, or" if instead else "Give"
        if self.market.closes is None:
            raise InputError(
                f"it began on {self.start_date}, so it has a past. {remedy} --history."
            )
        if not self.market.has_own_closes:
            raise InputError(
                f"the history ends far from the spot. {remedy} this stock's own closes."
            )
        table = self.market.by_date.reindex(list(dates))
        for missing in table.index[table["traded"].isna()][:1]:
            raise InputError(f"the history has no close for {missing}. {remedy} one that has.")
        return table
