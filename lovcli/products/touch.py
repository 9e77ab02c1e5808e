"""A fixed payment if the spot touches a level, or if it never does."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

from lovcli.products import sentence
from lovcli.products.barrier import DoubleKnockOut
from lovcli.products.knock import Knock
from lovcli.products.payments import Payment
from lovcli.products.product import Observations, Product
from lovcli.products.row import Row
from lovcli.products.seasoning import Seasoning
from lovcli.products.settled import Settled
from lovcli.readers.books.terms import OfStartSpot, Terms

if TYPE_CHECKING:
    from torch import Tensor

# A spot this near a barrier, in log-spot, may well have crossed it since the row was last updated:
# it is a week's move at a vol of 35%.
_WITHIN_REACH = 0.05


class Touch(Knock):
    """The payoff is 1. The level is `barrier`, on the side that it began; or a corridor."""

    pays_in_shares = False
    is_differentiable = True

    @classmethod
    def read(cls, row: Row) -> Terms:
        if not row.has("barrier") and (row.has("lower") or row.has("upper")):
            return {**row.corridor(), **cls.read_knock(row)}
        level = row.level("barrier")
        return {"barrier": level, "is_up": _is_up(row, level), **cls.read_knock(row)}

    @classmethod
    def describe(cls, terms: Terms) -> str:
        bounds = dict(zip(("lower", "upper"), _levels(terms), strict=True))
        name, verb = ("one-touch", "fails to stay") if cls.knocks_in else ("no-touch", "stays")
        condition = f"the spot {verb} {sentence.corridor(bounds)}"
        moment = "the hit" if cls.knocks_in and terms["rebate_at"] == "hit" else "expiry"
        return f"{name} that pays 1 at {moment} if {condition}{cls.describe_rebate(terms)}"

    @classmethod
    def from_trade(cls, trade: Seasoning) -> Product:
        lower, upper = map(trade.fixed, _levels(trade.trade.terms))
        if cls.knocks_in and trade["rebate_at"] == "hit":
            return _paid_at_the_hit(trade, lower, upper)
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


def _is_up(row: Row, level: float) -> bool:
    """Whether the barrier began above the spot."""
    if isinstance(level, OfStartSpot):
        return level >= 1
    given, spot = row.peek(), row.market.spot
    starts_now_or_later = given.has("start_date") and not row.is_seasoned
    if given.has("start_spot") or starts_now_or_later or not given.has("barrier_hit"):
        return level >= row.start_spot()
    if row.is_seasoned and (then := row.market.at_close_of(row.start_date)):
        return level >= then.spot
    if not given.flag("barrier_hit"):
        remedy = "Give start_spot, or put the level under upper or lower"
        if abs(math.log(level / spot)) < _WITHIN_REACH:
            raise row.refuse("barrier", f"The spot, {spot:.5g}, may have crossed it. {remedy}")
        if row.is_seasoned:
            row.warnings.append(f"Only today's spot tells the side of its barrier. {remedy}.")
    return level >= spot


def _paid_at_the_hit(trade: Seasoning, lower: float, upper: float) -> Product:
    """It is the rebate of a knock-out whose option, struck beyond the barrier, can never pay."""
    sign, level, beyond = (-1, lower, 0.5) if lower else (1, upper, 2.0)
    strike = OfStartSpot(beyond * level) if isinstance(level, OfStartSpot) else beyond * level
    new = _Rebate(**trade.times(), sign=sign, strike=strike, lower=lower, upper=upper)
    contract = new.given_its_past(trade.with_terms({"rebate": 1.0}))
    return replace(contract, status="knocked_in") if contract.status == "knocked_out" else contract


class _Rebate(DoubleKnockOut):
    pays_in_shares = False

    def payments(self, paths: Observations) -> Iterator[Payment]:
        return (each for each in super().payments(paths) if each.kind == "rebate")
