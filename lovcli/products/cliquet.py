"""A sum of periods' returns, each held within limits."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from lovcli.products import sentence
from lovcli.products.payments import Payment
from lovcli.products.product import Observations, Product
from lovcli.products.row import Row
from lovcli.products.seasoning import Seasoning
from lovcli.readers.books.terms import Terms


@dataclass(frozen=True, kw_only=True)
class Cliquet(Product):
    """On a notional of 1, pays clip(Σ clip(Xᵢ / Xᵢ₋₁ − 1, local limits), global limits)."""

    pays_in_shares = False

    local_limits: tuple[float, float] = (-math.inf, math.inf)
    global_limits: tuple[float, float] = (-math.inf, math.inf)
    past_sum: float = 0.0
    last_fixing: float | None = None

    @classmethod
    def read(cls, row: Row) -> Terms:
        row.uses_start_spot()
        return {
            **row.payment_schedule(usual="monthly"),
            **_limits(row, "local"),
            **_limits(row, "global"),
        }

    @classmethod
    def describe(cls, terms: Terms) -> str:
        limits = [
            f"{name.replace('_', ' ')} {sentence.percent(terms[name])}"
            for name in ("local_floor", "local_cap", "global_floor", "global_cap")
            if math.isfinite(terms[name])
        ]
        return f"cliquet with {', '.join(limits) or 'no floor or cap'}"

    @classmethod
    def from_trade(cls, trade: Seasoning) -> Self:
        new = cls(
            **trade.times(),
            local_limits=(trade["local_floor"], trade["local_cap"]),
            global_limits=(trade["global_floor"], trade["global_cap"]),
        )
        if not trade.is_seasoned:
            return new if trade.starts_later else replace(new, last_fixing=trade.start_spot())
        later = trade.fixings().spots
        spots = np.append(trade.start_spot(), later)
        past_sum = float((spots[1:] / spots[:-1] - 1).clip(*new.local_limits).sum())
        return replace(new, past_sum=past_sum, last_fixing=float(spots[-1]))

    def payments(self, paths: Observations) -> Iterator[Payment]:
        spots = paths.fixings((self.start, *(self.closes or ())))
        if self.last_fixing:
            spots[0] = self.last_fixing
        total = (spots[1:] / spots[:-1] - 1).clamp(*self.local_limits).sum(dim=0) + self.past_sum
        yield self.at_expiry(total.clamp(*self.global_limits))


def _limits(row: Row, scope: str) -> Terms:
    floor, cap = f"{scope}_floor", f"{scope}_cap"
    limits = {floor: row.fraction(floor, -math.inf), cap: row.fraction(cap, math.inf)}
    if limits[cap] < limits[floor]:
        raise row.refuse(cap, f"It must be at least {floor}")
    return limits
