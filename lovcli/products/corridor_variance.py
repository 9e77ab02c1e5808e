"""A payment for variance accrued in a corridor."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self, TypeVar

from lovcli.arrays import Floats
from lovcli.products import sentence
from lovcli.products.payments import Payment
from lovcli.products.product import Deviation, Observations, Product
from lovcli.products.row import Row
from lovcli.products.seasoning import Seasoning
from lovcli.products.terms import OfStartSpot, Terms

if TYPE_CHECKING:
    from torch import Tensor

Amount = TypeVar("Amount", float, Floats, "Tensor")

# A few wild days can realise 500%. A plain number above this was meant in percent.
_HIGHEST_REALISED_VOL = 5.0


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
    def read(cls, row: Row) -> Terms:
        return {**cls.read_accrual(row), **row.corridor()}

    @classmethod
    def describe(cls, terms: Terms) -> str:
        return f"payment of the variance accrued {sentence.corridor(terms)}"

    @classmethod
    def from_trade(cls, trade: Seasoning) -> Self:
        lower, upper = trade.level("lower"), trade.level("upper")
        return cls(**trade.times(), lower=lower, upper=upper).given_its_past(trade)

    @staticmethod
    def read_accrual(row: Row) -> Terms:
        """The dates on which variance accrues, and what the row says has accrued."""
        terms = {**row.schedule()}
        if not row.is_seasoned:
            if not row.market.facts.years_to(row.expiry):
                raise row.refuse("start_date", "It expires today, so give the day that it began")
            return terms
        if terms["observation_dates"] and not row.has_fixings(terms):
            row.uses_start_spot()
        if row.has("realised_vol"):
            terms["realised_vol"] = row.fraction("realised_vol", most=_HIGHEST_REALISED_VOL)
        return terms

    def given_its_past(self, trade: Seasoning) -> Self:
        if not trade.is_seasoned:
            return self
        spots, returns = trade.past_returns("realised_vol")
        past = float(returns**2 @ ((self.lower <= spots) & (spots <= self.upper)))
        past += trade.get("realised_vol", 0.0) ** 2 * trade.covered_years("realised_vol")
        return replace(
            self, elapsed=trade.elapsed, past_variance=past, last_fixing=trade.last_fixing()
        )

    def realised_variance(self, paths: Observations) -> "Tensor":
        lower, upper = (
            self.absolute_level(paths, self.lower),
            self.absolute_level(paths, self.upper),
        )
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

    def payments(self, paths: Observations) -> Iterator[Payment]:
        yield self.at_expiry(self.payoff(self.realised_variance(paths)))

    def smooth_range(self, spot: float, deviation: Deviation) -> float:
        return self.range_among(spot, deviation, self.lower, self.upper)

    @property
    def is_fixed_by_smiles(self) -> bool:
        """Monitored continuously, it needs only the law of the spot and E[σ² | X] on each date."""
        floats = any(isinstance(level, OfStartSpot) for level in (self.lower, self.upper))
        return self.closes is None and not floats

    @property
    def solvable_twin(self) -> Self | None:
        """Daily steps reach too little of a steep left wing, where much of the variance lies."""
        twin = replace(self, closes=None)
        return twin if self.t and twin.is_fixed_by_smiles else None

    def payoff(self, variance: Amount) -> Amount:
        return variance
