"""European options that a touch of one level ends or starts."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, Self

from lovcli.products.product import Observations, Option, Product
from lovcli.products.terms import Terms

if TYPE_CHECKING:
    from torch import Tensor


# Broadie, Glasserman and Kou (1997): a barrier watched on dates acts like one watched always that
# lies this many standard deviations of one period further out.
_CONTINUITY_CORRECTION = 0.5826


@dataclass(frozen=True, kw_only=True)
class Barrier(Product):
    """Pays a European option unless, or only if, the spot has touched `barrier` on its `side`."""

    side: ClassVar[int]
    knocks_in: ClassVar[bool]

    sign: int
    strike: float
    barrier: float

    least_value = 0.0

    @classmethod
    def from_terms(cls, terms: Terms) -> Self:
        return cls(
            **terms.schedule(),
            sign=terms.sign(),
            strike=terms.level("strike"),
            barrier=terms.level("barrier"),
        )

    def cash_flows(self, paths: Observations) -> "Tensor":
        if self.closes is None:
            untouched = paths.chance_untouched(self.barrier, self.side, self.t)
        else:
            gaps = self.side * (self.barrier - paths.fixings((0.0, *self.closes)))
            untouched = (gaps.amin(dim=0) > 0).float()
        return self.option.held_to_expiry(paths) * (1 - untouched if self.knocks_in else untouched)

    @property
    def option(self) -> Option:
        return Option(self.t, self.strike, self.sign)

    @property
    def is_capped_by_its_option(self) -> bool:
        return True

    def distance_to_jump(self, spot: float) -> float:
        return abs(self.barrier / spot - 1)

    def smoothed(self, spot: float, deviation: float) -> Self:
        if self.closes is None or self.side * (self.barrier - spot) <= 0:
            return self
        move = self.side * _CONTINUITY_CORRECTION * deviation / len(self.closes) ** 0.5
        return replace(self, barrier=self.barrier * math.exp(move), closes=None)


class UpAndOut(Barrier):
    side, knocks_in = 1, False


class DownAndOut(Barrier):
    side, knocks_in = -1, False


class UpAndIn(Barrier):
    side, knocks_in = 1, True


class DownAndIn(Barrier):
    side, knocks_in = -1, True
