"""A fixed payment if the spot ends past a strike."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

from lovcli.products.product import Observations, Option, Product
from lovcli.products.terms import OfStartSpot, Terms

if TYPE_CHECKING:
    from torch import Tensor

_HALF_WIDTH = 0.02  # of the call spread that stands in for it, in standard deviations


@dataclass(frozen=True, kw_only=True)
class Digital(Product):
    """Pays 1 if the spot ends above the strike (a call) or below it (a put)."""

    least_value = 0.0
    pays_in_shares = False

    sign: int
    strike: float

    @classmethod
    def from_terms(cls, terms: Terms) -> Self:
        schedule, sign, strike = (
            terms.schedule(monitored=False),
            terms.sign(),
            terms.level("strike"),
        )
        if terms.starts_later and not isinstance(strike, OfStartSpot):
            raise terms.refuse("strike", "A forward start is struck then: write a share, as 100%")
        return cls(**schedule, sign=sign, strike=strike)

    def cash_flows(self, paths: Observations) -> "Tensor":
        times = (self.start, self.t) if self.start else (self.t,)
        misses = paths.reached(-self.sign, self.in_money(paths, self.strike), times)[-1]
        return self.at_expiry(paths, 1 - misses)

    @property
    def is_fixed_by_smiles(self) -> bool:
        return not self.start

    def replication(self, deviation: float) -> Sequence[tuple[float, Option]]:
        if self.start:
            return ()
        half = self.sign * _HALF_WIDTH * deviation * self.strike
        return [
            (side / abs(2 * half), Option(self.t, self.strike - side * half, self.sign))
            for side in (1, -1)
        ]
