"""Notes that pay coupons, and end early if the spot is high."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from lovcli.products.product import Deviation, Observations, Product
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
        times, zero = self.closes or (self.t,), 0 * paths.spot(0.0)

        def at_or_over(*levels: float) -> "Tensor":
            """The lower of one level or two: (times, paths)."""
            each = [zero + self.in_money(paths, level) for level in levels]
            return paths.reached(1, each[0].minimum(each[-1]), times)

        called, earns = at_or_over(self.autocall_level), at_or_over(self.coupon_barrier)
        misses = 1 - at_or_over(self.autocall_level, self.coupon_barrier)
        # `owed` is the number of coupons in the memory, on the paths that are still alive.
        cash, alive, owed = zero, zero + 1, zero + self.missed
        for n, t in enumerate(times[:-1]):
            cash = cash + paths.pay(self.coupon * (owed + alive) * earns[n] + alive * called[n], t)
            alive, owed = alive * (1 - called[n]), (owed + alive) * misses[n] * self.memory
        loses = 1 - at_or_over(self.autocall_level, self.barrier)[-1]
        repaid = 1 - loses * (1 - paths.spot(self.t) / self.in_money(paths, self.strike))
        last = self.coupon * (owed + alive) * earns[-1] + alive * repaid
        return cash + self.at_expiry(paths, last)

    def smooth_range(self, spot: float, deviation: Deviation) -> float:
        levels = self.autocall_level, self.coupon_barrier, self.barrier
        return self.range_among(spot, deviation, *levels)
