"""Options on an average."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np

from lovcli.products.product import Deviation, Observations, Product
from lovcli.products.terms import Terms

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(frozen=True, kw_only=True)
class Asian(Product):
    """A call or put on the average of the spot from the start to the expiry."""

    least_value = 0.0
    is_differentiable = True

    sign: int
    strike: float
    geometric: bool = False
    past_weight: float = 0.0
    """The years, or the number of closes, that are in the average already."""
    past_average: float = 1.0

    @classmethod
    def from_terms(cls, terms: Terms) -> Self:
        geometric = (
            terms.choice("averaging", ("arithmetic", "geometric"), "arithmetic") != "arithmetic"
        )
        new = cls(
            **terms.schedule(), sign=terms.sign(), strike=terms.level("strike"), geometric=geometric
        )
        weight = terms.elapsed if new.closes is None else len(terms.past_dates)
        if not weight:
            return new
        if terms.has("running_average"):
            average = terms.price("running_average")
        else:
            spots = terms.past_spots("running_average")
            spots = spots if len(spots) else np.array([terms.start_spot()])
            average = float(np.exp(np.log(spots).mean()) if geometric else spots.mean())
        return replace(new, past_weight=weight, past_average=average)

    def cash_flows(self, paths: Observations) -> "Tensor":
        if self.closes is None:
            total = paths.time_integral(self.start, self.t, of_log=self.geometric)
            weight = self.t - self.start
        else:
            spots, weight = paths.fixings(self.closes), len(self.closes)
            total = (spots.log() if self.geometric else spots).sum(dim=0)
        past = math.log(self.past_average) if self.geometric else self.past_average
        average = (total + self.past_weight * past) / (weight + self.past_weight)
        average = average.exp() if self.geometric else average
        if not weight + self.past_weight:  # struck and expiring at this close
            average = paths.spot(0.0)
        payoff = (self.sign * (average - self.in_money(paths, self.strike))).clamp(min=0)
        return self.at_expiry(paths, payoff)

    def smooth_range(self, spot: float, deviation: Deviation) -> float:
        """An average of what is to come varies as the spot does a third of the way through."""
        return deviation(self.start + (self.t - self.start) / 3)
