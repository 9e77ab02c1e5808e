"""Accumulators and decumulators, written with the interface that users' own products have."""

import datetime as dt
import math
from collections.abc import Iterator
from functools import cached_property
from typing import ClassVar

from lovcli.products.conditions import greater
from lovcli.products.days import ContractDay, Days
from lovcli.products.observations import is_open
from lovcli.products.payoff import Level, Payoff
from lovcli.products.product import Deviation, Event, Flow, Product
from lovcli.products.timetable import Date, Moves, Pays, Timetable
from lovcli.readers.books import words
from lovcli.readers.books.row import Row
from lovcli.readers.books.terms import Terms

_MOST_GEARING = 10.0  # two is usual, and a plain number above this was meant in percent


class Accumulator(Payoff):
    """On each date it buys a share at `strike`, or `gearing` shares if the spot is under that.

    After its first `n_guaranteed` dates it ends, buying nothing, once the spot reaches `barrier`.
    """

    pays_in_shares = True
    sign: ClassVar[int] = 1

    strike: Level
    barrier: Level = math.inf
    gearing: float = 1.0
    n_guaranteed: int = 0

    def pays(self, days: Days) -> Iterator[Flow | Event | None]:
        for day in days:
            if day.number > self.n_guaranteed and not is_open(self.barrier):
                yield day.end(day.at_least(self.sign * day.spot, self.sign * self._level_on(day)))
            gain = self.sign * (day.spot - self.strike)
            yield day.pay(gain - (self.gearing - 1) * greater(-gain, 0.0), kind="delivery")

    def _level_on(self, day: ContractDay) -> float:
        return self.barrier if day.is_past else self.barrier + self.barrier_shift

    @classmethod
    def own_columns(cls) -> list[str]:
        return []  # its columns are in the vocabulary of every book

    @classmethod
    def read(cls, row: Row) -> Terms:
        if row.number("notional", 0.0):  # it could be that of one date, or of all
            raise row.refuse("notional", "Give the shares for each date as quantity, and clear it")
        terms = {**row.periods(), "strike": row.level("strike")}
        terms["gearing"] = row.fraction("gearing", 1.0, most=_MOST_GEARING)
        if terms["gearing"] <= 0:
            raise row.refuse(
                "gearing", "Give the shares for each date that is past the strike, as 2"
            )
        if not row.has("barrier"):
            return terms
        terms |= {"barrier": row.level("barrier"), **row.barrier_shift()}
        barrier, strike = row.in_one_unit(terms["barrier"], terms["strike"])
        if cls.sign * (barrier - strike) <= 0 and not row.peek().has("solve"):
            raise row.refuse(
                "barrier", f"It must be {'over' if cls.sign > 0 else 'under'} the strike"
            )
        if row.has("guaranteed_until"):
            terms["guaranteed_until"] = row.exchange.next_trading_day(row.date("guaranteed_until"))
        return terms

    @classmethod
    def from_terms(cls, terms: Terms) -> Product:
        until = terms.get("guaranteed_until", dt.date.min)
        n_guaranteed = sum(date <= until for date in terms["observation_dates"])
        return super().from_terms({**terms, "n_guaranteed": n_guaranteed})

    @classmethod
    def describe(cls, terms: Terms) -> str:
        verb, geared_side, ending_side = (
            ("buys", "under", "over") if cls.sign > 0 else ("sells", "over", "under")
        )
        text = (
            f"{cls.__name__.lower()} that {verb} a share a date at {words.level(terms['strike'])}"
        )
        if terms["gearing"] != 1:
            text += f", or {terms['gearing']:g} if the spot is {geared_side} that"
        if "barrier" in terms:
            text += f", and ends at or {ending_side} {words.level(terms['barrier'])}"
        return text + (f" after {terms['guaranteed_until']}" if "guaranteed_until" in terms else "")

    @cached_property
    def timetable(self) -> Timetable | None:
        if self.start or not self.closes:
            return None
        dates, sign, strike = list[Date](), self.sign, self.strike
        for number, t in enumerate(self.closes, start=len(self.past_closes) + 1):
            lower, upper = 0.0, math.inf
            if number > self.n_guaranteed and not is_open(self.barrier):
                level = self.barrier + self.barrier_shift
                lower, upper = (lower, level) if sign > 0 else (level, upper)
            middle = min(max(strike, lower), upper)
            shares = (self.gearing, 1.0) if sign > 0 else (-1.0, -self.gearing)
            pays = [
                Pays(0, "delivery", self.paid_on(t), -n * strike, n, *ends)
                for n, ends in zip(shares, ((lower, middle), (middle, upper)), strict=True)
            ]
            owed = [] if dates else self.owed_in([0])
            dates.append(Date(t, (*owed, *pays), (Moves(0, 0, lower, upper),)))
        return Timetable((1.0,), tuple(dates))

    def smooth_range(self, spot: float, deviation: Deviation) -> float:
        return self.range_among(spot, deviation, self.strike, self.barrier)


class Decumulator(Accumulator):
    """The mirror of an accumulator: it sells, is geared over the strike, and ends on a fall."""

    sign = -1
