"""What notes have in common: coupons, and a principal that a knock-in puts at risk."""

import math
from dataclasses import dataclass, replace
from functools import reduce
from typing import TYPE_CHECKING, Any, Literal, Self

from lovcli.products import sentence
from lovcli.products.knock import BUMP_ROOM, hit_dates, is_hit_now, watches_start
from lovcli.products.product import Deviation, Level, Observations, Product
from lovcli.products.row import Row
from lovcli.products.schedule import FREQUENCIES
from lovcli.products.seasoning import Seasoning
from lovcli.readers.books.terms import ByDate, OfStartSpot, Terms, by_date

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(frozen=True, kw_only=True)
class Note(Product):
    """On a notional of 1. At expiry it repays 1 or, if knocked in, min(1, spot / `strike`).

    A term that is a tuple has a value for each of `fixings`.
    """

    least_value = 0.0
    pays_in_shares = False
    is_note = True

    coupon: ByDate
    barrier: float
    strike: float
    knock_in: Literal["at_expiry", "on_dates", "continuous", "done"] = "at_expiry"
    barrier_times: tuple[float, ...] = ()
    """Those of a knock-in `on_dates`."""

    @staticmethod
    def read_note(row: Row) -> dict[str, Any]:
        terms = {**row.payment_schedule(usual="quarterly")}
        terms["strike"] = row.note_level("strike") if row.has("strike") else row.of_start_spot(1.0)
        terms["coupon"] = row.by_date("coupon", Row.fraction, terms)
        if min(by_date(terms["coupon"], 1)) < 0:
            raise row.refuse("coupon", "Give what each date pays, as 0.02 or 2%")
        frequency = row.choice("barrier_monitoring", FREQUENCIES, "expiry")
        if frequency == "expiry":
            terms |= row.optional("barrier", row.note_level)
            if "barrier" in terms and not row.peek().has("solve"):
                _warn_if_above_strike(row, terms)
            return terms
        terms["barrier"] = row.note_level("barrier")
        terms["barrier_monitoring"] = row.generated(frequency)
        return terms if row.starts_later else terms | row.optional("barrier_hit", row.flag)

    @staticmethod
    def describe_principal(terms: Terms) -> str:
        strike = sentence.level(terms["strike"])
        barrier = sentence.level(terms.get("barrier", terms["strike"]))
        if "barrier_monitoring" not in terms:
            return f"repaying spot over {strike} if it ends under {barrier}"
        frequency = terms["barrier_monitoring"]["monitoring"]
        return f"repaying at most spot over {strike} after a {frequency} knock-in at {barrier}"

    @staticmethod
    def principal(trade: Seasoning) -> dict[str, Any]:
        """`strike` and `barrier`."""
        barrier = trade.get("barrier", trade["strike"])
        return {"strike": trade.level("strike"), "barrier": trade.fixed(barrier)}

    def given_its_knock_in(self, trade: Seasoning) -> Self:
        if not (schedule := trade.get("barrier_monitoring")):
            return self
        watch, levels = trade.with_terms(schedule), (self.barrier, math.inf)
        if hit_dates(watch, *levels) or is_hit_now(watch, *levels):
            return replace(self, knock_in="done", status="knocked_in")
        if (closes := watch.times()["closes"]) is None:
            return replace(self, knock_in="continuous")
        times = (self.start, *closes) if watches_start(watch) else closes or (0.0,)
        return replace(self, knock_in="on_dates", barrier_times=times)

    @property
    def fixings(self) -> tuple[float, ...]:
        """Today's close, if it is the expiry, is still to be paid on."""
        return self.closes or (self.t,)

    @property
    def payment_times(self) -> tuple[float, ...]:
        return *self.fixings[:-1], self.paid or self.t

    @property
    def dates(self) -> tuple[float, ...]:
        return *super().dates, *self.barrier_times

    @property
    def is_watched_between_dates(self) -> bool:
        return self.knock_in == "continuous"

    def repaid(self, paths: Observations, safe_from: float | None = None) -> "Tensor":
        """The principal at expiry, which is whole in any case if the spot ends at `safe_from`."""
        shortfall = 1 - paths.spot(self.t) / self.absolute_level(paths, self.strike)
        safe = [] if safe_from is None else [safe_from]
        if self.knock_in == "at_expiry":
            is_whole = self.at_or_over(paths, self.barrier, self.strike, *safe)[-1]
            return 1 - shortfall * (1 - is_whole)
        loss, barrier = shortfall.clamp(min=0), self.absolute_level(paths, self.barrier)
        if self.knock_in == "on_dates":
            loss = loss * (1 - paths.stayed_between(barrier, math.inf, self.barrier_times))
        elif self.knock_in == "continuous":
            loss = loss * (1 - paths.chance_untouched(barrier, math.inf, self.start, self.t))
        return 1 - loss * (1 - self.at_or_over(paths, *safe)[-1]) if safe else 1 - loss

    def at_or_over(self, paths: Observations, *levels: ByDate) -> "Tensor":
        """The lowest of the levels, on each of `fixings`: (times, paths)."""
        zero = 0 * paths.spot(0.0)
        each = [zero + self._on_each_date(paths, level) for level in levels]
        return paths.reached(1, reduce(lambda a, b: a.minimum(b), each), self.fixings)

    def _on_each_date(self, paths: Observations, level: ByDate) -> Level:
        if not isinstance(level, tuple):
            return self.absolute_level(paths, level)
        table = 0 * paths.fixings(self.fixings)
        for n, each in enumerate(level):
            table[n] = self.absolute_level(paths, each)
        return table

    def smooth_range(self, spot: float, deviation: Deviation) -> float:
        usual = self.range_among(spot, deviation, self.barrier, self.strike)
        return min(usual, self.room_to_knock_in(spot))

    def room_to_knock_in(self, spot: float) -> float:
        """No bump may reach a barrier that is watched now."""
        is_watched = self.knock_in == "continuous" or 0.0 in self.barrier_times
        is_watched = is_watched and not self.start
        return BUMP_ROOM * self.distance_to(spot, self.barrier) if is_watched else math.inf


def _warn_if_above_strike(row: Row, terms: Terms) -> None:
    barrier, strike = terms["barrier"], terms["strike"]
    if isinstance(barrier, OfStartSpot) != isinstance(strike, OfStartSpot):
        barrier, strike = row.as_price(barrier), row.as_price(strike)
    if barrier > strike:
        row.warnings.append(
            "A note repays at most 1, so a barrier above the strike has no effect at expiry."
        )
