"""A fixed payment if the spot touches a level, or if it never does."""

import math
from typing import TYPE_CHECKING

from lovcli.products import sentence
from lovcli.products.knock import Knock
from lovcli.products.product import Observations, Product
from lovcli.products.row import Row
from lovcli.products.seasoning import Seasoning
from lovcli.products.settled import Settled
from lovcli.products.terms import Terms

if TYPE_CHECKING:
    from torch import Tensor


class Touch(Knock):
    """The payoff is 1. The level is `barrier`, on the side that it began; or a corridor."""

    pays_in_shares = False
    is_differentiable = True

    @classmethod
    def read(cls, row: Row) -> Terms:
        if not row.has("barrier") and (row.has("lower") or row.has("upper")):
            return {**row.corridor(), **cls.read_knock(row)}
        level = row.level("barrier")
        # A column that tells its past leaves today's spot to tell its side.
        needs_start = row.has("start_spot") or not row.has("barrier_hit")
        began = row.start_spot() if needs_start else row.market.spot
        return {"barrier": level, "is_up": row.as_price(level) >= began, **cls.read_knock(row)}

    @classmethod
    def describe(cls, terms: Terms) -> str:
        bounds = dict(zip(("lower", "upper"), _levels(terms), strict=True))
        name, verb = ("one-touch", "fails to stay") if cls.knocks_in else ("no-touch", "stays")
        condition = f"the spot {verb} {sentence.corridor(bounds)}"
        return f"{name} that pays 1 at expiry if {condition}{cls.describe_rebate(terms)}"

    @classmethod
    def from_trade(cls, trade: Seasoning) -> Product:
        lower, upper = map(trade.fixed, _levels(trade.trade.terms))
        return cls(**trade.times(), lower=lower, upper=upper).given_its_past(trade)

    def payoff(self, paths: Observations) -> "Tensor":
        return 0 * paths.spot(0.0) + 1

    def once_in(self) -> Settled:
        return Settled.of(self, "knocked_in", amount=1.0)


class OneTouch(Touch):
    knocks_in = True


class NoTouch(Touch):
    knocks_in = False


def _levels(terms: Terms) -> tuple[float, float]:
    if "barrier" not in terms:
        return terms["lower"], terms["upper"]
    return (0.0, terms["barrier"]) if terms["is_up"] else (terms["barrier"], math.inf)
