"""One row of a book, as a product reads it."""

import datetime as dt
import math
from dataclasses import dataclass
from functools import cached_property
from typing import TypedDict

from lovcli.errors import InputError
from lovcli.market.calendar import DAY, last_trading_day
from lovcli.market.chain import ChainFacts
from lovcli.market.tables.cells import Cell, is_missing, parse_option_type, text_of, word_of
from lovcli.market.tables.dates import Order, parse_date
from lovcli.market.tables.numbers import Mark, parse_number

_MAX_YEARS = 30


class Schedule(TypedDict):
    """The dates that every product has, under the names of its fields."""

    expiry: dt.date
    t: float
    closes: tuple[float, ...] | None


@dataclass(frozen=True)
class Terms:
    """The row's cells by field, with the date order and the decimal mark of their file."""

    cells: dict[str, Cell]
    order: Order
    mark: Mark
    facts: ChainFacts

    def has(self, field: str) -> bool:
        return not is_missing(self.cells.get(field))

    def refuse(self, field: str, remedy: str) -> InputError:
        found = f"is '{text_of(self.cells[field])[:40]}'" if self.has(field) else "is missing"
        return InputError(f"{field} {found}. {remedy}.")

    def number(self, field: str, default: float) -> float:
        value = parse_number(self.cells[field], self.mark) if self.has(field) else default
        if math.isnan(value):
            raise self.refuse(field, "Give a number")
        return value

    def level(self, field: str, default: float | None = None) -> float:
        """A price of the underlying."""
        if default is not None and not self.has(field):
            return default
        value = parse_number(self.cells.get(field), self.mark)
        if not (value > 0 or value == default):
            raise self.refuse(field, "Give a positive price")
        return value

    def corridor(self) -> tuple[float, float]:
        """`lower` and `upper`, open on a side that is left blank."""
        lower, upper = self.level("lower", 0.0), self.level("upper", math.inf)
        if upper <= lower:
            raise self.refuse("upper", "It must be above lower")
        return lower, upper

    def choice(self, field: str, names: tuple[str, ...], default: str) -> str:
        """One of the names, in any spelling. Of two, the first letter will do."""
        if not self.has(field):
            return default
        word = word_of(self.cells[field])
        for name in names:
            if word == word_of(name) or (len(names) == 2 and word == name[0]):
                return name
        raise self.refuse(field, f"Give one of {', '.join(names)}")

    def sign(self) -> int:
        """+1 for a call and −1 for a put."""
        kind = parse_option_type(self.cells.get("type"))
        if kind is None:
            raise self.refuse("type", "Give call or put")
        return 1 if kind == "call" else -1

    def is_american(self, usually: str) -> bool:
        return self.choice("exercise", ("american", "european"), usually) == "american"

    @cached_property
    def expiry(self) -> dt.date:
        expiry = parse_date(self.cells["expiry"], self.order)
        if expiry is None or not 0 < self.facts.years_to(expiry) <= _MAX_YEARS:
            today = self.facts.quote_date
            raise self.refuse("expiry", f"Give a date after {today}, within {_MAX_YEARS} years")
        return expiry

    def schedule(self, monitored: bool = True) -> Schedule:
        daily = self.choice("monitoring", ("continuous", "daily"), "continuous") == "daily"
        closes = self._daily_closes() if daily and monitored else None
        return Schedule(expiry=self.expiry, t=self.facts.years_to(self.expiry), closes=closes)

    def _daily_closes(self) -> tuple[float, ...]:
        """Every close of the exchange that is still to come, and the expiry."""
        facts, expiry = self.facts, self.expiry
        days = (facts.quote_date + n * DAY for n in range((expiry - facts.quote_date).days + 1))
        monitored = (day for day in days if day == expiry or last_trading_day(day) == day)
        return tuple(t for t in map(facts.years_to, monitored) if t > 0)
