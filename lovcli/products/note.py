"""The one note: coupons, a call that is automatic or the issuer's, and a principal at risk."""

import math
from bisect import bisect_left
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise, product, takewhile
from typing import NamedTuple, Self

import numpy as np

from lovcli.products import note_terms
from lovcli.products.conditions import ALWAYS, Value, greater, lesser
from lovcli.products.days import ContractDay, Days
from lovcli.products.knock import BUMP_ROOM
from lovcli.products.observations import Observations, Watch
from lovcli.products.product import Deviation, Event, Flow, Product
from lovcli.products.timetable import Corridor, Date, Moves, Pays, Timetable
from lovcli.readers.books.row import Row
from lovcli.readers.books.terms import ByDate, Terms, by_date

# An issuer's call with memory needs a state for each number of missed coupons. This many cover five
# years of monthly coupons. With more, the gammas would fill the memory, so a regression takes over.
_MOST_STATES = 64
# Issuers give notice within two weeks of a call. One that is further ahead can only come from a
# later day of a backtest, which earlier marks must not know.
_NOTICE = 14.5 / 365


class _NoteDate(NamedTuple):
    """What a note observes on one date."""

    t: float
    period: int
    """The number, from 0, of the coupon period that it falls in or ends."""
    has_coupon: bool
    call_level: float
    """Infinite unless it can be called automatically."""
    premium: float
    issuer_may_call: bool
    """Whether the issuer has yet to choose on it."""


@dataclass(frozen=True, kw_only=True)
class Note(Product):
    """A note on a notional of 1. A term with a value for each date holds for the period until then.

    On each date it pays `coupon` if the spot is at or over `coupon_barrier`, with those missed if
    it has `memory`. It repays 1 plus `call_premium` and ends if the spot is at or over
    `autocall_level`, or repays 1 if its issuer calls it. Otherwise see `_repayment`.
    """

    least_value = 0.0
    pays_in_shares = False
    is_note = True

    coupon: ByDate = 0.0
    coupon_barrier: ByDate = 0.0
    memory: bool = False
    autocall_level: ByDate = math.inf
    call_premium: ByDate = 0.0
    call_dates: Watch | None = None
    """When it can be called, if not on all its dates."""
    issuer_calls: bool = False
    called_at: float = math.inf
    """The time of a call that its issuer has made or announced."""
    strike: float
    barrier: float
    barrier_monitoring: Watch | None = None
    """When it can knock in, if not at expiry alone."""
    averaging_out: Watch | None = None
    buffer: float = 0.0
    floor: float = 0.0
    maturity_coupon: float = 0.0
    start_level: float = math.inf
    """The start spot, if any of the following terms needs it."""
    participation: float = 0.0
    cap: float = math.inf
    digital_return: float = 0.0
    absolute_return: bool = False

    @classmethod
    def read(cls, row: Row) -> Terms:
        return note_terms.read(row)

    @classmethod
    def describe(cls, terms: Terms) -> str:
        return note_terms.describe(terms)

    @classmethod
    def from_terms(cls, terms: Terms) -> Product:
        return super().from_terms(note_terms.as_fields(terms))

    def payoff(self, at: Observations) -> Iterator[Flow | Event | None]:
        coupons, earning = self._by_period(self.coupon), self._by_period(self.coupon_barrier)
        days, watch = Days(self, at, [date.t for date in self._schedule]), self.barrier_monitoring
        barrier, since = at.level(self.barrier), -math.inf
        due: Value = 0.0
        untouched: Value = 1.0
        for day, date in zip(days, self._schedule, strict=False):
            if watch and (day.is_last or date.issuer_may_call):
                if (hit := at.touched_at(barrier, math.inf, watch)) is not None:
                    yield Event("knocked_in", hit, ends=False)
                    untouched = 0.0
                elif day.t > 0:
                    untouched = untouched * at.stays_between(barrier, math.inf, watch, since, day.t)
                since = day.t
            if day.is_last and self.averaging_out:  # the last coupon is judged on the average too
                day.spot = self._final_average(at, self.averaging_out)
            if date.has_coupon:
                level, due = earning[date.period], due + coupons[date.period]
                earns = day.reaches(at.level(level))
                yield day.pay(due, earns)
                # Where the two levels are one, every note that goes on has missed the coupon.
                is_missed = ALWAYS if _is_same(level, date.call_level) else ~earns
                due = due * is_missed.chance if self.memory else 0.0
            if day.is_last:
                yield day.pay(self._repaid(at, day, untouched), kind="expiry")
            elif date.issuer_may_call or date.call_level < math.inf:
                if date.issuer_may_call:
                    called = day.choice(1.0, due, untouched)
                else:
                    called = day.reaches(at.level(date.call_level))
                yield day.pay(1 + date.premium, called, "call")
                yield day.end(called)

    def _final_average(self, at: Observations, dates: Watch) -> Value:
        """On a basket each name is averaged first, as term sheets do it."""
        if not self.basket:
            return sum(map(at.spot, dates.times)) / len(dates.times)
        by_name = zip(*map(at.performances, dates.times), strict=True)
        return self.basket.level_of([sum(closes) / len(closes) for closes in by_name])

    def _repaid(self, at: Observations, day: ContractDay, untouched: Value) -> Value:
        barrier = at.level(self.barrier)
        return self._repayment(
            day.spot,
            lambda level: day.reaches(level).chance,
            at.level,
            barrier if day.is_past else at.shifted(barrier),
            untouched,
        )

    def _repayment(
        self,
        final: Value,
        ends_over: Callable[[Value], Value],
        as_price: Callable[[float], Value],
        barrier: Value,
        untouched: Value,
    ) -> Value:
        """Return what is paid at expiry on this final level, besides the last coupon.

        On the last date the note is called, or safe, or knocked in. It repays 1, plus

            at or over the start     max(min(participation·rise, cap), digital_return)
            if called                call_premium
            if safe                  maturity_coupon, and any fall if it has absolute_return
            if knocked in            −(1 − buffer − final / strike)₊

        with the principal no less than `floor`. `ends_over` gives the chance of each level.
        """
        last, strike, par = self._schedule[-1], as_price(self.strike), max(1.0, self.floor)
        call_level = as_price(last.call_level)
        called = ends_over(call_level)
        if self.barrier_monitoring:
            safe = untouched * (1 - called)
        else:
            safe = ends_over(lesser(barrier, call_level)) - called
        knocked_in = 1 - called - safe
        loss = lesser(greater(1 - self.buffer - final / strike, 0.0), par - self.floor)
        amount = par + called * last.premium + safe * self.maturity_coupon - knocked_in * loss
        if self.start_level == math.inf:
            return amount
        start = as_price(self.start_level)
        rise = final / start - 1
        gain = greater(lesser(self.participation * rise, self.cap), self.digital_return)
        amount = amount + ends_over(start) * greater(1 + gain - par, 0.0)
        if self.absolute_return:
            is_buffered = ends_over(strike * (1 - self.buffer)) if self.buffer else 0.0
            amount = amount + (safe + knocked_in * is_buffered) * greater(1 - rise - par, 0.0)
        return amount

    def repayment_lines(self, is_knocked_in: bool) -> list[tuple[float, float, float, float]]:
        """Return `_repayment` as straight lines: each one's cash, its slope, and its two ends."""

        def at_level(final: float) -> float:
            given = self._priced_barrier, float(not is_knocked_in)
            return float(self._repayment(final, lambda x: float(final >= x), float, *given))

        lines = []
        for lower, upper in pairwise([0.0, *self._final_levels, math.inf]):
            _, left, right, _ = np.linspace(lower, min(upper, 2 * lower + 1), 4).tolist()
            slope = (at_level(right) - at_level(left)) / (right - left)
            lines.append((at_level(left) - slope * left, slope, lower, upper))
        return lines

    @cached_property
    def _final_levels(self) -> list[float]:
        """Where the repayment may jump or bend, in order."""
        over_par = max(self.floor - 1, 0.0)
        gains = (self.cap, self.digital_return, over_par) if self.participation else ()
        ratios = 1.0, 1 - over_par, *(1 + gain / self.participation for gain in gains)
        levels = [self._priced_barrier, self._schedule[-1].call_level]
        levels += [self.strike * (share - self.buffer) for share in (1.0, self.floor)]
        levels += [self.start_level * ratio for ratio in ratios]
        # Two levels that differ only by rounding would give a line whose slope is all noise.
        return sorted({float(f"{level:.13g}") for level in levels if 0 < level < math.inf})

    @cached_property
    def _schedule(self) -> list[_NoteDate]:
        """Its coupon dates and its call dates together. A premium accrues evenly between dates."""
        ends, levels = self._period_ends, self._by_period(self.autocall_level)
        calls = set(self.call_dates.times if self.call_dates else ends)
        knots = (-self.past.elapsed if self.past else self.start, *ends)
        premiums, has_coupons = (0.0, *self._by_period(self.call_premium)), bool(self.coupon)
        schedule, called_at = [], self.called_at if self.called_at <= _NOTICE else None
        for t in sorted({*ends, *calls}):
            period = bisect_left(ends, t)
            level = 0.0 if t == called_at else levels[period] if t in calls else math.inf
            issuer_may_call = (
                self.issuer_calls and called_at is None and t in calls and 0 < t < self.t
            )
            has_coupon, premium = has_coupons and t == ends[period], np.interp(t, knots, premiums)
            schedule.append(
                _NoteDate(t, period, has_coupon, level, float(premium), issuer_may_call)
            )
        return schedule

    @property
    def _priced_barrier(self) -> float:
        return self.barrier + self.barrier_shift

    @property
    def _period_ends(self) -> tuple[float, ...]:
        return *self.past_closes, *(self.closes or ())

    def _by_period(self, term: ByDate) -> tuple[float, ...]:
        return by_date(term, len(self._period_ends))

    @cached_property
    def timetable(self) -> Timetable | None:
        """A state says whether it has knocked in, if that can yet happen, and what memory holds.

        Missed coupons add to the value in proportion, so one further state can hold their amount.
        That fails with an issuer's call, where each number of them needs a state of its own.
        """
        is_counted, watch, corridor = self.memory and self.exercise_side, self._watch_to_come, None
        n_counts = len(self._period_ends) if is_counted else 1
        states = list(product(self.knock_states, range(n_counts)))
        if self.start or not self.t or self.averaging_out or len(states) > _MOST_STATES:
            return None
        if watch:
            sees_start = watch.closes is None or (watch.counts_start and self.past is None)
            levels = self._priced_barrier, math.inf
            corridor = Corridor(*levels, watch.closes, sees_start, (*range(n_counts, len(states)),))

        counts = [count for _, count in states]
        dates = [x for date in self._schedule if date.t > 0 for x in self._rules(date, counts)]
        dates[0] = dates[0]._replace(pays=(*self.owed_in(range(len(states))), *dates[0].pays))
        lines = {knock: self.repayment_lines(knock) for knock in self.knock_states}
        pays = [
            Pays(state, "expiry", self.paid_on(self.t), *line)
            for state, (knock, _) in enumerate(states)
            for line in lines[knock]
        ]
        dates.append(Date(self.t, tuple(pays)))

        paid = [flow.chance for flow in self.fixed_flows() if flow.kind == "coupon"]
        n_missed = len([*takewhile(lambda chance: not chance, reversed(paid))])
        start = [float(state == (n_missed if is_counted else 0)) for state in range(len(states))]
        if is_counted or not self.memory:
            return Timetable(tuple(start), tuple(dates), corridor)
        arrears = sum(self._by_period(self.coupon)[len(paid) - n_missed : len(paid)])
        return Timetable((*start, arrears), tuple(dates), corridor, ledgers=(len(states),))

    def _rules(self, date: _NoteDate, counts: list[int]) -> Iterator[Date]:
        """Yield one date of the timetable. `counts` are the coupons that each state has missed."""
        t, period, paid = date.t, date.period, self.paid_on(date.t)
        coupons = self._by_period(self.coupon)
        earning = self._by_period(self.coupon_barrier)[period]
        call = date.call_level if t < self.t else math.inf
        states, ledger = range(len(counts)), len(counts)
        has_ledger, pays, moves = (
            self.memory and not self.exercise_side,
            list[Pays](),
            list[Moves](),
        )
        if date.has_coupon:
            due = [sum(coupons[max(period - count, 0) : period + 1]) for count in counts]
            due += [1.0] * has_ledger
            pays += [Pays(state, "coupon", paid, x, lower=earning) for state, x in enumerate(due)]
            for state, x in enumerate(due) if has_ledger else ():
                moves.append(Moves(state, ledger, upper=min(call, earning), weight=x))
        elif has_ledger:
            moves.append(Moves(ledger, ledger, upper=call))
        for state, count in enumerate(counts):
            if date.has_coupon and counts[-1]:
                moves.append(Moves(state, state - count, lower=earning))
                moves.append(Moves(state, state + (count < counts[-1]), upper=earning))
            else:
                moves.append(Moves(state, state, upper=call))
            if call < math.inf:
                pays.append(Pays(state, "call", paid, 1 + date.premium, lower=call))
        yield Date(t, tuple(pays), tuple(moves))
        if date.issuer_may_call:
            par = tuple(Pays(state, "call", paid, 1.0) for state in states)
            yield Date(t, par, is_issuers_choice=True)

    @cached_property
    def exercise_side(self) -> int:
        return -any(date.issuer_may_call for date in self._schedule)

    @property
    def as_european(self) -> Self | None:
        return replace(self, issuer_calls=False, rule=None) if self.exercise_side else None

    @property
    def pde_approximation(self) -> Self | None:
        is_near = self.averaging_out and not self.exercise_side
        return plain if is_near and (plain := replace(self, averaging_out=None)).timetable else None

    @property
    def dates(self) -> tuple[float, ...]:
        watches = self._watch_to_come, self.call_dates, self.averaging_out
        return *super().dates, *(t for watch in watches if watch for t in watch.closes or ())

    @property
    def is_watched_between_dates(self) -> bool:
        return self._watch_to_come is not None and self._watch_to_come.closes is None

    @property
    def knock_states(self) -> list[bool]:
        """Whether it knocks in before its last date: both answers, while either is possible."""
        return [False, True] if self._watch_to_come else [self.status == "knocked_in"]

    @property
    def _watch_to_come(self) -> Watch | None:
        return None if self.status == "knocked_in" else self.barrier_monitoring

    def smooth_range(self, spot: float, deviation: Deviation) -> float:
        """Each level bends the value over the move until the first date that it bears on."""
        earning, watch = self._by_period(self.coupon_barrier), self._watch_to_come
        first_seen = dict.fromkeys([] if self.start else self._final_levels, self.t)
        for date in (date for date in reversed(self._schedule) if date.t > 0):
            # Nothing tells where an issuer would call, so it may be at the spot.
            call_level = spot if date.issuer_may_call else date.call_level
            first_seen |= dict.fromkeys((call_level, earning[date.period]), date.t)
        if watch and watch.closes:
            first_seen[self._priced_barrier] = watch.closes[0]
        ranges = (max(deviation(t), self.distance_to(spot, x)) for x, t in first_seen.items())
        usual = min(deviation(self.t), *ranges)
        # No bump may reach a barrier that is watched now.
        if self.is_watched_between_dates and not self.start:
            return min(usual, BUMP_ROOM * self.distance_to(spot, self._priced_barrier))
        return usual


def _is_same(one: float, other: float) -> bool:
    """A price and a share of the start spot may be the same number, and are not the same level."""
    return one == other and type(one) is type(other)
