"""What the products that a touch ends or starts have in common."""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, Self

from lovcli.products.product import Observations, Product
from lovcli.products.settled import Settled
from lovcli.products.terms import Terms

if TYPE_CHECKING:
    from torch import Tensor

# Broadie, Glasserman and Kou (1997): a barrier watched on dates acts like one watched always that
# lies this many standard deviations of one period further out.
_CONTINUITY_CORRECTION = 0.5826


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
            times = (self.start,) * self.watches_start + self.closes
            spots = paths.fixings(times or (0.0,))
            untouched = ((spots.amin(dim=0) > levels[0]) & (spots.amax(dim=0) < levels[1])).float()
        wins = 1 - untouched if self.knocks_in else untouched
        if not (self.rebate and self.rebate_at_hit):
            return self.at_expiry(paths, wins * self.prize(paths) + (1 - wins) * self.rebate)
        if self.closes is None:
            touch = paths.one_at_the_touch(*levels, self.start, self.t)
        else:
            touch, alive = 0 * wins, 0 * wins + 1
            for t, spot in zip(times, spots, strict=False):
                outside = (spot <= levels[0]) | (spot >= levels[1])
                touch, alive = touch + paths.pay(alive * outside, t), alive * ~outside
        return self.at_expiry(paths, wins * self.prize(paths)) + self.rebate * touch

    def distance_to_jump(self, spot: float) -> float:
        if self.start or not self.watches_start:
            return math.inf
        return min(abs(level / spot - 1) for level in (self.lower, self.upper))

    def smoothed(self, spot: float, deviation: float) -> Self:
        if not self.closes or not self.watches_start or self.start:
            return self
        widening = math.exp(_CONTINUITY_CORRECTION * deviation / len(self.closes) ** 0.5)
        return replace(self, lower=self.lower / widening, upper=self.upper * widening, closes=None)
