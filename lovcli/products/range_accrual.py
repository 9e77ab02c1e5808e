"""A payment for time spent in a corridor."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

from lovcli.products.product import Deviation, Observations, Product
from lovcli.products.terms import OfStartSpot, Terms

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(frozen=True, kw_only=True)
class RangeAccrual(Product):
    """Pays the share of the time, or of the closes, spent between `lower` and `upper`."""

    least_value = 0.0
    pays_in_shares = False
    is_differentiable = True

    lower: float
    upper: float
    past_weight: float = 0.0
    """The years, or the number of closes, that have been."""
    past_share: float = 0.0

    @classmethod
    def from_terms(cls, terms: Terms) -> Self:
        schedule, (lower, upper) = terms.schedule(), terms.corridor()
        if not (terms.has("lower") or terms.has("upper")):
            raise terms.refuse("lower", "A range_accrual needs lower, upper or both")
        new = cls(**schedule, lower=lower, upper=upper)
        if not (terms.past_dates or terms.is_seasoned):
            return new
        if terms.has("running_average"):
            share = terms.fraction("running_average")
        else:
            spots = terms.past_spots("running_average")
            share = float(((lower <= spots) & (spots <= upper)).sum() / max(len(spots), 1))
        weight = terms.elapsed if new.closes is None else len(terms.past_dates)
        return replace(new, past_weight=weight or float(not new.t), past_share=share)

    def cash_flows(self, paths: Observations) -> "Tensor":
        lower, upper = self.in_money(paths, self.lower), self.in_money(paths, self.upper)
        if self.closes is None:
            inside, weight = (
                paths.time_inside(lower, upper, self.start, self.t),
                self.t - self.start,
            )
        else:
            both = paths.reached(1, lower, self.closes) + paths.reached(-1, upper, self.closes)
            inside, weight = (both - 1).sum(dim=0), len(self.closes)
        share = (inside + self.past_weight * self.past_share) / (weight + self.past_weight)
        return self.at_expiry(paths, share)

    def smooth_range(self, spot: float, deviation: Deviation) -> float:
        return self.range_among(spot, deviation, self.lower, self.upper)

    @property
    def is_fixed_by_smiles(self) -> bool:
        """With levels that are known, it needs only the law of the spot on each date."""
        return not any(isinstance(level, OfStartSpot) for level in (self.lower, self.upper))
