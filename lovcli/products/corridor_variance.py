"""A payment for variance accrued in a corridor."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self, TypeVar

from lovcli.arrays import Floats
from lovcli.products.product import Deviation, Observations, Product
from lovcli.products.terms import OfStartSpot, Terms

if TYPE_CHECKING:
    from torch import Tensor

Amount = TypeVar("Amount", float, Floats, "Tensor")


@dataclass(frozen=True, kw_only=True)
class CorridorVariance(Product):
    """Pays the variance a year accrued while the spot is between `lower` and `upper`.

    On closes, a period counts if it starts inside. A dividend's drop is not a return.
    """

    least_value = 0.0
    pays_in_shares = False
    is_differentiable = True

    lower: float = 0.0
    upper: float = math.inf
    elapsed: float = 0.0
    past_variance: float = 0.0
    """The sum of squared returns in the `elapsed` years."""
    last_fixing: float | None = None

    @classmethod
    def from_terms(cls, terms: Terms) -> Self:
        schedule, (lower, upper) = terms.schedule(), terms.corridor()
        return cls(**schedule, lower=lower, upper=upper).given_its_past(terms)

    def given_its_past(self, terms: Terms) -> Self:
        if not terms.is_seasoned:
            if not self.t:
                raise terms.refuse("start_date", "It expires today, so give the day that it began")
            return self
        if terms.has("realised_vol"):
            last = terms.today if self.closes is None else [terms.start_date, *terms.past_dates][-1]
            years = terms.elapsed if self.closes is None else (last - terms.start_date).days / 365
            past = terms.fraction("realised_vol", most=5.0) ** 2 * years
        else:
            spots, returns = terms.past_returns("realised_vol")
            past = float(returns**2 @ ((self.lower <= spots) & (spots <= self.upper)))
        return replace(
            self, elapsed=terms.elapsed, past_variance=past, last_fixing=terms.last_fixing()
        )

    def realised_variance(self, paths: Observations) -> "Tensor":
        lower, upper = self.in_money(paths, self.lower), self.in_money(paths, self.upper)
        if self.closes is None:
            accrued = paths.variance_inside(lower, upper, self.start, self.t)
        else:
            times = (self.start, *self.closes)
            returns, inside = paths.log_returns(times), 0 * paths.fixings(times[:-1]) + 1
            if self.lower > 0 or self.upper < math.inf:
                inside = (
                    paths.reached(1, lower, times[:-1]) + paths.reached(-1, upper, times[:-1]) - 1
                )
            if self.last_fixing and self.closes:
                returns[0] += (paths.spot(self.start) / self.last_fixing).log()
                inside[0] = self.lower <= self.last_fixing <= self.upper
            accrued = (returns.square() * inside).sum(dim=0)
        return self.a_year(accrued)

    def a_year(self, still_to_accrue: Amount) -> Amount:
        return (still_to_accrue + self.past_variance) / (self.elapsed + self.t - self.start)

    def cash_flows(self, paths: Observations) -> "Tensor":
        return self.at_expiry(paths, self.payoff(self.realised_variance(paths)))

    def smooth_range(self, spot: float, deviation: Deviation) -> float:
        return self.range_among(spot, deviation, self.lower, self.upper)

    @property
    def is_fixed_by_smiles(self) -> bool:
        """Watched always, it needs only the law of the spot and E[σ² | X] on each date."""
        floats = any(isinstance(level, OfStartSpot) for level in (self.lower, self.upper))
        return self.closes is None and not floats

    @property
    def solvable_twin(self) -> Self | None:
        """Daily steps reach too little of a steep left wing, where much of the variance lies."""
        twin = replace(self, closes=None)
        return twin if self.t and twin.is_fixed_by_smiles else None

    def payoff(self, variance: Amount) -> Amount:
        return variance
