"""One row of a book as a product reads it: its levels, and what it says of its past."""

import math
from collections.abc import Callable
from typing import Any

from lovcli.products.dated_row import DatedRow
from lovcli.products.seasoning import close_on
from lovcli.readers.books.terms import ByDate, OfStartSpot, Terms
from lovcli.readers.tables.cells import parse_option_type

# No one trades a level under this share of the spot, so it was most likely meant as a share.
_SUSPICIOUSLY_LOW = 0.04
# Of such a level: up to this it reads as a multiple of the spot, and above it as a percentage.
_HIGHEST_MULTIPLE = 5.0
# A note's levels are seldom under this share of the spot, and its term sheet gives them in percent.
_LOW_FOR_A_NOTE = 0.4


class Row(DatedRow):
    def option(self) -> Terms:
        """`sign` and `strike`."""
        return {"sign": self.sign(), "strike": self.level("strike")}

    def sign(self) -> int:
        """+1 for a call and −1 for a put."""
        kind = parse_option_type(self.text("type"))
        if kind is None:
            raise self.refuse("type", "Give call or put")
        return 1 if kind == "call" else -1

    def level(
        self, field: str, default: float | None = None, low: float = _SUSPICIOUSLY_LOW
    ) -> float:
        """A price of the underlying or, with a percent sign, a share of the spot at the start.

        A price under the share `low` of today's spot draws a warning.
        """
        if default is not None and not self.has(field):
            return default
        value = self.number(field) if self.has(field) else math.nan
        if not (value > 0 or value == default):
            raise self.refuse(field, "Give a positive price")
        if self.text(field).endswith("%"):
            return self.of_start_spot(value)
        percent = 100 * value if value <= _HIGHEST_MULTIPLE else value
        self._warn_if_low(field, value, f"For a share of the spot, write {percent:g}%", low)
        return value

    def note_level(self, field: str) -> float:
        """A level that may have been written as 70 for 70%. The spot may have risen since."""
        start = self.peek().number("start_spot", self.market.spot)
        return self.level(field, low=_LOW_FOR_A_NOTE * min(start / self.market.spot, 1.0))

    def by_date(self, field: str, parse: "Callable[[Row, str], float]", schedule: Terms) -> ByDate:
        """One value, or a list of one for each date."""
        values, n_dates = self.each(field), len(schedule["observation_dates"])
        if len(values) not in (1, n_dates):
            remedy = (
                f"It lists {len(values)} for {n_dates} dates. Give one for all, or one for each"
            )
            raise self.refuse(field, remedy)
        parsed = tuple(parse(value, field) for value in values)
        if len({each.text(field).endswith("%") for each in values if each.number(field)}) > 1:
            raise self.refuse(field, "Only some have a percent sign. Write them all in one unit")
        return parsed[0] if len(parsed) == 1 else parsed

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
            return self.past_spot("start_spot")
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
        is_share = self.text(field).endswith("%") and not self.market.is_basket
        if not self.number(field) > 0 or is_share:
            raise self.refuse(field, "Give a positive price")
        return self.number(field)

    def past_spot(self, field: str) -> float:
        """A spot that has been seen, or an average of such."""
        self._warn_if_low(field, self.price(field), "It is read as a price, and not as a ratio")
        return self.price(field)

    def optional(self, field: str, parse: Callable[[str], Any]) -> dict[str, Any]:
        """The term, or nothing if its cell is blank."""
        return {field: parse(field)} if self.has(field) else {}

    def _warn_if_low(
        self, field: str, value: float, remark: str, low: float = _SUSPICIOUSLY_LOW
    ) -> None:
        if self.market.is_basket and value > _HIGHEST_MULTIPLE:
            raise self.refuse(field, "A basket starts at 1, so give a share, as 0.7 or 70%")
        if 0 < value < low * self.market.spot:
            spot = f"{self.market.spot:.5g}"
            self.warnings.append(f"{field} is {value:g} on a spot of {spot}. {remark}.")
