"""Futures and options on the underlying's VIX."""

from collections.abc import Iterator
from dataclasses import dataclass

from lovcli.products.conditions import greater
from lovcli.products.observations import Observations
from lovcli.products.product import Flow, Product
from lovcli.readers.books import words
from lovcli.readers.books.row import Row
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
        row.check_paid_at_once("A future is margined daily, and has none")
        return {**cls.read_start(row), **row.optional("trade_price", row.price)}

    @classmethod
    def describe(cls, terms: Terms) -> str:
        if "trade_price" not in terms:
            return "VIX future"
        return f"VIX future, worth its move since {words.number(terms['trade_price'])}"

    @staticmethod
    def read_start(row: Row) -> Terms:
        if row.starts_later:
            raise row.refuse("start_date", "A contract on VIX cannot start later")
        return {}

    @property
    def dates(self) -> tuple[float, ...]:
        return self.t, self.t + WINDOW

    def payoff(self, at: Observations) -> Iterator[Flow]:
        move = at.vix(self.future) - self.trade_price
        yield Flow("expiry", self.t, move, value=move)

    def notional(self, spot: float) -> float:
        return 100.0  # a point is a hundredth of a whole vol


@dataclass(frozen=True, kw_only=True)
class VixOption(VixFuture):
    """A call or put on VIX at the open of its expiry."""

    least_value = 0.0

    sign: int = 1
    strike: float = 0.0

    @classmethod
    def read(cls, row: Row) -> Terms:
        return {**cls.read_start(row), "sign": row.sign(), "strike": row.price("strike")}

    @classmethod
    def describe(cls, terms: Terms) -> str:
        return f"VIX {words.call_or_put(terms)}"

    def payoff(self, at: Observations) -> Iterator[Flow]:
        yield self.at_expiry(greater(self.sign * (at.vix(self.future) - self.strike), 0.0))
