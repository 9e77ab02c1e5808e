"""Swaps on realised variance and on realised vol."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, Self

from lovcli.products import sentence
from lovcli.products.corridor_variance import Amount, CorridorVariance
from lovcli.products.payments import Payment
from lovcli.products.product import Observations
from lovcli.products.row import Row
from lovcli.products.seasoning import Seasoning
from lovcli.products.terms import Terms

# No swap is struck above a vol of 300%. A plain number above this was meant in percent.
_HIGHEST_STRIKE = 3.0


@dataclass(frozen=True, kw_only=True)
class VarianceSwap(CorridorVariance):
    """Pays the realised variance a year less `strike` squared."""

    least_value = -math.inf
    pays_on: ClassVar[str] = "variance"

    strike: float

    @classmethod
    def read(cls, row: Row) -> Terms:
        strike = row.fraction("strike", most=_HIGHEST_STRIKE)
        if strike < 0:
            raise row.refuse("strike", "Give a vol, as 0.3 for 30%")
        return {**cls.read_accrual(row), "strike": strike}

    @classmethod
    def describe(cls, terms: Terms) -> str:
        return f"{cls.pays_on} swap struck at a vol of {sentence.percent(terms['strike'])}"

    @classmethod
    def from_trade(cls, trade: Seasoning) -> Self:
        return cls(**trade.times(), strike=trade["strike"]).given_its_past(trade)

    def payoff(self, variance: Amount) -> Amount:
        return variance - self.strike**2


class VolatilitySwap(VarianceSwap):
    """Pays the realised vol less `strike`."""

    is_fixed_by_smiles = False
    pays_on = "volatility"

    def payments(self, paths: Observations) -> Iterator[Payment]:
        yield self.at_expiry(self.realised_variance(paths).sqrt() - self.strike)
