"""A contract as a few states and the dated rules that lead from one to another.

That is what a backward PDE can solve, with one row of values for each state. It is an optional hint
beside a product's payoff, and must pay the same. A range of the spot holds its lower end and not
its upper one. Times are years from today.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from lovcli.arrays import Floats

if TYPE_CHECKING:
    from lovcli.products.product import Kind, Option


class Pays(NamedTuple):
    """A state earns `cash` plus `shares` times the spot, if the spot is in a range."""

    state: int
    kind: "Kind"
    paid: float
    cash: float
    shares: float = 0.0
    lower: float = 0.0
    upper: float = math.inf


class Moves(NamedTuple):
    """A state becomes `weight` of another, or of itself, if the spot is in a range."""

    state: int
    to: int
    lower: float = 0.0
    upper: float = math.inf
    weight: float = 1.0


class Date(NamedTuple):
    """What one fixing decides. A state ends wherever no move takes it on."""

    t: float
    pays: tuple[Pays, ...]
    moves: tuple[Moves, ...] = ()
    is_issuers_choice: bool = False
    """If so, each state has one payment and no move. The issuer makes it, or the state goes on."""


class Corridor(NamedTuple):
    """Levels at which the first states are knocked. A date sees the knock of its own close."""

    lower: float
    upper: float
    closes: tuple[float, ...] | None
    """When the spot is watched, or None for always."""
    watches_start: bool
    """Whether the spot that the paths start from has touched a level if it is beyond it."""
    leads_to: tuple[int | None, ...] = (None,)
    """For each of the first states, the later one that a knock leads to, or None if it ends."""
    rebate: float = 0.0
    rebate_paid: float | None = None
    """A knock earns the rebate, at that time or else at once."""

    def is_touched_at(self, spot: float) -> bool:
        return self.watches_start and not self.lower < spot < self.upper


@dataclass(frozen=True)
class Timetable:
    """The `dates` are in order, and two may have one time."""

    start: tuple[float, ...]
    """How much is held of each state today."""
    dates: tuple[Date, ...]
    corridor: Corridor | None = None
    ledgers: tuple[int, ...] = ()
    """The states whose holding is an amount that is owed, such as missed coupons, and no chance."""
    besides: "Option | None" = None
    """A European option that is held whatever happens, and is paid with the last date."""

    @property
    def t(self) -> float:
        return self.dates[-1].t

    @property
    def n_watched(self) -> int:
        return len(self.corridor.leads_to) if self.corridor else 0

    @property
    def always_between(self) -> tuple[float, float]:
        """The levels that are watched at all times, which are 0 and infinity if none is."""
        corridor = self.corridor
        return corridor[:2] if corridor and corridor.closes is None else (0.0, math.inf)

    @cached_property
    def knock_matrix(self) -> Floats:
        """K, (states, states), with a one from each watched state to the one that it leads to.

        A watched state is that later state plus a claim U that knocks out. So with values V and
        holdings a, V = (I + K)·U, and the claims are held in the amounts a·(I + K). K² is zero.
        """
        matrix = np.zeros((len(self.start), len(self.start)))
        for state, to in enumerate(self.corridor.leads_to if self.corridor else ()):
            if to is not None:
                matrix[state, to] = 1.0
        return matrix


def option_pays(option: "Option", paid: float, amount: float = 1.0) -> Pays:
    """So much of a call's or a put's payoff, in the first state."""
    lower, upper = (option.strike, math.inf) if option.sign > 0 else (0.0, option.strike)
    shares = amount * option.sign
    return Pays(0, "expiry", paid, -shares * option.strike, shares, lower, upper)
