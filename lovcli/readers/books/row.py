"""One row of a book as a product reads it: its dates, its levels, and what it says of its past."""

import datetime as dt
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, Any

from lovcli.market.calendar import Exchange
from lovcli.market.fixings import Market
from lovcli.readers.books import words
from lovcli.readers.books.cells import RowCells
from lovcli.readers.books.schedule import (
    FREQUENCIES,
    LONGEST_ROLL,
    PaymentSchedule,
    monitored_dates,
    periods,
)
from lovcli.readers.books.terms import MAX_YEARS, ByDate, OfStartSpot, Price, Terms
from lovcli.readers.tables.cells import parse_option_type

if TYPE_CHECKING:
    from lovcli.products.product import Product

# No one trades a level under this share of the spot, so it was most likely meant as a share.
_SUSPICIOUSLY_LOW = 0.04
# Of such a level: up to this it reads as a multiple of the spot, and above it as a percentage.
_HIGHEST_MULTIPLE = 5.0
# A note's levels are seldom under this share of the spot, and its term sheet gives them in percent.
_LOW_FOR_A_NOTE = 0.4
_LONGEST_LAG = 260  # trading days, or a year: a longer wait is better given as its date
_LARGEST_SHIFT = 0.2  # of the start spot: desks shift a barrier by a few percent


@dataclass(frozen=True, kw_only=True)
class DatedRow(RowCells):
    """A schedule is two terms: `monitoring`, and `observation_dates`, None if it is continuous."""

    market: Market
    """That of the day on which the row is read, which fills what the row leaves blank."""
    products: "Mapping[str, type[Product]]"
    """The products that its book can hold, by name."""
    product: str = ""
    """The name of the row's product, once that has been read."""
    is_listed: bool = False
    """Whether it is of a kind that exchanges list, whose expiry moves back from a holiday."""

    @property
    def today(self) -> dt.date:
        return self.market.facts.quote_date

    @property
    def exchange(self) -> Exchange:
        return self.market.facts.exchange

    @cached_property
    def expiry(self) -> dt.date:
        """From a day without trading it moves on, as every date does; a listed one moves back."""
        written = self.date("expiry")
        if self.market.facts.years_to(written) > MAX_YEARS:
            raise self.refuse("expiry", f"Give a date within {MAX_YEARS} years of {self.today}")
        move = self.exchange.last_trading_day if self.is_listed else self.exchange.next_trading_day
        expiry = written if written == self.today else move(written)
        if expiry != written and max(expiry, written) >= self.today:
            self.warnings.append(
                f"{self.exchange.name} is shut on its expiry, {written:%A} {written}, so it "
                f"expires on {expiry}."
            )
        return expiry

    @cached_property
    def start_date(self) -> dt.date:
        """The day on which its start spot is fixed, which for an average is the last."""
        start = max(self.averaging_in, default=self.first_date)
        field = "averaging_in_dates" if self.averaging_in else "start_date"
        if self.peek().has(field) and self.peek().has("expiry") and start >= self.expiry:
            raise self.refuse(field, "It must be before the expiry")
        return start

    @cached_property
    def first_date(self) -> dt.date:
        """The day from which its first period runs."""
        return self.date("start_date", min(self.averaging_in, default=self.today))

    @cached_property
    def averaging_in(self) -> tuple[dt.date, ...]:
        if not (given := self.peek()).has("averaging_in_dates"):
            return ()
        if given.has("start_spot") and not self.market.is_basket:
            remedy = "If it is their mean, clear averaging_in_dates. If not, clear start_spot"
            raise self.refuse("start_spot", f"The row also has dates to average. {remedy}")
        return given.trading_days("averaging_in_dates")

    def trading_days(self, field: str) -> tuple[dt.date, ...]:
        """Return a list of dates, each moved on to a day of trading."""
        dates = tuple(self.exchange.next_trading_day(each.date(field)) for each in self.each(field))
        if any(later <= earlier for earlier, later in pairwise(dates)):
            raise self.refuse(field, "Give each trading day once, in order")
        return dates

    def payments(self, fixed: tuple[dt.date, ...] | None) -> PaymentSchedule:
        """Return when it pays what these dates fix, or else what its expiry does."""
        field, fixed = "payment_dates", fixed or (self.expiry,)
        if not self.has(field):
            return PaymentSchedule(self._lag)
        paid = [each.date(field) for each in self.each(field)]
        if self._lag:
            raise self.refuse("payment_lag", "The row also has payment_dates. Clear one of them")
        if len(paid) != len(fixed):
            remedy = "Give one for each, or the last alone as payment_date"
            raise self.refuse(field, f"It lists {len(paid)} for {len(fixed)} dates. {remedy}")
        if paid != sorted(paid) or any(map(_is_before, paid, fixed)):
            raise self.refuse(field, "Give them in order, and none before its observation date")
        if self.date("payment_date", paid[-1]) != paid[-1]:
            raise self.refuse("payment_date", "The last of payment_dates differs. Correct one")
        return PaymentSchedule(0, fixed, tuple(map(max, paid, fixed)))

    def check_paid_at_once(self, remedy: str) -> None:
        if self.payment_date > self.expiry:
            field = next(filter(self.has, ("payment_date", "payment_dates", "payment_lag")))
            raise self.refuse(field, remedy)

    @cached_property
    def _lag(self) -> int:
        lag = self.number("payment_lag", 0.0)
        if lag % 1 or not 0 <= lag <= _LONGEST_LAG:
            raise self.refuse("payment_lag", f"Give whole trading days, up to {_LONGEST_LAG}")
        return int(lag)

    @cached_property
    def payment_date(self) -> dt.date:
        """The day on which the amount that is fixed at expiry is paid."""
        usual = PaymentSchedule(self._lag).day(self.expiry, self.exchange)
        if self.has("payment_dates"):
            usual = max(self.each("payment_dates")[-1].date("payment_dates"), self.expiry)
        paid = self.date("payment_date", usual)
        earliest, latest = sorted((self.expiry, self.date("expiry")))
        if not earliest <= paid < latest + dt.timedelta(365 * MAX_YEARS):
            raise self.refuse("payment_date", "It must be on or after the expiry")
        return paid if paid > latest else self.expiry

    @property
    def is_dated(self) -> bool:
        """Whether the row says when it began. If not, it is struck as it is read."""
        return any(map(self.peek().has, ("start_date", "trade_date", "averaging_in_dates")))

    @property
    def is_seasoned(self) -> bool:
        return self.start_date < self.today

    @property
    def starts_later(self) -> bool:
        return self.start_date > self.today

    def schedule(self, usual: str = "continuous") -> Terms:
        """Return when the spot is watched: on the listed dates, or on those of a frequency."""
        if self.has("observation_dates"):
            return self._listed(is_average=False)
        return self.generated(self.choice("monitoring", FREQUENCIES, usual))

    def periodic_schedule(self) -> Terms:
        """Return the schedule of a product that has no meaning without its dates."""
        schedule = self.schedule()
        if schedule["observation_dates"] is None:
            frequencies = ", ".join(FREQUENCIES[1:])
            raise self.refuse("monitoring", f"Give one of {frequencies}; or observation_dates")
        return schedule

    def periods(self) -> Terms:
        """Return the schedule of a product that pays for each period."""
        return self._without_stub(self.periodic_schedule())

    def averaging_schedule(self) -> Terms:
        """Listed dates may include the start, and may end before the expiry."""
        if self.has("observation_dates"):
            return self._listed(is_average=True)
        return self._without_stub(self.schedule())

    def generated(self, frequency: str) -> Terms:
        if frequency == "continuous":
            return {"monitoring": frequency, "observation_dates": None}
        dates = monitored_dates(frequency, self.start_date, self.date("expiry"), self.exchange)
        # A trade struck during the day sees that day's close.
        is_struck_today = self.start_date == self.today < self.expiry
        if frequency == "daily" and is_struck_today and self.market.facts.years_to(self.today) > 0:
            dates = (self.today, *dates)
        return {"monitoring": frequency, "observation_dates": dates}

    def has_fixings(self, schedule: Terms) -> bool:
        """Whether any of the monitored time or dates has been."""
        dates = schedule["observation_dates"]
        return self.is_seasoned if dates is None else self.market.facts.years_to(dates[0]) <= 0

    def _without_stub(self, schedule: Terms) -> Terms:
        frequency, start = schedule["monitoring"], self.first_date
        if frequency in ("continuous", "daily", "listed"):
            return schedule
        dates, is_even = periods(frequency, start, self.date("expiry"), self.exchange)
        if dates[0] <= self.start_date < self.expiry:
            raise self.refuse("averaging_in_dates", f"They must end before its date of {dates[0]}")
        if not is_even:
            self.warnings.append(
                f"Its first {frequency} period is uneven, at {(dates[0] - start).days} days from "
                f"{start}, and counts as a whole one. Its dates are {words.dates(dates)}. For "
                "others give observation_dates."
            )
        return {**schedule, "observation_dates": dates}

    def _listed(self, is_average: bool) -> Terms:
        field = "observation_dates"
        written = [each.date(field) for each in self.each(field)]
        dates = self.trading_days(field)
        if dates[0] < self.start_date or (dates[0] == self.start_date and not is_average):
            if not (self.has("start_date") or self.averaging_in):
                raise self.refuse("start_date", f"Give it, as the first date is {dates[0]}")
            raise self.refuse(field, f"Give only those after the start, {self.start_date}")
        if dates[-1] > self.expiry or (dates[-1] < self.expiry and not is_average):
            raise self.refuse(
                field,
                f"They end on {dates[-1]}, and the expiry is {self.expiry}. The expiry is the last "
                "fixing, and must be among them; a later day of payment is payment_date",
            )
        if moved := [
            day for day, used in zip(written, dates, strict=True) if day < used < self.expiry
        ]:
            self.warnings.append(
                f"{self.exchange.name} is shut on {words.dates(moved)}, so the next trading "
                "day is observed."
            )
        self._check_frequency(dates)
        return {"monitoring": "listed", "observation_dates": dates}

    def _check_frequency(self, dates: tuple[dt.date, ...]) -> None:
        """An export may give both. Its own calendar may differ from ours by a few holidays."""
        if self.has("monitoring"):
            frequency = self.choice("monitoring", FREQUENCIES, "")
            expected = len(monitored_dates(frequency, dates[0], dates[-1], self.exchange)) + 1
            if abs(expected - len(dates)) > max(1, expected // 20):
                raise self.refuse("monitoring", "observation_dates say otherwise: correct one")


def _is_before(paid: dt.date, fixed: dt.date) -> bool:
    """A date of observation may have rolled past a payment that was written for the same day."""
    return paid < fixed - LONGEST_ROLL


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
            return OfStartSpot(value)
        percent = 100 * value if value <= _HIGHEST_MULTIPLE else value
        self._warn_if_low(field, value, f"For a share of the spot, write {percent:g}%", low)
        return Price(value)

    def note_level(self, field: str) -> float:
        """A level that may have been written as 70 for 70%. The spot may have risen since."""
        start = self.peek().number("start_spot", self.market.spot)
        return self.level(field, low=_LOW_FOR_A_NOTE * min(start / self.market.spot, 1.0))

    def barrier_shift(self) -> dict[str, float]:
        shift = self.number("barrier_shift", 0.0)
        if abs(shift) > _LARGEST_SHIFT:
            remedy = f"Give a share of the start spot within {_LARGEST_SHIFT:.0%}, as -0.02 or -2%"
            raise self.refuse("barrier_shift", remedy)
        for field in ("barrier", "lower") if shift < 0 else ():
            level = self.level(field, low=0.0) if self.peek().has(field) else math.inf
            if (level if isinstance(level, OfStartSpot) else level / self.start_spot()) <= -shift:
                raise self.refuse("barrier_shift", f"It leaves no {field}")
        return {"barrier_shift": OfStartSpot(shift)} if shift else {}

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

    def start_spot(self) -> float:
        """For a row without a date, and for a start that is still to come, it is the model's."""
        if not self.starts_later and self.has("start_spot"):
            return self.past_spot("start_spot")
        if self.starts_later or not self.is_dated:
            return self.market.spot
        return self.market.start_spot(self.start_date)

    def as_price(self, level: float) -> float:
        return level * self.start_spot() if isinstance(level, OfStartSpot) else level

    def in_one_unit(self, one: float, other: float) -> tuple[float, float]:
        """Return two levels that can be compared. The start spot is read only if they are mixed."""
        if isinstance(one, OfStartSpot) == isinstance(other, OfStartSpot):
            return one, other
        return self.as_price(one), self.as_price(other)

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
        return Price(self.price(field))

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
