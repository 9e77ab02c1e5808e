"""Notes that pay coupons, and end early if the spot is high."""

import datetime as dt
from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass

from lovcli.products import sentence
from lovcli.products.note import Note
from lovcli.products.payments import Payment
from lovcli.products.product import Deviation, Observations, Product
from lovcli.products.row import Row
from lovcli.products.schedule import LONGEST_ROLL
from lovcli.products.seasoning import Seasoning
from lovcli.products.settled import Settled
from lovcli.readers.books.terms import ByDate, OfStartSpot, Terms, by_date, from_date

# The autocall level before the first call date. Infinity would make gradients NaN.
_NEVER = 1e15


@dataclass(frozen=True, kw_only=True)
class Autocallable(Note):
    """On each monitored date it pays `coupon` if the spot is at or over `coupon_barrier`, with
    those missed if it has `memory`, and pays 1 and ends if the spot is at or over `autocall_level`.
    """

    autocall_level: ByDate
    coupon_barrier: ByDate
    memory: bool = False
    arrears: float = 0.0
    """The missed coupons that the memory holds already."""

    @classmethod
    def read(cls, row: Row) -> Terms:
        terms = cls.read_note(row) | {"memory": row.flag("memory")}
        for field in filter(row.has, ("autocall_level", "coupon_barrier")):
            terms[field] = row.by_date(field, Row.note_level, terms)
        if "autocall_level" not in terms:
            terms["autocall_level"] = row.of_start_spot(1.0)
        if row.has("first_call_date"):
            terms["first_call_date"] = _read_first_call(row, terms)
        if row.has("step_down"):
            terms["step_down"] = _read_step_down(row, terms)
        return terms

    @classmethod
    def describe(cls, terms: Terms) -> str:
        call = sentence.each(terms["autocall_level"], sentence.level)
        if first := terms.get("first_call_date"):
            call += f" from {first}"
        if step := terms.get("step_down"):
            call += f" and {sentence.percent(step)} of the start spot lower on each later date"
        condition = "the autocall level"
        if "coupon_barrier" in terms:
            condition = sentence.each(terms["coupon_barrier"], sentence.level)
        return (
            f"autocallable called at {call}, with a coupon of "
            f"{sentence.each(terms['coupon'], sentence.percent)} a date at or over {condition}"
            f"{' with memory' if terms['memory'] else ''}, {cls.describe_principal(terms)}"
        )

    @classmethod
    def from_trade(cls, trade: Seasoning) -> Product:
        dates, call = trade["observation_dates"], _stepped_down(trade)
        earn = trade.fixed_by_date(trade["coupon_barrier"]) if trade.get("coupon_barrier") else call
        if first := _dates_without_call(trade.trade.terms):
            call = (*[_NEVER] * first, *by_date(call, len(dates))[first:])
        times, past, arrears = trade.times(), trade.fixings().spots[: len(dates) - 1], 0.0
        each_date = (by_date(term, len(dates)) for term in (trade["coupon"], earn, call))
        for spot, date, coupon, earns_at, ends_at in zip(past, dates, *each_date, strict=False):
            if spot >= earns_at:
                trade.record(date, "coupon", arrears + coupon)
                arrears = 0.0
            elif trade["memory"]:
                arrears += coupon
            if spot >= ends_at:
                trade.record(date, "call", 1.0)
                return Settled(expiry=times["expiry"], t=0.0, status="knocked_out")
        return cls(
            **times,
            **cls.principal(trade),
            coupon=from_date(trade["coupon"], len(past)),
            autocall_level=from_date(call, len(past)),
            coupon_barrier=from_date(earn, len(past)),
            memory=trade["memory"],
            arrears=arrears,
        ).given_its_knock_in(trade)

    def payments(self, paths: Observations) -> Iterator[Payment]:
        times, zero = self.payment_times, 0 * paths.spot(0.0)
        levels = by_date(self.autocall_level, len(times))
        called = self.at_or_over(paths, self.autocall_level)
        earns = self.at_or_over(paths, self.coupon_barrier)
        misses = 1 - self.at_or_over(paths, self.autocall_level, self.coupon_barrier)
        # `owed` is what the memory holds, on the paths that are still alive.
        alive, owed = zero + 1, zero + self.arrears
        for n, (t, coupon) in enumerate(zip(times, by_date(self.coupon, len(times)), strict=True)):
            due = owed + coupon * alive
            yield Payment("coupon", t, due * earns[n], alive * earns[n])
            if n < len(times) - 1:
                ends = alive * called[n]
                if levels[n] < _NEVER:
                    yield Payment("call", t, ends, ends)
                alive, owed = alive - ends, due * misses[n] if self.memory else zero
        yield self.at_expiry(alive * self.repaid(paths, safe_from=levels[-1]), alive)

    def smooth_range(self, spot: float, deviation: Deviation) -> float:
        levels = *by_date(self.autocall_level, 1), *by_date(self.coupon_barrier, 1), self.barrier
        return min(self.range_among(spot, deviation, *levels), self.room_to_knock_in(spot))


def _read_first_call(row: Row, terms: Terms) -> dt.date:
    dates: tuple[dt.date, ...] = terms["observation_dates"]
    written = row.date("first_call_date")
    if written > row.date("expiry"):
        raise row.refuse("first_call_date", "It must not be after the expiry")
    first = next((date for date in dates if date >= written), dates[-1])
    if first - written > LONGEST_ROLL and written > dates[0]:
        row.warnings.append(
            f"first_call_date, {written}, is not one of its dates, so it can first be called on "
            f"{first}."
        )
    return first


def _read_step_down(row: Row, terms: Terms) -> float:
    step, level = row.number("step_down"), terms["autocall_level"]
    if not 0 <= step < 1:
        raise row.refuse("step_down", "Give a share of the start spot, with its percent sign")
    if not step:
        return step
    if isinstance(level, tuple):
        raise row.refuse("step_down", "autocall_level has a level for each date already")
    if row.starts_later and not isinstance(level, OfStartSpot):
        raise row.refuse("step_down", "The start spot is not yet known: list each autocall_level")
    n_steps = len(terms["observation_dates"]) - 1 - _dates_without_call(terms)
    if row.as_price(level) <= n_steps * row.as_price(row.of_start_spot(step)):
        raise row.refuse("step_down", f"It is each period's fall, and {n_steps} leave no level")
    return step


def _dates_without_call(terms: Terms) -> int:
    dates = terms["observation_dates"]
    return bisect_left(dates, terms.get("first_call_date", dates[0]))


def _stepped_down(trade: Seasoning) -> ByDate:
    """The autocall level, which takes its first step after the first call date."""
    level, step = trade["autocall_level"], trade.get("step_down")
    if step:
        first, dates = _dates_without_call(trade.trade.terms), trade["observation_dates"]
        falls = [step * max(n - first, 0) for n in range(len(dates))]
        if isinstance(level, OfStartSpot):
            level = tuple(OfStartSpot(level - fall) for fall in falls)
        else:
            level = tuple(level - fall * trade.start_spot() for fall in falls)
    return trade.fixed_by_date(level)
