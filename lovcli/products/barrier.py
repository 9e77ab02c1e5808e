"""European options that a touch of one level, or of either of two, ends or starts."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

from lovcli.products.knock import Knock
from lovcli.products.product import Observations, Option, Product
from lovcli.products.terms import OfStartSpot, Terms
from lovcli.products.vanilla import Vanilla

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(frozen=True, kw_only=True)
class KnockOption(Knock):
    """The prize is a European call or put."""

    is_differentiable = True

    sign: int
    strike: float

    def prize(self, paths: Observations) -> "Tensor":
        return (self.sign * (paths.spot(self.t) - self.in_money(paths, self.strike))).clamp(min=0)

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
    def from_terms(cls, terms: Terms) -> Product:
        schedule, sign, strike = terms.schedule(), terms.sign(), terms.level("strike")
        level = terms.level("barrier")
        lower, upper = (0.0, level) if cls.side > 0 else (level, math.inf)
        return cls(**schedule, sign=sign, strike=strike, lower=lower, upper=upper).given_its_past(
            terms
        )

    @property
    def barrier(self) -> float:
        return self.upper if self.side > 0 else self.lower


class DoubleBarrier(KnockOption):
    @classmethod
    def from_terms(cls, terms: Terms) -> Product:
        schedule, sign, strike = terms.schedule(), terms.sign(), terms.level("strike")
        terms.corridor()
        lower, upper = terms.level("lower"), terms.level("upper")
        return cls(**schedule, sign=sign, strike=strike, lower=lower, upper=upper).given_its_past(
            terms
        )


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
