"""Options on an average."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

from lovcli.products.product import Observations, Option, Product
from lovcli.products.terms import Terms

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(frozen=True, kw_only=True)
class Asian(Product):
    """A call or put on the arithmetic average of the spot from today to expiry."""

    sign: int
    strike: float

    least_value = 0.0

    @classmethod
    def from_terms(cls, terms: Terms) -> Self:
        return cls(**terms.schedule(), sign=terms.sign(), strike=terms.level("strike"))

    def cash_flows(self, paths: Observations) -> "Tensor":
        if self.closes is None:
            average = paths.time_average(self.t)
        else:
            average = paths.fixings(self.closes).mean(dim=0)
        return paths.pay(Option(self.t, self.strike, self.sign).payoff(average), self.t)
