"""A payment for time spent in a corridor."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

from lovcli.products import sentence
from lovcli.products.payments import Payment
from lovcli.products.product import Deviation, Observations, Product
from lovcli.products.row import Row
from lovcli.products.seasoning import Seasoning
from lovcli.readers.books.terms import OfStartSpot, Terms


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
    def read(cls, row: Row) -> Terms:
        terms = {**row.schedule(), **row.corridor()}
        if not (row.has("lower") or row.has("upper")):
            raise row.refuse("lower", "A range_accrual needs lower, upper or both")
        if row.is_seasoned or row.has_fixings(terms):
            terms |= row.optional("running_average", row.fraction)
        return terms

    @classmethod
    def describe(cls, terms: Terms) -> str:
        return f"range accrual on the share of time spent {sentence.corridor(terms)}"

    @classmethod
    def from_trade(cls, trade: Seasoning) -> Self:
        lower, upper = trade.level("lower"), trade.level("upper")
        new = cls(**trade.times(), lower=lower, upper=upper)
        # One that is struck and expires at this close has that close alone.
        if not (weight := trade.past_weight or float(not new.t)):
            return new
        share = trade.past_mean(
            "running_average", trade.get("running_average"), lambda x: (lower <= x) & (x <= upper)
        )
        return replace(new, past_weight=weight, past_share=share)

    def payments(self, paths: Observations) -> Iterator[Payment]:
        lower, upper = (
            self.absolute_level(paths, self.lower),
            self.absolute_level(paths, self.upper),
        )
        if self.closes is None:
            inside, weight = (
                paths.time_inside(lower, upper, self.start, self.t),
                self.t - self.start,
            )
        else:
            both = paths.reached(1, lower, self.closes) + paths.reached(-1, upper, self.closes)
            inside, weight = (both - 1).sum(dim=0), len(self.closes)
        share = (inside + self.past_weight * self.past_share) / (weight + self.past_weight)
        yield self.at_expiry(share)

    def smooth_range(self, spot: float, deviation: Deviation) -> float:
        return self.range_among(spot, deviation, self.lower, self.upper)

    @property
    def is_fixed_by_smiles(self) -> bool:
        """With levels that are known, it needs only the law of the spot on each date."""
        return not any(isinstance(level, OfStartSpot) for level in (self.lower, self.upper))
