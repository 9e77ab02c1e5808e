"""A trade has dates, and holds for its whole life. A product has times, and holds for one day."""

import datetime as dt
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from lovcli.errors import InputError
from lovcli.market.fixings import Market
from lovcli.products.at_expiry import final_payments
from lovcli.products.basket import Basket
from lovcli.products.payments import Paid
from lovcli.products.per_start_spot import PerStartSpot
from lovcli.products.product import Product
from lovcli.products.seasoning import Seasoning
from lovcli.products.sentence import sentence
from lovcli.products.settled import Settled
from lovcli.readers.books.terms import Terms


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
    terms: Terms
    quantity: float
    """side × quantity × multiplier. With a notional among the terms, only the sign."""
    start_date: dt.date
    expiry: dt.date
    """For stock, the last date that there is."""
    payment_date: dt.date
    start_spot: float | None
    """None where it is the close of the start date."""
    as_of: tuple[dt.date, dt.time | None]
    """The moment up to which terms such as `running_average` sum up the past."""
    basket: Basket | None = None
    """If it has one, it is resolved in that basket's market."""

    @property
    def participation(self) -> float:
        return float(self.terms.get("participation", 1.0))

    @property
    def settles_at_open(self) -> bool:
        return self.terms.get("settlement") == "open"

    @property
    def is_on_a_notional_of_shares(self) -> bool:
        """Whether it is on as many shares as its notional buys at the start."""
        return "notional" in self.terms and self.product.pays_in_shares

    def with_term(self, name: str, value: Any) -> "Trade":
        return replace(self, terms={**self.terms, name: value})

    def describe(self) -> str:
        """One plain sentence, with the size and the dates."""
        return sentence(self)

    def resolve(self, market: Market, close_for_open: bool = False) -> Position:
        """On the market's date, which may be any from `as_of` on.

        No history holds an opening price. With `close_for_open`, a trade that has settled on one
        is taken to have paid on that day's close.
        """
        today = Seasoning(self, market)
        if self.expiry <= today.today and today.years_to(self.expiry) < 0:
            at_close = close_for_open and self.product.is_on_the_spot
            ended = self.with_term("settlement", "close") if at_close else self
            return ended._after_expiry(market)
        contract = self.product.from_trade(today)
        if contract.status == "live" and self.expiry == today.today:
            contract = replace(contract, status="expires_today")
        size = self.quantity * self.participation * self.product.contracts_per_unit(self.terms)
        size *= self.terms.get("notional", 1.0)
        if self.is_on_a_notional_of_shares and today.starts_later:
            contract = PerStartSpot.of(contract)
        elif self.is_on_a_notional_of_shares:
            size /= today.start_spot()
        return Position(contract, size, tuple(today.paid), tuple(today.warnings))

    def _after_expiry(self, market: Market) -> Position:
        size, paid, last = self._whole_life(market)
        ended = Settled(expiry=self.expiry, t=0.0, status="expired")
        if self.payment_date <= market.facts.quote_date:
            return Position(ended, size, (*paid, *last))
        due = sum(payment.amount for payment in last)
        if math.isnan(due):
            raise InputError(
                f"it has expired but not paid, until {self.payment_date}. Give --history, or book "
                "it as cash."
            )
        ended = replace(ended, amount=due, paid=market.facts.years_to(self.payment_date))
        return Position(ended, size, paid)

    def _whole_life(self, market: Market) -> tuple[float, tuple[Paid, ...], list[Paid]]:
        """Its size, what it paid before its expiry, and what it came to then."""
        unknown = self.quantity, (), [Paid(self.payment_date, "expiry", math.nan)]
        if self.settles_at_open or (then := market.at_close_of(self.expiry)) is None:
            return unknown
        try:
            position = self.resolve(then)
        except InputError:  # an ended trade is worth nothing, whatever its history lacks
            return unknown
        return position.size, position.paid, final_payments(position.contract, then)
