"""What the products that a touch ends or starts have in common."""

import datetime as dt
import math
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar

from lovcli.products import sentence
from lovcli.products.payments import Payment
from lovcli.products.product import Deviation, Observations, Product
from lovcli.products.row import Row
from lovcli.products.seasoning import Seasoning
from lovcli.products.settled import Settled
from lovcli.readers.books.terms import Terms

if TYPE_CHECKING:
    from torch import Tensor

# The widest bump is half of `smooth_range`, so with this multiple of the distance to a barrier it
# stops a tenth short of the barrier.
BUMP_ROOM = 1.8


@dataclass(frozen=True, kw_only=True)
class Knock(Product):
    """Pays its `payoff` unless, or only if, the spot leaves (`lower`, `upper`); else the rebate."""

    least_value = 0.0
    knocks_in: ClassVar[bool]

    lower: float = 0.0
    upper: float = math.inf
    rebate: float = 0.0
    rebate_at_hit: bool = False
    watches_start: bool = True
    """Whether a spot that is already outside counts, as it does if monitoring is daily or finer."""

    @abstractmethod
    def payoff(self, paths: Observations) -> "Tensor":
        """What it would pay at expiry if it had no barrier."""

    @abstractmethod
    def once_in(self) -> Product:
        """What a touch makes of it, if it knocks in."""

    @classmethod
    def read_knock(cls, row: Row) -> Terms:
        """The monitoring, the rebate, and whether the row says that it has been hit."""
        terms = {**row.schedule(), "rebate": row.number("rebate", 0.0)}
        if terms["rebate"] < 0:
            raise row.refuse("rebate", "Give an amount of money that is not negative")
        if terms["rebate"] and cls.pays_in_shares and row.text("rebate").endswith("%"):
            terms["rebate"] = row.of_start_spot(terms["rebate"])
        usual = "expiry" if cls.knocks_in else "hit"
        terms["rebate_at"] = row.choice("rebate_at", ("hit", "expiry"), usual)
        is_plain_touch = not (cls.pays_in_shares or terms["rebate"])
        if terms["rebate_at"] == "hit" and cls.knocks_in and not is_plain_touch:
            raise row.refuse("rebate_at", "A knock-in pays its rebate at expiry, if never hit")
        if not row.starts_later:
            terms |= row.optional("barrier_hit", row.flag)
        return terms

    @staticmethod
    def describe_rebate(terms: Terms) -> str:
        moment = "the hit" if terms["rebate_at"] == "hit" else "expiry"
        rebate = f" with a rebate of {sentence.level(terms['rebate'])} at {moment}"
        return rebate if terms["rebate"] else ""

    def given_its_past(self, trade: Seasoning) -> Product:
        """With its rebate and its monitoring, or what it has become."""
        live = replace(
            self,
            rebate=trade.level("rebate"),
            rebate_at_hit=trade["rebate_at"] == "hit",
            watches_start=watches_start(trade),
        )
        hits = hit_dates(trade, self.lower, self.upper)
        if not (hits or is_hit_now(trade, self.lower, self.upper)):
            return live
        if self.knocks_in:
            return replace(self.once_in(), status="knocked_in")
        ended = replace(Settled.of(self, "knocked_out", live.rebate), kind="rebate")
        if not live.rebate_at_hit:
            return ended
        if not hits:  # it is hit at this moment, and the rebate is due
            return replace(ended, paid=None)
        trade.record(hits[0], "rebate", live.rebate)
        return replace(ended, paid=None, amount=0.0)

    def payments(self, paths: Observations) -> Iterator[Payment]:
        levels = self.absolute_level(paths, self.lower), self.absolute_level(paths, self.upper)
        if self.closes is None:
            untouched = paths.chance_untouched(*levels, self.start, self.t)
        else:
            untouched = paths.stayed_between(*levels, self._watched)
        is_on, payoff = 1 - untouched if self.knocks_in else untouched, self.payoff(paths)
        yield self.at_expiry(is_on * payoff, is_on * (payoff > 0))
        if not self.rebate:
            return
        is_off, rebate = 1 - is_on, self.absolute_level(paths, self.rebate)
        if not self.rebate_at_hit:
            yield Payment("rebate", self.paid or self.t, rebate * is_off, is_off)
        elif self.closes is None:
            value = rebate * paths.one_at_the_touch(*levels, self.start, self.t)
            yield Payment("rebate", self.t, rebate * is_off, is_off, value)
        else:
            times, alive = self._watched, 0 * is_on + 1
            below, above = paths.reached(-1, levels[0], times), paths.reached(1, levels[1], times)
            for t, outside in zip(times, below + above, strict=True):
                hit, alive = alive * outside, alive * (1 - outside)
                yield Payment("rebate", t, rebate * hit, hit)

    @property
    def _watched(self) -> tuple[float, ...]:
        closes = self.closes or ()
        return (self.start, *closes) if self.watches_start else closes or (0.0,)

    def smooth_range(self, spot: float, deviation: Deviation) -> float:
        if self.start or not self.watches_start:
            return self.range_among(spot, deviation, self.lower, self.upper)
        # No bump may reach a level that is watched now, though the value is smooth up to it.
        return min(deviation(self.t), BUMP_ROOM * self.distance_to(spot, self.lower, self.upper))


def hit_dates(trade: Seasoning, lower: float, upper: float) -> list[dt.date | None]:
    """The past closes at or beyond a level. None is a hit that the row reports without its day."""
    if trade.starts_later:
        return []
    if trade.get("barrier_hit"):
        return [None]
    fixings = zip(*trade.fixings("barrier_hit"), strict=True)
    hits: list[dt.date | None] = [date for date, spot in fixings if not lower < spot < upper]
    began = trade.trade.start_spot if trade.is_seasoned and watches_start(trade) else None
    if began and "barrier_hit" not in trade.trade.terms and not lower < began < upper:
        return [trade.trade.start_date, *hits]
    return hits


def is_hit_now(trade: Seasoning, lower: float, upper: float) -> bool:
    is_watched = not trade.starts_later and (
        watches_start(trade) or trade.today in trade.past_dates
    )
    return is_watched and not lower < trade.market.spot < upper


def watches_start(trade: Seasoning) -> bool:
    return trade["monitoring"] in ("continuous", "daily")
