"""Notes that pay coupons, and end early if the spot is high."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from lovcli.products import sentence
from lovcli.products.payments import Payment
from lovcli.products.product import Deviation, Observations, Product
from lovcli.products.row import Row
from lovcli.products.seasoning import Seasoning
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
    def read(cls, row: Row) -> Terms:
        terms = {**row.periodic_schedule(), "memory": row.flag("memory")}
        for field in ("strike", "autocall_level"):
            terms[field] = row.level(field) if row.has(field) else row.of_start_spot(1.0)
        terms["coupon"] = row.fraction("coupon")
        if terms["coupon"] < 0:
            raise row.refuse("coupon", "Give what each date pays, as 0.02 or 2%")
        for field in ("coupon_barrier", "barrier"):
            terms |= row.optional(field, row.level)
        return terms

    @classmethod
    def describe(cls, terms: Terms) -> str:
        call, strike = terms["autocall_level"], terms["strike"]
        return (
            f"autocallable called at {sentence.level(call)}, with a coupon of "
            f"{sentence.percent(terms['coupon'])} a date at or over "
            f"{sentence.level(terms.get('coupon_barrier', call))}"
            f"{' with memory' if terms['memory'] else ''}, repaying spot over "
            f"{sentence.level(strike)} if under {sentence.level(terms.get('barrier', strike))}"
        )

    @classmethod
    def from_trade(cls, trade: Seasoning) -> Product:
        strike, autocall_level = trade.level("strike"), trade.level("autocall_level")
        new = cls(
            **trade.times(),
            coupon=trade["coupon"],
            autocall_level=autocall_level,
            coupon_barrier=trade.fixed(trade.get("coupon_barrier", autocall_level)),
            barrier=trade.fixed(trade.get("barrier", strike)),
            strike=strike,
            memory=trade["memory"],
        )
        missed = 0
        for date, spot in zip(*trade.fixings(), strict=True):
            if date == new.expiry:  # today's close, which is still to be paid on
                break
            if spot >= new.coupon_barrier:
                trade.record(date, "coupon", new.coupon * (1 + missed))
                missed = 0
            elif new.memory:
                missed += 1
            if spot >= autocall_level:
                trade.record(date, "call", 1.0)
                return Settled.of(new, "knocked_out")
        return replace(new, missed=missed)

    def payments(self, paths: Observations) -> Iterator[Payment]:
        times, zero = self.closes or (self.t,), 0 * paths.spot(0.0)

        def at_or_over(*levels: float) -> "Tensor":
            """The lower of one level or two: (times, paths)."""
            each = [zero + self.absolute_level(paths, level) for level in levels]
            return paths.reached(1, each[0].minimum(each[-1]), times)

        called, earns = at_or_over(self.autocall_level), at_or_over(self.coupon_barrier)
        misses = 1 - at_or_over(self.autocall_level, self.coupon_barrier)
        # `owed` is the number of coupons in the memory, on the paths that are still alive.
        alive, owed = zero + 1, zero + self.missed
        for n, t in enumerate((*times[:-1], self.paid or self.t)):
            yield Payment("coupon", t, self.coupon * (owed + alive) * earns[n], alive * earns[n])
            if n < len(times) - 1:
                yield Payment("call", t, alive * called[n], alive * called[n])
                alive, owed = alive * (1 - called[n]), (owed + alive) * misses[n] * self.memory
        loses = 1 - at_or_over(self.autocall_level, self.barrier)[-1]
        repaid = 1 - loses * (1 - paths.spot(self.t) / self.absolute_level(paths, self.strike))
        yield self.at_expiry(alive * repaid, alive)

    def smooth_range(self, spot: float, deviation: Deviation) -> float:
        levels = self.autocall_level, self.coupon_barrier, self.barrier
        return self.range_among(spot, deviation, *levels)
