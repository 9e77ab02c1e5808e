"""European options that a touch of one level, or of either of two, ends or starts."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

from lovcli.products import sentence
from lovcli.products.knock import Knock
from lovcli.products.product import Observations, Option, Product
from lovcli.products.row import Row
from lovcli.products.seasoning import Seasoning
from lovcli.products.vanilla import Vanilla
from lovcli.readers.books.terms import OfStartSpot, Terms

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(frozen=True, kw_only=True)
class KnockOption(Knock):
    """The payoff is that of a European call or put."""

    is_differentiable = True

    sign: int
    strike: float

    def payoff(self, paths: Observations) -> "Tensor":
        return (self.sign * (paths.spot(self.t) - self.absolute_level(paths, self.strike))).clamp(
            min=0
        )

    def once_in(self) -> Vanilla:
        return Vanilla(
            expiry=self.expiry, t=self.t, paid=self.paid, sign=self.sign, strike=self.strike
        )

    @property
    def option(self) -> Option | None:
        return (
            None if isinstance(self.strike, OfStartSpot) else Option(self.t, self.strike, self.sign)
        )

    @property
    def is_capped_by_its_option(self) -> bool:
        return not (self.rebate or self.paid)


class Barrier(KnockOption):
    """One level, on its `side` of the spot."""

    side: ClassVar[int]

    @classmethod
    def read(cls, row: Row) -> Terms:
        return {**row.option(), "barrier": row.level("barrier"), **cls.read_knock(row)}

    @classmethod
    def describe(cls, terms: Terms) -> str:
        name = f"{'up' if cls.side > 0 else 'down'}-and-{'in' if cls.knocks_in else 'out'}"
        barrier = f"barrier {sentence.level(terms['barrier'])}{cls.describe_rebate(terms)}"
        return f"{name} {sentence.call_or_put(terms)}, {barrier}"

    @classmethod
    def from_trade(cls, trade: Seasoning) -> Product:
        sign, strike, level = trade["sign"], trade.level("strike"), trade.level("barrier")
        lower, upper = (0.0, level) if cls.side > 0 else (level, math.inf)
        new = cls(**trade.times(), sign=sign, strike=strike, lower=lower, upper=upper)
        return new.given_its_past(trade)

    @property
    def barrier(self) -> float:
        return self.upper if self.side > 0 else self.lower


class DoubleBarrier(KnockOption):
    @classmethod
    def read(cls, row: Row) -> Terms:
        row.corridor()
        levels = {field: row.level(field) for field in ("lower", "upper")}
        return {**row.option(), **levels, **cls.read_knock(row)}

    @classmethod
    def describe(cls, terms: Terms) -> str:
        return (
            f"double knock-{'in' if cls.knocks_in else 'out'} {sentence.call_or_put(terms)}, "
            f"untouched {sentence.corridor(terms)}{cls.describe_rebate(terms)}"
        )

    @classmethod
    def from_trade(cls, trade: Seasoning) -> Product:
        strike, lower, upper = map(trade.level, ("strike", "lower", "upper"))
        new = cls(**trade.times(), sign=trade["sign"], strike=strike, lower=lower, upper=upper)
        return new.given_its_past(trade)


class UpAndOut(Barrier):
    side, knocks_in = 1, False


class DownAndOut(Barrier):
    side, knocks_in = -1, False


class UpAndIn(Barrier):
    side, knocks_in = 1, True


class DownAndIn(Barrier):
    side, knocks_in = -1, True


class DoubleKnockOut(DoubleBarrier):
    knocks_in = False


class DoubleKnockIn(DoubleBarrier):
    knocks_in = True
