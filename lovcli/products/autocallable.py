"""Notes that pay coupons, and end early if the spot is high."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from lovcli.products.product import Observations, Product
from lovcli.products.settled import Settled
from lovcli.products.terms import Terms

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(frozen=True, kw_only=True)
class Autocallable(Product):
    """On a notional of 1.

    On each monitored date it pays `coupon` if the spot is at or over `coupon_barrier`, with those
    missed if it has `memory`, and pays 1 and ends if the spot is at or over `autocall_level`. At
    expiry it pays 1, or spot over `strike` if the spot is under `barrier`.
    """

    least_value = 0.0
    pays_in_shares = False

    coupon: float
    autocall_level: float
    coupon_barrier: float
    barrier: float
    strike: float
    memory: bool = False
    missed: int = 0
    """Coupons that the memory holds already."""

    @classmethod
    def from_terms(cls, terms: Terms) -> Product:
        def level(field: str) -> float:
            return terms.level(field) if terms.has(field) else terms.of_start_spot(1.0)

        schedule, strike, autocall_level = (
            terms.periodic_schedule(),
            level("strike"),
            level("autocall_level"),
        )
        new = cls(
            **schedule,
            coupon=terms.fraction("coupon"),
            autocall_level=autocall_level,
            coupon_barrier=terms.level("coupon_barrier", autocall_level),
            barrier=terms.level("barrier", strike),
            strike=strike,
            memory=terms.flag("memory"),
        )
        if new.coupon < 0:
            raise terms.refuse("coupon", "Give what each date pays, as 0.02 or 2%")
        # Today's close, if it is the expiry, is still to be paid on.
        spots = terms.past_spots()[: -1 if not new.t else None]
        if (spots >= autocall_level).any():
            return Settled.of(new, "knocked_out")
        paid = np.flatnonzero(spots >= new.coupon_barrier)
        return replace(new, missed=new.memory * int(len(spots) - 1 - paid.max(initial=-1)))

    def cash_flows(self, paths: Observations) -> "Tensor":
        called_at, coupon_at = (
            self.in_money(paths, x) for x in (self.autocall_level, self.coupon_barrier)
        )
        cash = 0 * paths.spot(0.0)
        alive, owed = cash + 1, cash + self.missed
        for t in self.closes or (self.t,):
            spot = paths.spot(t)
            earns, called = spot >= coupon_at, spot >= called_at
            amount = self.coupon * (owed + 1) * earns + called
            if t == self.t:
                loses = spot < self.in_money(paths, self.barrier)
                repaid = (spot / self.in_money(paths, self.strike)).where(loses, 1.0)
                return cash + self.at_expiry(paths, alive * (amount + repaid * ~called))
            cash = cash + paths.pay(alive * amount, t)
            alive, owed = alive * ~called, (owed + 1) * ~earns * self.memory
        raise AssertionError("the expiry is always monitored")
