"""Swaps on realised variance and on realised vol."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

from lovcli.products.corridor_variance import Amount, CorridorVariance
from lovcli.products.product import Observations
from lovcli.products.terms import Terms

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(frozen=True, kw_only=True)
class VarianceSwap(CorridorVariance):
    """Pays the realised variance a year less `strike` squared."""

    least_value = -math.inf

    strike: float

    @classmethod
    def from_terms(cls, terms: Terms) -> Self:
        schedule, strike = terms.schedule(), terms.fraction("strike", most=3.0)
        if strike < 0:
            raise terms.refuse("strike", "Give a vol, as 0.3 for 30%")
        return cls(**schedule, strike=strike).given_its_past(terms)

    def payoff(self, variance: Amount) -> Amount:
        return variance - self.strike**2


class VolatilitySwap(VarianceSwap):
    """Pays the realised vol less `strike`."""

    is_fixed_by_smiles = False

    def cash_flows(self, paths: Observations) -> "Tensor":
        return self.at_expiry(paths, self.realised_variance(paths).sqrt() - self.strike)
