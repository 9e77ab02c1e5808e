"""Options on the highest or the lowest spot."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

from lovcli.products.product import Observations, Option, Product
from lovcli.products.terms import Terms

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(frozen=True, kw_only=True)
class Lookback(Product):
    """A call on the maximum or a put on the minimum.

    With no strike it floats: a call struck at the minimum, or a put struck at the maximum.
    """

    sign: int
    strike: float | None

    least_value = 0.0

    @classmethod
    def from_terms(cls, terms: Terms) -> Self:
        schedule, sign = terms.schedule(), terms.sign()
        return cls(
            **schedule, sign=sign, strike=terms.level("strike") if terms.has("strike") else None
        )

    def cash_flows(self, paths: Observations) -> "Tensor":
        if self.strike is None:
            payoff = self.sign * (paths.spot(self.t) - self._extreme(paths, -self.sign))
        else:
            payoff = Option(self.t, self.strike, self.sign).payoff(self._extreme(paths, self.sign))
        return paths.pay(payoff, self.t)

    def _extreme(self, paths: Observations, side: int) -> "Tensor":
        if self.closes is None:
            return paths.extreme(side, self.t)
        return side * (side * paths.fixings((0.0, *self.closes))).amax(dim=0)
