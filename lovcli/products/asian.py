"""Options on an average."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from lovcli.products import sentence
from lovcli.products.payments import Payment
from lovcli.products.product import Deviation, Observations, Product
from lovcli.products.row import Row
from lovcli.products.seasoning import Seasoning
from lovcli.readers.books.terms import Terms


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
    def read(cls, row: Row) -> Terms:
        averaging = row.choice("averaging", ("arithmetic", "geometric"), "arithmetic")
        terms = {**row.averaging_schedule(), **row.option(), "averaging": averaging}
        if row.has_fixings(terms):
            terms |= row.optional("running_average", row.past_spot)
        return terms

    @classmethod
    def describe(cls, terms: Terms) -> str:
        return f"Asian {sentence.call_or_put(terms)} on the {terms['averaging']} average"

    @classmethod
    def from_trade(cls, trade: Seasoning) -> Self:
        geometric, stated = trade["averaging"] == "geometric", trade.get("running_average")
        new = cls(
            **trade.times(), sign=trade["sign"], strike=trade.level("strike"), geometric=geometric
        )
        if not trade.past_weight:
            return new
        if geometric:
            stated_log = None if stated is None else math.log(stated)
            average = math.exp(trade.past_mean("running_average", stated_log, np.log))
        else:
            average = trade.past_mean("running_average", stated, np.asarray)
        return replace(new, past_weight=trade.past_weight, past_average=average)

    def payments(self, paths: Observations) -> Iterator[Payment]:
        if self.closes is None:
            total = paths.time_integral(self.start, self.t, of_log=self.geometric)
            weight = self.t - self.start
        else:
            spots, weight = paths.fixings(self.closes), len(self.closes)
            total = (spots.log() if self.geometric else spots).sum(dim=0)
        past = math.log(self.past_average) if self.geometric else self.past_average
        if weight + self.past_weight:
            average = (total + self.past_weight * past) / (weight + self.past_weight)
            average = average.exp() if self.geometric else average
        else:  # struck and expiring at this close
            average = paths.spot(0.0)
        payoff = (self.sign * (average - self.absolute_level(paths, self.strike))).clamp(min=0)
        yield self.at_expiry(payoff)

    def smooth_range(self, spot: float, deviation: Deviation) -> float:
        """An average of what is to come varies as the spot does a third of the way through."""
        return deviation(self.start + (self.t - self.start) / 3)
