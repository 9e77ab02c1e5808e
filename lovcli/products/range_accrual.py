"""A payment for time spent in a corridor."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

from lovcli.products.product import Observations, Product
from lovcli.products.terms import Terms

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(frozen=True, kw_only=True)
class RangeAccrual(Product):
    """Pays the share of the time, or of the closes, spent between `lower` and `upper`."""

    lower: float
    upper: float

    least_value = 0.0
    pays_in_shares = False

    @classmethod
    def from_terms(cls, terms: Terms) -> Self:
        schedule, (lower, upper) = terms.schedule(), terms.corridor()
        if not (terms.has("lower") or terms.has("upper")):
            raise terms.refuse("lower", "A range_accrual needs lower, upper or both")
        return cls(**schedule, lower=lower, upper=upper)

    def cash_flows(self, paths: Observations) -> "Tensor":
        if self.closes is None:
            share = paths.time_inside(self.lower, self.upper, self.t) / self.t
        else:
            spots = paths.fixings(self.closes)
            share = ((self.lower <= spots) & (spots <= self.upper)).float().mean(dim=0)
        return paths.pay(share, self.t)

    @property
    def is_fixed_by_smiles(self) -> bool:
        """It needs only the law of the spot on each date."""
        return True
