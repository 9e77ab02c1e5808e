"""What the products that a touch ends or starts have in common."""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar

from lovcli.products.product import Deviation, Observations, Product
from lovcli.products.settled import Settled
from lovcli.products.terms import Terms

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(frozen=True, kw_only=True)
class Knock(Product):
    """Pays its `prize` unless, or only if, the spot leaves (`lower`, `upper`); else the rebate."""

    least_value = 0.0
    knocks_in: ClassVar[bool]

    lower: float = 0.0
    upper: float = math.inf
    rebate: float = 0.0
    rebate_at_hit: bool = False
    watches_start: bool = True
    """Whether a spot that is already outside counts, as it does if monitoring is daily or finer."""

    @abstractmethod
    def prize(self, paths: Observations) -> "Tensor":
        """What is at stake, fixed at expiry."""

    @abstractmethod
    def once_in(self) -> Product:
        """What a touch makes of it, if it knocks in."""

    def given_its_past(self, terms: Terms) -> Product:
        """With its rebate and its monitoring read, or what it has become."""
        rebate = terms.number("rebate", 0.0)
        if rebate < 0:
            raise terms.refuse("rebate", "Give an amount of money that is not negative")
        moment = terms.choice("rebate_at", ("hit", "expiry"), "expiry" if self.knocks_in else "hit")
        if moment == "hit" and self.knocks_in:
            raise terms.refuse("rebate_at", "A knock-in pays its rebate at expiry, if never hit")
        watches = terms.monitoring in ("continuous", "daily")
        live = replace(self, rebate=rebate, rebate_at_hit=moment == "hit", watches_start=watches)
        before = terms.was_touched(lambda spots: (spots <= self.lower) | (spots >= self.upper))
        is_watched_now = not self.start and (watches or terms.today in terms.past_dates)
        if not (before or (is_watched_now and not self.lower < terms.market.spot < self.upper)):
            return live
        if self.knocks_in:
            return replace(self.once_in(), status="knocked_in")
        is_paid = live.rebate_at_hit and before
        return Settled.of(self, "knocked_out", 0.0 if is_paid else rebate, now=live.rebate_at_hit)

    def cash_flows(self, paths: Observations) -> "Tensor":
        levels = self.in_money(paths, self.lower), self.in_money(paths, self.upper)
        if self.closes is None:
            untouched = paths.chance_untouched(*levels, self.start, self.t)
        else:
            times = (self.start,) * self.watches_start + self.closes or (0.0,)
            untouched = paths.stayed_between(*levels, times)
        wins = 1 - untouched if self.knocks_in else untouched
        if not (self.rebate and self.rebate_at_hit):
            return self.at_expiry(paths, wins * self.prize(paths) + (1 - wins) * self.rebate)
        if self.closes is None:
            touch = paths.one_at_the_touch(*levels, self.start, self.t)
        else:
            touch, alive = 0 * wins, 0 * wins + 1
            below, above = paths.reached(-1, levels[0], times), paths.reached(1, levels[1], times)
            for t, outside in zip(times, below + above, strict=True):
                touch, alive = touch + paths.pay(alive * outside, t), alive * (1 - outside)
        return self.at_expiry(paths, wins * self.prize(paths)) + self.rebate * touch

    def smooth_range(self, spot: float, deviation: Deviation) -> float:
        if self.start or not self.watches_start:
            return self.range_among(spot, deviation, self.lower, self.upper)
        # No bump may reach a level that is watched now, though the value is smooth up to it.
        return min(deviation(self.t), 1.8 * self.distance_to(spot, self.lower, self.upper))
