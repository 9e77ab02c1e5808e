"""A payment for variance accrued in a corridor."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

from lovcli.products.product import Observations, Product
from lovcli.products.terms import Terms

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(frozen=True, kw_only=True)
class CorridorVariance(Product):
    """Pays the variance a year accrued while the spot is between `lower` and `upper`."""

    lower: float
    upper: float

    least_value = 0.0
    pays_in_shares = False

    @classmethod
    def from_terms(cls, terms: Terms) -> Self:
        schedule, (lower, upper) = terms.schedule(), terms.corridor()
        return cls(**schedule, lower=lower, upper=upper)

    def cash_flows(self, paths: Observations) -> "Tensor":
        if self.closes is None:
            accrued = paths.variance_inside(self.lower, self.upper, self.t)
        else:
            spots = paths.fixings((0.0, *self.closes))
            starts_inside = (self.lower <= spots[:-1]) & (spots[:-1] <= self.upper)
            accrued = (spots.log().diff(dim=0) ** 2 * starts_inside).sum(dim=0)
        return paths.pay(accrued / self.t, self.t)

    @property
    def is_fixed_by_smiles(self) -> bool:
        """Watched always, it needs only the law of the spot and E[σ² | X] on each date."""
        return self.closes is None
