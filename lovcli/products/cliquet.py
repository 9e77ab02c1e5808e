"""A sum of periods' returns, each held within limits."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np

from lovcli.products.product import Observations, Product
from lovcli.products.terms import Terms

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(frozen=True, kw_only=True)
class Cliquet(Product):
    """On a notional of 1, pays clip(Σ clip(Xᵢ / Xᵢ₋₁ − 1, local limits), global limits)."""

    pays_in_shares = False

    local_limits: tuple[float, float] = (-math.inf, math.inf)
    global_limits: tuple[float, float] = (-math.inf, math.inf)
    past_sum: float = 0.0
    last_fixing: float | None = None

    @classmethod
    def from_terms(cls, terms: Terms) -> Self:
        new = cls(
            **terms.periodic_schedule(),
            local_limits=_limits(terms, "local"),
            global_limits=_limits(terms, "global"),
        )
        if not terms.is_seasoned:
            return new if terms.starts_later else replace(new, last_fixing=terms.start_spot())
        later = terms.past_spots()
        spots = np.append(terms.start_spot(), later)
        past_sum = float((spots[1:] / spots[:-1] - 1).clip(*new.local_limits).sum())
        return replace(new, past_sum=past_sum, last_fixing=float(spots[-1]))

    def cash_flows(self, paths: Observations) -> "Tensor":
        spots = paths.fixings((self.start, *(self.closes or ())))
        if self.last_fixing:
            spots[0] = self.last_fixing
        total = (spots[1:] / spots[:-1] - 1).clamp(*self.local_limits).sum(dim=0) + self.past_sum
        return self.at_expiry(paths, total.clamp(*self.global_limits))


def _limits(terms: Terms, scope: str) -> tuple[float, float]:
    floor, cap = (
        terms.fraction(f"{scope}_floor", -math.inf),
        terms.fraction(f"{scope}_cap", math.inf),
    )
    if cap < floor:
        raise terms.refuse(f"{scope}_cap", f"It must be at least {scope}_floor")
    return floor, cap
