"""Calls and puts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

from lovcli.products.product import Observations, Option, Product
from lovcli.products.terms import OfStartSpot, Terms

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(frozen=True, kw_only=True)
class Vanilla(Product):
    """Pays (sign·(X − strike))₊ at expiry or, if American or Bermudan, when its holder chooses."""

    least_value = 0.0

    sign: int
    strike: float
    american: bool = False
    """With `closes` it is Bermudan, and may be exercised on those alone."""

    @classmethod
    def from_terms(cls, terms: Terms) -> Self:
        styles = ("american", "european", "bermudan")
        style = terms.choice("exercise", styles, terms.market.facts.exercise)
        schedule = terms.periodic_schedule() if style == "bermudan" else terms.schedule(False)
        sign, strike = terms.sign(), terms.level("strike")
        if style != "european" and schedule["paid"]:
            raise terms.refuse(
                "payment_date", "Early exercise pays at once: write exercise european"
            )
        if style == "european" and terms.starts_later and not isinstance(strike, OfStartSpot):
            raise terms.refuse("strike", "A forward start is struck then: write a share, as 100%")
        return cls(**schedule, american=style != "european", sign=sign, strike=strike)

    def cash_flows(self, paths: Observations) -> "Tensor":
        strike = self.in_money(paths, self.strike)
        if self.american and self.t:
            return paths.exercised(self.sign, strike, self.start, self.t, self.closes)
        return self.at_expiry(paths, (self.sign * (paths.spot(self.t) - strike)).clamp(min=0))

    @property
    def listed_like(self) -> Option | None:
        """The option, if it is one that the pricer of listed options can take."""
        is_plain = self.t > 0 and not (self.start or self.paid or self.closes)
        return Option(self.t, self.strike, self.sign, self.american) if is_plain else None

    @property
    def option(self) -> Option | None:
        return None if self.start else Option(self.t, self.strike, self.sign)

    @property
    def is_fixed_by_smiles(self) -> bool:
        return not (self.american or self.start)

    @property
    def european_twin(self) -> Self | None:
        return replace(self, american=False, closes=None) if self.american else None

    def replication(self, deviation: float) -> Sequence[tuple[float, Option]]:
        return [(1.0, self.option)] if self.option and self.is_fixed_by_smiles else ()
