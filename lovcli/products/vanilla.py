"""Calls and puts."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

from lovcli.products.product import Observations, Option, Product
from lovcli.products.terms import Terms

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(frozen=True, kw_only=True)
class Vanilla(Product):
    """Pays (sign·(X − strike))₊ at expiry or, if American, when its holder chooses."""

    sign: int
    strike: float
    american: bool = False

    least_value = 0.0

    @classmethod
    def from_terms(cls, terms: Terms) -> Self:
        return cls(
            **terms.schedule(monitored=False),
            american=terms.is_american(usually=terms.facts.exercise),
            sign=terms.sign(),
            strike=terms.level("strike"),
        )

    def cash_flows(self, paths: Observations) -> "Tensor":
        """Without early exercise, which is the pricer's to decide."""
        return self.option.held_to_expiry(paths)

    @property
    def option(self) -> Option:
        return Option(self.t, self.strike, self.sign, self.american)
