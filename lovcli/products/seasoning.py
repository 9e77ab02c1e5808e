"""A trade as it stands on one day: the times that are still to come, and the past it has had."""

import datetime as dt
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, TypedDict

import numpy as np
import pandas as pd

from lovcli.arrays import Floats
from lovcli.errors import InputError
from lovcli.market.fixings import Market
from lovcli.products.payments import Kind, Paid
from lovcli.products.schedule import monitored_dates
from lovcli.readers.books.terms import ByDate, OfStartSpot, Terms

if TYPE_CHECKING:
    from lovcli.products.trade import Trade


class Times(TypedDict):
    """The times that every product has, under the names of its fields."""

    expiry: dt.date
    t: float
    start: float
    paid: float | None
    closes: tuple[float, ...] | None


class Fixings(NamedTuple):
    dates: Sequence[dt.date]
    spots: Floats


@dataclass(frozen=True)
class Seasoning:
    """Indexed by name, it gives the trade's terms.

    A term such as `running_average` sums up the past as far as the trade's `as_of`. Where a method
    is told of such a `summary`, and the trade has it, only the closes since then are needed.
    """

    trade: "Trade"
    market: Market
    paid: list[Paid] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def __getitem__(self, term: str) -> Any:
        return self.trade.terms[term]

    def get(self, term: str, default: Any = None) -> Any:
        return self.trade.terms.get(term, default)

    @property
    def today(self) -> dt.date:
        return self.market.facts.quote_date

    def years_to(self, date: dt.date) -> float:
        """To that day's fixing."""
        at_open = date == self.trade.expiry and self.trade.settles_at_open
        return self.market.facts.years_to(date, at_open)

    def with_terms(self, terms: Terms) -> "Seasoning":
        """For a part of the trade that has terms of its own, such as other dates."""
        return replace(self, trade=replace(self.trade, terms={**self.trade.terms, **terms}))

    @property
    def is_seasoned(self) -> bool:
        return self.trade.start_date < self.today

    @property
    def starts_later(self) -> bool:
        return self.trade.start_date > self.today

    @property
    def is_continuous(self) -> bool:
        return self.get("observation_dates") is None

    @property
    def elapsed(self) -> float:
        """The years since a seasoned trade's start; else zero."""
        return -self.years_to(self.trade.start_date) if self.is_seasoned else 0.0

    def times(self) -> Times:
        trade, dates = self.trade, self.get("observation_dates")
        return Times(
            expiry=trade.expiry,
            t=self.years_to(trade.expiry),
            start=self.years_to(trade.start_date) if self.starts_later else 0.0,
            paid=self.years_to(trade.payment_date) if trade.payment_date > trade.expiry else None,
            closes=None if dates is None else tuple(t for t in map(self.years_to, dates) if t > 0),
        )

    def level(self, term: str) -> float:
        return self.fixed(self[term])

    def fixed(self, level: float) -> float:
        """A share of the start spot becomes a price once that spot is known."""
        is_known = isinstance(level, OfStartSpot) and not self.starts_later
        return level * self.start_spot() if is_known else level

    def fixed_by_date(self, level: ByDate) -> ByDate:
        return tuple(map(self.fixed, level)) if isinstance(level, tuple) else self.fixed(level)

    def start_spot(self) -> float:
        start = self.trade.start_date
        if self.trade.start_spot is None and self.is_seasoned:
            return close_on(start, self.market, start, "start_spot")
        return self.trade.start_spot or self.market.spot

    def record(self, date: dt.date | None, kind: Kind, amount: float) -> None:
        """Note a payment that has been made."""
        if amount:
            self.paid.append(Paid(date, kind, float(amount)))

    @cached_property
    def past_dates(self) -> list[dt.date]:
        """The monitored closes that have been. Under continuous monitoring, every close."""
        trade, exchange = self.trade, self.market.facts.exchange
        dates = self.get("observation_dates") or monitored_dates(
            "daily", trade.start_date, trade.expiry, exchange
        )
        return [day for day in dates if self.years_to(day) <= 0]

    @property
    def past_weight(self) -> float:
        """The years, or the number of closes, that have been monitored."""
        return self.elapsed if self.is_continuous else len(self.past_dates)

    def fixings(self, summary: str | None = None) -> Fixings:
        """The past closes that the summary does not cover."""
        dates = self.past_dates[self.n_covered(summary) :]
        if self.is_continuous and self.is_seasoned and (dates or summary not in self.trade.terms):
            self.warnings.append("Its past is taken from closes, which miss moves within a day.")
        if dates in ([], [self.today]):
            return Fixings(dates, np.full(len(dates), self.market.spot))
        return Fixings(dates, self._history(dates, summary)["traded"].to_numpy())

    def past_mean(self, summary: str, stated: float | None, of: Callable[[Floats], Any]) -> float:
        """Of a function of the spot. `stated` is that mean as the summary gives it."""
        spots = self.fixings(summary).spots
        if stated is None:
            return float(np.mean(of(spots if len(spots) else np.array([self.start_spot()]))))
        if not len(spots):
            return stated
        covered = self.covered_years(summary) if self.is_continuous else self.n_covered(summary)
        share = covered / self.past_weight
        return share * stated + (1 - share) * float(np.mean(of(spots)))

    def past_returns(self, summary: str) -> tuple[Floats, Floats]:
        """Of each past period that is not covered: its first spot, and its total log-return."""
        ends = [self.trade.start_date, *self.past_dates][self.n_covered(summary) :]
        if len(ends) < 2 or not self.is_seasoned:
            return np.zeros(0), np.zeros(0)
        table = self._history(ends, summary)
        return table["traded"].to_numpy()[:-1], np.diff(table["total"])

    def covered_years(self, summary: str) -> float:
        """From the start to the last fixing that the summary covers."""
        start = self.trade.start_date
        if self.is_continuous:
            return min(-self._years_from_as_of(start), self.elapsed)
        return ([start, *self.past_dates][self.n_covered(summary)] - start).days / 365

    def last_fixing(self) -> float | None:
        """The spot from which the running period's return counts; None if that is the start's."""
        if not self.is_seasoned or self.is_continuous:
            return None
        if not self.past_dates:
            return self.start_spot()
        if self.past_dates[-1] == self.today:
            return self.market.spot
        return close_on(self.past_dates[-1], self.market, self.trade.start_date, None)

    def n_covered(self, summary: str | None) -> int:
        if summary not in self.trade.terms:
            return 0
        return sum(self._years_from_as_of(day) <= 0 for day in self.past_dates)

    def _years_from_as_of(self, day: dt.date) -> float:
        return self.market.facts.exchange.years_between(*self.trade.as_of, day)

    def _history(self, dates: Sequence[dt.date], summary: str | None) -> pd.DataFrame:
        instead = None if summary in self.trade.terms else summary
        return _closes_on(dates, self.market, self.trade.start_date, instead)


def close_on(date: dt.date, market: Market, start: dt.date, instead: str | None) -> float:
    return float(_closes_on([date], market, start, instead)["traded"].iloc[0])


def _closes_on(
    dates: Sequence[dt.date], market: Market, start: dt.date, instead: str | None
) -> pd.DataFrame:
    """For a trade that began on `start`. The column `instead` would spare the history."""
    remedy = f"Give {instead}, or" if instead else "Give"
    if market.closes is None:
        raise InputError(f"it began on {start}, so it has a past. {remedy} --history.")
    if not market.has_own_closes:
        raise InputError(f"the history ends far from the spot. {remedy} this stock's own closes.")
    table = market.by_date.reindex(list(dates))
    for missing in table.index[table["traded"].isna()][:1]:
        raise InputError(f"the history has no close for {missing}. {remedy} one that has.")
    return table
