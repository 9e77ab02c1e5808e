"""A trade has dates, and holds for its whole life. A product has times, and holds for one day.

To resolve a trade is to run its product's payoff over the fixings so far. That gives its status,
what it has paid and what it still owes. The pricers then run the same payoff on into the future.
"""

import datetime as dt
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import accumulate, pairwise
from operator import attrgetter
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np

from lovcli.errors import InputError
from lovcli.market.calendar import NEW_YORK
from lovcli.market.fixings import Action, Close, Market
from lovcli.products.basket import Basket
from lovcli.products.observations import (
    NOW,
    UNDATED,
    ContradictionError,
    Past,
    StartAverage,
    UnknownFixingError,
    Watch,
)
from lovcli.products.product import Event, Flow, Kind, PerStartSpot, Product, Settled
from lovcli.readers.books import words
from lovcli.readers.books.schedule import PaymentSchedule, monitored_dates
from lovcli.readers.books.terms import OfStartSpot, Price, Terms, values_of, with_each
from lovcli.readers.books.vocabulary import STATED_PAST


class Paid(NamedTuple):
    """One payment that has been made, by one contract."""

    date: dt.date | None
    """None for a rebate on a hit that the row reports without its day."""
    kind: Kind
    amount: float
    """NaN if it rests on a fixing that is not known."""


class Position(NamedTuple):
    """What a trade amounts to on one day."""

    contract: Product
    """What is left of one contract."""
    size: float
    """The number of contracts, negative if sold, times the participation."""
    paid: tuple[Paid, ...] = ()
    """By one contract so far, in order."""
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Trade:
    """One row of a book, with every blank filled in.

    >>> trade.resolve(market).contract                              # doctest: +SKIP
    >>> trade.with_term("coupon", 0.02).resolve(next_week).paid     # doctest: +SKIP
    """

    product: type[Product]
    name: str
    """What a book calls the product."""
    terms: Terms
    quantity: float
    """side × quantity × multiplier. With a notional among the terms, only the sign."""
    start_date: dt.date
    expiry: dt.date
    """For stock, the last date that there is."""
    payment_date: dt.date
    payments: PaymentSchedule
    start_spot: float | None
    """None where it is the close of the start date."""
    as_of: tuple[dt.date, dt.time | None]
    """The moment up to which terms such as `running_average` sum up the past."""
    shares_of: dt.date
    """The day in whose shares its prices and its quantity are."""
    adjusted_for: tuple[Action, ...] = ()
    basket: Basket | None = None
    """If it has one, it is resolved in that basket's market."""
    exercised_on: dt.date | None = None
    """The close at which an American or a Bermudan option was exercised."""

    @property
    def participation(self) -> float:
        """The factor on its whole payoff. A note's term of that name is on its rise alone."""
        return 1.0 if self.product.is_note else float(self.terms.get("participation", 1.0))

    @property
    def settles_at_open(self) -> bool:
        return self.terms.get("settlement") == "open"

    @property
    def is_on_a_notional_of_shares(self) -> bool:
        """Whether it is on as many shares as its notional buys at the start."""
        return "notional" in self.terms and self.product.pays_in_shares

    @property
    def rests_on_start(self) -> bool:
        """Whether the start date bears on what the trade pays."""
        is_watched = "monitoring" in self.terms or self.start_date > self.as_of[0]
        has_shares = any(values_of(self.terms, OfStartSpot)) or self.is_on_a_notional_of_shares
        return is_watched or has_shares or bool(self.basket)

    def with_term(self, name: str, value: Any) -> "Trade":
        return replace(self, terms={**self.terms, name: value})

    def in_todays_shares(self, market: Market) -> "Trade":
        """Return the trade as adjusted for each split and special dividend since `shares_of`.

        Its prices are divided by the action's factor and its shares multiplied, so that its value
        is unchanged. For a special dividend, stock gets the cash instead, and a listed US option
        keeps its size and has its strike lowered by the cash, as the OCC does it.
        """
        if self.shares_of >= market.today or not self.product.is_on_the_spot:
            return self
        trade = replace(self, shares_of=market.today)
        for action, factor in market.adjustments_since(self.shares_of):
            terms = with_each(trade.terms, Price, partial(Price.over, factor=factor))
            gets_shares = self.product.pays_in_shares and "notional" not in terms
            is_listed = "exercise" in terms and gets_shares and isinstance(terms["strike"], Price)
            if action.dividend and is_listed and market.facts.calendar == NEW_YORK:
                terms["strike"] = Price(max(trade.terms["strike"] - action.dividend, 0.01))
                gets_shares = False
            elif action.dividend and not self.product.has_expiry:
                continue
            trade = replace(
                trade,
                terms=terms,
                quantity=trade.quantity * (factor if gets_shares else 1.0),
                start_spot=trade.start_spot and trade.start_spot / factor,
                adjusted_for=(*trade.adjusted_for, action),
            )
        return trade

    def resolve(self, market: Market, close_for_open: bool = False) -> Position:
        """Return the position on the market's date, which may be any from `as_of` on.

        No history holds an opening price. With `close_for_open`, a trade that has settled on one
        is taken to have paid on that day's close.
        """
        return _OneDay(self.in_todays_shares(market), market, close_for_open).position()

    def describe(self, funding_spread: float = 0.0) -> str:
        """Return one plain sentence, with the size, the dates, and the spread that is in force."""
        terms, side = self.terms, "Short" if self.quantity < 0 else "Long"
        what = self.product.describe(terms)
        if notional := next(
            (name for name in ("notional", "vega_notional") if name in terms), None
        ):
            size = f"{words.number(terms[notional])} {notional.replace('_', ' ')} of"
            parts = [f"{side} {size} {words.with_article(what)}"]
        else:
            parts = [f"{side} {words.number(abs(self.quantity))} {what}"]
        if self.basket:
            parts.append(self.basket.describe())
        if "participation" in terms and not self.product.is_note:
            parts.append(f"with a participation of {words.percent(terms['participation'])}")
        if shift := terms.get("barrier_shift"):
            parts.append(f"priced with a barrier shift of {words.percent(shift)} of the start spot")
        if funding_spread:
            parts.append(f"discounted at a spread of {words.percent(funding_spread)}")
        if "dealt_at" in terms:
            parts.append(f"dealt at {terms['dealt_at']} (which its value leaves out)")
        if self.rests_on_start:
            start_spot = None if self.basket else self.start_spot
            spot = f" at a spot of {words.number(start_spot)}" if start_spot else ""
            parts.append(f"starting {self.start_date}{spot}")
        if self.product.has_expiry:
            parts.append(f"expiring {self.expiry}{' at the open' if self.settles_at_open else ''}")
        if self.payment_date > self.expiry:
            parts.append(f"paid {self.payment_date}")
        if "monitoring" in terms:
            parts.append(words.observed(terms["monitoring"], terms["observation_dates"]))
        if self.payments.lag:
            parts.append(f"paying {self.payments.lag} trading days after each fixing")
        elif self.payments.paid[1:]:
            parts.append(f"paying on {words.dates(self.payments.paid)}")
        for name in filter(terms.__contains__, STATED_PAST):
            if name == "barrier_hit":
                parts.append(f"{'hit' if terms[name] else 'not hit'} by {self.as_of[0]}")
            else:
                stated = words.number(terms[name])
                parts.append(f"{name.replace('_', ' ')} {stated} on {self.as_of[0]}")
        if self.adjusted_for:
            parts.append(f"as adjusted for {' and '.join(map(str, self.adjusted_for))}")
        if self.exercised_on:
            parts.append(f"exercised on {self.exercised_on}")
        return ", ".join(parts) + "."


@dataclass(frozen=True)
class _OneDay:
    """One trade, in today's shares, against one day's market."""

    trade: Trade
    market: Market
    close_for_open: bool

    def position(self) -> Position:
        trade, market = self.trade, self.market
        if not trade.product.has_expiry:
            paid = [Paid(day, "coupon", x) for day, x in market.dividends_since(trade.as_of[0])]
            stock = trade.product.from_terms({"expiry": market.today})
            return Position(stock, self._size(), tuple(paid))
        t = self._years_to(trade.expiry)
        has_ended = t < 0 or (t == 0 and not trade.product.is_on_the_spot)
        if trade.product is Settled:
            return self._of_unknown_outcome()
        try:
            if trade.exercised_on:
                return self._exercised(trade.exercised_on)
            position, spread = self._run(), trade.terms.get("funding_spread", market.funding_spread)
            return position._replace(contract=replace(position.contract, funding_spread=spread))
        except UnknownFixingError as unknown:
            error = market.lacks(market.date_at(unknown.t), trade.start_date, unknown.instead)
        except ContradictionError as contradiction:
            error = self._contradicted(contradiction)
        except InputError as problem:
            error = problem
        if has_ended:  # it is worth nothing, whatever its history lacks
            return self._of_unknown_outcome()
        raise error

    def _run(self) -> Position:
        trade, contract = self.trade, self._contract()
        if contract.past is None:
            is_per_spot = trade.is_on_a_notional_of_shares and contract.start
            return Position(PerStartSpot.of(contract) if is_per_spot else contract, self._size())
        at = contract.observed(None)
        story, warnings = list(contract.payoff(at)), self._check_estimates(contract)
        if at.misses_moves:
            warnings.append("Its past is taken from closes, which miss moves within a day.")
        flows = [item for item in story if isinstance(item, Flow) and item.amount]
        owed = [flow for flow in flows if contract.is_to_come(flow)]
        paid = tuple(self._paid(flow) for flow in flows if not contract.is_to_come(flow))
        event = next((item for item in reversed(story) if isinstance(item, Event)), None)
        status = event.status if event else "live" if contract.t else "expires_today"
        if event and event.t == NOW and self.market.is_at_the_close and contract.past.elapsed:
            status = "live"
            warnings.append(
                "The close is short of its barrier, but the options imply a spot beyond it. It is "
                "priced as if it were touched at the next open."
            )
        if contract.t <= 0 or (event and event.ends):
            contract = Settled.owing(owed, trade.expiry, "expired" if contract.t < 0 else status)
        elif event:
            contract = replace(contract.once_in(), status=status)
        return Position(contract, self._size(), paid, tuple(warnings))

    def _contract(self) -> Product:
        trade, market = self.trade, self.market
        t, start = self._years_to(trade.expiry), self._years_to(trade.start_date)
        averaged, start_spot = trade.terms.get("averaging_in_dates", ()), self._start_spot
        has_started = start <= 0 if averaged else trade.start_date <= market.today

        def as_price(share: float) -> float:
            if start_spot is None:
                raise UnknownFixingError(start, "start_spot")
            return share * start_spot

        terms = with_each(trade.terms, Price, float)
        terms = with_each(terms, OfStartSpot, as_price) if has_started else terms
        terms |= {"expiry": trade.expiry, "t": t, "start": 0.0 if has_started else start}
        terms["basket"] = trade.basket
        if averaged and not has_started:
            closes = market.closes_so_far(averaged)
            times = tuple(map(self._years_to, averaged[len(closes) :]))
            terms["start_average"] = StartAverage(closes, times)
        if "called_on" in terms:
            terms["called_at"] = self._years_to(terms["called_on"])
        if trade.payments.are_late:
            terms |= {"payment_times": self._payment_times, "lag": trade.payments.years}
        if trade.payment_date > trade.expiry or trade.payments.are_late:
            terms["paid"] = self._years_to(trade.payment_date)
        if "monitoring" in terms:
            terms["past_closes"], terms["closes"], terms["counts_start"] = self._watch(terms)
        schedules = {name: x for name, x in terms.items() if isinstance(x, Mapping)}
        watches: Terms = {name: self._watch(schedule) for name, schedule in schedules.items()}
        if not trade.product.is_on_the_spot and market.vix_futures:
            terms["future"] = float(np.interp(t, *market.vix_futures))
        if has_started and (trade.product.is_path_dependent or t <= 0):
            terms["past"] = self._past(attrgetter("price"))
        return replace(trade.product.from_terms(terms | {"start_spot": start_spot}), **watches)

    @cached_property
    def _start_spot(self) -> float | None:
        trade, market = self.trade, self.market
        if trade.start_spot or trade.start_date > market.today or not trade.rests_on_start:
            return trade.start_spot
        if averaged := trade.terms.get("averaging_in_dates"):
            return fmean(market.closes_so_far(averaged) or [market.spot])
        if trade.start_date == market.today:
            return market.start_spot(market.today)
        return close.price if (close := market.close(trade.start_date)) else None

    def _size(self) -> float:
        trade = self.trade
        size = trade.quantity * trade.participation * trade.product.contracts_per_unit(trade.terms)
        if trade.is_on_a_notional_of_shares and trade.start_date <= self.market.today:
            size /= trade.start_spot or self.market.start_spot(trade.start_date)
        return float(size * trade.terms.get("notional", 1.0))

    def _years_to(self, day: dt.date) -> float:
        """Return the years to that day's fixing."""
        at_open = day == self.trade.expiry and self.trade.settles_at_open
        return self.market.facts.years_to(day, at_open)

    def _dates(self, schedule: Terms) -> tuple[dt.date, ...]:
        """Under continuous monitoring, every close stands for the past."""
        trade, market = self.trade, self.market
        if schedule["observation_dates"] or trade.start_date >= market.today:
            return tuple(schedule["observation_dates"] or ())
        until = min(trade.expiry, market.today)
        return monitored_dates("daily", trade.start_date, until, market.facts.exchange)

    def _watch(self, schedule: Terms) -> Watch:
        times = [self._years_to(day) for day in self._dates(schedule)]
        closes = tuple(t for t in times if t > 0) if schedule["observation_dates"] else None
        counts_start = schedule["monitoring"] in ("continuous", "daily")
        return Watch(tuple(t for t in times if t <= 0), closes, counts_start)

    @cached_property
    def _days(self) -> list[dt.date]:
        """Every day whose fixing its payoff may ask for, in order."""
        trade, days = self.trade, {self.trade.expiry}
        for schedule in trade.terms, *trade.terms.values():
            if isinstance(schedule, Mapping) and "monitoring" in schedule:
                days.update([trade.start_date, *self._dates(schedule)])
        return sorted(days)

    @cached_property
    def _closes(self) -> dict[dt.date, Close | None]:
        return {day: self._fixing(day) for day in self._days if self._years_to(day) <= 0}

    @property
    def _payment_times(self) -> tuple[tuple[float, float], ...]:
        paid_on = partial(self.trade.payments.day, exchange=self.market.facts.exchange)
        return tuple((self._years_to(day), self._years_to(paid_on(day))) for day in self._days)

    def _fixing(self, day: dt.date) -> Close | None:
        if day != self.trade.expiry or not self.trade.settles_at_open:
            return self.market.close(day)
        if self._years_to(day) == 0:  # the quotes are of the very open
            return Close.official(self.market.spot)
        if not self.close_for_open:
            return None
        return self.market.close(day) or (
            Close.official(self.market.spot) if day == self.market.today else None
        )

    def _past(self, price_of: Callable[[Close], float]) -> Past:
        trade, market, days = self.trade, self.market, list(self._closes)
        returns = [market.dividend_return(*pair) for pair in pairwise([*days, market.today])]
        stated = tuple(
            (name, float(trade.terms[name])) for name in STATED_PAST if name in trade.terms
        )
        day, time = trade.as_of
        as_of = market.facts.years_to(day) - market.facts.exchange.years_between(day, time, day)
        return Past(
            elapsed=-self._years_to(trade.start_date) if trade.start_date < market.today else 0.0,
            start_spot=self._start_spot,
            spot=market.spot,
            times=tuple(map(self._years_to, days)),
            closes=tuple(price_of(close) if close else None for close in self._closes.values()),
            dividends=tuple(accumulate(reversed(returns)))[::-1],
            stated=stated,
            as_of=as_of if stated else 0.0,
            performances=tuple(map(market.performances, days)) if market.is_basket else (),
        )

    def _check_estimates(self, contract: Product) -> list[str]:
        """Refuse if a close that is only estimated decides whether something is paid.

        Return a warning if it only sets the size of the last payment.
        """
        estimated = [day for day, close in self._closes.items() if close and close.low < close.high]
        if not estimated:
            return []

        def story(end: str) -> list[Flow | Event]:
            at_that_end = replace(contract, past=self._past(attrgetter(end)))
            return list(filter(None, at_that_end.payoff(at_that_end.observed(None))))

        def outcome(item: Flow | Event) -> object:
            if isinstance(item, Event):
                return item
            return item.kind, item.t, item.chance, is_fixed and not item.amount

        is_fixed, is_today = contract.t <= 0, estimated == [self.market.today]
        cause = (
            f"the close of {words.dates(estimated[:5])}, which is only estimated. Give --history"
            f"{', or fit the run with --spot' * is_today}."
        )
        low, high = story("low"), story("high")
        if [*map(outcome, low)] != [*map(outcome, high)]:
            raise InputError(f"what it pays turns on {cause}")
        return [f"It is settled at {cause}"] if is_fixed and is_today and low != high else []

    def _paid(self, flow: Flow) -> Paid:
        assert flow.amount is not None
        day = None if flow.t == UNDATED else self.market.date_at(flow.t)
        return Paid(day, flow.kind, float(flow.amount))

    def _exercised(self, day: dt.date) -> Position:
        """The shares that were delivered are taken to be closed out at the market's spot."""
        trade, market = self.trade, self.market
        strike = trade.terms["strike"]
        if isinstance(strike, OfStartSpot):
            strike *= trade.start_spot or market.start_spot(trade.start_date)
        is_cash = {action.date for action in market.actions if not action.is_special}
        dividends = sum(cash for date, cash in market.dividends_since(day) if date in is_cash)
        paid = Paid(day, "expiry", trade.terms["sign"] * (market.spot + dividends - strike))
        return Position(Settled.owing([], trade.expiry, "exercised"), self._size(), (paid,))

    def _of_unknown_outcome(self) -> Position:
        trade = self.trade
        if trade.payment_date > self.market.today:
            raise InputError(
                f"it has expired but not paid, until {trade.payment_date}. Give --history, or book "
                "it as cash."
            )
        unknown = Paid(trade.payment_date, "expiry", math.nan)
        return Position(Settled.owing([], trade.expiry, "expired"), trade.quantity, (unknown,))

    def _contradicted(self, by: ContradictionError) -> InputError:
        stated = self.trade.terms[by.column]
        stated = ("yes" if stated else "no") if by.column == "barrier_hit" else words.number(stated)
        if by.t is not None:
            closes = f"the fixing of {self.market.date_at(by.t)} was {words.number(by.value)}"
        elif math.isnan(by.value):
            closes = "no monitored close reached the barrier"
        else:
            closes = f"the closes give {words.number(by.value)}"
        return InputError(
            f"{by.column} is {stated} on {self.trade.as_of[0]}, but {closes}. Correct {by.column}, "
            "or clear it to use the closes."
        )
