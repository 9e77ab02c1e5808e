"""Futures and options on the underlying's VIX."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from lovcli.products.product import Observations, Product
from lovcli.products.settled import Settled
from lovcli.products.terms import Terms

if TYPE_CHECKING:
    from torch import Tensor

WINDOW = 30 / 365
"""The time ahead over which VIX measures variance."""


@dataclass(frozen=True, kw_only=True)
class VixFuture(Product):
    """Worth VIX at the open of its expiry. It is margined daily, so nothing is discounted."""

    least_value = 0.0

    future: float | None = None
    """The market's, if the run holds VIX options. It sets the basis."""

    @classmethod
    def from_terms(cls, terms: Terms) -> Product:
        facts, curve = terms.market.facts, terms.market.vix_futures
        t = facts.years_to(terms.expiry, at_open=True)
        if t <= 0:
            terms.read.update(terms.cells)
            return Settled(expiry=terms.expiry, t=0.0, status="expired")
        if terms.starts_later:
            raise terms.refuse("start_date", "A contract on VIX cannot start later: clear it")
        return cls(expiry=terms.expiry, t=t, future=float(np.interp(t, *curve)) if curve else None)

    @property
    def dates(self) -> tuple[float, ...]:
        return self.t, self.t + WINDOW

    def cash_flows(self, paths: Observations) -> "Tensor":
        return paths.vix(self.t, self.future)

    def notional(self, spot: float) -> float:
        return 100.0  # a point is a hundredth of a whole vol


@dataclass(frozen=True, kw_only=True)
class VixOption(VixFuture):
    """A call or put on that."""

    sign: int = 1
    strike: float = 0.0

    @classmethod
    def from_terms(cls, terms: Terms) -> Product:
        contract = super().from_terms(terms)
        if not isinstance(contract, VixOption):
            return contract
        paid = terms.schedule(monitored=False)["paid"]
        return replace(contract, paid=paid, sign=terms.sign(), strike=terms.price("strike"))

    def cash_flows(self, paths: Observations) -> "Tensor":
        return self.at_expiry(
            paths, (self.sign * (super().cash_flows(paths) - self.strike)).clamp(min=0)
        )
