"""Futures and options on the underlying's VIX."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from lovcli.products import sentence
from lovcli.products.payments import Payment
from lovcli.products.product import Observations, Product
from lovcli.products.row import Row
from lovcli.products.seasoning import Seasoning
from lovcli.products.settled import Settled
from lovcli.readers.books.terms import Terms

WINDOW = 30 / 365
"""The time ahead over which VIX measures variance."""


@dataclass(frozen=True, kw_only=True)
class VixFuture(Product):
    """Worth VIX at the open of its expiry. It is margined daily, so nothing is discounted."""

    is_on_the_spot = False
    is_path_dependent = False

    trade_price: float = 0.0
    """If it has one, it is worth its move since."""
    future: float | None = None
    """The market's, if the run holds VIX options. It sets the basis."""

    @classmethod
    def read(cls, row: Row) -> Terms:
        if row.payment_date > row.expiry:
            raise row.refuse("payment_date", "A future is margined daily, and has none")
        return {**cls.read_start(row), **row.optional("trade_price", row.price)}

    @classmethod
    def describe(cls, terms: Terms) -> str:
        if "trade_price" not in terms:
            return "VIX future"
        return f"VIX future, worth its move since {sentence.number(terms['trade_price'])}"

    @classmethod
    def from_trade(cls, trade: Seasoning) -> Product:
        times, curve = trade.times(), trade.market.vix_futures
        if not times["t"]:  # the quotes are of the very open
            return Settled(expiry=times["expiry"], t=0.0, status="expired")
        future = float(np.interp(times["t"], *curve)) if curve else None
        return cls(**times, future=future, trade_price=trade.get("trade_price", 0.0))

    @staticmethod
    def read_start(row: Row) -> Terms:
        if row.starts_later:
            raise row.refuse("start_date", "A contract on VIX cannot start later")
        return {}

    @property
    def dates(self) -> tuple[float, ...]:
        return self.t, self.t + WINDOW

    def payments(self, paths: Observations) -> Iterator[Payment]:
        move = paths.vix(self.t, self.future) - self.trade_price
        yield Payment("expiry", self.t, move, value=move)

    def notional(self, spot: float) -> float:
        return 100.0  # a point is a hundredth of a whole vol


@dataclass(frozen=True, kw_only=True)
class VixOption(VixFuture):
    """A call or put on that."""

    least_value = 0.0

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
        return replace(contract, sign=trade["sign"], strike=trade["strike"])

    def payments(self, paths: Observations) -> Iterator[Payment]:
        yield self.at_expiry(
            (self.sign * (paths.vix(self.t, self.future) - self.strike)).clamp(min=0)
        )
