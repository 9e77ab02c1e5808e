"""Notes: coupons, an early call, and a principal that a knock-in puts at risk."""

import datetime as dt
import math
from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from lovcli.products.knock import BUMP_ROOM
from lovcli.products.observations import (
    Observations,
    Value,
    Watch,
    greater,
    is_certain,
    lesser,
)
from lovcli.products.product import Deviation, Event, Flow, Product
from lovcli.products.timetable import Corridor, Date, Moves, Pays, Timetable
from lovcli.readers.books import words
from lovcli.readers.books.row import Row
from lovcli.readers.books.schedule import FREQUENCIES, LONGEST_ROLL
from lovcli.readers.books.terms import ByDate, OfStartSpot, Terms, by_date
from lovcli.readers.tables.cells import word_of

_AUTOMATIC = ("automatic", "auto", "autocall")


@dataclass(frozen=True, kw_only=True)
class Note(Product):
    """A note on a notional of 1, whose terms may have a value for each monitored date.

    On each date it pays `coupon` if the spot is at or over `coupon_barrier`, with those missed if
    it has `memory`. It repays 1 and ends if the spot is at or over `autocall_level`. Otherwise it
    repays at expiry 1 or, if it has knocked in at `barrier`, min(1, spot / `strike`).
    """

    least_value = 0.0
    pays_in_shares = False
    is_note = True

    coupon: ByDate
    barrier: float
    strike: float
    barrier_monitoring: Watch | None = None
    """When it can knock in, if not at expiry alone."""
    autocall_level: ByDate = math.inf
    coupon_barrier: ByDate = 0.0
    memory: bool = False

    @staticmethod
    def read_note(row: Row) -> dict[str, Any]:
        terms = {**row.periods()}
        terms["strike"] = row.note_level("strike") if row.has("strike") else OfStartSpot(1.0)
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
        strike = words.level(terms["strike"])
        barrier = words.level(terms.get("barrier", terms["strike"]))
        if "barrier_monitoring" not in terms:
            return f"repaying spot over {strike} if it ends under {barrier}"
        frequency = terms["barrier_monitoring"]["monitoring"]
        return f"repaying at most spot over {strike} after a {frequency} knock-in at {barrier}"

    @classmethod
    def from_terms(cls, terms: Terms) -> Product:
        return super().from_terms({"barrier": terms["strike"], **terms})

    def payoff(self, at: Observations) -> Iterator[Flow | Event]:
        times = (*self.past_closes, *(self.closes or ()))
        calls, earning = (
            [at.level(level) for level in by_date(term, len(times))]
            for term in (self.autocall_level, self.coupon_barrier)
        )
        called, earns = at.reached(1, calls, times), at.reached(1, earning, times)
        called_or_earns = at.reached(1, [*map(lesser, calls, earning)], times)
        alive: Value = 1.0
        arrears: Value = 0.0  # what the memory holds, on the paths that are still alive
        dates = zip(times, by_date(self.coupon, len(times)), calls, strict=True)
        for t, coupon, call_level in dates:
            due, pays = arrears + coupon * alive, next(earns)
            paid_at = self.paid if t == times[-1] and self.paid is not None else t
            yield Flow("coupon", paid_at, due * pays, alive * pays)
            if t == times[-1]:
                break
            ends = alive * next(called)
            if not (isinstance(call_level, float) and math.isinf(call_level)):
                yield Flow("call", t, ends, ends)
            if is_certain(ends):
                yield Event("knocked_out", t)
                return
            alive = alive - ends
            arrears = due * (1 - next(called_or_earns)) if self.memory else 0.0
        yield from self._principal(at, alive, times, calls[-1])

    def _principal(
        self, at: Observations, alive: Value, times: tuple[float, ...], last_call: Value
    ) -> Iterator[Flow | Event]:
        """Yield what is repaid at expiry, which is whole if the spot ends at the autocall level."""
        barrier, strike, watch = (
            at.level(self.barrier),
            at.level(self.strike),
            self.barrier_monitoring,
        )
        knocked_in: Value = 1.0
        whole_from = last_call if watch else lesser(last_call, lesser(barrier, strike))
        if watch:
            if (hit := at.touched_at(barrier, math.inf, watch)) is not None:
                yield Event("knocked_in", hit, ends=False)
            knocked_in = 1 - at.untouched(barrier, math.inf, watch)
        # The date before the last is asked for too, since it sets the width of the blur.
        last = [t for t in times[-2:-1] if t > 0] + [self.t]
        *_, is_whole = at.reached(1, [whole_from] * len(last), last)
        loss = 1 - at.spot(self.t) / strike
        loss = (knocked_in * greater(loss, 0.0) if watch else loss) * (1 - is_whole)
        yield self.at_expiry(alive * (1 - loss), alive)

    @cached_property
    def timetable(self) -> Timetable | None:
        """The states are alive, then knocked in if that can yet happen, then any missed coupons."""
        if self.start or not self.t:
            return None
        at, watch, corridor = self.observed(None), self.barrier_monitoring, None
        times = (*self.past_closes, *(self.closes or ()))
        terms = self.coupon, self.autocall_level, self.coupon_barrier
        coupons, calls, earning = (by_date(term, len(times)) for term in terms)
        whole_from = [min(calls[-1], self.strike, math.inf if watch else self.barrier)]
        if watch and at.touched_at(self.barrier, math.inf, watch) is None:
            sees_start = watch.closes is None or (watch.counts_start and self.past is None)
            corridor = Corridor(self.barrier, math.inf, watch.closes, sees_start, leads_to=(1,))
            whole_from = [0.0, *whole_from]
        alive, arrears = range(len(whole_from)), len(whole_from)

        dates, last_paid = [], self.paid or self.t
        for n, t in list(enumerate(times))[len(self.past_closes) :]:
            is_last = n == len(times) - 1
            paid, call = (self.paid or t, math.inf) if is_last else (t, calls[n])
            due = dict.fromkeys(alive, coupons[n]) | ({arrears: 1.0} if self.memory else {})
            pays = [Pays(state, "coupon", paid, x, lower=earning[n]) for state, x in due.items()]
            pays += [Pays(state, "call", t, 1.0, lower=call) for state in alive if call < math.inf]
            moves = [Moves(state, state, upper=call) for state in alive]
            if self.memory:
                missed = min(call, earning[n])
                moves += [Moves(state, arrears, upper=missed, weight=x) for state, x in due.items()]
            dates.append(Date(t, tuple(pays), tuple(moves)))
        pays = [Pays(s, "expiry", last_paid, 1.0, lower=x) for s, x in enumerate(whole_from)]
        pays += [Pays(alive[-1], "expiry", last_paid, 0.0, 1 / self.strike, upper=whole_from[-1])]
        dates.append(Date(self.t, tuple(pays)))

        start = (1.0, *[0.0] * (len(alive) - 1))
        if not self.memory:
            return Timetable(start, tuple(dates), corridor)
        past = [x for x in self.payoff(at) if isinstance(x, Flow) and x.kind == "coupon"]
        earned = sum(float(flow.amount or 0.0) for flow in past[: len(self.past_closes)])
        missed = sum(coupons[: len(self.past_closes)]) - earned
        return Timetable((*start, missed), tuple(dates), corridor, ledgers=(arrears,))

    @property
    def dates(self) -> tuple[float, ...]:
        watch = self._watch_to_come
        return *super().dates, *((watch.closes or ()) if watch else ())

    @property
    def is_watched_between_dates(self) -> bool:
        return self._watch_to_come is not None and self._watch_to_come.closes is None

    @property
    def _watch_to_come(self) -> Watch | None:
        return None if self.status == "knocked_in" else self.barrier_monitoring

    def smooth_range(self, spot: float, deviation: Deviation) -> float:
        n_past, n_dates = len(self.past_closes), len(self.past_closes) + len(self.closes or ())
        calls = by_date(self.autocall_level, n_dates)[n_past:]
        levels = *calls, *by_date(self.coupon_barrier, n_dates)[n_past:], self.barrier, self.strike
        usual = self.range_among(spot, deviation, *levels)
        # No bump may reach a barrier that is watched now.
        if self.is_watched_between_dates and not self.start:
            return min(usual, BUMP_ROOM * self.distance_to(spot, self.barrier))
        return usual


def _warn_if_above_strike(row: Row, terms: Terms) -> None:
    barrier, strike = terms["barrier"], terms["strike"]
    if isinstance(barrier, OfStartSpot) != isinstance(strike, OfStartSpot):
        barrier, strike = row.as_price(barrier), row.as_price(strike)
    if barrier > strike:
        row.warnings.append(
            "A note repays at most 1, so a barrier above the strike has no effect at expiry."
        )


class Autocallable(Note):
    """A note that is called at 100% of the start spot unless its row says otherwise."""

    @classmethod
    def read(cls, row: Row) -> Terms:
        if row.has("call_type") and word_of(row.text("call_type")) not in _AUTOMATIC:
            raise row.refuse("call_type", "An autocallable's call is automatic")
        terms = cls.read_note(row) | {"memory": row.flag("memory")}
        for field in filter(row.has, ("autocall_level", "coupon_barrier")):
            terms[field] = row.by_date(field, Row.note_level, terms)
        if "autocall_level" not in terms:
            terms["autocall_level"] = OfStartSpot(1.0)
        if row.has("first_call_date"):
            terms["first_call_date"] = _read_first_call(row, terms)
        if row.has("step_down"):
            terms["step_down"] = _read_step_down(row, terms)
        return terms

    @classmethod
    def describe(cls, terms: Terms) -> str:
        call = words.each(terms["autocall_level"], words.level)
        if first := terms.get("first_call_date"):
            call += f" from {first}"
        if step := terms.get("step_down"):
            call += f" and {words.percent(step)} of the start spot lower on each later date"
        condition = "the autocall level"
        if "coupon_barrier" in terms:
            condition = words.each(terms["coupon_barrier"], words.level)
        return (
            f"autocallable called at {call}, with a coupon of "
            f"{words.each(terms['coupon'], words.percent)} a date at or over {condition}"
            f"{' with memory' if terms['memory'] else ''}, {cls.describe_principal(terms)}"
        )

    @classmethod
    def from_terms(cls, terms: Terms) -> Product:
        """The autocall level takes its first step after the first call date."""
        first, levels = _dates_without_call(terms), terms["autocall_level"]
        levels = by_date(levels, len(terms["observation_dates"]))
        if step := terms.get("step_down"):
            step *= 1.0 if isinstance(levels[0], OfStartSpot) else terms["start_spot"]
            levels = tuple(type(x)(x - step * max(n - first, 0)) for n, x in enumerate(levels))
        calls = (*[math.inf] * first, *levels[first:])
        return super().from_terms({"coupon_barrier": levels, **terms, "autocall_level": calls})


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
    if row.as_price(level) <= n_steps * row.as_price(OfStartSpot(step)):
        raise row.refuse("step_down", f"It is each period's fall, and {n_steps} leave no level")
    return step


def _dates_without_call(terms: Terms) -> int:
    dates = terms["observation_dates"]
    return bisect_left(dates, terms.get("first_call_date", dates[0]))


class ReverseConvertible(Note):
    """Pays `coupon` on each date, whatever the spot, and then its principal."""

    @classmethod
    def read(cls, row: Row) -> Terms:
        terms = cls.read_note(row)
        if terms["monitoring"] == "daily":
            raise row.refuse(
                "monitoring", "It dates the coupons. A knock-in's is barrier_monitoring"
            )
        return terms

    @classmethod
    def describe(cls, terms: Terms) -> str:
        coupon = words.each(terms["coupon"], words.percent)
        return f"reverse convertible paying {coupon} a date, {cls.describe_principal(terms)}"
