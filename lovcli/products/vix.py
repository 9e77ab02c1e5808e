"""Futures and options on the underlying's VIX."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from lovcli.products import sentence
from lovcli.products.payments import Payment
from lovcli.products.product import Observations, Product
from lovcli.products.row import Row
from lovcli.products.seasoning import Seasoning
from lovcli.products.settled import Settled
from lovcli.products.terms import Terms

WINDOW = 30 / 365
"""The time ahead over which VIX measures variance."""


@dataclass(frozen=True, kw_only=True)
class VixFuture(Product):
    """Worth VIX at the open of its expiry. It is margined daily, so nothing is discounted."""

    least_value = 0.0

    future: float | None = None
    """The market's, if the run holds VIX options. It sets the basis."""

    @classmethod
    def read(cls, row: Row) -> Terms:
        if row.payment_date > row.expiry:
            raise row.refuse("payment_date", "A future is margined daily: clear it")
        return cls.read_start(row)

    @classmethod
    def describe(cls, terms: Terms) -> str:
        return "VIX future"

    @classmethod
    def from_trade(cls, trade: Seasoning) -> Product:
        expiry, curve = trade.trade.expiry, trade.market.vix_futures
        t = trade.market.facts.years_to(expiry, at_open=True)
        if t <= 0:
            trade.record(expiry, "expiry", math.nan)  # no history holds VIX's opening print
            return Settled(expiry=expiry, t=0.0, status="expired")
        return cls(expiry=expiry, t=t, future=float(np.interp(t, *curve)) if curve else None)

    @staticmethod
    def read_start(row: Row) -> Terms:
        if row.starts_later:
            raise row.refuse("start_date", "A contract on VIX cannot start later: clear it")
        return {}

    @property
    def dates(self) -> tuple[float, ...]:
        return self.t, self.t + WINDOW

    def payments(self, paths: Observations) -> Iterator[Payment]:
        vix = paths.vix(self.t, self.future)
        yield Payment("expiry", self.t, vix, value=vix)

    def notional(self, spot: float) -> float:
        return 100.0  # a point is a hundredth of a whole vol


@dataclass(frozen=True, kw_only=True)
class VixOption(VixFuture):
    """A call or put on that."""

    sign: int = 1
    strike: float = 0.0

    @classmethod
    def read(cls, row: Row) -> Terms:
        return {**cls.read_start(row), "sign": row.sign(), "strike": row.price("strike")}

    @classmethod
    def describe(cls, terms: Terms) -> str:
        return f"VIX {sentence.call_or_put(terms)}"

    @classmethod
    def from_trade(cls, trade: Seasoning) -> Product:
        contract = super().from_trade(trade)
        if not isinstance(contract, VixOption):
            return contract
        paid = trade.times()["paid"]
        return replace(contract, paid=paid, sign=trade["sign"], strike=trade["strike"])

    def payments(self, paths: Observations) -> Iterator[Payment]:
        yield self.at_expiry(
            (self.sign * (paths.vix(self.t, self.future) - self.strike)).clamp(min=0)
        )
