"""A contract's life as a loop over its dates, which is how a payoff with events is written.

The same loop runs over the fixings of the past and the simulated paths of the future.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

from lovcli.products.conditions import ALWAYS, NEVER, Condition, Value, at_least, is_certain
from lovcli.products.observations import Observations, is_open
from lovcli.products.product import Event, Flow, Kind, Product

if TYPE_CHECKING:
    from torch import Tensor


class Days:
    """The contract's monitored dates in turn, or these `times`, until the past has ended it."""

    def __init__(
        self, contract: Product, at: Observations, times: Sequence[float] | None = None
    ) -> None:
        self.contract, self.at = contract, at
        self.times = times or (*contract.past_closes, *(contract.closes or ()))
        self.n_past = sum(t <= 0 for t in self.times) if contract.past else 0
        self.number = self.n_payments = 0

    def __iter__(self) -> Iterator["ContractDay"]:
        if self.number:  # a second pass could pay on what the first had seen of later days
            raise ValueError("Loop over the days only once")
        alive: Value = 1.0
        for number in range(1, len(self.times) + 1):
            self.number, day = number, ContractDay(self, number, alive)
            yield day
            if day.is_past and is_certain(day.ended.chance):
                return
            if day.ended is not NEVER:
                alive = alive * (1 - day.ended.chance)

    @cached_property
    def sharpness(self) -> "Tensor | None":
        """How sharp the smoothing for Greeks is on each date to come: (dates, paths)."""
        start, paths = self.contract.start, self.at.future
        times = (*[start] * bool(start), *self.times[self.n_past :])
        table = paths.sharpness(times) if paths else None
        return None if table is None else table[bool(start) :]


class ContractDay:
    """One of a contract's dates. Its values are floats in the past, and else tensors (paths,)."""

    def __init__(self, days: Days, number: int, alive: Value) -> None:
        self._days, self._at, self.contract = days, days.at, days.contract
        self.number = number
        """Its place among the dates, from 1."""
        self.t, self.is_past = days.times[number - 1], number <= days.n_past
        self.since = days.times[number - 2] if number > 1 else 0.0
        """The time of the date before."""
        self.is_last = number == len(days.times)
        self.alive = alive
        """Whether the contract has lasted until this date."""
        self.ended = NEVER

    @cached_property
    def spot(self) -> Value:
        """The close, or the basket's level."""
        return self._at.spot(self.t)

    @property
    def start_spot(self) -> Value:
        return self._at.start_spot

    @cached_property
    def performances(self) -> list[Value]:
        """Each name's close over its start, in the order in which the row names them."""
        return self._at.performances(self.t) or [self.spot / self.start_spot]

    def at_least(self, value: Value, level: Value) -> Condition:
        """Return where a value that is known on this date is at or over a level."""
        return at_least(value, level, self.sharpness)

    def reaches(self, level: Value) -> Condition:
        """Return where the spot is at or over a level. Zero and infinity need no fixing."""
        return self.at_least(1.0 if is_open(level) else self.spot, level)

    def pay(self, amount: Value, when: Condition = ALWAYS, kind: Kind = "coupon") -> Flow:
        """Return a payment on this date's payment date, unless the contract has ended."""
        self._check(when)
        self._days.n_payments += 1
        chance = self.alive * (when & ~self.ended).chance
        return Flow(kind, self.paid, amount * chance, chance, is_fixed=self.is_past)

    def end(self, when: Condition = ALWAYS) -> Event | None:
        """End the contract. What it has paid so far stands, and it pays nothing more."""
        self._check(when)
        self.ended = self.ended | when
        is_early = self.is_past and is_certain(when.chance) and not self.is_last
        return Event("knocked_out", self.t) if is_early else None

    def choice(self, amount: Value, *state: Value) -> Condition:
        """Return where the holder or the issuer would end it for this amount, on a date to come.

        `state` holds whatever else, besides the spots, bears on the value of going on.
        """
        rule, paths = self.contract.rule, self._at.future
        if paths is None:
            return NEVER
        assert rule is not None, "A contract with a choice needs its rule before it is simulated."
        return rule.decides(self, paths, amount, state)

    @property
    def paid(self) -> float:
        """When what this date fixes is paid."""
        return self.contract.paid_on(self.t)

    @property
    def sharpness(self) -> "Tensor | None":
        table = None if self.is_past else self._days.sharpness
        return None if table is None else table[self.number - 1 - self._days.n_past]

    def _check(self, when: object) -> None:
        if not isinstance(when, Condition):
            raise TypeError("The argument when needs a condition from day.at_least")
        # A payment that rested on a later fixing would give a past that never was.
        if self._days.number != self.number:
            raise ValueError("Pay and end on the day that the loop has reached")
