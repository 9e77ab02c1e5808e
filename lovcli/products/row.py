"""One row of a book as a product reads it: its levels and its dates."""

import datetime as dt
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from lovcli.market.tables.cells import parse_option_type
from lovcli.products.cells import RowCells
from lovcli.products.schedule import FREQUENCIES, monitored_dates
from lovcli.products.seasoning import close_on
from lovcli.products.terms import MAX_YEARS, Market, OfStartSpot, Terms

# No one trades a level under this share of the spot, so it was most likely meant as a multiple.
_SUSPICIOUSLY_LOW = 0.04


@dataclass(frozen=True, kw_only=True)
class Row(RowCells):
    market: Market
    """That of the day on which the row is read, which fills what the row leaves blank."""

    @property
    def today(self) -> dt.date:
        return self.market.facts.quote_date

    @cached_property
    def expiry(self) -> dt.date:
        expiry = self.date("expiry")
        if self.market.facts.years_to(expiry) > MAX_YEARS:
            raise self.refuse("expiry", f"Give a date within {MAX_YEARS} years of {self.today}")
        return expiry

    @cached_property
    def start_date(self) -> dt.date:
        start = self.date("start_date", self.today)
        if self.has("start_date") and start >= self.expiry:
            raise self.refuse("start_date", "It must be before the expiry")
        return start

    @cached_property
    def payment_date(self) -> dt.date:
        paid = self.date("payment_date", self.expiry)
        if not self.expiry <= paid < self.expiry + dt.timedelta(365 * MAX_YEARS):
            raise self.refuse("payment_date", "It must be on or after the expiry")
        return paid

    @property
    def is_seasoned(self) -> bool:
        return self.start_date < self.today

    @property
    def starts_later(self) -> bool:
        return self.start_date > self.today

    def schedule(self) -> Terms:
        """`monitoring`, and `observation_dates`, which is None if monitoring is continuous."""
        monitoring = self.choice("monitoring", FREQUENCIES, "continuous")
        if monitoring == "continuous":
            return {"monitoring": monitoring, "observation_dates": None}
        facts = self.market.facts
        dates = monitored_dates(monitoring, self.start_date, self.expiry, facts.exchange)
        # A trade struck during the day sees that day's close.
        is_struck_today = self.start_date == self.today < self.expiry
        if monitoring == "daily" and is_struck_today and facts.years_to(self.today) > 0:
            dates = (self.today, *dates)
        return {"monitoring": monitoring, "observation_dates": dates}

    def periodic_schedule(self) -> Terms:
        """For a product that has no meaning without its dates."""
        schedule = self.schedule()
        if schedule["observation_dates"] is None:
            raise self.refuse("monitoring", f"Give one of {', '.join(FREQUENCIES[1:])}")
        return schedule

    def option(self) -> Terms:
        """`sign` and `strike`."""
        return {"sign": self.sign(), "strike": self.level("strike")}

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

    def of_start_spot(self, share: float) -> OfStartSpot:
        self.uses_start_spot()
        return OfStartSpot(share)

    def uses_start_spot(self) -> None:
        """Without this call, a `start_spot` is refused as a term that would be ignored."""
        if not self.starts_later:
            self.read.add("start_spot")

    def start_spot(self) -> float:
        """For a start that is still to come, today's spot stands in."""
        if not self.starts_later and self.has("start_spot"):
            return self.price("start_spot")
        if self.is_seasoned:
            return close_on(self.start_date, self.market, self.start_date, "start_spot")
        return self.market.spot

    def as_price(self, level: float) -> float:
        return level * self.start_spot() if isinstance(level, OfStartSpot) else level

    def corridor(self) -> Terms:
        """`lower` and `upper`, open on a side that is left blank."""
        lower, upper = self.level("lower", 0.0), self.level("upper", math.inf)
        if self.as_price(upper) <= self.as_price(lower):
            raise self.refuse("upper", "It must be above lower")
        return {"lower": lower, "upper": upper}

    def price(self, field: str) -> float:
        """A spot that has been seen."""
        if not self.number(field) > 0 or self.text(field).endswith("%"):
            raise self.refuse(field, "Give a positive price")
        return self.number(field)

    def optional(self, field: str, parse: Callable[[str], Any]) -> Terms:
        """The term, or nothing if its cell is blank."""
        return {field: parse(field)} if self.has(field) else {}

    def has_fixings(self, schedule: Terms) -> bool:
        """Whether any of the monitored time or dates has been."""
        dates = schedule["observation_dates"]
        return self.is_seasoned if dates is None else self.market.facts.years_to(dates[0]) <= 0
