"""The dates on one row of a book: its life, and when it is monitored."""

import datetime as dt
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

from lovcli.market.calendar import Exchange
from lovcli.market.fixings import Market
from lovcli.products import sentence
from lovcli.products.schedule import FREQUENCIES, monitored_dates, periods
from lovcli.readers.books.cells import RowCells
from lovcli.readers.books.terms import MAX_YEARS, Terms


@dataclass(frozen=True, kw_only=True)
class DatedRow(RowCells):
    """A schedule is two terms: `monitoring`, and `observation_dates`, None if it is continuous."""

    market: Market
    """That of the day on which the row is read, which fills what the row leaves blank."""

    @property
    def today(self) -> dt.date:
        return self.market.facts.quote_date

    @property
    def exchange(self) -> Exchange:
        return self.market.facts.exchange

    @cached_property
    def expiry(self) -> dt.date:
        """On a day without trading the spot is the last close, so that close settles it."""
        written = self.date("expiry")
        if self.market.facts.years_to(written) > MAX_YEARS:
            raise self.refuse("expiry", f"Give a date within {MAX_YEARS} years of {self.today}")
        expiry = written if written == self.today else self.exchange.last_trading_day(written)
        if expiry != written and written > self.today:
            self.warnings.append(
                f"{self.exchange.name} is shut on its expiry, {written:%A} {written}, so it "
                f"expires on {expiry}."
            )
        return expiry

    @cached_property
    def start_date(self) -> dt.date:
        start = self.date("start_date", self.today)
        if self.has("start_date") and self.peek().has("expiry") and start >= self.expiry:
            raise self.refuse("start_date", "It must be before the expiry")
        return start

    @cached_property
    def payment_date(self) -> dt.date:
        paid = self.date("payment_date", self.expiry)
        if not self.expiry <= paid < self.expiry + dt.timedelta(365 * MAX_YEARS):
            raise self.refuse("payment_date", "It must be on or after the expiry")
        return self.expiry if paid == self.date("expiry") else paid

    @property
    def is_seasoned(self) -> bool:
        return self.start_date < self.today

    @property
    def starts_later(self) -> bool:
        return self.start_date > self.today

    def schedule(self, usual: str = "continuous") -> Terms:
        """Of a product that watches the spot: the listed dates, or those of its frequency."""
        if self.has("observation_dates"):
            return self._listed(is_average=False)
        return self.generated(self.choice("monitoring", FREQUENCIES, usual))

    def periodic_schedule(self) -> Terms:
        """Of one that has no meaning without its dates."""
        schedule = self.schedule()
        if schedule["observation_dates"] is None:
            frequencies = ", ".join(FREQUENCIES[1:])
            raise self.refuse("monitoring", f"Give one of {frequencies}; or observation_dates")
        return schedule

    def payment_schedule(self, usual: str) -> Terms:
        """Of one that pays for each period. An export that gives a notional seldom says which."""
        if self.has("notional") and not (self.has("monitoring") or self.has("observation_dates")):
            self.warnings.append(
                f"It gives no monitoring or observation_dates, so its periods are taken to be "
                f"{usual}. The price depends on this: check it against the term sheet."
            )
            return self._without_stub(self.generated(usual))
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
        frequency, start = schedule["monitoring"], self.start_date
        if frequency in ("continuous", "daily", "listed"):
            return schedule
        dates, is_even = periods(frequency, start, self.date("expiry"), self.exchange)
        if not is_even:
            self.warnings.append(
                f"Its first {frequency} period is uneven, at {(dates[0] - start).days} days from "
                f"{start}, and counts as a whole one. Its dates are {sentence.dates(dates)}. For "
                "others give observation_dates."
            )
        return {**schedule, "observation_dates": dates}

    def _listed(self, is_average: bool) -> Terms:
        field = "observation_dates"
        written = [each.date(field) for each in self.each(field)]
        dates = tuple(map(self._fixing_day, written))
        if any(later <= earlier for earlier, later in pairwise(dates)):
            raise self.refuse(field, "Give each trading day once, in order")
        if dates[0] < self.start_date or (dates[0] == self.start_date and not is_average):
            if not self.has("start_date"):
                raise self.refuse("start_date", f"Give it, as the first date is {dates[0]}")
            raise self.refuse(field, f"Give only those after the start, {self.start_date}")
        if dates[-1] > self.expiry or (dates[-1] < self.expiry and not is_average):
            raise self.refuse(
                field,
                f"They end on {dates[-1]}, and the expiry is {self.expiry}. The expiry is the last "
                "fixing, and must be among them; a later day of payment is payment_date",
            )
        if moved := [day for day, used in zip(written, dates, strict=True) if used > day]:
            self.warnings.append(
                f"{self.exchange.name} is shut on {sentence.dates(moved)}, so the next trading "
                "day is observed."
            )
        self._check_frequency(dates)
        return {"monitoring": "listed", "observation_dates": dates}

    def _fixing_day(self, day: dt.date) -> dt.date:
        return self.expiry if day == self.date("expiry") else self.exchange.next_trading_day(day)

    def _check_frequency(self, dates: tuple[dt.date, ...]) -> None:
        """An export may give both. Its own calendar may differ from ours by a few holidays."""
        if self.has("monitoring"):
            frequency = self.choice("monitoring", FREQUENCIES, "")
            expected = len(monitored_dates(frequency, dates[0], dates[-1], self.exchange)) + 1
            if abs(expected - len(dates)) > max(1, expected // 20):
                raise self.refuse("monitoring", "observation_dates say otherwise: correct one")
